"""The public layers: they make up the networks, and their gradients are right."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

from riemattn import geometry, nn
from tests.checks import assert_same_function, with_spectrum

SPECTRA = {"distinct": [0.4, 1.0, 2.5], "repeated": [0.5, 0.5, 2.0]}
either_spectrum = pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)


def with_weights_of(network, layers, names):
    """Make a Sequential that holds the network's own layers' weights."""
    sequence = torch.nn.Sequential(*layers).double()
    for index, name in names.items():
        own = sequence[index].maps if name == "maps" else sequence[index]
        own.load_state_dict(network.get_submodule(name).state_dict())
    return sequence


def test_the_published_matt_is_a_sequence_of_public_layers():
    network = nn.MAtt(22, 438, 4).double()
    layers = [
        nn.FrontEnd(22, 22, 20, kernel_size=12, n_segments=3),
        nn.TraceNorm(),
        nn.SPDAttention(20, 18),
        nn.EigenvalueFloor(),
        nn.TangentVectors(),
        torch.nn.Flatten(),
        torch.nn.Linear(3 * 171, 4),
    ]
    sequence = with_weights_of(network, layers, {0: "front_end", 2: "maps", 6: "output"})
    assert_same_function(network, sequence, torch.randn(4, 22, 438).double())


@pytest.mark.parametrize("kind", ["olm", "lsm"])
def test_coratt_is_a_sequence_of_public_layers(kind):
    options = {"n_filters": None, "geometry": kind, "tangent_map": kind, "n_blocks": 2}
    network = nn.CorAtt(4, 60, 2, residual=0.5, **options).double()
    layers = [
        nn.SegmentCovariances(3),
        nn.Correlations(),
        nn.CorrelationAttention(4, kind, residual=0.5),
        nn.CorrelationAttention(4, kind, residual=0.5),
        nn.TangentVectors(kind),
        torch.nn.Flatten(),
        torch.nn.Linear(3 * 6, 2),
    ]
    sequence = with_weights_of(network, layers, {2: "blocks.0", 3: "blocks.1", 6: "output"})
    assert_same_function(network, sequence, torch.randn(4, 4, 60).double(), tol=1e-6)


def test_a_bilinear_map_has_orthonormal_rows():
    layer, matrices = nn.BiMap(3, 2).double(), with_spectrum(SPECTRA["distinct"], 4)
    W = layer.maps()[0]
    assert_close(W @ W.T, torch.eye(2).double())
    assert_close(layer(matrices), W @ matrices @ W.T)


def test_structure_preserving_attention_combines_its_tokens():
    layer, tokens = nn.StructurePreservingAttention(6, 2), torch.randn(2, 3, 6)
    heads = layer.attention
    queries, keys = (each(tokens).view(2, 3, 2, 3) for each in (heads.query, heads.key))
    maps = (torch.einsum("tihd,tjhd->thij", queries, keys) / 3**0.5).softmax(-1)
    assert_close(layer(tokens), torch.einsum("h,thij,tjw->tiw", heads.head_weights, maps, tokens))


def passes_gradcheck(layer, inputs):
    weights = dict(layer.double().named_parameters())

    def run(inputs, *values):
        return functional_call(layer, dict(zip(weights, values, strict=True)), inputs)

    return gradcheck(run, (inputs.double().requires_grad_(), *weights.values()), fast_mode=True)


@either_spectrum
@pytest.mark.parametrize(
    "make",
    [
        nn.TraceNorm,
        nn.Correlations,
        nn.TangentVectors,
        lambda: nn.BiMap(3, 2),
        lambda: nn.EigenvalueFloor(torch.nn.Parameter(torch.tensor(0.7))),
        lambda: nn.SPDAttention(3, 2),
        lambda: nn.SPDAttention(3, 3, residual=0.5),
        lambda: torch.nn.Sequential(nn.Correlations(), nn.CorrelationAttention(3)),
        lambda: torch.nn.Sequential(nn.Correlations(), nn.CorrelationAttention(3, "lsm")),
    ],
)
def test_gradients_of_the_layers_on_matrices(make, spectrum):
    assert passes_gradcheck(make(), with_spectrum(spectrum, 6).view(2, 3, 3, 3))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.FrontEnd(3, 2, 2, 3, 2),
        lambda: nn.SegmentCovariances(2),
        lambda: nn.MaskedSelfAttention(8, 2),
        lambda: nn.StructurePreservingAttention(8, 2),
        lambda: nn.AttentionPooling(8),
    ],
)
def test_gradients_of_the_layers_on_signals_and_tokens(make):
    assert passes_gradcheck(make(), torch.randn(2, 3, 8))


@either_spectrum
@pytest.mark.parametrize("name", ["logm", "expm", "sqrtm", "invsqrtm", "riemannian_mean"])
def test_gradients_of_the_functions_of_positive_matrices(name, spectrum):
    assert gradcheck(
        getattr(geometry, name), with_spectrum(spectrum, 3).requires_grad_(), atol=1e-3
    )


@pytest.mark.parametrize("kind", ["off", "scaled"])
def test_gradients_of_the_functions_of_correlations(kind):
    log, exp = (getattr(geometry, f"{kind}_{name}") for name in ("log", "exp"))
    repeated = 0.7 * torch.eye(3).double() + 0.3
    assert gradcheck(log, repeated.clone().requires_grad_())
    assert gradcheck(exp, log(repeated).requires_grad_())


@either_spectrum
def test_gradients_in_the_weights_of_a_mean_and_in_a_floor_for_each_matrix(spectrum):
    matrices = with_spectrum(spectrum, 3).requires_grad_()
    values = torch.tensor([0.6, 0.8, 1.5], dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda *given: geometry.riemannian_mean(*given, tol=1e-13), (matrices, values))
    assert gradcheck(geometry.floor_eigenvalues, (matrices, values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.BiMap(2, 3), "larger"),
        (lambda: nn.BiMap(4, 2)(torch.randn(2, 8, 8)), r"\(\.\.\., 4, 4\)"),
        (lambda: nn.SPDAttention(2, 2)(torch.eye(2).expand(5, 2, 2)), "n_segments"),
        (lambda: nn.SegmentCovariances(5)(torch.randn(2, 3, 8)), "two samples"),
        (lambda: nn.TangentVectors("riemann"), "spd"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
