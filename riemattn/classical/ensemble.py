"""The weighted sum of the solved classical decoders, which is what makes their predictions.

``memory`` solves each decoder by itself and calls :func:`combine_solutions`. ``model.calibration_solver``
rescales and shifts the resulting ``Ensemble`` for a new subject.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.given import GivenFeatures
from riemattn.classical.lines import Lines
from riemattn.classical.power import BandPower
from riemattn.classical.problem import RegressionProblem, Solution
from riemattn.classical.spectrum import Spectrum
from riemattn.classical.templates import Templates
from riemattn.classical.waveform import SlowWave, Waveform
from riemattn.classical.weighing import fit_decoder_weights
from riemattn.geometry.precision import without_autocast
from riemattn.inputs.parts import SavedState

# The keys are stored in saved models. The order matters too: if no decoder clearly beats chance, the first
# that was tried is used.
DECODER_CLASSES: dict[str, type[Decoder]] = {
    "power": BandPower,
    "given": GivenFeatures,
    "spectrum": Spectrum,
    "waveform": Waveform,
    "slow wave": SlowWave,
    "templates": Templates,
    "lines": Lines,
}
# The values of `Decoder.family`, among which the setting `decoders` chooses.
FAMILIES = ("power", "waveform", "templates", "lines")


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Decoders whose outputs add up to ``bias + sum(decoders[name](inputs) @ layers[name])``.

    Attributes
    ----------
    decoders : dict of str to Decoder
        Every decoder that was tried, by its key in ``DECODER_CLASSES``.
    layers : dict of str to Tensor, shape (n_features, n_outputs)
        The weights of the linear layer of each decoder in use. A decoder without one is never computed.
    bias : Tensor, shape (n_outputs,)
        The bias of the sum.
    weights : dict of str to float
        Each family's fraction of the summed standard deviations of the decoders' out-of-fold predictions.
        It is only reported, as ``decoder_weights_``. Empty if the saved file lacks it.
    scores : dict of str to float
        The out-of-fold accuracy or R2 of each family's best decoder. Empty if the saved file lacks it.
    earlier : Ensemble or None
        A solution from other trials, whose outputs are added to the sum.
    holds_out_groups : bool or None
        Whether each group lay in a single fold, so that ``scores`` apply to new groups. None if there were
        fewer than two groups, or if the saved file lacks it.
    """

    decoders: dict[str, Decoder]
    layers: dict[str, Tensor]
    bias: Tensor
    weights: dict[str, float] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    earlier: "Ensemble | None" = None
    holds_out_groups: bool | None = None

    @classmethod
    def constant(cls, bias: NDArray) -> Self:
        """Return an ensemble without decoders, whose output is ``bias`` (n_outputs,) for every trial."""
        return cls({}, {}, _float_tensor(bias))

    @property
    def in_use(self) -> list[str]:
        """The names of the decoders that contribute to the outputs, here or in ``earlier``."""
        return list(dict.fromkeys([*self.layers, *(self.earlier.in_use if self.earlier else [])]))

    def outputs(self, inputs: DecoderInputs) -> Tensor:
        """Predict logits or standardised targets (n_trials, n_outputs)."""
        any_input = inputs.feature_sets[0].features if inputs.feature_sets else inputs.trials
        total = self.bias.expand(any_input.shape[0], -1)
        with without_autocast("cpu"):
            for name, layer in self.layers.items():
                total = torch.addmm(total, self.decoders[name](inputs), layer)
        return total if self.earlier is None else total + self.earlier.outputs(inputs)

    def scaled_by(self, factor: float) -> Self:
        """Return a copy whose outputs are multiplied by ``factor``."""
        return replace(
            self,
            layers={name: factor * layer for name, layer in self.layers.items()},
            bias=factor * self.bias,
            earlier=None if self.earlier is None else self.earlier.scaled_by(factor),
        )

    def shifted(self, bias: NDArray) -> Self:
        """Return a copy with ``bias`` (n_outputs,) added to its outputs."""
        return replace(self, bias=self.bias + _float_tensor(bias))

    def get_state(self) -> SavedState:
        """Return the ensemble as plain values and tensors, for saving."""
        decoders = {name: decoder.get_state() for name, decoder in self.decoders.items()}
        earlier = None if self.earlier is None else self.earlier.get_state()
        return vars(self) | {"decoders": decoders, "earlier": earlier}

    @classmethod
    def from_state(cls, saved: SavedState) -> Self:
        """Restore the ensemble from the result of :meth:`get_state`."""
        decoders = {
            name: DECODER_CLASSES[name](**fitted) for name, fitted in saved["decoders"].items()
        }
        earlier = cls.from_state(saved["earlier"]) if saved.get("earlier") else None
        return replace(cls(**saved), decoders=decoders, earlier=earlier)


def combine_solutions(
    decoders: dict[str, Decoder], solutions: dict[str, Solution], problem: RegressionProblem
) -> tuple[Ensemble, NDArray]:
    """Stack the solved decoders, and return the ensemble with its out-of-fold predictions.

    The ensemble computes ``intercept + sum_d gain_d * (outputs_d - prior)``, where ``prior`` is the best
    constant output. The gains are fitted to the decoders' out-of-fold predictions, and are folded into
    their layers. The returned predictions have the shape (n_trials, n_outputs).
    """
    out_of_fold = np.stack([solution.out_of_fold for solution in solutions.values()])
    gains, intercept = fit_decoder_weights(out_of_fold, problem)
    bias = intercept + gains @ [solution.bias - problem.prior for solution in solutions.values()]
    layers = {
        name: _float_tensor(gain * solution.weight)
        for (name, solution), gain in zip(solutions.items(), gains, strict=True)
        if gain and solution.weight.any()
    }
    is_cross_validated = problem.test_folds() and out_of_fold.any()
    contributions = gains * out_of_fold.std(1).mean(1) if is_cross_validated else gains
    families = np.array([decoder.family for decoder in decoders.values()])
    weights, scores = {}, {}
    for family in dict.fromkeys(families.tolist()):
        in_family = families == family
        weights[family] = float(contributions[in_family].sum() / (contributions.sum() or 1))
        scores[family] = max(_score(outputs, problem) for outputs in out_of_fold[in_family])
    ensemble = Ensemble(decoders, layers, _float_tensor(bias), weights, scores)
    return ensemble, intercept + np.tensordot(gains, out_of_fold, 1)


def _score(out_of_fold: NDArray, problem: RegressionProblem) -> float:
    """Compute the weighted accuracy or R2 of one ``Solution.out_of_fold``.

    It is NaN if no trial is in a test fold, or if the targets are constant.
    """
    is_tested = problem.folds >= 0
    if not is_tested.any():
        return math.nan
    outputs, tested = (problem.prior + out_of_fold)[is_tested], problem.select(is_tested)
    if problem.as_logits:
        is_correct = outputs.argmax(1) == tested.design.argmax(1)
        return float(np.average(is_correct, weights=tested.weights))
    residual_squares = tested.weights @ np.square(outputs - tested.design).sum(1)
    total_squares = tested.weights @ np.square(tested.mean - tested.design).sum(1)
    return float(1 - residual_squares / total_squares) if total_squares else math.nan


def _float_tensor(values: NDArray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
