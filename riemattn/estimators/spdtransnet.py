"""SPDTransNet: its settings, its recipe, and the public classifier and regressor.

The recipe is the object that the base classes in ``riemattn.base`` call during a fit. It resolves the
"auto" settings in the plan (the fit's copy of the settings), and makes the preparation (which turns
trials into the network's tensors) and the network. An epoch here is a stretch of sleep EEG, and a token
is the logarithm of one covariance matrix, as a vector.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.metrics import f1_score, make_scorer
from skorch.callbacks import Callback, EpochScoring

from riemattn.backend.concatenation import concatenate_batches
from riemattn.base.tasks import Classifier, Regressor
from riemattn.classical.decoders import SignalScaling
from riemattn.classical.given import centre_and_window_mean
from riemattn.classical.ridge import BandedFeatures
from riemattn.features.bands import BANDS, Bands, resolve_bands
from riemattn.geometry.trust import pool_tokens
from riemattn.inputs.reading import BANDED_TRIALS
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, POSITIVE, integer, one_of, real
from riemattn.inputs.sequence import Nights
from riemattn.inputs.settings import Auto, has_settings, new_default, setting
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.plan import Plan
from riemattn.model.recipe import AttentionProfile, NetworkRecipe
from riemattn.nn.spdtransnet import SPDTransNet
from riemattn.nn.structured_attention import triangular
from riemattn.preparation.base import Inputs, Preparation, PreparedTrials, batch_rows
from riemattn.preparation.sleep import SleepWindows
from riemattn.preparation.sleep_tokens import Tokenizer, window_size
from riemattn.preparation.sleep_windows import Windows

SLEEP_BANDS: Bands = [[0.5, 4], [4, 8], [8, 13], [13, 22], [22, 30], [30, 45]]  # The paper's.
MAX_TOKENS = 2048  # Attention's memory grows with the square of the tokens in an epoch.
# The authors tuned each row of the paper's table of results separately. A key here is the setting and
# the value that define a row, and its entry has the settings that differ from the main row's.
PUBLISHED_ROWS: dict[tuple[str, object], dict[str, object]] = {
    ("preserve_structure", False): {
        "lr": 1.11e-5,
        "augmentation": 2.69,
        "epoch_layers": 4,
        "context_layers": 6,
        "epoch_heads": 3,
    },
    ("context", 13): {
        "n_groups": 7,
        "lr": 1.17e-5,
        "augmentation": 6.29,
        "epoch_layers": 6,
        "context_layers": 4,
        "hidden_width": 2016,
    },
    ("context", 29): {
        "n_groups": 5,
        "lr": 2.48e-5,
        "augmentation": 6.19,
        "epoch_layers": 5,
        "context_layers": 5,
        "hidden_width": 253,
        "batch_size": 16,
    },
}


@has_settings
class SPDTransNetSettings:
    """The settings that the classifier and the regressor share."""

    context: Auto[int] = setting(
        "auto",
        integer(1, 255) | AUTO,
        "The number of consecutive epochs that the network sees in order to predict the central "
        'one. It must be odd. "auto" is 5 for an :class:`EpochSequence`, and 1 for plain trials.',
    )
    whiten: bool = setting(
        True,
        BOOLEAN,
        "Whether each recording of an :class:`EpochSequence` is whitened by its own mean "
        "covariance. This uses the recording's epochs without their labels, in prediction too. If "
        "False, and for plain trials or a very short recording, the mean covariance of the "
        "training set is used.",
    )
    bands: str | Bands | None = setting(
        "auto",
        BANDS,
        "The frequency bands, as in :class:`FilterBank`. The network reads the signal in each "
        'band, and the unfiltered signal too. "auto" is those of 0.5-4, 4-8, 8-13, 13-22, 22-30 '
        "and 30-45 Hz that lie below the Nyquist frequency. If X has an axis of bands, only those "
        "are used.",
    )
    causal: bool = setting(
        False,
        BOOLEAN,
        "Whether the band-pass filters run forwards only. If False they run forwards and "
        "backwards, and so do not shift the phase.",
        off=False,
    )
    window: Auto[float] = setting(
        "auto",
        POSITIVE | AUTO,
        "The length in seconds of the windows that an epoch is cut into. In each band, each "
        'window gives one covariance matrix, which becomes one token. "auto" is a tenth of an '
        "epoch, but at least 1.",
    )
    n_components: Auto[int] = setting(
        "auto",
        integer(1, 64) | AUTO,
        "If X has more channels than this, they are reduced to this many principal components, "
        'because the length of a token grows with the square of the number of channels. "auto" is '
        "the number of channels, but at most 12.",
    )
    augmentation: float = setting(
        0.0,
        real(0),
        "Each covariance matrix is augmented by a row and a column that hold the channels' mean "
        "power spectral density, multiplied by this factor. 0 adds no row or column. This is "
        "unrelated to ``augment``.",
    )
    floor: float = setting(
        0.01,
        real(0, 1, "()"),
        "The eigenvalues of each whitened matrix are raised to at least this value before the "
        "logarithm is taken.",
    )
    width: Auto[int] = setting(
        "auto",
        integer(1, 4096) | AUTO,
        "The length of the tokens inside the network. It must be a triangular number, n (n + 1) / "
        "2, that exceeds the length of the input tokens and is divisible by ``epoch_heads`` and "
        '``context_heads``. "auto" is the smallest such number that is at least 36.',
    )
    hidden_width: int = setting(
        105,
        integer(1, 2**14),
        "The number of hidden units in the feed-forward layers and in the head. It must be a "
        "triangular number.",
    )
    n_groups: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        "The number of tokens that summarise an epoch. After the encoder within an epoch, the "
        "tokens are split into this many equal groups and each group is averaged, so it must "
        'divide their number. "auto" is one group for each band, counting the unfiltered signal '
        "as a band.",
    )
    epoch_layers: int = setting(
        1, integer(1, 32), "The number of layers in the encoder that attends within an epoch."
    )
    epoch_heads: int = setting(
        3,
        integer(1, 32),
        "The number of attention heads in the encoder that attends within an epoch.",
    )
    context_layers: int = setting(
        1, integer(1, 32), "The number of layers in the encoder that attends across epochs."
    )
    context_heads: int = setting(
        3,
        integer(1, 32),
        "The number of attention heads in the encoder that attends across epochs.",
    )
    preserve_structure: bool = setting(
        True,
        BOOLEAN,
        "Whether to use the paper's structure-preserving attention. False uses ordinary "
        "multi-head attention, which has additional parameters in its value and output "
        "projections.",
    )
    dropout: float = setting(0.1, FRACTION, "The dropout rate in the encoders and the head.")
    attention_dropout: float = setting(
        0.0, FRACTION, "The dropout rate of the attention weights.", off=0.0
    )
    positions: str = setting(
        "learned",
        one_of("learned", "sinusoidal"),
        'How each token\'s position is encoded. "learned" adds a learned embedding. "sinusoidal" '
        "adds fixed sinusoids and then applies two linear layers, as the authors do.",
        off="learned",
    )

    @classmethod
    def from_paper(cls, dataset: str, **overrides: object) -> Self:
        """Make the estimator with the architecture and training that its paper used.

        Parameters
        ----------
        dataset : {"mass-ss3"}
            The paper's dataset.
        **overrides
            Settings to change or add. ``context=13``, ``context=29`` and
            ``preserve_structure=False`` select the other rows of the paper's results, and also set the
            values that the authors tuned for those rows.

        Returns
        -------
        estimator
            Not yet fitted.
        """
        published: dict[str, object] = {}
        for (name, value), settings in PUBLISHED_ROWS.items():
            if overrides.get(name) == value:
                published |= settings
        return super().from_paper(dataset, **published | overrides)  # type: ignore[misc]


class SPDTransNetRecipe(NetworkRecipe[SPDTransNetSettings]):
    """Resolves the settings of SPDTransNet, and builds its tokens and its network."""

    # The classical decoders get most of the output. The network's tokens discard phase, so it only
    # adds noise where the labels depend on a phase-locked waveform.
    default_share = 0.8
    shapes = BANDED_TRIALS
    reads_recordings = True
    presets = {
        "mass-ss3": {
            "expected_sfreq": 256.0,
            "context": 21,
            "causal": True,
            "positions": "sinusoidal",
            "attention_dropout": 0.1,
            "label_smoothing": 0.1,
            "bands": SLEEP_BANDS,
            "window": 1.0,
            "n_components": 8,
            "augmentation": 2.49,
            "floor": 0.01,
            "width": 351,
            "hidden_width": 1035,
            "n_groups": 10,
            "dropout": 0.1,
            "epoch_layers": 5,
            "epoch_heads": 9,
            "context_layers": 4,
            "context_heads": 3,
            "optimizer": torch.optim.Adam,
            "lr": 5.8e-5,
            "lr_schedule": 0.94,
            "weight_decay": 1e-5,
            "batch_size": 32,
            "class_weight": "balanced",
            # The paper gives neither of these.
            "max_epochs": 15,
            "validation_fraction": 0.15,
        }
    }

    def resolve_settings(
        self, plan: Plan[SPDTransNetSettings], data: TrainingSet
    ) -> Plan[SPDTransNetSettings]:
        """Resolve the "auto" settings, and refuse sizes from which no network can be built."""
        layout, sfreq = plan.layout, plan.sfreq
        # The network was designed for whole nights, so on those it gets a larger part of the output.
        if isinstance(data.trials, Nights):
            plan = plan.resolve_auto(context=5, linear_share=0.55)
        bands = None if layout.n_bands else resolve_bands(plan.settings.bands, sfreq, SLEEP_BANDS)
        plan = plan.resolve_auto(
            context=1,
            bands=bands,
            window=max(1.0, layout.n_times // 10 / sfreq),
            n_components=min(layout.n_channels, 12),
        )
        settings, n_versions = plan.settings, self._n_versions(plan)
        matrix_size = min(layout.n_channels, settings.n_components) + bool(settings.augmentation)
        multiple_of_heads = math.lcm(settings.epoch_heads, settings.context_heads)
        widths = map(triangular, itertools.count(max(8, matrix_size + 1)))
        width = next(width for width in widths if width % multiple_of_heads == 0)
        plan = plan.resolve_auto(n_groups=n_versions, width=width)
        n_windows = layout.n_times // window_size(settings.window, sfreq, layout.n_times)
        n_tokens = n_versions * n_windows
        if n_tokens > MAX_TOKENS:
            raise ValueError(
                f"An epoch has {n_tokens} tokens, above the limit of {MAX_TOKENS}. Raise `window`."
            )
        # Build a network without storage, so that it refuses bad sizes before the tokens are computed.
        with torch.device("meta"):
            plan.make_network(SPDTransNet, n_tokens, triangular(matrix_size))
        return plan

    def preparation(self, plan: Plan[SPDTransNetSettings]) -> SleepWindows:
        """Return the preparation that computes each epoch's tokens and finds its neighbours."""
        return plan.make(SleepWindows, plan.make(Tokenizer, plan.sfreq))

    def network(self, plan: Plan[SPDTransNetSettings], preparation: SleepWindows) -> SPDTransNet:
        """Build the network, for the shape of the tokens that the preparation has found."""
        return plan.make_network(SPDTransNet, *preparation.state.token_shape)

    def scaling(self, plan: Plan[SPDTransNetSettings], data: TrainingSet) -> SignalScaling | None:
        """Return how the classical decoders scale the signals, or None for a sequence of nights.

        Each night may have its own unit, so no single scaling fits them all. The decoders then read
        only the tokens.
        """
        return None if isinstance(data.trials, Nights) else super().scaling(plan, data)

    def decoder_features(
        self,
        plan: Plan[SPDTransNetSettings],
        preparation: Preparation,
        inputs: Inputs,
        rows: NDArray,
    ) -> list[BandedFeatures]:
        """Return the decoders' features: each epoch's averaged tokens, and their mean over its context."""
        batch = {name: tensor.cpu() for name, tensor in inputs.batch(rows).items()}
        pooled = pool_tokens(batch["tokens"], plan.settings.n_groups, batch.get("trust"))
        return [BandedFeatures(centre_and_window_mean(pooled, batch["windows"]))]

    def outputs(
        self,
        network: SPDTransNet,
        infer: Callable[[dict[str, torch.Tensor]], torch.Tensor],
        trials: PreparedTrials,
        batch_size: int,
    ) -> Iterator[torch.Tensor]:
        """Yield the network's outputs (batch_size, n_outputs), batch by batch.

        All the epochs are encoded first. Otherwise an epoch near the edge of a batch would be encoded
        again as context for the next batch.
        """
        inputs, device = trials.inputs, network.output.weight.device
        if not isinstance(inputs, Windows):
            return super().outputs(network, infer, trials, batch_size)
        needed_epochs, windows = inputs.compact(trials.rows)

        def encode(rows: NDArray) -> torch.Tensor:
            epochs = inputs.epochs.batch(needed_epochs[rows])
            return network.encode(**{name: tensor.to(device) for name, tensor in epochs.items()})

        n_epochs = len(needed_epochs)
        encoded = concatenate_batches(map(encode, batch_rows(n_epochs, batch_size)), n_epochs)
        return (network.decide(encoded, batch) for batch in windows.to(device).split(batch_size))

    def locate_attention(
        self,
        plan: Plan[SPDTransNetSettings],
        network: SPDTransNet,
        layer: str,
        received: NDArray,
        times: NDArray,
    ) -> AttentionProfile:
        """Place the attention that a layer's tokens receive on an axis, for plotting.

        Across epochs it is summed for each epoch of the context. Within an epoch it is summed over the
        bands, for each time window.
        """
        if layer.startswith("across"):
            offsets = np.arange(plan.settings.context) - plan.settings.context // 2
            return AttentionProfile(
                offsets, received.reshape(len(offsets), -1).sum(1), "Epochs from the central one"
            )
        by_window = received.reshape(self._n_versions(plan), -1).sum(0)
        return super().locate_attention(plan, network, layer, by_window, times)

    def _n_versions(self, plan: Plan[SPDTransNetSettings]) -> int:
        """Count the versions of the signal: the bands in X, or else our bands and the unfiltered signal."""
        return plan.layout.n_bands or len(resolve_bands(plan.settings.bands, plan.sfreq)) + 1


@has_settings
class SPDTransNetClassifier(SPDTransNetSettings, Classifier):
    """Stage sleep with structure-preserving transformers on sequences of covariance matrices.

    The defaults are far smaller than the published SPDTransNet (Seraphim et al., 2024), are trained
    differently, and take the part ``linear_share`` of the output from the classical decoders. For the
    published model call :meth:`from_paper` with "mass-ss3". The model needs the sampling rate.

    Given an :class:`EpochSequence`, the prediction for an epoch also uses its neighbours and the rest
    of its recording, without their labels. Given plain trials it uses neither, and a model that was
    fitted on plain trials treats every input as plain trials. With eight or more recordings, ``fit`` by
    default sets an eighth of them aside, and keeps the weights that had the best macro-F1 on those.

    {settings}

    See Also
    --------
    SPDTransNetRegressor : The same model for regression.
    EpochSequence : Gives each epoch its neighbours.

    References
    ----------
    Seraphim et al. (2024), "Structure-Preserving Transformers for Sequences of SPD Matrices".
    https://arxiv.org/abs/2309.07579

    Examples
    --------
    >>> from riemattn import SPDTransNetClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = SPDTransNetClassifier(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict_proba(X[80:]).shape
    (40, 2)
    """

    _recipe = SPDTransNetRecipe()

    class_weight = new_default("balanced")
    label_smoothing = new_default(0.2)
    _monitor = "valid_f1"

    def _validation_scores(self) -> list[tuple[str, Callback]]:
        scorer = make_scorer(f1_score, average="macro", pos_label=None, zero_division=0)
        return [
            *super()._validation_scores(),
            ("valid_f1", EpochScoring(scorer, False, name="valid_f1")),
        ]


@has_settings
class SPDTransNetRegressor(SPDTransNetSettings, Regressor):
    """Predict one or several targets for each epoch, with transformers on sequences of covariances.

    The defaults are far smaller than the published SPDTransNet (Seraphim et al., 2024), are trained
    differently, and take the part ``linear_share`` of the output from the classical decoders. For the
    published network, with a squared error, call :meth:`from_paper` with "mass-ss3". The model needs the
    sampling rate. It treats sequences as :class:`SPDTransNetClassifier` does, except that it keeps the
    weights that had the lowest validation loss.

    {settings}

    See Also
    --------
    SPDTransNetClassifier : The same model for classification.
    EpochSequence : Gives each epoch its neighbours.

    References
    ----------
    Seraphim et al. (2024), "Structure-Preserving Transformers for Sequences of SPD Matrices".
    https://arxiv.org/abs/2309.07579

    Examples
    --------
    >>> from riemattn import SPDTransNetRegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = SPDTransNetRegressor(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict(X[80:]).shape
    (40,)
    """

    _recipe = SPDTransNetRecipe()
