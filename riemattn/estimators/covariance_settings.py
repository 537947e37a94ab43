"""The settings that MAtt and CorAtt share, and the values that their papers gave them."""

from typing import Any

import torch

from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, NONE, POSITIVE, integer, one_of, real
from riemattn.inputs.settings import Auto, has_settings, setting

MAX_MATRIX_SIZE = 256  # A logarithm's time grows with the cube of this.
RESIDUAL = 0.5  # A segment counts as much as the attention's mean.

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
        "The factor by which the network's sampling rate is lowered; ``kernel_size`` and "
        '``pool_size`` count the samples that are left. "auto" keeps 120 Hz, or more if higher '
        "frequencies go with the training labels, or all if you set one of those two.",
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
        "between segments of the filtered signals, and None gives those straight to the last layer. "
        "Both remove the covariances too; to remove only attention, set ``uniform_attention``.",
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
        'Samples in the temporal kernel. "auto" is 2 s if a narrow spectral line goes with the '
        "labels. Otherwise it is 0.5 s, or 0.125 s if ``phase_locked`` or with "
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
        "The fraction of the last layer's inputs dropped in training. "
        '"auto" is 0.3, or 0.6 if ``phase_locked``, as the waveform adds so many, or 0 under '
        "attention ``pooling``.",
    )
    max_shift: Auto[float] = setting(
        "auto",
        real(0, 0.5, "[]") | AUTO,
        'Roll each training trial by up to this fraction of its length. "auto" is 0.1, or 8 ms if '
        "``phase_locked``.",
    )
