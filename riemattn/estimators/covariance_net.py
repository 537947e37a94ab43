"""The settings and the start of training that MAtt and CorAtt share."""

from typing import Any, ClassVar

import torch

from riemattn.estimators.batches import Examples, Inputs
from riemattn.estimators.raw_net import RawNet
from riemattn.estimators.settings import setting
from riemattn.estimators.validation import Labelled
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, NONE, integer, one_of, real
from riemattn.nn.filter_design import channel_whitening, design_filters, phase_locking

ASSUMED_SFREQ = 128.0
MAX_MATRIX_SIZE = 256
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
    "residual": 0.0,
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


class CovarianceNet(RawNet):
    """An estimator whose network is a ``CovarianceNetwork``."""

    _mixes_filters: ClassVar[bool] = False

    n_segments: int | str = setting(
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
    )
    front_end: bool = setting(
        True,
        BOOLEAN,
        "Whether to learn filters. Without, the matrices are those of the channels themselves.",
    )
    n_spatial_filters: int | str = setting(
        "auto",
        integer(1, 1024) | AUTO,
        'Outputs of the spatial convolution. "auto" is one a channel, up to ``n_filters``.',
    )
    n_filters: int | str = setting(
        "auto",
        integer(2, MAX_MATRIX_SIZE) | AUTO,
        'Outputs of the temporal convolution, and so the size of the matrices. "auto" is 16.',
    )
    kernel_size: int | str = setting(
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
    phase_locked: bool | str = setting(
        "auto",
        BOOLEAN | AUTO,
        "Whether the response has the same waveform in every trial, as an ERP has. It guides the "
        'other "auto" settings. "auto" tests the training trials for it.',
    )
    pool_size: int | str | None = setting(
        "auto",
        integer(1) | AUTO | NONE,
        "Give the last layer the filtered waveform too, which covariances discard, whitened by "
        'its own covariance and averaged over so many samples. "auto" is 24 ms if '
        "``phase_locked``, and else None: no waveform.",
    )
    center_features: bool = setting(
        True, BOOLEAN, "Whether to subtract the training mean from the tangent vectors."
    )
    dropout: float | str = setting(
        "auto",
        FRACTION | AUTO,
        "The share of the last layer's inputs dropped in training. "
        '"auto" is 0.3, or 0.6 if ``phase_locked``, as the waveform adds so many.',
    )
    max_shift: float | str = setting(
        "auto",
        real(0, 0.5, "[]") | AUTO,
        'Roll each training trial by up to this share of its length. "auto" is 0.1, or 8 ms if '
        "``phase_locked``.",
    )

    def _fit_inputs(self, train: Labelled) -> Inputs:
        inputs = super()._fit_inputs(train)
        settings, (n_channels, n_times, _, sfreq) = self.settings_, self.layout_
        sfreq = sfreq or ASSUMED_SFREQ
        if not settings["front_end"] and n_channels > MAX_MATRIX_SIZE:
            raise ValueError(
                f"With `front_end=False` the limit is {MAX_MATRIX_SIZE} channels; X has "
                f"{n_channels}. Keep the front end, or pick channels."
            )
        if settings.is_auto("phase_locked"):
            settings["phase_locked"] = (
                phase_locking(*self._sample(inputs, train.y)) > LOCKING_THRESHOLD
            )
        locked = settings["phase_locked"]
        n_filters = settings.choose("n_filters", 16)
        settings.choose("n_spatial_filters", min(n_channels, n_filters))
        # Narrow bands and short segments each need enough data to find their own weights.
        is_coarse = locked or len(inputs) * n_times / sfreq / n_channels < 5
        n_segments = 3 if is_coarse else min(6, max(3, int(n_times / sfreq / 0.65)))
        settings.choose("n_segments", max(1, min(n_segments, n_times // 8)))
        seconds = 0.125 if is_coarse else 0.5
        settings.choose("kernel_size", int(min(sfreq * seconds, n_times // 2)) | 1)
        settings.choose("pool_size", min(n_times, max(1, round(0.024 * sfreq))) if locked else None)
        settings.choose("max_shift", min(0.1, 0.008 * sfreq / n_times) if locked else 0.1)
        settings.choose("dropout", 0.6 if locked else 0.3)
        return inputs

    def _auto_steps(self) -> int:
        return 500 if self.settings_["phase_locked"] else 200

    def _layers(self) -> dict[str, Any]:
        """Gather the arguments that every ``CovarianceNetwork`` takes."""
        settings = self.settings_
        return {
            "n_channels": self.layout_.n_channels,
            "n_times": self.layout_.n_times,
            "n_outputs": self._n_outputs,
            "n_filters": settings["n_filters"] if settings["front_end"] else None,
            **settings.pick("n_spatial_filters", "kernel_size", "n_segments", "pool_size"),
            **settings.pick("center_features", "dropout", "max_shift", "residual"),
        }

    def _start_from(self, train: Examples) -> None:
        front_end, settings = self.module_.front_end, self.settings_
        is_supervised = settings["filter_init"] == "supervised"
        if is_supervised:
            for weight in self.module_.output.parameters():
                torch.nn.init.zeros_(weight)
        if not front_end or not (is_supervised or settings["whiten"]):
            return
        trials, design = self._sample(train.X, train.y)
        if settings["whiten"]:
            front_end.whitening.copy_(channel_whitening(trials))
        if is_supervised:
            design_filters(front_end, trials, design, settings["phase_locked"], self._mixes_filters)
