"""The spatial-temporal fusion model as a classifier and a regressor."""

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
from riemattn.model.recipe import AttentionProfile, Budget, NetworkRecipe
from riemattn.nn.fusion import SpatioTemporalFusion
from riemattn.preparation.band_features import BandFeatures
from riemattn.preparation.base import Inputs, Preparation

STEPS_PER_TRIAL = 3  # About a hundred passes, in batches of the default size.
# For the classical decoders: each stream's kinds of feature in a band, and its amplitude.
_LINEAR_STREAMS = {"temporal": (2, 0.3), "spatial": (1, 1.0)}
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
        "Whether to use the LSTM on band features, the tangent vectors, or both. One alone "
        "also removes the other's features and the attention between them.",
    )
    fusion: str = setting(
        "attention",
        one_of("attention", "alpha", "concatenate"),
        "Whether each stream's embedding is multiplied by ``1 + alpha``, by ``alpha``, or by "
        "nothing. The last also removes the scorers' parameters, and keeps the attention over windows.",
    )
    preprocess: bool = setting(
        False,
        BOOLEAN,
        "Whether to apply the paper's preprocessing: 0.5-70 Hz, a 50 Hz notch, and the range of the "
        "training trials mapped to [-1, 1]. It needs a sampling rate above 140 Hz.",
    )
    bands: str | Bands | None = setting(
        "auto",
        BANDS,
        'As in :class:`FilterBank`, but "auto" is bands of 2 Hz for up to 12 channels and of 4 '
        "Hz for more, up to 50 Hz or the Nyquist frequency. A band axis in X is used instead.",
    )
    window: float = setting(
        1.0, POSITIVE, "The temporal stream's window in seconds. A shorter trial is one window."
    )
    n_components: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        'The rank that the covariances are reduced to. "auto" is their numerical rank, as far as '
        "that gives about 8,000 features.",
    )
    shrinkage: float = setting(
        0.05,
        real(0),
        "Added to each covariance's diagonal, as a fraction of its band's typical variance.",
    )
    riemannian: bool = setting(
        True,
        BOOLEAN,
        "Whether the spatial stream reads tangent vectors, or the entries of the covariances.",
        off=True,
    )
    tsupdate: bool | int = setting(
        False,
        BOOLEAN | integer(2),
        "Whether to take the tangent space's reference from the trials being predicted: from all, "
        "or from batches of at most so many, as the paper does with 32. This adapts to unlabelled "
        "test data: a prediction then depends on the other trials passed.",
    )
    weight_features: bool = setting(
        True, BOOLEAN, "Whether to scale each feature by its correlation with the training targets."
    )
    lstm_layers: int = setting(3, integer(1, 16), "The depth of the LSTM.")
    lstm_size: int = setting(64, integer(1, 4096), "Its width.")
    bidirectional: bool = setting(False, BOOLEAN, "Whether it also reads the windows backwards.")
    lstm_regularizer: str = setting(
        "dropout",
        one_of("batch_norm", "dropout"),
        "What follows each LSTM layer: batch norm and LeakyReLU, or dropout.",
    )
    spatial_size: int = setting(128, integer(1, 4096), "Units in the spatial stream's first layer.")
    dropout: float = setting(
        0.5, FRACTION, "The fraction dropped after each layer of the spatial stream."
    )
    input_dropout: float = setting(
        0.8, FRACTION, "The fraction of the features dropped in training."
    )

    lr = new_default(1e-3)


class FusionRecipe(NetworkRecipe[FusionSettings]):
    """Makes the fusion model."""

    default_share = 0.8  # Its features discard phase, so on a waveform it only adds noise.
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
        """Choose the bands."""
        s = plan.settings
        if s.preprocess and plan.sfreq <= 140:
            raise ValueError(
                "The paper's preprocessing keeps 0.5-70 Hz and so needs a sampling rate above "
                f"140 Hz; `sfreq` is {plan.sfreq:g}. Pass data at a higher rate, or set "
                "`preprocess=False`."
            )
        default = BANKS["narrow"] if plan.layout.n_channels <= 12 else _WIDE_BANDS
        bands = None if plan.layout.n_bands else resolve_bands(s.bands, plan.sfreq, default)
        return plan.resolve_auto(bands=bands)

    def preparation(self, plan: Plan[FusionSettings]) -> BandFeatures:
        """Measure entropies and tangent vectors."""
        return plan.make(BandFeatures, plan.sfreq)

    def budget(self, plan: Plan[FusionSettings], n_trials: int) -> Budget:
        """Take fewer steps on few trials, which it soon knows by heart."""
        return Budget(steps=min(Budget.steps, STEPS_PER_TRIAL * n_trials))

    def network(
        self, plan: Plan[FusionSettings], preparation: BandFeatures
    ) -> SpatioTemporalFusion:
        """Make the network."""
        sizes = {name: len(mean) for name, (mean, _) in preparation.state.scaling.items()}
        streams = sizes.get("temporal"), sizes.get("spatial")
        return plan.make_network(SpatioTemporalFusion, *streams, sigmoid=_is_bounded(plan))

    def decoder_features(
        self, plan: Plan[FusionSettings], preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Give each stream's features, band by band and averaged over the windows."""
        batch = {name: tensor.cpu() for name, tensor in inputs.batch(rows).items()}
        n_bands = plan.layout.n_bands or len(resolve_bands(plan.settings.bands, plan.sfreq))
        weights = window_weights(batch.get("temporal"), batch.get("trust"))
        found = []
        for name, (_, gains) in preparation.state.scaling.items():
            n_kinds, amplitude = _LINEAR_STREAMS[name]
            bands = average_windows(batch[name], weights).unflatten(1, (n_kinds * n_bands, -1))
            found.append(BandedFeatures(bands, amplitude, gains))
        return found

    def bounded(self, plan: Plan[FusionSettings], outputs: torch.Tensor) -> torch.Tensor:
        """Keep a bounded output within its bounds."""
        return outputs.clamp(0, 1) if _is_bounded(plan) else outputs

    def locate_attention(
        self,
        plan: Plan[FusionSettings],
        network: SpatioTemporalFusion,
        layer: str,
        received: NDArray,
        times: NDArray,
    ) -> AttentionProfile:
        """Name the streams, or place the windows by their centres."""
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
    and training, and take most of the output from the classical decoders. For that
    model call :meth:`from_paper` with "seed", "seed-vig", "bcic-iv-2a" or "bcic-iv-2b". It needs
    the sampling rate.

    {settings}

    See Also
    --------
    SpatioTemporalFusionRegressor : The same for targets.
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
    and training, and take most of the output from the classical decoders. For that
    model call :meth:`from_paper` with "seed-vig", or with one of the classifier's datasets. It
    needs the sampling rate.

    {settings}

    See Also
    --------
    SpatioTemporalFusionClassifier : The same for labels.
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
        "Whether to end in a sigmoid, which spans the range of each training target.",
    )
