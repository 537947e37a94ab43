"""The settings and the start of training that MAtt and CorAtt share."""

import warnings
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.classical.events import calls_for_pooling
from riemattn.classical.evidence import phase_locking
from riemattn.classical.ridge import Stream
from riemattn.estimators.classical_path import problem_of
from riemattn.estimators.recipe import MANY_TRIALS, Advice, Recipe
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.layout import ASSUMED_SFREQ
from riemattn.inputs.reading import BANDED_TRIALS
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, NONE, POSITIVE, integer, one_of, real
from riemattn.inputs.settings import Auto, given_or, has_settings, is_auto, setting
from riemattn.inputs.splits import consecutive_folds
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.nn.covariance_network import CovarianceNetwork
from riemattn.nn.euclidean import EuclideanNetwork
from riemattn.nn.pooling import PooledNetwork
from riemattn.preparation.matrices import Matrices, matrix_streams
from riemattn.preparation.signals import Signals
from riemattn.training.batches import Examples
from riemattn.training.first_filters import (
    channel_whitening,
    design_filters,
)

MAX_MATRIX_SIZE = 256  # A logarithm's time grows with the cube of this.
LOCKING_FALSE_ALARM_RATE = 0.005  # Low, as a false alarm costs much accuracy and time.
RESIDUAL = 0.5  # A segment counts as much as the attention's mean.
# Designed filters need only small steps, and a last layer of zeros needs large ones.
OUTPUT_GAIN = 6.0
POOLED_OUTPUT_GAIN = 10.0
FILTERS = 16  # With the next, it brackets the papers' 15 to 20.
FILTERS_WITH_MANY_TRIALS = 24
# Narrow bands and short segments each need enough data to find their own weights.
SECONDS_PER_CHANNEL_FOR_DETAIL = 5
SHORT_KERNEL_SECONDS = 0.125  # Near the 0.1 s of the papers' motor imagery.
LONG_KERNEL_SECONDS = 0.5  # It resolves 2 Hz.
FEWEST_SEGMENTS = 3  # As in the papers.
MOST_SEGMENTS = 6
SHORTEST_SEGMENT_SECONDS = 0.65  # Some cycles of alpha, to estimate a covariance from.
SHORTEST_SEGMENT_SAMPLES = 8
WAVEFORM_STEP_SECONDS = 0.024  # It keeps an evoked response up to 20 Hz.
LATENCY_JITTER_SECONDS = 0.008  # More would blur a response that is locked to its cue.
SHIFT_OF_POWER = 0.1  # A share of the trial.
POOLED_SEGMENT_SECONDS = 0.5  # The shortest spindle, by the rules of sleep scoring.
POOLED_FILTERS = 8  # Fewer than otherwise, as each trial has so many matrices.

# Both papers' front end and training, free of our additions. Adam's weight decay is L2.
PUBLISHED: dict[str, Any] = {
    "whiten": False,
    "filter_init": "random",
    "phase_locked": False,
    "pool_size": None,
    "center_features": False,
    "dropout": 0.0,
    "max_shift": 0.0,
    "label_smoothing": 0.0,
    "optimizer": torch.optim.Adam,
    "weight_decay": 0.1,
    "lr_schedule": "constant",
}
PUBLISHED_RUNS: dict[str, dict[str, Any]] = {
    "bcic-iv-2a": {"n_spatial_filters": 22, "n_filters": 20, "kernel_size": 12, "n_segments": 3}
    | {"max_epochs": 350, "lr": 5e-4, "batch_size": 128, "validation_fraction": 0.125}
    | {"expected_sfreq": 128.0},
    "mamem-ii": {"n_spatial_filters": 125, "n_filters": 15, "kernel_size": 36, "n_segments": 7}
    | {"max_epochs": 180, "lr": 5e-3, "batch_size": 64, "validation_fraction": 0.25}
    | {"expected_sfreq": 125.0},
    "bci-ern": {"n_spatial_filters": 22, "n_filters": 16, "kernel_size": 64, "n_segments": 3}
    | {"max_epochs": 130, "lr": 1e-2, "batch_size": 64, "validation_fraction": 0.25}
    | {"expected_sfreq": 128.0},
}


@has_settings
class CovarianceSettings:
    """The settings of a ``CovarianceNetwork``."""

    input_type: str = setting(
        "auto",
        one_of("auto", "signals", "matrices"),
        'What X holds. "auto" is matrices if they are square and symmetric. On matrices or bands '
        "there is no front end, and its settings are ignored.",
        off="auto",
    )
    downsampling: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        "The factor by which the sampling rate is lowered first; ``kernel_size`` and ``pool_size`` "
        'count the samples that are left. "auto" keeps 120 Hz, or more if higher frequencies go '
        "with the training labels, or all if you set one of those two.",
        off=1,
    )
    n_segments: Auto[int] = setting(
        "auto",
        integer(1, 1000) | AUTO,
        'Consecutive pieces of a trial that attend to each other. "auto" is 3 if the trial allows, '
        "and up to 6, of at least 0.65 s each, where the kernel is long by default. Under attention "
        '``pooling`` the segments overlap by half, and "auto" makes them 0.5 s long.',
    )
    pooling: Auto[str | None] = setting(
        "auto",
        one_of("auto", "attention") | NONE,
        'With "attention" the network weighs many short segments by what they hold, wherever they '
        "lie, and takes trials of any length; this is our addition. With None a few long segments "
        'attend to each other and stay side by side, as in the paper. "auto" is "attention" if the '
        "training labels go with brief events, or if trials of 8 s or more show no response to a "
        "cue. See :doc:`/events`.",
        off=None,
    )
    split: str = setting(
        "time",
        one_of("time", "filters"),
        'With "filters", the ``n_segments`` matrices come from as many banks of ``n_filters``, each '
        "over the whole trial, rather than from pieces of it.",
        off="time",
    )
    attention: str | None = setting(
        "manifold",
        one_of("manifold", "euclidean") | NONE,
        'For the papers\' ablations, which form no matrices: "euclidean" is ordinary self-attention '
        "between segments of the filtered signals, and None gives those straight to the last layer.",
        off="manifold",
    )
    residual: float = setting(
        RESIDUAL,
        real(0, 1, "[]"),
        "The weight that each segment's own value keeps beside the attention's mean. That mean is "
        "nearly uniform, so without this the last layer cannot tell when something happened. "
        "Attention ``pooling`` has no use for it.",
        off=0.0,
    )
    front_end: bool = setting(
        True,
        BOOLEAN,
        "Whether to learn filters. Without, the matrices are those of the channels themselves.",
    )
    n_spatial_filters: Auto[int] = setting(
        "auto",
        integer(1, 1024) | AUTO,
        'Outputs of the spatial convolution. "auto" is one a channel, up to ``n_filters``.',
    )
    n_filters: Auto[int] = setting(
        "auto",
        integer(2, MAX_MATRIX_SIZE) | AUTO,
        'Outputs of the temporal convolution, and so the size of the matrices. "auto" is 16, '
        "or 24 from 1,000 trials on, or 8 under attention ``pooling``.",
    )
    kernel_size: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        'Samples in the temporal kernel. "auto" is 0.5 s, or 0.125 s if ``phase_locked`` or with '
        "under 5 s of training data a channel; without a sampling rate it assumes 128 Hz.",
    )
    whiten: bool = setting(
        True,
        BOOLEAN,
        "Whether the front end first decorrelates the channels, by their training covariance.",
    )
    filter_init: str = setting(
        "supervised",
        one_of("supervised", "random"),
        '"supervised" starts from the band-pass and spatial filters (CSP, SPoC or xDAWN) that best '
        "predict the training targets, and from a last layer that gives their mean.",
    )
    phase_locked: Auto[bool] = setting(
        "auto",
        BOOLEAN | AUTO,
        "Whether the response has the same waveform in every trial, as an ERP has. It guides the "
        'other "auto" settings. "auto" tests the training trials for it.',
    )
    pool_size: Auto[int | None] = setting(
        "auto",
        integer(1) | AUTO | NONE,
        "Give the last layer the filtered waveform too, which covariances discard, whitened by "
        'its own covariance and averaged over so many samples. "auto" is 24 ms if '
        "``phase_locked``, and else None: no waveform.",
    )
    center_features: bool = setting(
        True, BOOLEAN, "Whether to subtract the training mean from the tangent vectors."
    )
    output_gain: Auto[float] = setting(
        "auto",
        POSITIVE | AUTO,
        "Multiplies the last layer's inputs, so that it learns faster than the filters in front of "
        'it. "auto" is 10 under attention ``pooling``. Otherwise it is 6 in a classifier of signals '
        'with a "supervised" ``filter_init``, unless ``phase_locked``, and else 1.',
        off=1.0,
    )
    dropout: Auto[float] = setting(
        "auto",
        FRACTION | AUTO,
        "The share of the last layer's inputs dropped in training. "
        '"auto" is 0.3, or 0.6 if ``phase_locked``, as the waveform adds so many, or 0 under '
        "attention ``pooling``.",
    )
    max_shift: Auto[float] = setting(
        "auto",
        real(0, 0.5, "[]") | AUTO,
        'Roll each training trial by up to this share of its length. "auto" is 0.1, or 8 ms if '
        "``phase_locked``.",
    )


Settings = TypeVar("Settings", bound=CovarianceSettings)


class CovarianceRecipe(Recipe[Settings]):
    """Sizes and starts the layers on either side of the attention."""

    shapes = BANDED_TRIALS
    mixes_filters: ClassVar[bool] = False

    @classmethod
    def takes_as_matrices(cls, trials: Trials, settings: dict[str, Any]) -> bool:
        """Recognise matrices, unless told what X holds."""
        found = settings["input_type"] != "signals" and are_matrices(trials)
        if settings["input_type"] == "matrices" and not found:
            raise ValueError(
                f'`input_type` is "matrices", but X of shape {trials.shape} does not hold symmetric '
                "ones. Put `Covariances()` first."
            )
        return found

    @property
    def matrix_size(self) -> int:
        """The rows of the matrices that attend to each other."""
        has_front_end = self.settings.front_end and self.layout.are_signals
        return self.settings.n_filters if has_front_end else self.layout.n_channels

    def resolve(self, train: TrainingSet) -> None:
        """Choose the rate of signals; on bands or matrices, switch off what needs signals."""
        s, layout = self.settings, self.layout
        if s.attention != "manifold" and not layout.are_signals:
            raise ValueError(
                f"`attention`={s.attention!r} works on signals, and X holds bands or matrices. Leave "
                "the transformers in front out."
            )
        if layout.are_signals:
            s.downsampling = self.downsampling(train)
            return
        s.downsampling = given_or(s.downsampling, 1)
        n_segments = (layout.n_bands or 1) if layout.are_matrices else 1
        s.n_segments = given_or(s.n_segments, n_segments)
        if layout.are_matrices and s.n_segments != n_segments:
            warnings.warn(
                f"`n_segments`={s.n_segments} is ignored, as X holds matrices already, {n_segments} a "
                "trial. Set `n_segments` on the Covariances step.",
                stacklevel=2,
            )
        s.phase_locked = given_or(s.phase_locked, False)
        s.pooling = given_or(s.pooling, None)

    def preparation(self) -> Signals | Matrices:
        """Scale the signals, or centre the matrices."""
        self.settings.input_type = "matrices" if self.layout.are_matrices else "signals"
        if self.layout.are_signals:
            return Signals(True, self.settings.downsampling)
        return Matrices(self.layout.are_matrices, self.settings.n_segments)

    def refine(self, preparation: Any, train: Examples) -> None:
        """Test for phase locking, and size the front end to suit."""
        s, n_channels, (n_times, sfreq) = self.settings, self.layout.n_channels, self._timing
        if self.layout.are_signals and not s.front_end and n_channels > MAX_MATRIX_SIZE:
            raise ValueError(
                f"With `front_end=False` the limit is {MAX_MATRIX_SIZE} channels; X has "
                f"{n_channels}. Keep the front end, or pick channels."
            )
        if is_auto(s.phase_locked) and s.pooling == "attention":
            s.phase_locked = False
        if is_auto(s.phase_locked):
            s.phase_locked = phase_locking(*self._sample(train)) < LOCKING_FALSE_ALARM_RATE
        hop = max(1, round(POOLED_SEGMENT_SECONDS * sfreq / 2))
        if is_auto(s.pooling):
            is_untouched = is_auto(s.n_segments) and s.residual == RESIDUAL
            is_free = is_untouched and not self.at_odds_with_pooling()
            s.pooling = "attention" if is_free and self._finds_events(train, hop) else None
        if s.pooling:
            s.n_segments = given_or(s.n_segments, max(1, n_times // hop - 1))
            s.n_filters = given_or(s.n_filters, POOLED_FILTERS)
            s.dropout = given_or(s.dropout, 0.0)  # Its last layer is small.
            s.output_gain = given_or(s.output_gain, POOLED_OUTPUT_GAIN)
            self._check_pooling()
        is_designed = s.filter_init == "supervised" and s.attention == "manifold"
        # A squared error does not level off as a log loss does, and large steps unsettle it.
        has_gain = is_designed and self.layout.are_signals and self.task.is_classification
        # With the many inputs of a waveform, the last layer is quick to overfit as it is.
        has_gain = has_gain and not s.phase_locked
        s.output_gain = given_or(s.output_gain, OUTPUT_GAIN if has_gain else 1.0)
        n_filters = FILTERS if len(train) < MANY_TRIALS else FILTERS_WITH_MANY_TRIALS
        s.n_filters = given_or(s.n_filters, n_filters)
        s.n_spatial_filters = given_or(s.n_spatial_filters, min(n_channels, s.n_filters))
        seconds_per_channel = len(train) * n_times / sfreq / n_channels
        self._size_in_time(s.phase_locked or seconds_per_channel < SECONDS_PER_CHANNEL_FOR_DETAIL)
        pool_size, max_shift, dropout = None, SHIFT_OF_POWER, 0.3
        if s.phase_locked:
            pool_size = min(n_times, max(1, round(WAVEFORM_STEP_SECONDS * sfreq)))
            max_shift = min(max_shift, LATENCY_JITTER_SECONDS * sfreq / n_times)
            dropout = 0.6  # The waveform adds so many inputs to the last layer.
        s.pool_size = given_or(s.pool_size, pool_size)
        s.max_shift = given_or(s.max_shift, max_shift)
        s.dropout = given_or(s.dropout, dropout)

    def at_odds_with_pooling(self) -> list[str]:
        """Name the settings that ask for something which a network that pools does not have."""
        s = self.settings
        asks = {
            "attention": s.attention != "manifold",
            "split": s.split != "time",
            "phase_locked": s.phase_locked is True,
            "pool_size": s.pool_size not in ("auto", None),
        }
        return [name for name, is_asked in asks.items() if is_asked]

    def _finds_events(self, train: Examples, hop: int) -> bool:
        trials, design, folds = self._sample(train)
        # Whitened, as what all channels share would hide a focal event.
        return calls_for_pooling(channel_whitening(trials) @ trials, design, folds, hop)

    def _check_pooling(self) -> None:
        s, n_times = self.settings, self._timing[0]
        if not self.layout.are_signals:
            raise ValueError(
                '`pooling`="attention" cuts signals into segments, and X holds bands or matrices. '
                "Leave the transformers in front out."
            )
        if names := self.at_odds_with_pooling():
            raise ValueError(
                f'`pooling`="attention" replaces the layers that {names} refer to. Leave those '
                "at their defaults, or set `pooling=None`."
            )
        if self.hop < 1 or given_or(s.kernel_size, 0) > n_times:
            raise ValueError(
                f"The trials are too short for `n_segments`={s.n_segments} or `kernel_size`: they "
                f"have {n_times} samples. Lower those, or use longer trials."
            )

    def _size_in_time(self, is_coarse: bool) -> None:
        """Choose the segments and the kernel."""
        s, (n_times, sfreq) = self.settings, self._timing
        n_segments, kernel_seconds = FEWEST_SEGMENTS, SHORT_KERNEL_SECONDS
        if not is_coarse:
            fitting = int(n_times / sfreq / SHORTEST_SEGMENT_SECONDS)
            n_segments = min(MOST_SEGMENTS, max(FEWEST_SEGMENTS, fitting))
            kernel_seconds = LONG_KERNEL_SECONDS
        n_segments = max(1, min(n_segments, n_times // SHORTEST_SEGMENT_SAMPLES))
        s.n_segments = given_or(s.n_segments, n_segments)
        kernel_size = int(min(sfreq * kernel_seconds, n_times // 2))
        s.kernel_size = given_or(s.kernel_size, kernel_size | 1)  # Odd, so that it has a centre.

    def downsampling(self, train: TrainingSet) -> int:
        """Keep the rate if the user has counted a size in samples."""
        s = self.settings
        if not is_auto(s.downsampling):
            return s.downsampling
        counts_samples = not is_auto(s.kernel_size) or s.pool_size not in ("auto", None)
        return 1 if counts_samples else super().downsampling(train)

    def streams(self, preparation: Any, inputs: Any, rows: NDArray) -> list[Stream]:
        """Give the tangent vectors of matrices, as there are no signals to read then."""
        return [] if self.layout.are_signals else matrix_streams(inputs, rows)

    def advice(self, n_trials: int) -> Advice:
        """Train longer on waveforms, and without smoothing."""
        steps, smoothing = (400, 0.0) if self.settings.phase_locked else (200, 0.05)
        return self.scaled(Advice(steps, smoothing), n_trials)

    def build_around(self, cls: type[CovarianceNetwork], tokens: type, preparation: Any) -> Any:
        """Make the paper's network, or one that pools its tokens; with or without the front end."""
        if isinstance(preparation, Matrices):
            n_matrices, size, _ = preparation.state.whitening.shape
            return self.build(
                cls, size, None, n_filters=None, n_segments=n_matrices, pool_size=None
            )
        n_filters = self.settings.n_filters if self.settings.front_end else None
        if self.settings.pooling:
            own = {"tokens": self.with_settings(tokens, self.matrix_size), "hop": self.hop}
            return self.build(PooledNetwork, self.layout.n_channels, n_filters=n_filters, **own)
        sizes = self.layout.n_channels, self._timing[0]
        cls = cls if self.settings.attention == "manifold" else EuclideanNetwork
        return self.build(cls, *sizes, n_filters=n_filters)

    def start(self, network: CovarianceNetwork, train: Examples) -> None:
        """Whiten the channels, and design the filters."""
        front_end, s = network.front_end, self.settings
        if is_supervised := s.filter_init == "supervised":
            # The bias moves too slowly to learn the classes' shares in a short training.
            prior = problem_of(train.data, self.task).prior
            torch.nn.init.zeros_(network.output.weight)
            network.output.bias.data.copy_(torch.from_numpy(prior))
        if not front_end or not (is_supervised or s.whiten):
            return
        trials, design, _ = self._sample(train)
        if s.whiten:
            front_end.whitening.copy_(channel_whitening(trials))
        if is_supervised:
            design_filters(front_end, trials, design, s.phase_locked, self.mixes_filters)

    def follow_prior(self, network: CovarianceNetwork, change: NDArray) -> None:
        """Move the bias, or a first block of one class would decide every later answer."""
        if self.settings.filter_init == "supervised":
            bias = network.output.bias.data
            bias.add_(torch.from_numpy(change).to(bias))

    @property
    def n_patterns(self) -> int:
        """One for each filter."""
        return self.matrix_size

    def locate_attention(self, network: Any, layer: str, received: NDArray, times: NDArray) -> Any:
        """Place matrices that were given by their index, as their times are unknown."""
        if self.settings.pooling:
            return times[self.segment_centres(len(received))], received, None
        if network.n_banks > 1:
            return np.arange(len(received)), received, "Bank of filters"
        if self.layout.are_signals:
            return super().locate_attention(network, layer, received, times)
        return np.arange(len(received)), received, "Band or segment"

    @property
    def shortest_trial(self) -> int | None:
        """One segment, if the network pools them."""
        return 2 * self.hop * self.settings.downsampling if self.settings.pooling else None

    def segment_centres(self, n_segments: int) -> NDArray:
        """Place so many pooled segments (n_segments,), in samples of the user's trials."""
        return self.hop * self.settings.downsampling * np.arange(1, n_segments + 1)

    @property
    def hop(self) -> int:
        """The network's samples from one pooled segment to the next, which is half a segment."""
        return self._timing[0] // (self.settings.n_segments + 1)

    @property
    def _timing(self) -> tuple[int, float]:
        """The samples of a trial and their rate, as the network gets them."""
        factor, sfreq = self.settings.downsampling, self.layout.sfreq
        return -(-self.layout.n_times // factor), sfreq / factor if sfreq else ASSUMED_SFREQ

    def _sample(self, train: Examples) -> tuple[torch.Tensor, torch.Tensor, NDArray]:
        """Draw training trials, on the CPU, with their design and their folds."""
        rows = self.sampled_rows(train.data, self._timing[0])
        pieces = np.array_split(rows, len(rows) // 32 + 1)
        trials = torch.cat([train.X.batch(piece)["trials"].cpu() for piece in pieces])
        design = torch.from_numpy(self.task.design(train.y[rows]))
        return trials, design, consecutive_folds(train.data)[rows]
