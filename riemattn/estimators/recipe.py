"""What a model tells the estimator: how its settings become a preparation and a network."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.classical.ensemble import FAMILIES
from riemattn.classical.ridge import Stream
from riemattn.cleaning.cleaner import Cleaner
from riemattn.estimators.classical_path import Scaling
from riemattn.inputs.amplitude import channel_gains, standardise
from riemattn.inputs.axes import are_matrices, warn_of_swapped_axes
from riemattn.inputs.labels import with_labels
from riemattn.inputs.layout import ASSUMED_SFREQ, MIN_TIMES, Layout, require_samples
from riemattn.inputs.reading import TRIALS, read_trials
from riemattn.inputs.sequence import Nights
from riemattn.inputs.settings import settings_of, switched_off
from riemattn.inputs.tasks import Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, consecutive
from riemattn.preparation.downsampling import LOWEST_RATE, useful_factor
from riemattn.training.batches import Examples

# What rules and first weights are computed from, at most.
SAMPLED_VALUES = 2**22 + 2**20
SAMPLED_TRIALS = 2048
# With fewer trials, or a smaller share of the answer, longer training did not raise the score.
FULL_TRAINING_TRIALS = 300
FULL_TRAINING_SHARE = 0.8
LEAST_TRAINING = 0.1  # As a share of the full training.
FEWEST_EPOCHS = 6  # Schedules and callbacks act once an epoch, and need several.
MANY_TRIALS = 1000  # From here on a network gains from more filters and more steps.


class CommonSettings:
    """The settings of a model that every estimator declares, and so every recipe can read."""

    linear_share: float
    remove_drift: bool
    remove_hum: bool
    repair_channels: bool
    mute_bursts: bool


Settings = TypeVar("Settings")
Part = TypeVar("Part")


@dataclass
class Recipe(ABC, Generic[Settings]):
    """One model. A fit calls its methods in the order in which they stand here.

    Only ``preparation`` and ``network`` are required. Loading a model calls those two alone, with
    the settings already resolved.

    Attributes
    ----------
    name : str
        Of the estimator, for messages and saved files.
    settings : Settings
        Those of the model. The recipe replaces each ``"auto"`` in place.
    layout, task, seed
        What the trials are like, what ``y`` means, and the seed of any random choice.
    """

    name: str
    settings: Settings
    layout: Layout
    task: Task
    seed: int

    Settings: ClassVar[type]
    presets: ClassVar[dict[str, dict[str, Any]]] = {}
    shapes: ClassVar[dict[int, str]] = TRIALS  # The axes that X may have.
    reads_recordings: ClassVar[bool] = False  # Whether each night of a sequence has its own unit.
    blind_to: ClassVar[tuple[str, ...]] = ()  # Families of decoders that read what it cannot.

    @classmethod
    def read_first(
        cls, X: Any, y: Any, weights: Any, groups: Any, task: Any, settings: dict[str, Any]
    ) -> TrainingSet:
        """Read the arguments of a fresh fit."""
        X, y = with_labels(X, y, task)
        trials = read_trials(X, None, cls.shapes, zero_bads=settings["repair_channels"])
        return TrainingSet.read(trials, y, task, weights, groups)

    @classmethod
    def layout_of(cls, trials: Trials, settings: dict[str, Any]) -> Layout:
        """Describe the training trials, and object to those that this model cannot read."""
        as_matrices = cls.takes_as_matrices(trials, settings)
        if not as_matrices:
            require_samples(trials.shape[2], MIN_TIMES, "any model")
            warn_of_swapped_axes(trials)
        layout = Layout.of(trials, settings["sfreq"], as_matrices)
        layout.warn_of_other_rate(settings.get("expected_sfreq"))
        return layout

    @classmethod
    def takes_as_matrices(cls, trials: Trials, settings: dict[str, Any]) -> bool:
        """Tell whether to read trials as matrices, which a model that needs signals never does."""
        if are_matrices(trials):
            warnings.warn(
                "X holds symmetric matrices, but this model needs signals and reads each row as "
                "one. Leave the covariance step out, or use MAtt or CorAtt, which take matrices.",
                stacklevel=2,
            )
        return False

    @property
    def common(self) -> CommonSettings:
        """``settings``, as those that all models have."""
        return cast(CommonSettings, self.settings)

    @property
    def sfreq(self) -> float:
        """The sampling rate, for a model that cannot do without."""
        return self.layout.required_sfreq(self.name)

    @property
    def shortest_trial(self) -> int | None:
        """The samples that a model needs which predicts trials of any length; else None."""
        return None

    def read(self, X: Any, to_predict: bool = False) -> Trials:
        """Check that X is like the training trials, and view it as this model reads it."""
        can_repair = self.common.repair_channels and self.layout.are_signals
        shortest = self.shortest_trial if to_predict else None
        trials = read_trials(X, self.layout, zero_bads=can_repair, any_length=bool(shortest))
        if shortest:
            require_samples(trials.shape[2], min(shortest, self.layout.n_times), "one segment")
        return trials

    def read_labelled(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> TrainingSet:
        """Read the arguments of a warm fit."""
        X, y = with_labels(X, y, self.task)
        return TrainingSet.read(self.read(X), y, self.task, weights, groups)

    def check_unchanged(self, settings: dict[str, Any]) -> None:
        """Refuse to go on training under settings that describe another model."""
        if settings["sfreq"] and self.layout.sfreq not in (None, settings["sfreq"]):
            raise ValueError(
                f"`sfreq` is {settings['sfreq']:g} Hz, but the network was fitted at "
                f"{self.layout.sfreq:g} Hz. Resample the trials, or call `fit` with "
                "warm_start=False."
            )
        for name, fitted in vars(self.settings).items():
            if settings[name] not in ("auto", fitted):
                raise ValueError(
                    f"`{name}` is {settings[name]!r}, but the fitted network has {fitted!r}. "
                    "Set it back to continue training, or call `fit` with warm_start=False."
                )

    def count_recordings(self, trials: Trials) -> int:
        """Count the nights among some trials, if this model reads them as such."""
        if self.reads_recordings and isinstance(trials, Nights):
            return len(np.unique(trials.recording[trials.rows]))
        return 0

    def cleaner(self) -> Cleaner:
        """Make the cleaner, not yet fitted."""
        s = self.common
        return Cleaner(
            self.layout.sfreq, s.remove_drift, s.remove_hum, s.repair_channels, s.mute_bursts
        )

    def resolve(self, train: TrainingSet) -> None:
        """Choose the settings that the preparation needs."""

    @abstractmethod
    def preparation(self) -> Preparation:
        """Make the preparation, not yet fitted."""

    def refine(self, preparation: Any, train: Examples) -> None:
        """Choose the remaining settings, from the prepared training trials."""

    @property
    def families(self) -> Collection[str]:
        """The classical decoders to try."""
        return FAMILIES

    def scaling(self, train: TrainingSet) -> Scaling | None:
        """Say how the classical decoders read the signals, or with None that they do not."""
        if not self.layout.are_signals:
            return None
        factor = self.downsampling(train)
        sfreq = self.layout.sfreq / factor if self.layout.sfreq else ASSUMED_SFREQ
        return Scaling(channel_gains(train.trials), factor, sfreq)

    def downsampling(self, train: TrainingSet) -> int:
        """Find the factor by which the signals' rate can be lowered without loss."""
        sfreq = self.layout.sfreq or 0
        if sfreq < 2 * LOWEST_RATE:
            return 1
        some = train.select(self.sampled_rows(train, self.layout.n_times))
        trials = torch.from_numpy(standardise(some.trials.read(), channel_gains(some.trials)))
        return useful_factor(trials.float(), torch.from_numpy(self.task.design(some.y)), sfreq)

    def sampled_rows(self, train: TrainingSet, n_times: int, most: int = SAMPLED_TRIALS) -> NDArray:
        """Draw as many training trials of some length as a rule or a start can afford to read."""
        affordable = max(32, SAMPLED_VALUES // (self.layout.n_channels * n_times))
        return train.sample(min(affordable, most), self.seed)

    def streams(self, preparation: Any, inputs: Any, rows: NDArray) -> list[Stream]:
        """Give the classical decoders further features, on the CPU, from some of the inputs."""
        return []

    def advice(self, n_trials: int) -> "Advice":
        """Suggest values for the settings of training."""
        return Advice()

    def scaled(self, full: "Advice", n_trials: int) -> "Advice":
        """Train less where the classical decoders give most of the answer, and more on many trials."""
        effort = 1.0
        if self.common.linear_share:
            by_trials = n_trials / FULL_TRAINING_TRIALS
            by_share = (1 - self.common.linear_share) / FULL_TRAINING_SHARE
            effort = np.clip(min(by_trials, by_share), LEAST_TRAINING, 1)
        steps = round(full.steps * effort * max(1, n_trials / MANY_TRIALS) ** 0.5)
        min_epochs = max(FEWEST_EPOCHS, round(full.min_epochs * effort))
        return Advice(steps, full.label_smoothing, min_epochs)

    @abstractmethod
    def network(self, preparation: Any) -> nn.Module:
        """Make the network. Its last layer is named ``output``."""

    def start(self, network: Any, train: Examples) -> None:
        """Set a new network's first weights from the training examples."""

    def follow_prior(self, network: Any, change: NDArray) -> None:
        """Add a change (n_outputs,) to the logits, if ``start`` has put the classes' shares there."""

    @property
    def n_patterns(self) -> int:
        """How many components ``patterns_`` has at most."""
        return 8

    def outputs(self, net: Any, inputs: Inputs, batch_size: int) -> Iterator[Tensor]:
        """Run a fitted estimator's network on inputs, batch by batch."""
        return (net.infer(inputs.batch(rows)) for rows in consecutive(len(inputs), batch_size))

    def mix(self, outputs: Any, classical: Any) -> Tensor:
        """Join the outputs (n_trials, n_outputs) of the network and the decoders; either may be None."""
        if outputs is None or classical is None:
            return classical if outputs is None else outputs
        return outputs.float().lerp(classical.to(outputs.device), self.common.linear_share)

    def locate_attention(
        self, network: Any, layer: str, received: NDArray, times: NDArray
    ) -> tuple[Any, NDArray, str | None]:
        """Give the places of a layer's tokens, the attention at each, and their unit if not time."""
        centres = (np.arange(len(received)) + 0.5) / len(received)
        return times[0] + centres * (times[-1] - times[0]), received, None

    def with_settings(self, cls: type[Part], *arguments: Any, **others: Any) -> Part:
        """Make a part, passing it every setting that it or a base class has an argument for."""
        constructors = [vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base)]
        accepted = {name for each in constructors for name in inspect.signature(each).parameters}
        by_name = {name: value for name, value in vars(self.settings).items() if name in accepted}
        by_name.pop("linear_share", None)  # The decoders stand beside the network, not in it.
        return cls(*arguments, **by_name | others)

    def build(self, cls: type[Part], *sizes: Any, **others: Any) -> Part:
        """Make a network from the sizes of its input, the number of outputs and the settings."""
        return self.with_settings(cls, *sizes, len(self.task.names), **others)


@dataclass(frozen=True)
class Advice:
    """What ``max_epochs="auto"`` spends at least, and what ``label_smoothing="auto"`` is."""

    steps: int = 300
    label_smoothing: float = 0.05
    min_epochs: int = 10


def published(estimator: Any, dataset: str) -> dict[str, Any]:
    """Give an estimator class's preset, in which every addition of ours is switched off."""
    if dataset not in (presets := estimator._recipe.presets):
        raise ValueError(
            f"{estimator.__name__} has no published settings for {dataset!r}. Choose from: "
            f"{', '.join(presets)}."
        )
    own = {name: v for name, v in presets[dataset].items() if name in settings_of(estimator)}
    return switched_off(estimator) | own
