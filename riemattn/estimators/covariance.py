"""The recipe that MAtt and CorAtt share: it resolves "auto" settings and initialises the network.

A recipe is the object that the base classes in ``riemattn.base`` call during a fit. Its methods read a
plan, which is the fit's copy of the settings together with the shape of the trials. ``matt.py`` and
``coratt.py`` subclass it, and ``covariance_cases.py`` has the values that it chooses among.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.classical.decoders import SignalScaling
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
from riemattn.estimators.covariance_settings import (
    DEFAULT_RESIDUAL,
    MAX_MATRIX_SIZE,
    CovarianceSettings,
)
from riemattn.inputs.axes import are_matrices
from riemattn.inputs.reading import BANDED_TRIALS
from riemattn.inputs.settings import is_auto
from riemattn.inputs.splits import consecutive_folds
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.plan import Plan
from riemattn.model.recipe import (
    AttentionProfile,
    NetworkRecipe,
    TrainingBudget,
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

# The thresholds on the result of `spectral_line_test` for choosing the 2 s kernel. The dominance of a
# flickering stimulus is over 0.9, and that of rhythms such as alpha and spindles is under 0.8.
LINE_KERNEL_FALSE_ALARM_RATE = 0.002
MIN_LINE_DOMINANCE = 0.85

Settings = TypeVar("Settings", bound=CovarianceSettings)


class CovarianceRecipe(NetworkRecipe[Settings]):
    """Chooses the sizes and the initial weights of the layers before and after the attention."""

    shapes = BANDED_TRIALS
    mixes_filters: ClassVar[bool] = False  # Passed to `design_filters` as `mixed`.

    def takes_as_matrices(self, trials: Trials, settings: Mapping[str, object]) -> bool:
        """Check whether to read the trials as matrices, from their symmetry and ``input_type``."""
        as_matrices = settings["input_type"] != "signals" and are_matrices(trials)
        if settings["input_type"] == "matrices" and not as_matrices:
            raise ValueError(
                f'`input_type` is "matrices", but X of shape {trials.shape} does not hold symmetric '
                "ones. Put `Covariances()` first."
            )
        return as_matrices

    def resolve_settings(self, plan: Plan[Settings], data: TrainingSet) -> Plan[Settings]:
        """Resolve the "auto" settings to suit the kind of response that the training trials show.

        Tests on a sample of the trials decide whether the labels correlate with a phase-locked
        waveform, brief events or narrow spectral lines. If no test succeeds, band power is assumed.
        """
        plan = (
            _resolve_for_signals(plan, data)
            if plan.layout.are_signals
            else _resolve_for_bands_or_matrices(plan)
        )

        # The sample is drawn only if a test needs it, and at most once.
        @cache
        def sample() -> _TrialSample:
            scaling = SignalScaling(
                data.gains, plan.settings.downsampling, Timing.from_plan(plan).sfreq
            )
            return _draw_sample(
                plan, data, lambda rows: scaling.scaled(torch.from_numpy(data.trials.read(rows)))
            )

        plan = self._resolve_kind_of_response(plan, sample)
        if plan.settings.pooling:
            plan = plan.resolve_auto(**for_events(plan, len(data)))
            self._check_pooling(plan)
        elif plan.settings.phase_locked:
            plan = plan.resolve_auto(**for_waveform(plan, len(data)))
        else:
            if _needs_line_kernel(plan, sample):
                plan = plan.resolve_auto(**for_lines(plan))
            plan = plan.resolve_auto(**for_power(plan, len(data)))
        return plan.resolve_auto(
            n_spatial_filters=min(plan.layout.n_channels, plan.settings.n_filters)
        )

    def conflicts_with_pooling(self, plan: Plan[Settings]) -> list[str]:
        """Return the names of the settings whose values ask for layers that attention pooling lacks."""
        settings = plan.settings
        conflicts = {
            "attention": settings.attention != "manifold",
            "split": settings.split != "time",
            "phase_locked": settings.phase_locked is True,
            "pool_size": settings.pool_size not in ("auto", None),
        }
        return [name for name, is_conflict in conflicts.items() if is_conflict]

    def preparation(self, plan: Plan[Settings]) -> Signals | Matrices:
        """Return the preparation that scales signals, or that centres matrices on the identity."""
        if plan.layout.are_signals:
            return Signals(True, plan.settings.downsampling)
        return Matrices(plan.layout.are_matrices, plan.settings.n_segments)

    def decoder_features(
        self, plan: Plan[Settings], preparation: Preparation, inputs: Inputs, rows: NDArray
    ) -> list[BandedFeatures]:
        """Return the tangent vectors of matrices or bands. Signals need none: the decoders read them."""
        return [] if plan.layout.are_signals else matrix_features(inputs, rows)

    def budget(self, plan: Plan[Settings], n_trials: int) -> TrainingBudget:
        """Return the default training: for phase-locked trials, more steps and no label smoothing."""
        budget = (
            TrainingBudget(400, label_smoothing=0.0)
            if plan.settings.phase_locked
            else TrainingBudget(200)
        )
        return budget.scaled(n_trials)

    def initialize_weights(
        self, plan: Plan[Settings], network: CovarianceNetwork, examples: Examples
    ) -> None:
        """Set the front end's whitening and filters, and the last layer, as the settings ask."""
        front_end, settings = network.front_end, plan.settings
        is_supervised = settings.filter_init == "supervised"
        if is_supervised:
            # The bias moves too slowly to learn the class priors in a short training.
            prior = regression_problem(examples.data, plan.task).prior
            torch.nn.init.zeros_(network.output.weight)
            network.output.bias.data.copy_(torch.from_numpy(prior))
        if not front_end or not (is_supervised or settings.whiten):
            return
        trials, design, _ = _draw_sample(
            plan, examples.data, lambda rows: examples.X.batch(rows)["trials"]
        )
        if settings.whiten:
            front_end.whitening.copy_(channel_whitening(trials))
        if is_supervised:
            design_filters(front_end, trials, design, settings.phase_locked, self.mixes_filters)

    def shift_bias(self, plan: Plan[Settings], network: CovarianceNetwork, change: NDArray) -> None:
        """Add the change in the classes' log priors (n_outputs,) to the last layer's bias.

        A "supervised" start puts the log priors in the bias. If they did not follow later calls of
        ``partial_fit``, a first call with only one class would decide every later prediction.
        """
        if plan.settings.filter_init == "supervised":
            bias = network.output.bias.data
            bias.add_(torch.from_numpy(change).to(bias))

    def n_patterns(self, plan: Plan[Settings]) -> int:
        """Return the largest number of ``patterns_``, which is the size of the matrices."""
        return matrix_size(plan)

    def shortest_trial(self, plan: Plan[Settings]) -> int | None:
        """Return the input samples in one pooled segment, or None if the trials' length is fixed."""
        return 2 * _hop(plan) * plan.settings.downsampling if plan.settings.pooling else None

    def locate_attention(
        self,
        plan: Plan[Settings],
        network: CovarianceNetwork,
        layer: str,
        received: NDArray,
        times: NDArray,
    ) -> AttentionProfile:
        """Place the attention that a layer's tokens receive on an axis, for plotting.

        The axis is time for segments of signals. It is the matrix's index for banks of filters, and
        where X held matrices or bands, whose times are unknown.
        """
        if plan.settings.pooling:
            return AttentionProfile(times[segment_centres(plan, len(received))], received)
        if network.n_banks > 1:
            return AttentionProfile(np.arange(len(received)), received, "Bank of filters")
        if plan.layout.are_signals:
            return super().locate_attention(plan, network, layer, received, times)
        return AttentionProfile(np.arange(len(received)), received, "Band or segment")

    def _resolve_kind_of_response(
        self, plan: Plan[Settings], sample: Callable[[], "_TrialSample"]
    ) -> Plan[Settings]:
        """Resolve ``phase_locked`` and ``pooling``, by statistical tests on a sample of the trials."""
        if is_auto(plan.settings.phase_locked):
            may_be_locked = plan.settings.pooling != "attention"
            is_locked = (
                may_be_locked and phase_locking_p_value(*sample()) < LOCKING_FALSE_ALARM_RATE
            )
            plan = plan.resolve_auto(phase_locked=is_locked)
        settings = plan.settings
        is_at_defaults = (
            is_auto(settings.pooling)
            and is_auto(settings.n_segments)
            and settings.residual == DEFAULT_RESIDUAL
        )
        if is_at_defaults and not self.conflicts_with_pooling(plan):
            trials, design, folds = sample()
            # Whiten, because activity that all channels share would hide a focal event.
            whitened = channel_whitening(trials) @ trials
            if needs_pooling(whitened, design, folds, Timing.from_plan(plan).event_hop):
                return plan.resolve_auto(pooling="attention")
        return plan.resolve_auto(pooling=None)

    def _check_pooling(self, plan: Plan[Settings]) -> None:
        """Raise an error if attention pooling cannot work with these trials or settings."""
        settings, n_times = plan.settings, Timing.from_plan(plan).n_times
        if not plan.layout.are_signals:
            raise ValueError(
                '`pooling`="attention" cuts signals into segments, and X holds bands or matrices. '
                "Leave the transformers in front out."
            )
        if names := self.conflicts_with_pooling(plan):
            raise ValueError(
                f'`pooling`="attention" replaces the layers that {names} refer to. Leave those '
                "at their defaults, or set `pooling=None`."
            )
        if _hop(plan) < 1 or settings.kernel_size > n_times:
            raise ValueError(
                f"The trials are too short for `n_segments`={settings.n_segments} or `kernel_size`: they "
                f"have {n_times} samples. Lower those, or use longer trials."
            )


def matrix_size(plan: Plan[CovarianceSettings]) -> int:
    """Return the size of the covariance matrices: ``n_filters``, or without a front end the channels."""
    has_front_end = plan.settings.front_end and plan.layout.are_signals
    return plan.settings.n_filters if has_front_end else plan.layout.n_channels


def segment_centres(plan: Plan[CovarianceSettings], n_segments: int) -> NDArray:
    """Return the centres (n_segments,) of the pooled segments, in samples before downsampling."""
    return _hop(plan) * plan.settings.downsampling * np.arange(1, n_segments + 1)


def build_network(
    plan: Plan[CovarianceSettings],
    preparation: Preparation,
    published_class: type[CovarianceNetwork],
    tokens_class: type[nn.Module],
) -> nn.Module:
    """Build the published network, its Euclidean ablation or the pooling network, as the plan asks.

    Parameters
    ----------
    plan : Plan
        The settings, with every "auto" that the network needs resolved.
    preparation : Preparation
        The fitted step that turns trials into the network's inputs, either signals or matrices.
    published_class : type
        ``MAtt`` or ``CorAtt``.
    tokens_class : type
        That model's layer from covariance matrices to vectors, which the pooling network uses.
    """
    settings, n_channels = plan.settings, plan.layout.n_channels
    if isinstance(preparation, Matrices):
        n_matrices, size, _ = preparation.state.whitening.shape
        return plan.make_network(
            published_class, size, None, n_filters=None, n_segments=n_matrices, pool_size=None
        )
    n_filters = settings.n_filters if settings.front_end else None
    if settings.pooling:
        tokens = plan.make(tokens_class, matrix_size(plan))
        return plan.make_network(
            PooledNetwork, n_channels, n_filters=n_filters, tokens=tokens, hop=_hop(plan)
        )
    network_class = published_class if settings.attention == "manifold" else EuclideanNetwork
    return plan.make_network(
        network_class, n_channels, Timing.from_plan(plan).n_times, n_filters=n_filters
    )


def _needs_line_kernel(plan: Plan[Settings], sample: Callable[[], "_TrialSample"]) -> bool:
    """Check whether ``kernel_size`` is "auto" and a narrow spectral line correlates with the labels."""
    if not (
        plan.layout.are_signals and plan.settings.front_end and is_auto(plan.settings.kernel_size)
    ):
        return False
    trials, design, _ = sample()
    p_value, _, dominance = spectral_line_test(trials, design, Timing.from_plan(plan).sfreq)
    return p_value < LINE_KERNEL_FALSE_ALARM_RATE and dominance > MIN_LINE_DOMINANCE


def _resolve_for_signals(plan: Plan[Settings], data: TrainingSet) -> Plan[Settings]:
    """Resolve ``input_type`` and ``downsampling`` for trials that are signals.

    The signals are not downsampled by default if the user has given ``kernel_size`` or ``pool_size``,
    because those count samples.
    """
    settings, n_channels = plan.settings, plan.layout.n_channels
    if not settings.front_end and n_channels > MAX_MATRIX_SIZE:
        raise ValueError(
            f"With `front_end=False` the limit is {MAX_MATRIX_SIZE} channels; X has "
            f"{n_channels}. Keep the front end, or pick channels."
        )
    has_pool_size = settings.pool_size not in ("auto", None)
    has_size_in_samples = has_pool_size or not is_auto(settings.kernel_size)
    if is_auto(settings.downsampling) and not has_size_in_samples:
        plan = plan.resolve_auto(downsampling=choose_downsampling(plan, data))
    return plan.resolve_auto(downsampling=1, input_type="signals")


def _resolve_for_bands_or_matrices(plan: Plan[Settings]) -> Plan[Settings]:
    """Resolve the settings for bands or matrices, switching off all that needs plain signals."""
    settings, layout = plan.settings, plan.layout
    if settings.attention != "manifold":
        raise ValueError(
            f"`attention`={settings.attention!r} works on signals, and X holds bands or matrices. Leave "
            "the transformers in front out."
        )
    n_segments = (layout.n_bands or 1) if layout.are_matrices else 1
    if layout.are_matrices and settings.n_segments not in ("auto", n_segments):
        warnings.warn(
            f"`n_segments`={settings.n_segments} is ignored, as X holds matrices already, {n_segments} a "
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
    """Return the step between pooled segments, which is half a segment, in downsampled samples."""
    return Timing.from_plan(plan).n_times // (plan.settings.n_segments + 1)


class _TrialSample(NamedTuple):
    """A sample of the training trials, for the statistical tests and for designing filters."""

    trials: Tensor  # (n_trials, n_channels, n_times), as the network gets them
    design: Tensor  # (n_trials, n_outputs), one-hot labels or standardised targets
    folds: NDArray  # (n_trials,), the cross-validation fold of each trial


def _draw_sample(
    plan: Plan[Settings], data: TrainingSet, read: Callable[[NDArray], Tensor]
) -> _TrialSample:
    """Draw a sample of the training trials onto the CPU. ``read(rows)`` returns the scaled trials."""
    rows = sample_rows(plan, data, Timing.from_plan(plan).n_times)
    trials = torch.cat([read(piece).cpu() for piece in np.array_split(rows, len(rows) // 32 + 1)])
    design = torch.from_numpy(plan.task.design(data.y[rows]))
    return _TrialSample(trials, design, consecutive_folds(data)[rows])
