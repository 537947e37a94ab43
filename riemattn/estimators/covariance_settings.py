"""The settings that MAtt and CorAtt share, and the values that their papers gave them.

``matt.py`` and ``coratt.py`` add each model's own settings. ``covariance.py`` and
``covariance_cases.py`` compute the values for "auto" that the descriptions here promise.
"""

import torch

from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, NONE, POSITIVE, integer, one_of, real
from riemattn.inputs.settings import Auto, has_settings, setting

MAX_MATRIX_SIZE = 256  # The time of a matrix logarithm grows with the cube of the size.
DEFAULT_RESIDUAL = 0.5  # A segment's own value counts as much as the attention's mean.

# The front end and the training of both papers, with our additions switched off. In Adam, unlike
# AdamW, the weight decay is an L2 penalty.
PUBLISHED: dict[str, object] = {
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
PUBLISHED_BY_DATASET: dict[str, dict[str, object]] = {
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
    """The settings that MAtt and CorAtt share. Most are arguments of ``CovarianceNetwork``."""

    input_type: str = setting(
        "auto",
        one_of("auto", "signals", "matrices"),
        'Whether X holds signals or matrices, such as covariances. "auto" is "matrices" if the '
        "trials are square and symmetric. If X holds matrices, or signals that are split into "
        "bands, the network has no front end and the settings of the front end are ignored.",
        off="auto",
    )
    downsampling: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        "The factor by which the signals are downsampled for the network. ``kernel_size`` and "
        '``pool_size`` count samples at the lower rate. "auto" is the largest factor that leaves '
        "a rate of at least 120 Hz, or a smaller one if higher frequencies correlate with the "
        "training labels or the trials are very short. It is 1 if the sampling rate is unknown, "
        "or if you set ``kernel_size``, ``pool_size`` or ``augment``.",
        off=1,
    )
    n_segments: Auto[int] = setting(
        "auto",
        integer(1, 1000) | AUTO,
        "The number of consecutive segments that a trial is cut into. Each gives one matrix, and "
        'the matrices attend to each other. "auto" is 3, or fewer for very short trials. Where '
        '``kernel_size="auto"`` would be 0.5 s, it rises to as many as 6, as long as each segment '
        "lasts at least 0.65 s. Under attention ``pooling`` the segments overlap by half, and "
        '"auto" makes them 0.5 s long. If X has an axis of bands, "auto" is one segment in each '
        "band.",
    )
    pooling: Auto[str | None] = setting(
        "auto",
        one_of("auto", "attention") | NONE,
        "How the segments are combined. With None, as in the papers, a few long segments attend "
        'to each other, and the last layer reads each of them separately. With "attention", which '
        "is our addition, the network averages many short segments with weights that depend on "
        'their content and not on their position, and it can predict trials of any length. "auto" '
        'is "attention" if the training labels correlate with brief events, or if the trials last '
        "8 s or more and show no response to a cue. It is None otherwise, and also if the trials "
        "are ``phase_locked`` or you have set ``n_segments``, ``residual`` or another setting of "
        "the published network that pooling replaces. See :doc:`/events`.",
        off=None,
    )
    split: str = setting(
        "time",
        one_of("time", "filters"),
        'Where a trial\'s ``n_segments`` matrices come from. With "time" they come from '
        'consecutive segments. With "filters" the front end has ``n_segments`` banks of '
        "``n_filters`` filters, and each bank gives one matrix over the whole trial.",
        off="time",
    )
    attention: str | None = setting(
        "manifold",
        one_of("manifold", "euclidean") | NONE,
        'The kind of attention. "manifold" is the published attention between matrices. The other '
        'values are the papers\' ablations, which form no matrices: "euclidean" is ordinary '
        "self-attention between segments of the filtered signals, and None passes the filtered "
        "signals straight to the last layer. To remove the attention but keep the matrices, set "
        "``uniform_attention`` instead.",
        off="manifold",
    )
    residual: float = setting(
        DEFAULT_RESIDUAL,
        real(0, 1, "[]"),
        "The weight of a skip connection around the attention. A segment's output is a weighted "
        "mean of its own value, with this weight, and of the attention's result. The attention "
        "weights are nearly uniform, so at 0 all segments give nearly the same output, and the "
        "last layer cannot tell when something happened. It is not used under attention "
        "``pooling``.",
        off=0.0,
    )
    front_end: bool = setting(
        True,
        BOOLEAN,
        "Whether the network begins with a front end, which learns a spatial and then a temporal "
        "convolution. If False, the matrices are computed from the channels themselves.",
    )
    n_spatial_filters: Auto[int] = setting(
        "auto",
        integer(1, 1024) | AUTO,
        'The number of outputs of the front end\'s spatial convolution. "auto" is the number of '
        "channels, but at most ``n_filters``.",
    )
    n_filters: Auto[int] = setting(
        "auto",
        integer(2, MAX_MATRIX_SIZE) | AUTO,
        "The number of outputs of the front end's temporal convolution, which is also the size of "
        'the matrices. "auto" is 16, or 24 if there are at least 1,000 training trials. Under '
        "attention ``pooling`` it is 8.",
    )
    kernel_size: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        'The length of the temporal convolution, in samples. "auto" is 2 s if a narrow spectral '
        "line correlates with the labels, as in SSVEP of unknown phase. It is 0.125 s if the "
        "trials are ``phase_locked``, or if their total duration divided by the number of "
        'channels is under 5 s. Otherwise it is 0.5 s. "auto" is at most about half a trial, and '
        "assumes 128 Hz if the sampling rate is unknown.",
    )
    whiten: bool = setting(
        True,
        BOOLEAN,
        "Whether the front end first decorrelates the channels, with a fixed matrix that is "
        "computed from their covariance in the training trials.",
    )
    filter_init: str = setting(
        "supervised",
        one_of("supervised", "random"),
        'How the weights are initialised. With "supervised", the front end starts from the '
        "band-pass and spatial filters (CSP, SPoC or xDAWN) that best predict the training "
        "targets, and the last layer starts by predicting the class proportions or the mean "
        'target. With "random", both start from random weights.',
    )
    phase_locked: Auto[bool] = setting(
        "auto",
        BOOLEAN | AUTO,
        "Whether the response has the same waveform in every trial, as an event-related potential "
        'has. It guides the other "auto" settings, and makes a "supervised" ``filter_init`` use '
        'xDAWN. "auto" decides by a statistical test on the training trials.',
    )
    pool_size: Auto[int | None] = setting(
        "auto",
        integer(1) | AUTO | NONE,
        "If this is a number, the last layer also reads the filtered waveform, which the matrices "
        "discard. Each trial's waveform is averaged in bins of this many samples, and whitened by "
        'the trial\'s own covariance. None leaves the waveform out. "auto" is 24 ms if the trials '
        "are ``phase_locked``, and otherwise None.",
    )
    center_features: bool = setting(
        True,
        BOOLEAN,
        "Whether to centre the tangent vectors, by subtracting their training mean, before the "
        "layers that read them.",
    )
    output_gain: Auto[float] = setting(
        "auto",
        POSITIVE | AUTO,
        "A factor on the last layer's inputs, which makes that layer learn faster than the "
        'filters before it. "auto" is 10 under attention ``pooling``. It is 6 for a classifier of '
        "signals that are not ``phase_locked``, if ``filter_init`` and ``attention`` have their "
        "defaults. Otherwise it is 1.",
        off=1.0,
    )
    dropout: Auto[float] = setting(
        "auto",
        FRACTION | AUTO,
        'The dropout rate of the last layer\'s inputs. "auto" is 0.3. It is 0.6 if the trials are '
        "``phase_locked``, because the waveform adds many inputs, and 0 under attention "
        "``pooling``.",
    )
    max_shift: Auto[float] = setting(
        "auto",
        real(0, 0.5, "[]") | AUTO,
        "In training, each trial is shifted circularly in time by a random amount, of up to this "
        'fraction of its length in either direction. "auto" is 0.1, or the fraction that equals '
        "8 ms if the trials are ``phase_locked``.",
    )
