"""The spatial-temporal fusion model as a classifier and a regressor."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.estimators.batches import Inputs, TensorInputs
from riemattn.estimators.feature_net import FeatureNet
from riemattn.estimators.fusion_features import FusionFeatures
from riemattn.estimators.ridge import Stream
from riemattn.estimators.settings import new_default, setting
from riemattn.estimators.tasks import BaseClassifier, BaseRegressor
from riemattn.estimators.validation import Labelled
from riemattn.features.bands import BANDS, BANKS, resolve_bands
from riemattn.inputs.amplitude import warn_of_other_unit
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, POSITIVE, integer, one_of, real
from riemattn.inputs.trials import Trials
from riemattn.nn.fusion import SpatioTemporalFusion, over_windows

# For the linear path: each stream's kinds of feature in a band, and its amplitude.
_LINEAR_STREAMS = {"temporal": (2, 0.3), "spatial": (1, 1.0)}
_WIDE_BANDS: list[list[float]] = [[low + 0.5, low + 4.5] for low in range(0, 48, 4)]
_PUBLISHED = {
    "preprocess": True,
    "bands": "narrow",
    "shrinkage": 0.0,
    "weight_features": False,
    "input_dropout": 0.0,
    "linear_share": 0.0,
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


class _Fusion(FeatureNet):
    _full_linear_share = 0.8

    streams: str = setting(
        "both",
        one_of("both", "temporal", "spatial"),
        "Whether to use the LSTM on band features, the tangent vectors, or both.",
    )
    fusion: str = setting(
        "attention",
        one_of("attention", "alpha", "concatenate"),
        "Whether each stream's embedding is multiplied by ``1 + alpha``, by ``alpha``, or by "
        "nothing.",
    )
    preprocess: bool = setting(
        False,
        BOOLEAN,
        "Whether to apply the paper's preprocessing: amplitudes within [-1, 1], 0.5-70 Hz and a "
        "50 Hz notch. It needs a sampling rate above 140 Hz.",
    )
    bands: Any = setting(
        "auto",
        BANDS,
        'As in :class:`FilterBank`, but "auto" is bands of 2 Hz for up to 12 channels and of 4 '
        "Hz for more, up to 50 Hz or the Nyquist frequency.",
    )
    window: float = setting(
        1.0, POSITIVE, "The temporal stream's window in seconds. A shorter trial is one window."
    )
    n_components: int | str = setting(
        "auto",
        integer(1) | AUTO,
        'The rank that the covariances are reduced to. "auto" is their numerical rank, as far as '
        "that gives about 32,000 features.",
    )
    shrinkage: float = setting(
        0.05,
        real(0),
        "Added to each covariance's diagonal, as a share of its band's typical variance.",
    )
    tsupdate: bool = setting(
        False,
        BOOLEAN,
        "Whether to take the tangent space's reference from the trials being predicted, as the "
        "paper does. This adapts to unlabelled test data: a prediction then depends on the other "
        "trials passed.",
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
        0.5, FRACTION, "The share dropped after each layer of the spatial stream."
    )
    input_dropout: float = setting(0.8, FRACTION, "The share of the features dropped in training.")
    lr = new_default(1e-3)

    _presets = {
        "seed": _PUBLISHED | {"bands": "rhythms", "n_components": 48},
        "seed-vig": _PUBLISHED | {"n_components": 11, "bounded": True},
        "bcic-iv-2a": _PUBLISHED | {"n_components": 18, "lstm_regularizer": "dropout"},
        "bcic-iv-2b": _PUBLISHED | {"n_components": 3},
    }

    def _fit_inputs(self, train: Labelled) -> Inputs:
        settings, sfreq = self.settings_, self.layout_.required_sfreq(self)
        if settings["preprocess"] and sfreq <= 140:
            raise ValueError(
                "The paper's preprocessing keeps 0.5-70 Hz and so needs a sampling rate above "
                f"140 Hz; `sfreq` is {sfreq:g}. Pass data at a higher rate, or set "
                "`preprocess=False`."
            )
        default = BANKS["narrow"] if self.layout_.n_channels <= 12 else _WIDE_BANDS
        settings.choose("bands", resolve_bands(settings["bands"], sfreq, default))
        features = self._features().fit_transform(
            train.trials, self._design(train.y).double().numpy()
        )
        settings.choose("n_components", self.statistics_.get("reducer", {}).get("n_components_"))
        self._choose_linear_share(len(train.y))
        return TensorInputs(features, self.device_)

    def _inputs(self, trials: Trials) -> Inputs:
        warn_of_other_unit(trials, self.statistics_["gains"])
        return TensorInputs(self._features().transform(trials), self.device_)

    def _linear_streams(self, batch: dict[str, torch.Tensor]) -> list[Stream]:
        streams = []
        for name, (_, gains) in self.statistics_["scaling"].items():
            n_kinds, amplitude = _LINEAR_STREAMS[name]
            bands = over_windows(batch[name]).unflatten(
                1, (n_kinds * len(self.settings_["bands"]), -1)
            )
            streams.append(Stream(bands.numpy(), amplitude, gains))
        return streams

    def _features(self) -> FusionFeatures:
        return FusionFeatures(self.settings_, self.layout_.required_sfreq(self), self.statistics_)

    def _build_module(self) -> SpatioTemporalFusion:
        sizes = {name: len(mean) for name, (mean, _) in self.statistics_["scaling"].items()}
        return SpatioTemporalFusion(
            sizes.get("temporal"),
            sizes.get("spatial"),
            self._n_outputs,
            sigmoid=self.settings_.get("bounded", False),
            **self.settings_.pick(
                "fusion", "lstm_layers", "lstm_size", "bidirectional", "linear_share"
            ),
            **self.settings_.pick("lstm_regularizer", "spatial_size", "dropout", "input_dropout"),
        )


class SpatioTemporalFusionClassifier(_Fusion, BaseClassifier):
    """Classify EEG trials by fusing an LSTM on band entropies with filter-bank tangent vectors.

    The defaults depart from the published model (Zhang and Etemad) in bands, sizes, regularisation
    and training, and take most of the output from a ridge regression beside the network. For that
    model call :meth:`from_paper` with "seed", "seed-vig", "bcic-iv-2a" or "bcic-iv-2b". It needs
    the sampling rate.

    {settings}
    """

    label_smoothing = new_default(0.3)


class SpatioTemporalFusionRegressor(_Fusion, BaseRegressor):
    """Predict one or several targets by fusing an LSTM on band entropies with tangent vectors.

    The defaults depart from the published model (Zhang and Etemad) in bands, sizes, regularisation
    and training, and take most of the output from a ridge regression beside the network. For that
    model call :meth:`from_paper` with "seed-vig", or with one of the classifier's datasets. It
    needs the sampling rate.

    {settings}
    """

    shrinkage = new_default(0.3)
    input_dropout = new_default(0.0)
    bounded: bool = setting(
        False,
        BOOLEAN,
        "Whether to end in a sigmoid, which spans the range of each training target.",
    )

    def _learn_coding(self, y: NDArray, classes: Any) -> dict[str, Any]:
        coding, columns = super()._learn_coding(y, classes), y.reshape(len(y), -1)
        return (
            coding | {"offset": columns.min(0), "scale": np.ptp(columns, axis=0)}
            if self.bounded
            else coding
        )
