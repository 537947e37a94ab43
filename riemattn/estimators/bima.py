"""BiMA as a classifier and a regressor."""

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
from riemattn.model.recipe import AttentionProfile, Budget, NetworkRecipe
from riemattn.nn.bima import BiMA, patch_size
from riemattn.preparation.signals import Signals

AUTO_TOKENS = 256  # Attention's time grows with the square of the tokens.
MAX_SCORES = 2**22  # For each trial, over all heads and layers: 2,048 tokens for one of each.
TOKEN_RATE = 100.0  # The native stream keeps at least so many tokens a second, if they fit.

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
    # What it leaves open, as we chose it.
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
        "Whether to read the samples, their spectrum, or both. One alone also removes the "
        "other's encoder, and its inputs to the head.",
    )
    fusion: str = setting(
        "features",
        one_of("features", "decisions", "encoder"),
        "One head on the joined streams; one a stream, with their logits averaged; or one encoder "
        "over the tokens of both.",
    )
    fmin: Auto[float] = setting(
        "auto",
        real(0) | AUTO,
        'The lowest frequency of the spectrum in Hz. "auto" is 8, or a sixth of ``fmax`` if that '
        "is less.",
    )
    fmax: Auto[float] = setting(
        "auto",
        POSITIVE | AUTO,
        'The highest frequency in Hz. "auto" is 48, or the Nyquist frequency if that is less.',
    )
    resolution: Auto[float] = setting(
        "auto",
        real(0.001) | AUTO,
        'The step of the spectrum in Hz, reached by zero padding. "auto" is 0.5, or for trials '
        "of 2 to 6 s one over their length. A coarser step than that skips the frequencies in "
        "between.",
    )
    decimation: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        'Samples averaged into one position of the native stream. "auto" '
        "keeps 100 to 200 a second, and at most 256 in all.",
    )
    n_patches: int | None = setting(
        48,
        integer(1) | NONE,
        "The most tokens in a stream. Neighbouring positions are projected into one token to keep "
        "to that, as attention is quadratic in the tokens. None makes each position a token.",
        off=None,
    )
    channel_filter: bool = setting(
        True,
        BOOLEAN,
        "Whether to learn mixtures of the channels, or attend over the channels themselves.",
    )
    n_filters: int = setting(
        16, integer(1, 1024), "Outputs of the channel filter, and so the width of the tokens."
    )
    positional_encoding: bool = setting(
        True, BOOLEAN, "Whether to add a learned code of each token's position."
    )
    mask: bool = setting(
        True, BOOLEAN, "Whether attention ignores the scores below their row's mean."
    )
    n_heads: int = setting(
        1, integer(1, 64), "Attention heads, which must divide the width of the tokens."
    )
    n_layers: int = setting(1, integer(1, 16), "Encoder layers of each stream.")
    head_width: int = setting(72, integer(2, 4096), "Units in the head's hidden layer.")
    dropout: float = setting(0.6, FRACTION, "The fraction dropped after the head's hidden layer.")
    drop_features: bool = setting(
        True, BOOLEAN, "Whether to drop that fraction in front of the head too.", off=True
    )
    filter_dropout: float = setting(0.1, FRACTION, "The fraction dropped after the channel filter.")
    max_shift: float = setting(
        0.008, real(0, 0.5, "[]"), "Roll each training trial by up to this fraction of its length."
    )

    lr = new_default(5e-3)


class BiMARecipe(NetworkRecipe[BiMASettings]):
    """Makes BiMA."""

    # Its tokens are linear in the signal, so where band power is the signal it only adds noise.
    default_share = 0.85
    presets = {
        "nakanishi": _PUBLISHED | {"expected_sfreq": 256.0},
        "mamem-ii": _PUBLISHED | {"expected_sfreq": 250.0},
    }

    def resolve_settings(self, plan: Plan[BiMASettings], data: TrainingSet) -> Plan[BiMASettings]:
        """Choose the spectrum and the tokens, and refuse what would not fit in memory."""
        n_times, sfreq = plan.layout.n_times, plan.sfreq
        step = max(int(sfreq // TOKEN_RATE), math.ceil(n_times / AUTO_TOKENS))
        plan = plan.resolve_auto(
            fmax=min(48.0, sfreq / 2),
            resolution=min(0.5, sfreq / 16, max(sfreq / n_times, 1 / 6)),
            decimation=min(step, n_times // 4),
        )
        plan = plan.resolve_auto(fmin=min(8.0, plan.settings.fmax / 6))
        s = plan.settings
        require_samples(n_times, 2 * s.decimation, f"`decimation`={s.decimation}")
        if s.fmax > sfreq / 2:
            raise ValueError(
                f"`fmax` is {s.fmax:g} Hz, beyond the Nyquist frequency, {sfreq / 2:g} Hz. Lower it."
            )
        _, (first, stop) = self._spectrum(plan)
        if stop <= first:
            raise ValueError(
                "No frequency lies between `fmin` and `fmax` at this `resolution`. Widen the range."
            )
        for stream, length, remedy in [
            ("native", n_times // s.decimation, "decimation"),
            ("spectral", 2 * (stop - first), "resolution"),
        ]:
            length = min(length, s.n_patches or length)
            if s.streams in ("both", stream) and length**2 * s.n_heads * s.n_layers > MAX_SCORES:
                raise ValueError(
                    f"The {stream} stream has {length} tokens, which exceeds the limit of "
                    f"{MAX_SCORES:,} attention scores a trial. Raise `{remedy}`."
                )
        return plan

    def preparation(self, plan: Plan[BiMASettings]) -> Signals:
        """Scale the signals."""
        return Signals()

    def budget(self, plan: Plan[BiMASettings], n_trials: int) -> Budget:
        """Train longer on many trials."""
        return Budget().scaled(n_trials)

    def network(self, plan: Plan[BiMASettings], preparation: Signals) -> BiMA:
        """Make the network."""
        (n_fft, bins), sizes = self._spectrum(plan), (plan.layout.n_channels, plan.layout.n_times)
        n_filters = plan.settings.n_filters if plan.settings.channel_filter else None
        return plan.make_network(BiMA, *sizes, n_fft=n_fft, bins=bins, n_filters=n_filters)

    def locate_attention(
        self, plan: Plan[BiMASettings], network: BiMA, layer: str, received: NDArray, times: NDArray
    ) -> AttentionProfile:
        """Place the spectral tokens by frequency, with real and imaginary parts together."""
        if layer.startswith("encoder"):
            return AttentionProfile(
                np.arange(len(received)), received, "Token: samples, then spectrum"
            )
        if not layer.startswith("streams.spectral"):
            return super().locate_attention(plan, network, layer, received, times)
        frequencies = np.arange(network.bins.start, network.bins.stop) * plan.sfreq / network.n_fft
        size = patch_size(2 * len(frequencies), plan.settings.n_patches)
        token = np.arange(2 * len(frequencies)) // size
        by_value = (received / np.bincount(token))[token]
        return AttentionProfile(frequencies, by_value.reshape(2, -1).sum(0), "Frequency (Hz)")

    def _spectrum(self, plan: Plan[BiMASettings]) -> tuple[int, tuple[int, int]]:
        """Turn the settings in Hz into the length of the transform and its bins."""
        n_fft = max(1, round(plan.sfreq / plan.settings.resolution))
        first, last = (f * n_fft / plan.sfreq for f in (plan.settings.fmin, plan.settings.fmax))
        return n_fft, (math.ceil(first - 1e-9), math.floor(last + 1e-9) + 1)


@has_settings
class BiMAClassifier(BiMASettings, Classifier):
    """Classify phase-locked trials, such as SSVEP, by masked attention over samples and spectrum.

    The defaults depart from the published BiMA (Liu et al.) in decimation, dropout and training.
    For that model call :meth:`from_paper` with "nakanishi" or "mamem-ii". The paper leaves all sizes
    open, so they are ours in both. It needs the sampling rate.

    {settings}

    See Also
    --------
    BiMARegressor : The same for targets.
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
    or "mamem-ii". It needs the sampling rate.

    {settings}

    See Also
    --------
    BiMAClassifier : The same for labels.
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
