"""What ``"auto"`` becomes in MAtt and CorAtt, for each of the four kinds of response.

The values that have no other reason beside them suited the development tasks of the benchmarks.
"""

from typing import NamedTuple

from riemattn.estimators.covariance_settings import CovarianceSettings
from riemattn.inputs.layout import ASSUMED_SFREQ
from riemattn.model.plan import Plan

# Narrow bands and short segments each need enough data to find their own weights.
SECONDS_PER_CHANNEL_FOR_DETAIL = 5
SHORT_KERNEL_SECONDS = 0.125  # Near the 0.1 s of the papers' motor imagery.
LONG_KERNEL_SECONDS = 0.5  # It resolves 2 Hz.
LINE_KERNEL_SECONDS = 2.0  # It tells stimuli apart that differ by 1 Hz or less.
FEWEST_SEGMENTS = 3  # As in the papers.
MOST_SEGMENTS = 6  # Each costs a logarithm, and adds inputs to the last layer.
SHORTEST_SEGMENT_SECONDS = 0.65  # Some cycles of alpha, to estimate a covariance from.
SHORTEST_SEGMENT_SAMPLES = 8  # Fewer would give matrices of hardly any rank.
WAVEFORM_STEP_SECONDS = 0.024  # It keeps an evoked response up to 20 Hz.
LATENCY_JITTER_SECONDS = 0.008  # More would blur a response that is locked to its cue.
MAX_SHIFT = 0.1  # Of the trial. Power changes slowly.
EVENT_SECONDS = 0.5  # The shortest spindle, by the rules of sleep scoring.
MANY_FILTERS_FROM = 1000  # Trials. With fewer, more filters only overfit.


class Timing(NamedTuple):
    """The samples of a trial and their rate, as the network gets them."""

    n_times: int
    sfreq: float

    @classmethod
    def from_plan(cls, plan: Plan[CovarianceSettings]) -> "Timing":
        """Apply the plan's downsampling."""
        factor, layout = plan.settings.downsampling, plan.layout
        sfreq = layout.sfreq / factor if layout.sfreq else ASSUMED_SFREQ
        return cls(-(-layout.n_times // factor), sfreq)

    @property
    def event_hop(self) -> int:
        """The samples in half of the shortest event."""
        return max(1, round(EVENT_SECONDS * self.sfreq / 2))

    def kernel_size(self, seconds: float) -> int:
        """Count the samples of a kernel: an odd number, so that it has a centre."""
        return int(min(self.sfreq * seconds, self.n_times // 2)) | 1

    def n_segments(self, wanted: int) -> int:
        """Count the segments that a trial has room for."""
        return max(1, min(wanted, self.n_times // SHORTEST_SEGMENT_SAMPLES))


def for_power(plan: Plan[CovarianceSettings], n_trials: int) -> dict[str, object]:
    """Suit a rhythm whose power changes, as in motor imagery."""
    s, timing = plan.settings, Timing.from_plan(plan)
    n_segments, kernel_seconds = FEWEST_SEGMENTS, SHORT_KERNEL_SECONDS
    if _has_data_for_detail(plan, n_trials):
        fitting = int(timing.n_times / timing.sfreq / SHORTEST_SEGMENT_SECONDS)
        n_segments = min(MOST_SEGMENTS, max(FEWEST_SEGMENTS, fitting))
        kernel_seconds = LONG_KERNEL_SECONDS
    # Designed filters need only small steps, and a last layer of zeros needs large ones. A squared
    # error does not level off as a log loss does, and large steps unsettle it.
    is_designed = s.filter_init == "supervised" and s.attention == "manifold"
    has_gain = is_designed and plan.layout.are_signals and plan.task.is_classification
    return {
        "n_segments": timing.n_segments(n_segments),
        "kernel_size": timing.kernel_size(kernel_seconds),
        "n_filters": _n_filters(n_trials),
        "pool_size": None,
        "max_shift": MAX_SHIFT,
        "dropout": 0.3,
        "output_gain": 6.0 if has_gain else 1.0,
        "linear_share": 0.6,
    }


def for_lines(plan: Plan[CovarianceSettings]) -> dict[str, object]:
    """Suit narrow spectral lines of unknown phase. What this leaves open is as for power."""
    timing = Timing.from_plan(plan)
    return {
        "n_segments": timing.n_segments(FEWEST_SEGMENTS),
        "kernel_size": timing.kernel_size(LINE_KERNEL_SECONDS),
        "linear_share": 0.8,  # The decoder of lines fits its spatial filter to each trial.
    }


def for_waveform(plan: Plan[CovarianceSettings], n_trials: int) -> dict[str, object]:
    """Suit a response that is locked to its cue. Its many inputs make the last layer overfit."""
    n_times, sfreq = timing = Timing.from_plan(plan)
    return {
        "n_segments": timing.n_segments(FEWEST_SEGMENTS),
        "kernel_size": timing.kernel_size(SHORT_KERNEL_SECONDS),
        "n_filters": _n_filters(n_trials),
        "pool_size": min(n_times, max(1, round(WAVEFORM_STEP_SECONDS * sfreq))),
        "max_shift": min(MAX_SHIFT, LATENCY_JITTER_SECONDS * sfreq / n_times),
        "dropout": 0.6,
        "output_gain": 1.0,
        "linear_share": 0.85,  # For a fixed waveform in Gaussian noise, a linear decoder is best.
    }


def for_events(plan: Plan[CovarianceSettings], n_trials: int) -> dict[str, object]:
    """Suit brief events anywhere in a trial: many small matrices, and a small last layer."""
    timing = Timing.from_plan(plan)
    is_detailed = _has_data_for_detail(plan, n_trials)
    return {
        "n_segments": max(1, timing.n_times // timing.event_hop - 1),
        "kernel_size": timing.kernel_size(
            LONG_KERNEL_SECONDS if is_detailed else SHORT_KERNEL_SECONDS
        ),
        "n_filters": 8,
        "pool_size": None,
        "max_shift": MAX_SHIFT,
        "dropout": 0.0,
        "output_gain": 10.0,
        "linear_share": 0.4,  # The decoders average a brief event away.
    }


def _has_data_for_detail(plan: Plan[CovarianceSettings], n_trials: int) -> bool:
    n_times, sfreq = Timing.from_plan(plan)
    return n_trials * n_times / sfreq / plan.layout.n_channels >= SECONDS_PER_CHANNEL_FOR_DETAIL


def _n_filters(n_trials: int) -> int:
    return 16 if n_trials < MANY_FILTERS_FROM else 24  # They bracket the papers' 15 to 20.
