"""The recipe that MAtt and CorAtt share: what to decide, and how to start the network."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.classical.decoders import Scaling
from riemattn.classical.events import needs_pooling
from riemattn.classical.evidence import LOCKING_FALSE_ALARM_RATE, phase_locking_p_value
from riemattn.classical.lines import spectral_line_test
from riemattn.classical.ridge import BandedFeatures
from riemattn.classical.trial_table import regression_problem
from riemattn.estimators.covariance_cases import (
    Timing,
    for_events,
    for_lines,
    for_power,
    for_waveform,
)
from riemattn.estimators.covariance_settings import MAX_MATRIX_SIZE, RESIDUAL, CovarianceSettings
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.reading import BANDED_TRIALS
from riemattn.inputs.settings import is_auto
from riemattn.inputs.splits import consecutive_folds
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.plan import Plan
from riemattn.model.recipe import (
    AttentionProfile,
    Budget,
    NetworkRecipe,
    choose_downsampling,
    sample_rows,
)
from riemattn.nn.covariance_network import CovarianceNetwork
from riemattn.nn.euclidean import EuclideanNetwork
from riemattn.nn.pooling import PooledNetwork
from riemattn.preparation.base import Inputs, Preparation
from riemattn.preparation.matrices import Matrices, matrix_features
from riemattn.preparation.signals import Signals
from riemattn.training.batches import Examples
from riemattn.training.first_filters import channel_whitening, design_filters

LONG_KERNEL_FALSE_ALARM_RATE = 0.002
LEAST_DOMINANCE = 0.85  # Flicker has over 0.9. Rhythms such as alpha and spindles have under 0.8.

Settings = TypeVar("Settings", bound=CovarianceSettings)


class CovarianceRecipe(NetworkRecipe[Settings]):
    """Sizes and starts the layers on either side of the attention."""

    shapes = BANDED_TRIALS
    mixes_filters: ClassVar[bool] = False

    def takes_as_matrices(self, trials: Trials, settings: Mapping[str, object]) -> bool:
        """Recognise matrices, unless told what X holds."""
        found = settings["input_type"] != "signals" and are_matrices(trials)
        if settings["input_type"] == "matrices" and not found:
            raise ValueError(
                f'`input_type` is "matrices", but X of shape {trials.shape} does not hold symmetric '
                "ones. Put `Covariances()` first."
            )
        return found

    def resolve_settings(self, plan: Plan[Settings], data: TrainingSet) -> Plan[Settings]:
        """Find out whether the labels go with events, a waveform, lines or power, and size the network."""
        plan = _on_signals(plan, data) if plan.layout.are_signals else _on_bands_or_matrices(plan)

        @cache
        def sample() -> _Sample:
            scaling = Scaling(data.gains, plan.settings.downsampling, Timing.from_plan(plan).sfreq)
            return _sample(
                plan, data, lambda rows: scaling.scaled(torch.from_numpy(data.trials.read(rows)))
            )

        plan = self._with_kind_of_response(plan, sample)
        if plan.settings.pooling:
            plan = plan.resolve_auto(**for_events(plan, len(data)))
            self._check_pooling(plan)
        elif plan.settings.phase_locked:
            plan = plan.resolve_auto(**for_waveform(plan, len(data)))
        else:
            if _calls_for_long_kernel(plan, sample):
                plan = plan.resolve_auto(**for_lines(plan))
            plan = plan.resolve_auto(**for_power(plan, len(data)))
        return plan.resolve_auto(
            n_spatial_filters=min(plan.layout.n_channels, plan.settings.n_filters)
        )

    def at_odds_with_pooling(self, plan: Plan[Settings]) -> list[str]:
        """Name the settings that ask for something which a network that pools does not have."""
        s = plan.settings
        asks = {
            "attention": s.attention != "manifold",
            "split": s.split != "time",
            "phase_locked": s.phase_locked is True,
            "pool_size": s.pool_size not in ("auto", None),
        }
        return [name for name, is_asked in asks.items() if is_asked]

    def preparation(self, plan: Plan[Settings]) -> Signals | Matrices:
        """Scale the signals, or centre the matrices."""
        if plan.layout.are_signals:
            return Signals(True, plan.settings.downsampling)
        return Matrices(plan.layout.are_matrices, plan.settings.n_segments)

    def decoder_features(
        self, plan: Plan[Settings], preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Give the tangent vectors of matrices, as there are no signals to read then."""
        return [] if plan.layout.are_signals else matrix_features(inputs, rows)

    def budget(self, plan: Plan[Settings], n_trials: int) -> Budget:
        """Train longer on waveforms, and without smoothing."""
        full = Budget(400, label_smoothing=0.0) if plan.settings.phase_locked else Budget(200)
        return full.scaled(n_trials)

    def initialize_weights(
        self, plan: Plan[Settings], network: CovarianceNetwork, examples: Examples
    ) -> None:
        """Whiten the channels, and design the filters."""
        front_end, s = network.front_end, plan.settings
        if is_supervised := s.filter_init == "supervised":
            # The bias moves too slowly to learn the class priors in a short training.
            prior = regression_problem(examples.data, plan.task).prior
            torch.nn.init.zeros_(network.output.weight)
            network.output.bias.data.copy_(torch.from_numpy(prior))
        if not front_end or not (is_supervised or s.whiten):
            return
        trials, design, _ = _sample(
            plan, examples.data, lambda rows: examples.X.batch(rows)["trials"]
        )
        if s.whiten:
            front_end.whitening.copy_(channel_whitening(trials))
        if is_supervised:
            design_filters(front_end, trials, design, s.phase_locked, self.mixes_filters)

    def shift_bias(self, plan: Plan[Settings], network: CovarianceNetwork, change: NDArray) -> None:
        """Move the bias, or a first block of one class would decide every later answer."""
        if plan.settings.filter_init == "supervised":
            bias = network.output.bias.data
            bias.add_(torch.from_numpy(change).to(bias))

    def n_patterns(self, plan: Plan[Settings]) -> int:
        """Give one for each filter."""
        return matrix_size(plan)

    def shortest_trial(self, plan: Plan[Settings]) -> int | None:
        """Count the samples of one segment, if the network pools them."""
        return 2 * _hop(plan) * plan.settings.downsampling if plan.settings.pooling else None

    def locate_attention(
        self,
        plan: Plan[Settings],
        network: CovarianceNetwork,
        layer: str,
        received: NDArray,
        times: NDArray,
    ) -> AttentionProfile:
        """Place matrices that were given by their index, as their times are unknown."""
        if plan.settings.pooling:
            return AttentionProfile(times[segment_centres(plan, len(received))], received)
        if network.n_banks > 1:
            return AttentionProfile(np.arange(len(received)), received, "Bank of filters")
        if plan.layout.are_signals:
            return super().locate_attention(plan, network, layer, received, times)
        return AttentionProfile(np.arange(len(received)), received, "Band or segment")

    def _with_kind_of_response(
        self, plan: Plan[Settings], sample: Callable[[], "_Sample"]
    ) -> Plan[Settings]:
        """Choose ``phase_locked`` and ``pooling``, by tests on a sample of the trials."""
        if is_auto(plan.settings.phase_locked):
            is_open = plan.settings.pooling != "attention"
            is_locked = is_open and phase_locking_p_value(*sample()) < LOCKING_FALSE_ALARM_RATE
            plan = plan.resolve_auto(phase_locked=is_locked)
        s = plan.settings
        is_untouched = is_auto(s.pooling) and is_auto(s.n_segments) and s.residual == RESIDUAL
        if is_untouched and not self.at_odds_with_pooling(plan):
            trials, design, folds = sample()
            # Whitened, as what all channels have in common would hide a focal event.
            white = channel_whitening(trials) @ trials
            if needs_pooling(white, design, folds, Timing.from_plan(plan).event_hop):
                return plan.resolve_auto(pooling="attention")
        return plan.resolve_auto(pooling=None)

    def _check_pooling(self, plan: Plan[Settings]) -> None:
        s, n_times = plan.settings, Timing.from_plan(plan).n_times
        if not plan.layout.are_signals:
            raise ValueError(
                '`pooling`="attention" cuts signals into segments, and X holds bands or matrices. '
                "Leave the transformers in front out."
            )
        if names := self.at_odds_with_pooling(plan):
            raise ValueError(
                f'`pooling`="attention" replaces the layers that {names} refer to. Leave those '
                "at their defaults, or set `pooling=None`."
            )
        if _hop(plan) < 1 or s.kernel_size > n_times:
            raise ValueError(
                f"The trials are too short for `n_segments`={s.n_segments} or `kernel_size`: they "
                f"have {n_times} samples. Lower those, or use longer trials."
            )


def matrix_size(plan: Plan[CovarianceSettings]) -> int:
    """Count the rows of the matrices that attend to each other."""
    has_front_end = plan.settings.front_end and plan.layout.are_signals
    return plan.settings.n_filters if has_front_end else plan.layout.n_channels


def segment_centres(plan: Plan[CovarianceSettings], n_segments: int) -> NDArray:
    """Place so many pooled segments (n_segments,), in samples of the user's trials."""
    return _hop(plan) * plan.settings.downsampling * np.arange(1, n_segments + 1)


def network_around(
    plan: Plan[CovarianceSettings],
    preparation: Preparation,
    published: type[CovarianceNetwork],
    tokens: type[nn.Module],
) -> nn.Module:
    """Make the paper's network, or one that pools its tokens; with or without the front end."""
    s, n_channels = plan.settings, plan.layout.n_channels
    if isinstance(preparation, Matrices):
        n_matrices, size, _ = preparation.state.whitening.shape
        return plan.make_network(
            published, size, None, n_filters=None, n_segments=n_matrices, pool_size=None
        )
    n_filters = s.n_filters if s.front_end else None
    if s.pooling:
        pooled = plan.make(tokens, matrix_size(plan))
        return plan.make_network(
            PooledNetwork, n_channels, n_filters=n_filters, tokens=pooled, hop=_hop(plan)
        )
    cls = published if s.attention == "manifold" else EuclideanNetwork
    return plan.make_network(cls, n_channels, Timing.from_plan(plan).n_times, n_filters=n_filters)


def _calls_for_long_kernel(plan: Plan[Settings], sample: Callable[[], "_Sample"]) -> bool:
    """Tell whether the kernel is still open, and what goes with the labels is a narrow line."""
    if not (
        plan.layout.are_signals and plan.settings.front_end and is_auto(plan.settings.kernel_size)
    ):
        return False
    trials, design, _ = sample()
    p_value, _, dominance = spectral_line_test(trials, design, Timing.from_plan(plan).sfreq)
    return p_value < LONG_KERNEL_FALSE_ALARM_RATE and dominance > LEAST_DOMINANCE


def _on_signals(plan: Plan[Settings], data: TrainingSet) -> Plan[Settings]:
    """Choose the rate, which stays as it is if the user has counted a size in samples."""
    s, n_channels = plan.settings, plan.layout.n_channels
    if not s.front_end and n_channels > MAX_MATRIX_SIZE:
        raise ValueError(
            f"With `front_end=False` the limit is {MAX_MATRIX_SIZE} channels; X has "
            f"{n_channels}. Keep the front end, or pick channels."
        )
    counts_samples = not is_auto(s.kernel_size) or s.pool_size not in ("auto", None)
    if is_auto(s.downsampling) and not counts_samples:
        plan = plan.resolve_auto(downsampling=choose_downsampling(plan, data))
    return plan.resolve_auto(downsampling=1, input_type="signals")


def _on_bands_or_matrices(plan: Plan[Settings]) -> Plan[Settings]:
    """Switch off what needs signals."""
    s, layout = plan.settings, plan.layout
    if s.attention != "manifold":
        raise ValueError(
            f"`attention`={s.attention!r} works on signals, and X holds bands or matrices. Leave "
            "the transformers in front out."
        )
    n_segments = (layout.n_bands or 1) if layout.are_matrices else 1
    if layout.are_matrices and s.n_segments not in ("auto", n_segments):
        warnings.warn(
            f"`n_segments`={s.n_segments} is ignored, as X holds matrices already, {n_segments} a "
            "trial. Set `n_segments` on the Covariances step.",
            stacklevel=2,
        )
    return plan.resolve_auto(
        input_type="matrices" if layout.are_matrices else "signals",
        downsampling=1,
        n_segments=n_segments,
        phase_locked=False,
        pooling=None,
    )


def _hop(plan: Plan[CovarianceSettings]) -> int:
    """Count the network's samples from one pooled segment to the next, which is half a segment."""
    return Timing.from_plan(plan).n_times // (plan.settings.n_segments + 1)


class _Sample(NamedTuple):
    trials: Tensor  # (n_trials, n_channels, n_times), as the network gets them
    design: Tensor  # (n_trials, n_outputs)
    folds: NDArray  # (n_trials,)


def _sample(plan: Plan[Settings], data: TrainingSet, read: Callable[[NDArray], Tensor]) -> _Sample:
    """Draw training trials to the CPU, by a function that reads some rows."""
    rows = sample_rows(plan, data, Timing.from_plan(plan).n_times)
    trials = torch.cat([read(piece).cpu() for piece in np.array_split(rows, len(rows) // 32 + 1)])
    design = torch.from_numpy(plan.task.design(data.y[rows]))
    return _Sample(trials, design, consecutive_folds(data)[rows])
