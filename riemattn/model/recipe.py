"""Base classes for recipes, which describe how one kind of model is built.

A recipe holds no state. Its methods take a plan (the settings of a fit), and resolve its ``"auto"``
values or build a part from it. Each estimator in ``riemattn.estimators`` names a recipe as ``_recipe``,
and ``Model`` and the estimators' base classes call it.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from riemattn.classical.decoders import SignalScaling
from riemattn.classical.downsampling import LOWEST_RATE, choose_downsampling_factor
from riemattn.classical.ensemble import FAMILIES
from riemattn.classical.ridge import BandedFeatures
from riemattn.inputs.amplitude import channel_gains, standardise
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.layout import ASSUMED_SFREQ
from riemattn.inputs.reading import TRIALS
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.plan import Plan
from riemattn.preparation.base import Inputs, Preparation, PreparedTrials, batch_rows
from riemattn.training.batches import Examples

# The rules for "auto" settings, the initial weights and the patterns are computed from a sample of the
# trials, to bound their time.
MAX_SAMPLE_VALUES = 2**22 + 2**20
MAX_SAMPLE_TRIALS = 2048
MANY_TRIALS = 1000  # Above this number of trials, a network gains from more training steps.

Settings = TypeVar("Settings")


class Recipe(ABC, Generic[Settings]):
    """The stateless description of one kind of model. A subclass must define :meth:`preparation`.

    Attributes
    ----------
    shapes : dict of int to str
        The numbers of dimensions that X may have, each with a description of the axes.
    reads_recordings : bool
        Whether the model reads an ``EpochSequence`` night by night, so that each night may have its own
        unit.
    default_share : float
        The value of ``linear_share="auto"``, unless :meth:`resolve_settings` chooses one.
    """

    shapes: ClassVar[dict[int, str]] = TRIALS
    reads_recordings: ClassVar[bool] = False
    default_share: ClassVar[float] = 0.7

    def takes_as_matrices(self, trials: Trials, settings: Mapping[str, object]) -> bool:
        """Check whether to read the trials as matrices rather than as signals.

        The default suits a model that needs signals: it returns False, and warns if X looks like
        matrices.
        """
        if are_matrices(trials):
            warnings.warn(
                "X holds symmetric matrices, but this model needs signals and reads each row as "
                "one. Leave the covariance step out, or use MAtt or CorAtt, which take matrices.",
                stacklevel=2,
            )
        return False

    def resolve_settings(self, plan: Plan[Settings], data: TrainingSet) -> Plan[Settings]:
        """Return the plan with this model's ``"auto"`` settings chosen from the cleaned training set."""
        return plan

    @abstractmethod
    def preparation(self, plan: Plan[Settings]) -> Preparation:
        """Make the unfitted preparation, which turns cleaned trials into the network's inputs."""

    def families(self, plan: Plan[Settings]) -> Collection[str]:
        """Return the names of the families of classical decoders to try."""
        return FAMILIES

    def scaling(self, plan: Plan[Settings], data: TrainingSet) -> SignalScaling | None:
        """Choose the gains and the downsampling of the signals for the classical decoders.

        Returns None if the decoders are to read only :meth:`decoder_features`, and no signals.
        """
        if not plan.layout.are_signals:
            return None
        factor = choose_downsampling(plan, data)
        sfreq = plan.layout.sfreq / factor if plan.layout.sfreq else ASSUMED_SFREQ
        return SignalScaling(data.gains, factor, sfreq)

    def decoder_features(
        self, plan: Plan[Settings], preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Compute extra features for the classical decoders, on the CPU, from ``rows`` of ``inputs``."""
        return []

    def bounded(self, plan: Plan[Settings], outputs: Tensor) -> Tensor:
        """Clip the model's outputs (n_trials, n_outputs) to their range, if they have one."""
        return outputs

    def shortest_trial(self, plan: Plan[Settings]) -> int | None:
        """Return the fewest samples that a trial may have, or None if it must be as long as in training."""
        return None

    def n_patterns(self, plan: Plan[Settings]) -> int:
        """Return the largest number of components that ``patterns_`` may have."""
        return 8


@dataclass(frozen=True)
class TrainingBudget:
    """A network's defaults for the length of training and for label smoothing.

    Attributes
    ----------
    steps, min_epochs : int
        ``max_epochs="auto"`` trains for at least this many optimizer steps, and this many epochs.
    label_smoothing : float
        The value of ``label_smoothing="auto"``.
    """

    steps: int = 300
    label_smoothing: float = 0.05
    min_epochs: int = 10

    def scaled(self, n_trials: int) -> Self:
        """Return a budget whose steps grow with the square root of ``n_trials`` above ``MANY_TRIALS``.

        The steps never shrink, because a network's score takes as long to level off on few trials.
        """
        return replace(self, steps=round(self.steps * max(1, n_trials / MANY_TRIALS) ** 0.5))

    def n_epochs(self, steps_per_epoch: int) -> int:
        """Return the number of epochs that meets the budget."""
        return max(self.min_epochs, math.ceil(self.steps / steps_per_epoch))


class AttentionProfile(NamedTuple):
    """The attention that a layer's tokens receive, along an axis such as time or frequency.

    Attributes
    ----------
    places : array-like
        The positions on the axis.
    received : ndarray
        The attention at each position.
    unit : str or None
        The label of the axis, such as "Frequency (Hz)". None means that ``places`` are times.
    """

    places: ArrayLike
    received: NDArray
    unit: str | None = None


class NetworkRecipe(Recipe[Settings]):
    """The recipe of a model with a network. A subclass must define :meth:`network` too.

    The arguments ``network`` and ``preparation`` are always objects that the same recipe made, so a
    subclass may annotate them with its own classes.

    Attributes
    ----------
    presets : dict of str to dict
        The published settings for each dataset, for ``from_paper``.
    uses_global_generator : bool
        Whether the network draws from torch's global random generator, as torch's own dropout does.
    """

    presets: ClassVar[dict[str, dict[str, object]]] = {}
    uses_global_generator: ClassVar[bool] = False

    def budget(self, plan: Plan[Settings], n_trials: int) -> TrainingBudget:
        """Return the default length of training for ``n_trials`` training trials."""
        return TrainingBudget()

    @abstractmethod
    def network(self, plan: Plan[Settings], preparation: Any) -> nn.Module:
        """Make the untrained network, for the inputs that the fitted ``preparation`` produces."""

    def run(self, plan: Plan[Settings], network: nn.Module, arguments: dict[str, Tensor]) -> Tensor:
        """Compute the network's outputs (n_trials, n_outputs) for one batch of prepared inputs."""
        return network(**arguments)

    def last_layers(self, plan: Plan[Settings], network: nn.Module) -> list[nn.Module]:
        """Return the network's final linear layer, or one for each head if it has several."""
        return [network.get_submodule("output")]

    def initialize_weights(self, plan: Plan[Settings], network: Any, examples: Examples) -> None:
        """Initialise the network's weights from the training examples. By default this does nothing."""

    def shift_bias(self, plan: Plan[Settings], network: Any, change: NDArray) -> None:
        """Add ``change`` (n_outputs,) to the logits, after further trials have changed the class priors.

        Only a network whose bias was initialised with the priors needs this. By default it does nothing.
        """

    def outputs(
        self,
        network: Any,
        infer: Callable[[dict[str, Tensor]], Tensor],
        trials: PreparedTrials,
        batch_size: int,
    ) -> Iterator[Tensor]:
        """Yield the network's outputs for ``trials``, batch by batch. ``infer`` runs it on one batch."""
        return (infer(trials.batch(rows)) for rows in batch_rows(len(trials), batch_size))

    def locate_attention(
        self, plan: Plan[Settings], network: Any, layer: str, received: NDArray, times: NDArray
    ) -> AttentionProfile:
        """Assign a position to each token of ``layer``, given the attention it ``received`` (n_tokens,).

        By default the tokens are taken to be equal, consecutive segments of the trial's ``times``.
        """
        centres = (np.arange(len(received)) + 0.5) / len(received)
        return AttentionProfile(times[0] + centres * (times[-1] - times[0]), received)


def sample_rows(
    plan: Plan, data: TrainingSet, n_times: int, most: int = MAX_SAMPLE_TRIALS
) -> NDArray:
    """Draw the rows of a random sample of the training trials, to bound the time of a computation.

    The sample has at most ``most`` trials, and fewer if trials of ``n_times`` samples are large.
    """
    n_affordable = max(32, MAX_SAMPLE_VALUES // (plan.layout.n_channels * n_times))
    return data.sample(min(n_affordable, most), plan.seed)


def choose_downsampling(plan: Plan, data: TrainingSet) -> int:
    """Choose the factor by which to downsample the signals without losing information on the labels."""
    sfreq = plan.layout.sfreq or 0
    if sfreq < 2 * LOWEST_RATE:
        return 1
    # The seed is fixed because the classical decoders use this factor too, and must not depend on the
    # network's `random_state`.
    sample = data.select(sample_rows(replace(plan, seed=0), data, plan.layout.n_times))
    trials = torch.from_numpy(standardise(sample.trials.read(), channel_gains(sample.trials)))
    return choose_downsampling_factor(
        trials.float(), torch.from_numpy(plan.task.design(sample.y)), sfreq
    )
