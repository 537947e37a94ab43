"""The spatial-temporal fusion model: its settings, its recipe, and the public classifier and regressor.

The recipe is the object that the base classes in ``riemattn.base`` call during a fit. It resolves the
"auto" settings in the plan (the fit's copy of the settings), and makes the preparation (which turns
trials into the network's tensors) and the network.
"""

import torch
from numpy.typing import NDArray

from riemattn.base.tasks import Classifier, Regressor
from riemattn.classical.given import average_windows
from riemattn.classical.ridge import BandedFeatures
from riemattn.features.bands import BANDS, BANKS, Bands, resolve_bands
from riemattn.features.entropy import window_starts
from riemattn.geometry.trust import window_weights
from riemattn.inputs.reading import BANDED_TRIALS
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, POSITIVE, integer, one_of, real
from riemattn.inputs.settings import Auto, has_settings, new_default, setting
from riemattn.inputs.training_set import TrainingSet
from riemattn.model.plan import Plan
from riemattn.model.recipe import AttentionProfile, NetworkRecipe, TrainingBudget
from riemattn.nn.fusion import SpatioTemporalFusion
from riemattn.preparation.band_features import BandFeatures
from riemattn.preparation.base import Inputs, Preparation

STEPS_PER_TRIAL = 3  # About a hundred passes, in batches of the default size.
# How the classical decoders read each stream: the number of kinds of feature in a band (entropy and
# log power, or tangent vectors), and the stream's weight beside the other.
_DECODER_STREAMS = {"temporal": (2, 0.3), "spatial": (1, 1.0)}
_WIDE_BANDS: list[list[float]] = [[low + 0.5, low + 4.5] for low in range(0, 48, 4)]
_PUBLISHED = {
    "preprocess": True,
    "expected_sfreq": 250.0,
    "bands": "narrow",
    "shrinkage": 0.0,
    "weight_features": False,
    "input_dropout": 0.0,
    "lstm_layers": 3,
    "lstm_size": 256,
    "lstm_regularizer": "batch_norm",
    "spatial_size": 512,
    "dropout": 0.5,
    "optimizer": torch.optim.Adam,
    "lr": 1e-3,
    "lr_schedule": "constant",
    "weight_decay": 0.0,
    "batch_size": 32,
    "max_epochs": 200,
    "label_smoothing": 0.0,
    "validation_fraction": 0.0,
}


@has_settings
class FusionSettings:
    """The settings that the classifier and the regressor share."""

    streams: str = setting(
        "both",
        one_of("both", "temporal", "spatial"),
        'Which streams the network has. The "temporal" stream is an LSTM on each band\'s '
        'differential entropy and log power in successive windows. The "spatial" stream is a '
        "perceptron on the tangent vectors of the bands' covariances. Choosing one also removes "
        "the other's features, and the attention between the two.",
    )
    fusion: str = setting(
        "attention",
        one_of("attention", "alpha", "concatenate"),
        "How the two streams are weighted before they are concatenated. An attention layer gives "
        'each stream a weight ``alpha``. "attention" multiplies the stream\'s embedding by '
        '``1 + alpha``, and "alpha" by ``alpha``. "concatenate" removes that layer and its '
        "parameters, but keeps the temporal stream's attention over windows.",
    )
    preprocess: bool = setting(
        False,
        BOOLEAN,
        "Whether to apply the paper's preprocessing: a 0.5-70 Hz band-pass, a 50 Hz notch, and a "
        "scaling that maps the range of the training trials to [-1, 1]. It needs a sampling rate "
        "above 140 Hz.",
    )
    bands: str | Bands | None = setting(
        "auto",
        BANDS,
        'The frequency bands, as in :class:`FilterBank`. Here "auto" is adjacent bands that are '
        "2 Hz wide for up to 12 channels and 4 Hz wide for more, up to about 50 Hz or the Nyquist "
        "frequency. If X has an axis of bands, those are used instead.",
    )
    window: float = setting(
        1.0,
        POSITIVE,
        "The length in seconds of the temporal stream's windows, which overlap by half. A shorter "
        "trial is one window.",
    )
    n_components: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        'The number of principal components that each band\'s covariances are reduced to. "auto" '
        "is their numerical rank, but no more than gives the spatial stream about 8,000 features.",
    )
    shrinkage: float = setting(
        0.05,
        real(0),
        "The amount added to the diagonal of each covariance, as a fraction of the typical "
        "variance in its band.",
    )
    riemannian: bool = setting(
        True,
        BOOLEAN,
        "Whether the spatial stream reads the tangent vectors of the covariances. If False, it "
        "reads the entries of the covariances themselves.",
        off=True,
    )
    tsupdate: bool | int = setting(
        False,
        BOOLEAN | integer(2),
        "Whether prediction takes the reference point of the tangent space from the trials being "
        "predicted, instead of from the training trials. True uses all the trials of the call. A "
        "number splits them into batches of at most that size, each with its own reference; the "
        "paper uses 32. This adapts to unlabelled test data: a trial's prediction then depends on "
        "the other trials passed with it.",
    )
    weight_features: bool = setting(
        True,
        BOOLEAN,
        "Whether to scale each feature by the strength of its correlation with the training "
        "labels or targets.",
    )
    lstm_layers: int = setting(
        3, integer(1, 16), "The number of stacked LSTM layers in the temporal stream."
    )
    lstm_size: int = setting(64, integer(1, 4096), "The number of hidden units in each LSTM layer.")
    bidirectional: bool = setting(
        False, BOOLEAN, "Whether the LSTM reads the windows backwards as well as forwards."
    )
    lstm_regularizer: str = setting(
        "dropout",
        one_of("batch_norm", "dropout"),
        'What follows each LSTM layer: "batch_norm" is a batch norm and a LeakyReLU, and '
        '"dropout" is dropout at a rate of 0.2 after the first layer and 0.1 after the others.',
    )
    spatial_size: int = setting(
        128, integer(1, 4096), "The number of units in the spatial stream's first layer."
    )
    dropout: float = setting(
        0.5, FRACTION, "The dropout rate after each layer of the spatial stream."
    )
    input_dropout: float = setting(
        0.8, FRACTION, "The dropout rate of the input features, in both streams."
    )

    lr = new_default(1e-3)


class FusionRecipe(NetworkRecipe[FusionSettings]):
    """Resolves the settings of the fusion model, and builds its features and its network."""

    # The classical decoders get most of the output. The network's features discard phase, so it only
    # adds noise where the labels depend on a phase-locked waveform.
    default_share = 0.8
    shapes = BANDED_TRIALS
    presets = {
        "seed": _PUBLISHED | {"bands": "rhythms", "n_components": 48, "expected_sfreq": 200.0},
        "seed-vig": _PUBLISHED | {"n_components": 11, "bounded": True, "expected_sfreq": 200.0},
        "bcic-iv-2a": _PUBLISHED | {"n_components": 18, "lstm_regularizer": "dropout"},
        "bcic-iv-2b": _PUBLISHED | {"n_components": 3},
    }

    def resolve_settings(
        self, plan: Plan[FusionSettings], data: TrainingSet
    ) -> Plan[FusionSettings]:
        """Resolve ``bands``, and check that the sampling rate allows ``preprocess``."""
        settings = plan.settings
        if settings.preprocess and plan.sfreq <= 140:
            raise ValueError(
                "The paper's preprocessing keeps 0.5-70 Hz and so needs a sampling rate above "
                f"140 Hz; `sfreq` is {plan.sfreq:g}. Pass data at a higher rate, or set "
                "`preprocess=False`."
            )
        default_bands = BANKS["narrow"] if plan.layout.n_channels <= 12 else _WIDE_BANDS
        bands = (
            None
            if plan.layout.n_bands
            else resolve_bands(settings.bands, plan.sfreq, default_bands)
        )
        return plan.resolve_auto(bands=bands)

    def preparation(self, plan: Plan[FusionSettings]) -> BandFeatures:
        """Return the preparation that computes band entropies and tangent vectors."""
        return plan.make(BandFeatures, plan.sfreq)

    def budget(self, plan: Plan[FusionSettings], n_trials: int) -> TrainingBudget:
        """Return the default number of training steps: fewer on few trials, which are soon overfitted."""
        return TrainingBudget(steps=min(TrainingBudget.steps, STEPS_PER_TRIAL * n_trials))

    def network(
        self, plan: Plan[FusionSettings], preparation: BandFeatures
    ) -> SpatioTemporalFusion:
        """Build the network, for the numbers of features that the preparation has found."""
        sizes = {name: len(mean) for name, (mean, _) in preparation.state.scaling.items()}
        stream_sizes = sizes.get("temporal"), sizes.get("spatial")
        return plan.make_network(SpatioTemporalFusion, *stream_sizes, sigmoid=_is_bounded(plan))

    def decoder_features(
        self, plan: Plan[FusionSettings], preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Return each stream's features for the classical decoders, by band and averaged over windows."""
        batch = {name: tensor.cpu() for name, tensor in inputs.batch(rows).items()}
        n_bands = plan.layout.n_bands or len(resolve_bands(plan.settings.bands, plan.sfreq))
        # The windows are weighted by their trust, which is lower where the signal is corrupted.
        weights = window_weights(batch.get("temporal"), batch.get("trust"))
        features = []
        for name, (_, gains) in preparation.state.scaling.items():
            n_kinds, amplitude = _DECODER_STREAMS[name]
            by_band = average_windows(batch[name], weights).unflatten(1, (n_kinds * n_bands, -1))
            features.append(BandedFeatures(by_band, amplitude, gains))
        return features

    def bounded(self, plan: Plan[FusionSettings], outputs: torch.Tensor) -> torch.Tensor:
        """Clip the outputs to [0, 1] if the setting ``bounded`` is on, since the decoders may exceed it."""
        return outputs.clamp(0, 1) if _is_bounded(plan) else outputs

    def locate_attention(
        self,
        plan: Plan[FusionSettings],
        network: SpatioTemporalFusion,
        layer: str,
        received: NDArray,
        times: NDArray,
    ) -> AttentionProfile:
        """Place a layer's attention on an axis for plotting: the streams' names, or the windows' times."""
        if layer == "fusion":
            return AttentionProfile(list(network.streams), received, "Stream")
        starts, size = window_starts(len(times), plan.settings.window * plan.sfreq)
        return AttentionProfile(times[starts + size // 2], received)


def _is_bounded(plan: Plan[FusionSettings]) -> bool:
    return plan.values.get("bounded", False)  # Only the regressor has this setting.


@has_settings
class SpatioTemporalFusionClassifier(FusionSettings, Classifier):
    """Classify EEG trials by fusing an LSTM on band entropies with filter-bank tangent vectors.

    The defaults depart from the published model (Zhang and Etemad) in bands, sizes, regularisation
    and training, and take most of the output from the classical decoders. For the published
    model call :meth:`from_paper` with "seed", "seed-vig", "bcic-iv-2a" or "bcic-iv-2b". The
    model needs the sampling rate.

    {settings}

    See Also
    --------
    SpatioTemporalFusionRegressor : The same model for regression.
    MAttClassifier : Learns its own bands.

    References
    ----------
    Zhang and Etemad (2023), "Spatio-Temporal EEG Representation Learning on Riemannian Manifold
    and Euclidean Space". https://arxiv.org/abs/2008.08633

    Examples
    --------
    >>> from riemattn import SpatioTemporalFusionClassifier
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = SpatioTemporalFusionClassifier(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict_proba(X[80:]).shape
    (40, 2)
    """

    _recipe = FusionRecipe()

    label_smoothing = new_default(0.3)


@has_settings
class SpatioTemporalFusionRegressor(FusionSettings, Regressor):
    """Predict one or several targets by fusing an LSTM on band entropies with tangent vectors.

    The defaults depart from the published model (Zhang and Etemad) in bands, sizes, regularisation
    and training, and take most of the output from the classical decoders. For the published
    model call :meth:`from_paper` with "seed-vig", or with one of the classifier's datasets. The
    model needs the sampling rate.

    {settings}

    See Also
    --------
    SpatioTemporalFusionClassifier : The same model for classification.
    MAttRegressor : Learns its own bands.

    References
    ----------
    Zhang and Etemad (2023), "Spatio-Temporal EEG Representation Learning on Riemannian Manifold
    and Euclidean Space". https://arxiv.org/abs/2008.08633

    Examples
    --------
    >>> from riemattn import SpatioTemporalFusionRegressor
    >>> from riemattn.datasets import make_trials
    >>> X, y = make_trials(random_state=0)
    >>> model = SpatioTemporalFusionRegressor(sfreq=128, max_epochs=2).fit(X[:80], y[:80])
    >>> model.predict(X[80:]).shape
    (40,)
    """

    _recipe = FusionRecipe()

    shrinkage = new_default(0.3)
    input_dropout = new_default(0.0)
    bounded: bool = setting(
        False,
        BOOLEAN,
        "Whether the network ends in a sigmoid, which is scaled to the range of each training "
        "target. The predictions then stay within that range.",
    )
