"""BiMA as a classifier and a regressor: its settings, its recipe and the two public classes.

The recipe is the object that the base classes in ``riemattn.base`` call during a fit. It resolves the
"auto" settings in the plan (the fit's copy of the settings), and makes the preparation (which turns
trials into the network's tensors) and the network.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.base.tasks import Classifier, Regressor
from riemattn.inputs.layout import require_samples
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, NONE, POSITIVE, integer, one_of, real
from riemattn.inputs.settings import Auto, has_settings, new_default, setting
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.plan import Plan
from riemattn.model.recipe import AttentionProfile, NetworkRecipe, TrainingBudget
from riemattn.nn.bima import BiMA, patch_size
from riemattn.preparation.signals import Signals

# `decimation="auto"` leaves the native stream at least MIN_POSITION_RATE positions a second, unless that
# would exceed MAX_AUTO_POSITIONS. The time of attention grows with the square of the length.
MIN_POSITION_RATE = 100.0
MAX_AUTO_POSITIONS = 256
# For one trial and stream, over all heads and layers. With one head and one layer it allows 2,048 tokens.
MAX_ATTENTION_SCORES = 2**22

_PUBLISHED = {
    # What the paper states.
    "optimizer": torch.optim.Adam,
    "lr": 1e-3,
    "lr_schedule": "constant",
    "weight_decay": 0.0,
    "dropout": 0.5,
    "drop_features": False,
    "filter_dropout": 0.5,
    "label_smoothing": 0.0,
    "decimation": 1,
    "max_shift": 0.0,
    # Our choices for what the paper does not state.
    "n_filters": 16,
    "n_heads": 1,
    "n_layers": 1,
    "head_width": 72,
    "batch_size": 32,
    "resolution": 0.5,
    "fmin": 8.0,
    "fmax": 48.0,
    "max_epochs": 100,
    "validation_fraction": 0.0,
}


@has_settings
class BiMASettings:
    """The settings that the classifier and the regressor share."""

    streams: str = setting(
        "both",
        one_of("both", "native", "spectral"),
        'Which streams the network has. The "native" stream reads the samples, and the "spectral" '
        "stream reads their complex spectrum. Choosing one also removes the other's encoder, and "
        "the other's inputs to the head.",
    )
    fusion: str = setting(
        "features",
        one_of("features", "decisions", "encoder"),
        'How the streams are combined. "features" gives their concatenated outputs to one head. '
        '"decisions" gives each stream its own head, and averages the logits. "encoder" runs one '
        "shared encoder over the tokens of both streams, followed by one head.",
    )
    fmin: Auto[float] = setting(
        "auto",
        real(0) | AUTO,
        'The lowest frequency of the spectral stream, in Hz. "auto" is 8, or a sixth of ``fmax`` '
        "if that is less.",
    )
    fmax: Auto[float] = setting(
        "auto",
        POSITIVE | AUTO,
        'The highest frequency of the spectral stream, in Hz. "auto" is 48, or the Nyquist '
        "frequency if that is less.",
    )
    resolution: Auto[float] = setting(
        "auto",
        real(0.001) | AUTO,
        "The spacing of the spectral stream's frequencies, in Hz. \"auto\" is one over the trial's "
        "duration, but at most 0.5 and at least 1/6. A spacing finer than one over the duration "
        "is reached by zero padding, and a coarser one skips the frequencies in between.",
    )
    decimation: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        "The number of consecutive samples that are averaged into one position of the native "
        'stream. "auto" lowers a high sampling rate to between 100 and 200 positions a second, '
        "and further if a trial would have more than 256 positions.",
    )
    n_patches: int | None = setting(
        48,
        integer(1) | NONE,
        "The largest number of tokens in a stream. In a longer stream, each patch of neighbouring "
        "positions is projected to one token, because the cost of attention grows with the square "
        "of the number of tokens. None makes every position a token.",
        off=None,
    )
    channel_filter: bool = setting(
        True,
        BOOLEAN,
        "Whether each stream first learns ``n_filters`` linear mixtures of the channels. If "
        "False, the tokens hold the channels themselves.",
    )
    n_filters: int = setting(
        16,
        integer(1, 1024),
        "The number of outputs of the channel filter, which is also the width of the tokens.",
    )
    positional_encoding: bool = setting(
        True, BOOLEAN, "Whether to add a learned position embedding to each token."
    )
    mask: bool = setting(
        True,
        BOOLEAN,
        "Whether each token ignores the tokens to which it gives an attention score below its "
        "mean score.",
    )
    n_heads: int = setting(
        1, integer(1, 64), "The number of attention heads. It must divide the width of the tokens."
    )
    n_layers: int = setting(1, integer(1, 16), "The number of layers in each encoder.")
    head_width: int = setting(
        72,
        integer(2, 4096),
        "The number of units in the hidden layer of the head, which maps the encoded tokens to "
        "the outputs.",
    )
    dropout: float = setting(0.6, FRACTION, "The dropout rate after the head's hidden layer.")
    drop_features: bool = setting(
        True, BOOLEAN, "Whether to apply ``dropout`` to the head's inputs too.", off=True
    )
    filter_dropout: float = setting(0.1, FRACTION, "The dropout rate after the channel filter.")
    max_shift: float = setting(
        0.008,
        real(0, 0.5, "[]"),
        "In training, each trial is shifted circularly in time by a random amount, of up to this "
        "fraction of its length in either direction.",
    )

    lr = new_default(5e-3)


class BiMARecipe(NetworkRecipe[BiMASettings]):
    """Resolves the settings of BiMA, and builds its network."""

    # The classical decoders get most of the output. BiMA's tokens are linear in the signal, so the
    # network only adds noise where the labels depend on band power.
    default_share = 0.85
    presets = {
        "nakanishi": _PUBLISHED | {"expected_sfreq": 256.0},
        "mamem-ii": _PUBLISHED | {"expected_sfreq": 250.0},
    }

    def resolve_settings(self, plan: Plan[BiMASettings], data: TrainingSet) -> Plan[BiMASettings]:
        """Resolve the frequencies and the decimation, and refuse streams too long for memory."""
        n_times, sfreq = plan.layout.n_times, plan.sfreq
        decimation = max(int(sfreq // MIN_POSITION_RATE), math.ceil(n_times / MAX_AUTO_POSITIONS))
        plan = plan.resolve_auto(
            fmax=min(48.0, sfreq / 2),
            resolution=min(0.5, sfreq / 16, max(sfreq / n_times, 1 / 6)),
            decimation=min(decimation, n_times // 4),
        )
        plan = plan.resolve_auto(fmin=min(8.0, plan.settings.fmax / 6))
        settings = plan.settings
        require_samples(n_times, 2 * settings.decimation, f"`decimation`={settings.decimation}")
        if settings.fmax > sfreq / 2:
            raise ValueError(
                f"`fmax` is {settings.fmax:g} Hz, beyond the Nyquist frequency, {sfreq / 2:g} Hz. Lower it."
            )
        _, (first_bin, stop_bin) = self._fft_bins(plan)
        if stop_bin <= first_bin:
            raise ValueError(
                "No frequency lies between `fmin` and `fmax` at this `resolution`. Widen the range."
            )
        for stream, length, setting_to_raise in [
            ("native", n_times // settings.decimation, "decimation"),
            ("spectral", 2 * (stop_bin - first_bin), "resolution"),
        ]:
            length = min(length, settings.n_patches or length)
            if (
                settings.streams in ("both", stream)
                and length**2 * settings.n_heads * settings.n_layers > MAX_ATTENTION_SCORES
            ):
                raise ValueError(
                    f"The {stream} stream has {length} tokens, which exceeds the limit of "
                    f"{MAX_ATTENTION_SCORES:,} attention scores a trial. Raise `{setting_to_raise}`."
                )
        return plan

    def preparation(self, plan: Plan[BiMASettings]) -> Signals:
        """Return the preparation that scales the signals."""
        return Signals()

    def budget(self, plan: Plan[BiMASettings], n_trials: int) -> TrainingBudget:
        """Return the default number of training steps, which grows on large training sets."""
        return TrainingBudget().scaled(n_trials)

    def network(self, plan: Plan[BiMASettings], preparation: Signals) -> BiMA:
        """Build the network."""
        n_fft, bins = self._fft_bins(plan)
        sizes = plan.layout.n_channels, plan.layout.n_times
        n_filters = plan.settings.n_filters if plan.settings.channel_filter else None
        return plan.make_network(BiMA, *sizes, n_fft=n_fft, bins=bins, n_filters=n_filters)

    def locate_attention(
        self, plan: Plan[BiMASettings], network: BiMA, layer: str, received: NDArray, times: NDArray
    ) -> AttentionProfile:
        """Place the attention that a layer's tokens receive on an axis, for plotting.

        The spectral stream's axis is frequency. A token's attention is divided among the positions in
        its patch, and the real and the imaginary part of each frequency are summed. The native stream's
        axis is time, and a shared encoder's is the index of the token.
        """
        if layer.startswith("encoder"):
            return AttentionProfile(
                np.arange(len(received)), received, "Token: samples, then spectrum"
            )
        if not layer.startswith("streams.spectral"):
            return super().locate_attention(plan, network, layer, received, times)
        frequencies = np.arange(network.bins.start, network.bins.stop) * plan.sfreq / network.n_fft
        size = patch_size(2 * len(frequencies), plan.settings.n_patches)
        token_of_position = np.arange(2 * len(frequencies)) // size
        by_position = (received / np.bincount(token_of_position))[token_of_position]
        return AttentionProfile(frequencies, by_position.reshape(2, -1).sum(0), "Frequency (Hz)")

    def _fft_bins(self, plan: Plan[BiMASettings]) -> tuple[int, tuple[int, int]]:
        """Return the length of the FFT, and the bins ``(first, stop)`` from ``fmin`` to ``fmax``."""
        n_fft = max(1, round(plan.sfreq / plan.settings.resolution))
        first, last = (hz * n_fft / plan.sfreq for hz in (plan.settings.fmin, plan.settings.fmax))
        return n_fft, (math.ceil(first - 1e-9), math.floor(last + 1e-9) + 1)


@has_settings
class BiMAClassifier(BiMASettings, Classifier):
    """Classify phase-locked trials, such as SSVEP, by masked attention over samples and spectrum.

    The defaults depart from the published BiMA (Liu et al.) in decimation, dropout and training.
    For that model call :meth:`from_paper` with "nakanishi" or "mamem-ii". The paper does not state the
    layers' sizes, so those are our choice in either case. The model needs the sampling rate.

    {settings}

    See Also
    --------
    BiMARegressor : The same model for regression.
    MAttClassifier : For trials of any kind.

    References
    ----------
    Liu et al. (2025), "SSVEP-BiMA: Bifocal Masking Attention Leveraging Native and
    Symmetric-Antisymmetric Components for Robust SSVEP Decoding".
    https://arxiv.org/abs/2502.10994

    Examples
    --------
    >>> from riemattn import BiMAClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = BiMAClassifier(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict_proba(X[80:]).shape
    (40, 2)
    """

    _recipe = BiMARecipe()


@has_settings
class BiMARegressor(BiMASettings, Regressor):
    """Predict one or several targets by masked attention over a trial's samples and spectrum.

    The defaults depart from the published BiMA (Liu et al.) in decimation, dropout and training.
    For that network and training, with a squared error, call :meth:`from_paper` with "nakanishi"
    or "mamem-ii". The model needs the sampling rate.

    {settings}

    See Also
    --------
    BiMAClassifier : The same model for classification.
    MAttRegressor : For trials of any kind.

    References
    ----------
    Liu et al. (2025), "SSVEP-BiMA: Bifocal Masking Attention Leveraging Native and
    Symmetric-Antisymmetric Components for Robust SSVEP Decoding".
    https://arxiv.org/abs/2502.10994

    Examples
    --------
    >>> from riemattn import BiMARegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = BiMARegressor(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict(X[80:]).shape
    (40,)
    """

    _recipe = BiMARecipe()
