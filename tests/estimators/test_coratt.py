import pytest

from riemattn import CorAttClassifier
from tests.estimators.zoo import data, make


@pytest.mark.parametrize(
    ("dataset", "shape", "n_features", "variant", "pairing"),
    [
        ("bcic-iv-2a", (22, 438), 570, "mix", "olm lsm"),
        ("mamem-ii", (8, 125), 735, "olm", "olm olm"),
        ("bci-ern", (56, 160), 273, "lsm", "lsm lsm"),
    ],
)
def test_published_models(dataset, shape, n_features, variant, pairing):
    network = (
        CorAttClassifier.from_paper(dataset, variant, max_epochs=1).fit(*data(16, *shape)).module_
    )
    assert network.output.in_features == n_features
    assert f"{network.geometry} {network.tangent_map}" == pairing


def test_refusals():
    with pytest.raises(ValueError, match="variant"):
        CorAttClassifier.from_paper("bci-ern", variant="mixed")
    with pytest.raises(ValueError, match="front_end"):
        make("CorAttClassifier", front_end=False).fit(*data(n_channels=1))
