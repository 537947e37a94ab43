"""SPDTransNet as a classifier and a regressor."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.metrics import f1_score, make_scorer
from skorch.callbacks import Callback, EpochScoring

from riemattn.backend.gathering import concatenate_batches
from riemattn.base.tasks import Classifier, Regressor
from riemattn.classical.decoders import Scaling
from riemattn.classical.given import centre_and_surround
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
MAX_TOKENS = 2048  # Attention's memory grows with the square of this.
# What the authors' runs for the other rows of the paper's table change, by what marks the row.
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
        'Epochs in a window: an odd number. "auto" is 5 for an :class:`EpochSequence`, and else 1.',
    )
    whiten: bool = setting(
        True,
        BOOLEAN,
        "Whether each recording of an :class:`EpochSequence` is whitened by its own mean "
        "covariance, which uses its unlabelled epochs. Otherwise, and for plain trials, the "
        "training set's is used.",
    )
    bands: str | Bands | None = setting(
        "auto",
        BANDS,
        'Filtered versions beside the unfiltered one. "auto" is those of 0.5-4, 4-8, 8-13, 13-22, '
        "22-30 and 30-45 Hz that lie below the Nyquist frequency. A band axis in X is used instead.",
    )
    causal: bool = setting(
        False, BOOLEAN, "Whether the band filters run forwards only, or both ways.", off=False
    )
    window: Auto[float] = setting(
        "auto",
        POSITIVE | AUTO,
        'Seconds that each covariance spans. "auto" is a tenth of an epoch, and at least 1.',
    )
    n_components: Auto[int] = setting(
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
    width: Auto[int] = setting(
        "auto",
        integer(1, 4096) | AUTO,
        'Of the tokens in the network: a triangular number that the heads divide. "auto" is the '
        "least that fits, from 36.",
    )
    hidden_width: int = setting(
        105, integer(1, 2**14), "Of the feed-forward layers and the head: a triangular number."
    )
    n_groups: Auto[int] = setting(
        "auto",
        integer(1) | AUTO,
        'Averages that an epoch\'s tokens are reduced to. "auto" is one for each version of the signal.',
    )
    epoch_layers: int = setting(1, integer(1, 32), "Encoder layers within an epoch.")
    epoch_heads: int = setting(3, integer(1, 32), "Their attention heads.")
    context_layers: int = setting(1, integer(1, 32), "Encoder layers across epochs.")
    context_heads: int = setting(3, integer(1, 32), "Their attention heads.")
    preserve_structure: bool = setting(
        True,
        BOOLEAN,
        "False uses ordinary multi-head attention instead, which adds the "
        "parameters of its value and output maps.",
    )
    dropout: float = setting(0.1, FRACTION, "The fraction dropped in the encoders and the head.")
    attention_dropout: float = setting(
        0.0, FRACTION, "The fraction dropped of the attention maps.", off=0.0
    )
    positions: str = setting(
        "learned",
        one_of("learned", "sinusoidal"),
        "Whether to add a learned code of each token's place, or sinusoids followed by two layers.",
        off="learned",
    )

    @classmethod
    def from_paper(cls, dataset: str, **overrides: Any) -> Self:
        """Make the estimator with the architecture and training that its paper used.

        Parameters
        ----------
        dataset : {"mass-ss3"}
            The paper's dataset.
        **overrides
            Settings to change or add. ``context=13``, ``context=29`` and
            ``preserve_structure=False`` are the paper's other rows, and bring their own settings.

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
    """Makes SPDTransNet."""

    default_share = 0.8  # Its features discard phase, so on a waveform it only adds noise.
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
        """Choose the bands, the tokens and the width."""
        layout, sfreq = plan.layout, plan.sfreq
        if isinstance(data.trials, Nights):  # The network was made for these, and counts more.
            plan = plan.resolve_auto(context=5, linear_share=0.55)
        plan = plan.resolve_auto(
            context=1,
            bands=None
            if layout.n_bands
            else resolve_bands(plan.settings.bands, sfreq, SLEEP_BANDS),
            window=max(1.0, layout.n_times // 10 / sfreq),
            n_components=min(layout.n_channels, 12),
        )
        s, n_versions = plan.settings, self._n_versions(plan)
        size = min(layout.n_channels, s.n_components) + bool(s.augmentation)
        heads = math.lcm(s.epoch_heads, s.context_heads)
        widths = map(triangular, itertools.count(max(8, size + 1)))
        width = next(width for width in widths if width % heads == 0)
        plan = plan.resolve_auto(n_groups=n_versions, width=width)
        n_tokens = n_versions * (layout.n_times // window_size(s.window, sfreq, layout.n_times))
        if n_tokens > MAX_TOKENS:
            raise ValueError(
                f"An epoch has {n_tokens} tokens, above the limit of {MAX_TOKENS}. Raise `window`."
            )
        with torch.device("meta"):  # Refuse impossible sizes before the slow part.
            plan.make_network(SPDTransNet, n_tokens, triangular(size))
        return plan

    def preparation(self, plan: Plan[SPDTransNetSettings]) -> SleepWindows:
        """Make tokens of covariances."""
        return plan.make(SleepWindows, plan.make(Tokenizer, plan.sfreq))

    def network(self, plan: Plan[SPDTransNetSettings], preparation: SleepWindows) -> SPDTransNet:
        """Make the network."""
        return plan.make_network(SPDTransNet, *preparation.state.token_shape)

    def scaling(self, plan: Plan[SPDTransNetSettings], data: TrainingSet) -> Scaling | None:
        """Keep the decoders to the tokens of a sequence, as each night has its own unit."""
        return None if isinstance(data.trials, Nights) else super().scaling(plan, data)

    def decoder_features(
        self,
        plan: Plan[SPDTransNetSettings],
        preparation: Preparation,
        inputs: Inputs,
        rows: NDArray,
    ) -> list[BandedFeatures]:
        """Give the averaged tokens of each epoch and of its window."""
        batch = {name: tensor.cpu() for name, tensor in inputs.batch(rows).items()}
        pooled = pool_tokens(batch["tokens"], plan.settings.n_groups, batch.get("trust"))
        return [BandedFeatures(centre_and_surround(pooled, batch["windows"]))]

    def outputs(
        self,
        network: SPDTransNet,
        infer: Callable[[dict[str, torch.Tensor]], torch.Tensor],
        trials: PreparedTrials,
        batch_size: int,
    ) -> Iterator[torch.Tensor]:
        """Encode every epoch first, so that not even those at a batch's edge are encoded twice."""
        inputs, device = trials.inputs, network.output.weight.device
        if not isinstance(inputs, Windows):
            return super().outputs(network, infer, trials, batch_size)
        needed, windows = inputs.compact(trials.rows)

        def encode(some: NDArray) -> torch.Tensor:
            epochs = inputs.epochs.batch(needed[some])
            return network.encode(**{name: each.to(device) for name, each in epochs.items()})

        joined = concatenate_batches(map(encode, batch_rows(len(needed), batch_size)), len(needed))
        return (network.decide(joined, each) for each in windows.to(device).split(batch_size))

    def locate_attention(
        self,
        plan: Plan[SPDTransNetSettings],
        network: SPDTransNet,
        layer: str,
        received: NDArray,
        times: NDArray,
    ) -> AttentionProfile:
        """Sum the tokens of each neighbouring epoch, or within an epoch those of each window."""
        if layer.startswith("across"):
            offsets = np.arange(plan.settings.context) - plan.settings.context // 2
            return AttentionProfile(
                offsets, received.reshape(len(offsets), -1).sum(1), "Epochs from the central one"
            )
        by_window = received.reshape(self._n_versions(plan), -1).sum(0)
        return super().locate_attention(plan, network, layer, by_window, times)

    def _n_versions(self, plan: Plan[SPDTransNetSettings]) -> int:
        return plan.layout.n_bands or len(resolve_bands(plan.settings.bands, plan.sfreq)) + 1


@has_settings
class SPDTransNetClassifier(SPDTransNetSettings, Classifier):
    """Stage sleep with structure-preserving transformers on sequences of covariance matrices.

    The defaults are far smaller than the published SPDTransNet (Seraphim et al., 2024), train
    otherwise, and leave ``linear_share`` of the answer to the classical decoders. For that model
    call :meth:`from_paper` with "mass-ss3". It needs the sampling rate.

    Given an :class:`EpochSequence` it uses each epoch's neighbours and recording, unlabelled. Given
    plain trials it uses neither, and a model fitted on those treats every input so. From eight
    recordings on it sets an eighth of them aside, and keeps the epoch with their best macro-F1.

    {settings}

    See Also
    --------
    SPDTransNetRegressor : The same for targets.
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
    """Predict one or several targets an epoch, with transformers on sequences of covariances.

    The defaults are far smaller than the published SPDTransNet (Seraphim et al., 2024), train
    otherwise, and leave ``linear_share`` of the answer to the classical decoders. For that network,
    with a squared error, call :meth:`from_paper` with "mass-ss3". It needs the sampling rate, and
    treats sequences as :class:`SPDTransNetClassifier` does.

    {settings}

    See Also
    --------
    SPDTransNetClassifier : The same for labels.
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
