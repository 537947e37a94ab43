"""The settings and the start of training that MAtt and CorAtt share."""

import warnings
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.closed_form.filters import channel_whitening, design_filters, phase_locking
from riemattn.closed_form.linear_path import auto_share, solve_path
from riemattn.closed_form.ridge import Stream
from riemattn.estimators.recipe import Advice, Recipe
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.reading import BANDED_TRIALS
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, NONE, integer, one_of, real
from riemattn.inputs.settings import Auto, given_or, has_settings, is_auto, setting
from riemattn.inputs.trials import Labelled, Trials
from riemattn.nn.covariance_network import CovarianceNetwork, plain_tangent_vectors
from riemattn.preparation.matrices import Matrices
from riemattn.preparation.signals import Signals
from riemattn.training.batches import Examples

ASSUMED_SFREQ = 128.0
MAX_MATRIX_SIZE = 256
# What data-dependent first weights are computed from, at most.
SAMPLED_VALUES = 2**22 + 2**20
SAMPLED_TRIALS = 2048
LOCKING_THRESHOLD = 4.0  # In standard deviations under the hypothesis of no locking.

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
    | {"max_epochs": 350, "lr": 5e-4, "batch_size": 128, "validation_fraction": 0.125},
    "mamem-ii": {"n_spatial_filters": 125, "n_filters": 15, "kernel_size": 36, "n_segments": 7}
    | {"max_epochs": 180, "lr": 5e-3, "batch_size": 64, "validation_fraction": 0.25},
    "bci-ern": {"n_spatial_filters": 22, "n_filters": 16, "kernel_size": 64, "n_segments": 3}
    | {"max_epochs": 130, "lr": 1e-3, "batch_size": 32, "validation_fraction": 0.25},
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
    linear_share: Auto[float] = setting(
        "auto",
        real(0, 1, "[]") | AUTO,
        "The share of the output that comes from a ridge regression on the tangent vectors of "
        'matrices or bands. "auto" is 0.8, and falls to 0 between 1,000 and 4,000 trials.',
        off=0.0,
    )
    n_segments: Auto[int] = setting(
        "auto",
        integer(1, 1000) | AUTO,
        'Consecutive pieces of a trial that attend to each other. "auto" is 3 if the trial allows, '
        "and up to 6, of at least 0.65 s each, where the kernel is long by default.",
    )
    residual: float = setting(
        0.5,
        real(0, 1, "[]"),
        "The weight that each segment's own value keeps beside the attention's mean. That mean is "
        "nearly uniform, so without this the last layer cannot tell when something happened.",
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
        'Outputs of the temporal convolution, and so the size of the matrices. "auto" is 16.',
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
        "predict the training targets, and from a last layer of zeros.",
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
    dropout: Auto[float] = setting(
        "auto",
        FRACTION | AUTO,
        "The share of the last layer's inputs dropped in training. "
        '"auto" is 0.3, or 0.6 if ``phase_locked``, as the waveform adds so many.',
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

    def resolve(self, train: Labelled) -> None:
        """On bands or matrices, switch off what needs the signals."""
        s, layout = self.settings, self.layout
        s.linear_share = given_or(
            s.linear_share, 0 if layout.are_signals else auto_share(0.8, len(train.y))
        )
        if layout.are_signals:
            return
        n_segments = (layout.n_bands or 1) if layout.are_matrices else 1
        s.n_segments = given_or(s.n_segments, n_segments)
        if layout.are_matrices and s.n_segments != n_segments:
            warnings.warn(
                f"`n_segments`={s.n_segments} is ignored, as X holds matrices already, {n_segments} a "
                "trial. Set `n_segments` on the Covariances step.",
                stacklevel=2,
            )
        s.phase_locked = given_or(s.phase_locked, False)

    def preparation(self) -> Signals | Matrices:
        """Scale the signals, or centre the matrices."""
        self.settings.input_type = "matrices" if self.layout.are_matrices else "signals"
        if self.layout.are_signals:
            return Signals(with_trust=True)
        return Matrices(self.layout.are_matrices, self.settings.n_segments)

    def refine(self, preparation: Any, train: Examples) -> None:
        """Test for phase locking, and size the front end to suit."""
        s, n_channels, n_times = self.settings, self.layout.n_channels, self.layout.n_times
        sfreq = self.layout.sfreq or ASSUMED_SFREQ
        if self.layout.are_signals and not s.front_end and n_channels > MAX_MATRIX_SIZE:
            raise ValueError(
                f"With `front_end=False` the limit is {MAX_MATRIX_SIZE} channels; X has "
                f"{n_channels}. Keep the front end, or pick channels."
            )
        if is_auto(s.phase_locked):
            s.phase_locked = phase_locking(*self._sample(train)) > LOCKING_THRESHOLD
        locked = s.phase_locked
        s.n_filters = given_or(s.n_filters, 16)
        s.n_spatial_filters = given_or(s.n_spatial_filters, min(n_channels, s.n_filters))
        # Narrow bands and short segments each need enough data to find their own weights.
        is_coarse = locked or len(train) * n_times / sfreq / n_channels < 5
        n_segments = 3 if is_coarse else min(6, max(3, int(n_times / sfreq / 0.65)))
        s.n_segments = given_or(s.n_segments, max(1, min(n_segments, n_times // 8)))
        seconds = 0.125 if is_coarse else 0.5
        s.kernel_size = given_or(s.kernel_size, int(min(sfreq * seconds, n_times // 2)) | 1)
        pool_size = min(n_times, max(1, round(0.024 * sfreq)))
        s.pool_size = given_or(s.pool_size, pool_size if locked else None)
        s.max_shift = given_or(s.max_shift, min(0.1, 0.008 * sfreq / n_times) if locked else 0.1)
        s.dropout = given_or(s.dropout, 0.6 if locked else 0.3)

    def advice(self) -> Advice:
        """Train longer on waveforms, and without smoothing."""
        return Advice(500, 0.0) if self.settings.phase_locked else Advice(200)

    def build_around(self, cls: type[CovarianceNetwork], preparation: Any) -> CovarianceNetwork:
        """Make a network, with or without its front end."""
        if isinstance(preparation, Matrices):
            n_matrices, size, _ = preparation.state.whitening.shape
            return self.build(
                cls, size, None, n_filters=None, n_segments=n_matrices, pool_size=None
            )
        n_filters = self.settings.n_filters if self.settings.front_end else None
        return self.build(cls, self.layout.n_channels, self.layout.n_times, n_filters=n_filters)

    def start(self, network: CovarianceNetwork, train: Examples) -> None:
        """Whiten the channels, and design the filters."""
        front_end, s = network.front_end, self.settings
        if is_supervised := s.filter_init == "supervised":
            for weight in network.output.parameters():
                torch.nn.init.zeros_(weight)
        if not front_end or not (is_supervised or s.whiten):
            return
        trials, design = self._sample(train)
        if s.whiten:
            front_end.whitening.copy_(channel_whitening(trials))
        if is_supervised:
            design_filters(front_end, trials, design, s.phase_locked, self.mixes_filters)

    def solve(self, network: CovarianceNetwork, preparation: Any, train: Examples) -> None:
        """Fit the linear path on the tangent vectors, matrix by matrix."""

        def streams(batch: dict[str, torch.Tensor]) -> list[Stream]:
            return [Stream(plain_tangent_vectors(batch["trials"]).numpy())]

        if network.linear:
            solve_path(network.linear, streams, train, self.task, self.seed)

    def locate_attention(self, network: Any, layer: str, received: NDArray, times: NDArray) -> Any:
        """Place matrices that were given by their index, as their times are unknown."""
        if self.layout.are_signals:
            return super().locate_attention(network, layer, received, times)
        return np.arange(len(received)), received, "Band or segment"

    def _sample(self, train: Examples) -> tuple[torch.Tensor, torch.Tensor]:
        """Draw training trials, on the CPU, with their one-hot labels or standardised targets."""
        fitting = max(32, SAMPLED_VALUES // (self.layout.n_channels * self.layout.n_times))
        order = np.random.default_rng(self.seed).permutation(len(train))
        rows = np.sort(order[: min(fitting, SAMPLED_TRIALS)])
        pieces = np.array_split(rows, len(rows) // 32 + 1)
        trials = torch.cat([train.X.batch(piece)["trials"].cpu() for piece in pieces])
        return trials, torch.from_numpy(self.task.design(train.y[rows]))
