"""What a model tells the estimator: how its settings become a plan, a preparation and a network."""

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

from riemattn.classical.decoders import Scaling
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

# Rules and first weights are computed from a sample, so that their time has a bound.
RULE_VALUES = 2**22 + 2**20
RULE_TRIALS = 2048
MANY_TRIALS = 1000  # From here on a network gains from more steps.

Settings = TypeVar("Settings")


class Recipe(ABC, Generic[Settings]):
    """One model, as functions of their arguments. Only :meth:`preparation` is required."""

    shapes: ClassVar[dict[int, str]] = TRIALS  # The axes that X may have.
    reads_recordings: ClassVar[bool] = False  # Whether each night of a sequence has its own unit.
    default_share: ClassVar[float] = 0.7  # What `linear_share="auto"` is, unless `decide` says.

    def takes_as_matrices(self, trials: Trials, settings: Mapping[str, Any]) -> bool:
        """Tell whether to read trials as matrices, which a model that needs signals never does."""
        if are_matrices(trials):
            warnings.warn(
                "X holds symmetric matrices, but this model needs signals and reads each row as "
                "one. Leave the covariance step out, or use MAtt or CorAtt, which take matrices.",
                stacklevel=2,
            )
        return False

    def resolve_settings(self, plan: Plan[Settings], data: TrainingSet) -> Plan[Settings]:
        """Choose the model's ``"auto"`` settings, from the cleaned training set."""
        return plan

    @abstractmethod
    def preparation(self, plan: Plan[Settings]) -> Preparation:
        """Make the preparation, not yet fitted."""

    def families(self, plan: Plan[Settings]) -> Collection[str]:
        """Name the classical decoders to try."""
        return FAMILIES

    def scaling(self, plan: Plan[Settings], data: TrainingSet) -> Scaling | None:
        """Say how the classical decoders read the signals, or with None that they do not."""
        if not plan.layout.are_signals:
            return None
        factor = choose_downsampling(plan, data)
        sfreq = plan.layout.sfreq / factor if plan.layout.sfreq else ASSUMED_SFREQ
        return Scaling(data.gains, factor, sfreq)

    def decoder_features(
        self, plan: Plan[Settings], preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Give the classical decoders further features, on the CPU, from some of the inputs."""
        return []

    def bounded(self, plan: Plan[Settings], outputs: Tensor) -> Tensor:
        """Keep the model's outputs (n_trials, n_outputs) within their range, if they have one."""
        return outputs

    def shortest_trial(self, plan: Plan[Settings]) -> int | None:
        """Count the samples that a model needs which predicts trials of any length."""
        return None

    def n_patterns(self, plan: Plan[Settings]) -> int:
        """Count the components that ``patterns_`` has at most."""
        return 8


@dataclass(frozen=True)
class Budget:
    """What ``max_epochs="auto"`` spends at least, and what ``label_smoothing="auto"`` is."""

    steps: int = 300
    label_smoothing: float = 0.05
    min_epochs: int = 10

    def scaled(self, n_trials: int) -> Self:
        """Take more steps on many trials. On few, a network's score needs no fewer to level off."""
        return replace(self, steps=round(self.steps * max(1, n_trials / MANY_TRIALS) ** 0.5))

    def n_epochs(self, steps_per_epoch: int) -> int:
        """Count the epochs that spend it."""
        return max(self.min_epochs, math.ceil(self.steps / steps_per_epoch))


class AttentionProfile(NamedTuple):
    """The ``places`` of a layer's tokens, the attention ``received`` at each, and their ``unit``."""

    places: ArrayLike
    received: NDArray
    unit: str | None = None  # None is time.


class NetworkRecipe(Recipe[Settings]):
    """A model that has a network. Only :meth:`preparation` and :meth:`network` are required."""

    presets: ClassVar[dict[str, dict[str, Any]]] = {}
    uses_global_generator: ClassVar[bool] = False  # As torch's own random layers do.

    def budget(self, plan: Plan[Settings], n_trials: int) -> Budget:
        """Say how long to train."""
        return Budget()

    @abstractmethod
    def network(self, plan: Plan[Settings], preparation: Any) -> nn.Module:
        """Make the network for the recipe's own fitted preparation."""

    def run(self, plan: Plan[Settings], network: nn.Module, arguments: dict[str, Tensor]) -> Tensor:
        """Give the network's outputs (n_trials, n_outputs) for a batch of the preparation's."""
        return network(**arguments)

    def last_layers(self, plan: Plan[Settings], network: nn.Module) -> list[nn.Module]:
        """Find the linear layer at the end of the network, or those of its several heads."""
        return [network.get_submodule("output")]

    def initialize_weights(self, plan: Plan[Settings], network: Any, examples: Examples) -> None:
        """Set the first weights of the recipe's own network from the training examples."""

    def shift_bias(self, plan: Plan[Settings], network: Any, change: NDArray) -> None:
        """Add a change (n_outputs,) to the logits, if the first weights hold the class priors."""

    def outputs(
        self,
        network: Any,
        infer: Callable[[dict[str, Tensor]], Tensor],
        trials: PreparedTrials,
        batch_size: int,
    ) -> Iterator[Tensor]:
        """Yield a network's outputs for some trials, batch by batch. ``infer`` runs it on a batch."""
        return (infer(trials.batch(rows)) for rows in batch_rows(len(trials), batch_size))

    def locate_attention(
        self, plan: Plan[Settings], network: Any, layer: str, received: NDArray, times: NDArray
    ) -> AttentionProfile:
        """Place a layer's tokens, which receive some attention (n_tokens,), among the trial's times."""
        centres = (np.arange(len(received)) + 0.5) / len(received)
        return AttentionProfile(times[0] + centres * (times[-1] - times[0]), received)


def sample_rows(plan: Plan, data: TrainingSet, n_times: int, most: int = RULE_TRIALS) -> NDArray:
    """Draw as many training trials of some length as a rule or a start can afford to read."""
    affordable = max(32, RULE_VALUES // (plan.layout.n_channels * n_times))
    return data.sample(min(affordable, most), plan.seed)


def choose_downsampling(plan: Plan, data: TrainingSet) -> int:
    """Find the factor by which the signals' rate can be lowered without loss."""
    sfreq = plan.layout.sfreq or 0
    if sfreq < 2 * LOWEST_RATE:
        return 1
    # The classical decoders go by this too, and must not depend on a network's seed.
    some = data.select(sample_rows(replace(plan, seed=0), data, plan.layout.n_times))
    trials = torch.from_numpy(standardise(some.trials.read(), channel_gains(some.trials)))
    return choose_downsampling_factor(
        trials.float(), torch.from_numpy(plan.task.design(some.y)), sfreq
    )
