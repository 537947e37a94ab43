"""SPDTransNet as a classifier and a regressor."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.metrics import f1_score, make_scorer
from skorch.callbacks import EpochScoring

from riemattn.estimators.batches import Inputs, consecutive
from riemattn.estimators.feature_net import FeatureNet
from riemattn.estimators.ridge import Stream
from riemattn.estimators.settings import new_default, setting
from riemattn.estimators.sleep_inputs import SleepInputs
from riemattn.estimators.sleep_tokens import window_size
from riemattn.estimators.sleep_windows import Windows
from riemattn.estimators.tasks import BaseClassifier, BaseRegressor
from riemattn.estimators.validation import Labelled
from riemattn.features.bands import BANDS, Bands, resolve_bands
from riemattn.inputs.rules import AUTO, BOOLEAN, FRACTION, POSITIVE, integer, real
from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Trials
from riemattn.nn.spdtransnet import SPDTransNet, centre_and_surround
from riemattn.nn.structured_attention import triangular

SLEEP_BANDS: Bands = [[0.5, 4], [4, 8], [8, 13], [13, 22], [22, 30], [30, 45]]
MAX_TOKENS = 2048
RECORDINGS_TO_SPARE_ONE = 8


class _SPDTransNet(FeatureNet):
    _full_linear_share = 0.5

    context: int | str = setting(
        "auto",
        integer(1, 255) | AUTO,
        'Epochs in a window: an odd number. "auto" is 5 for an :class:`EpochSequence`, and else 1.',
    )
    whiten: bool = setting(
        True,
        BOOLEAN,
        "Whether each recording of an :class:`EpochSequence` is whitened by its own mean "
        "covariance, which uses its unlabelled epochs. Otherwise, and for plain trials, the "
        "training set's is used.",
    )
    bands: Any = setting(
        "auto",
        BANDS,
        'Filtered versions beside the unfiltered one. "auto" is those of 0.5-4, 4-8, 8-13, 13-22, '
        "22-30 and 30-45 Hz that lie below the Nyquist frequency.",
    )
    window: float | str = setting(
        "auto",
        POSITIVE | AUTO,
        'Seconds that each covariance spans. "auto" is a tenth of an epoch, and at least 1.',
    )
    n_components: int | str = setting(
        "auto",
        integer(1, 64) | AUTO,
        "Principal components to reduce more channels to, as tokens grow with their square. "
        '"auto" is up to 12.',
    )
    augmentation: float = setting(
        0.0,
        real(0),
        "The weight of the spectral density that borders each matrix; 0 for no border.",
    )
    floor: float = setting(0.01, real(0, 1, "()"), "The lowest eigenvalue of a whitened matrix.")
    width: int | str = setting(
        "auto",
        integer(1, 4096) | AUTO,
        'Of the tokens in the network: a triangular number that the heads divide. "auto" is the '
        "least that fits, from 36.",
    )
    hidden_width: int = setting(
        105, integer(1, 2**14), "Of the feed-forward layers and the head: a triangular number."
    )
    n_groups: int | str = setting(
        "auto",
        integer(1) | AUTO,
        'Averages that an epoch\'s tokens are reduced to. "auto" is one for each version of the signal.',
    )
    epoch_layers: int = setting(1, integer(1, 32), "Encoder layers within an epoch.")
    epoch_heads: int = setting(3, integer(1, 32), "Their attention heads.")
    context_layers: int = setting(1, integer(1, 32), "Encoder layers across epochs.")
    context_heads: int = setting(3, integer(1, 32), "Their attention heads.")
    preserve_structure: bool = setting(
        True, BOOLEAN, "False uses ordinary multi-head attention instead."
    )
    dropout: float = setting(0.1, FRACTION, "The share dropped in the encoders and the head.")

    _presets = {
        "mass-ss3": {
            "context": 21,
            "bands": SLEEP_BANDS,
            "window": 1.0,
            "n_components": 8,
            "augmentation": 2.49,
            "floor": 0.01,
            "width": 351,
            "hidden_width": 1035,
            "n_groups": 10,
            "dropout": 0.1,
            "linear_share": 0.0,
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
            # The paper gives none of these.
            "label_smoothing": 0.1,
            "max_epochs": 15,
            "validation_fraction": 0.15,
        }
    }

    def _fit_inputs(self, train: Labelled) -> Inputs:
        settings, (n_channels, n_times, _, _) = self.settings_, self.layout_
        sfreq = self.layout_.required_sfreq(self)
        settings.choose("context", 5 if isinstance(train.trials, Nights) else 1)
        bands = resolve_bands(settings["bands"], sfreq, SLEEP_BANDS)
        settings.choose("bands", bands)
        settings.choose("n_groups", len(bands) + 1)
        window = settings.choose("window", max(1.0, n_times // 10 / sfreq))
        size = min(n_channels, settings.choose("n_components", min(n_channels, 12))) + bool(
            settings["augmentation"]
        )
        heads = math.lcm(settings["epoch_heads"], settings["context_heads"])
        widths = map(triangular, itertools.count(max(8, size + 1)))
        settings.choose("width", next(width for width in widths if width % heads == 0))
        n_tokens = (len(bands) + 1) * (n_times // window_size(window, sfreq, n_times))
        if n_tokens > MAX_TOKENS:
            raise ValueError(
                f"An epoch has {n_tokens} tokens, above the limit of {MAX_TOKENS}. Raise `window`."
            )
        self.statistics_["token_shape"] = (n_tokens, triangular(size))
        self._choose_linear_share(len(train.y))
        with torch.device("meta"):  # Refuse impossible sizes before the slow part.
            self._build_module()
        return Windows(*self._sleep_inputs().fit_transform(train.trials), self.device_)

    def _inputs(self, trials: Trials) -> Inputs:
        return Windows(*self._sleep_inputs().transform(trials), self.device_)

    def _sleep_inputs(self) -> SleepInputs:
        return SleepInputs(self.settings_, self.layout_.required_sfreq(self), self.statistics_)

    def _build_module(self) -> SPDTransNet:
        n_tokens, token_width = self.statistics_["token_shape"]
        return SPDTransNet(
            n_tokens,
            token_width,
            self._n_outputs,
            **self.settings_.pick(
                "context", "width", "hidden_width", "n_groups", "dropout", "preserve_structure"
            ),
            **self.settings_.pick("epoch_layers", "epoch_heads", "context_layers", "context_heads"),
            linear_share=self.settings_["linear_share"],
        )

    def _linear_streams(self, batch: dict[str, torch.Tensor]) -> list[Stream]:
        pooled = self.module_._pool(batch["tokens"])
        return [Stream(centre_and_surround(pooled, batch["windows"]).numpy())]

    def _wants_validation(self, data: Labelled) -> bool:
        return (
            super()._wants_validation(data)
            or len(np.unique(_recordings(data))) >= RECORDINGS_TO_SPARE_ONE
        )

    def _hold_out(self, data: Labelled, fraction: float) -> NDArray:
        labels = np.unique(recordings := _recordings(data))
        if len(labels) < 2:
            return super()._hold_out(data, fraction)
        count = min(max(1, round(fraction * len(labels))), len(labels) - 1)
        return np.isin(
            recordings, np.random.default_rng(self.seed_).choice(labels, count, replace=False)
        )

    def _infer_batches(self, inputs: Any) -> Iterator[torch.Tensor]:
        """Encode every epoch first, so that not even those at a batch's edge are encoded twice."""
        size, (needed, windows) = (
            self._batch_size(False, len(inputs)),
            inputs.compact(np.arange(len(inputs))),
        )
        batches = (
            self._arguments(inputs.epochs.batch(needed[rows]))
            for rows in consecutive(len(needed), size)
        )
        module = self.module_
        parts = [(module.encode(**batch), module._pool(**batch)) for batch in batches]
        summaries, pooled = (torch.cat(part) for part in zip(*parts, strict=True))
        for rows in windows.to(self.device_).split(size):
            yield module._mix(module.decide(summaries, rows), pooled, rows)


def _recordings(data: Labelled) -> NDArray:
    trials = data.trials
    return trials.recording[trials.rows] if isinstance(trials, Nights) else np.zeros(len(trials))


class SPDTransNetClassifier(_SPDTransNet, BaseClassifier):
    """Stage sleep with structure-preserving transformers on sequences of covariance matrices.

    The defaults are far smaller than the published SPDTransNet (Seraphim et al., 2024), train
    otherwise, and with few epochs mix in a ridge regression. For that model call :meth:`from_paper`
    with "mass-ss3". It needs the sampling rate.

    Given an :class:`EpochSequence` it uses each epoch's neighbours and recording, unlabelled. Given
    plain trials it uses neither, and a model fitted on those treats every input so. From eight
    recordings on it sets an eighth of them aside, and keeps the epoch with their best macro-F1.

    {settings}
    """

    class_weight = new_default("balanced")
    label_smoothing = new_default(0.2)
    _monitor = "valid_f1"

    def _validation_scores(self) -> list[tuple[str, Any]]:
        scorer = make_scorer(f1_score, average="macro", pos_label=None, zero_division=0)
        return [
            *super()._validation_scores(),
            ("valid_f1", EpochScoring(scorer, False, name="valid_f1")),
        ]


class SPDTransNetRegressor(_SPDTransNet, BaseRegressor):
    """Predict one or several targets an epoch, with transformers on sequences of covariances.

    The defaults are far smaller than the published SPDTransNet (Seraphim et al., 2024), train
    otherwise, and with few epochs mix in a ridge regression. For that network, with a squared
    error, call :meth:`from_paper` with "mass-ss3". It needs the sampling rate, and treats sequences
    as :class:`SPDTransNetClassifier` does.

    {settings}
    """
