"""The values that ``"auto"`` takes in MAtt and CorAtt, for each of four kinds of response.

The labels may correlate with band power, narrow spectral lines, a phase-locked waveform or brief
events. ``CovarianceRecipe.resolve_settings`` tests which it is, and calls the matching function here
with the plan, the fit's copy of the settings. ``linear_share`` is the classical decoders' weight in the
output. A value that has no comment beside it was chosen because it did well on the development tasks of
the benchmarks.
"""

from typing import NamedTuple

from riemattn.estimators.covariance_settings import CovarianceSettings
from riemattn.inputs.layout import ASSUMED_SFREQ
from riemattn.model.plan import Plan

# A long kernel and more segments add weights to learn, so they need this much training data.
AMPLE_SECONDS_PER_CHANNEL = 5
SHORT_KERNEL_SECONDS = 0.125  # Near the 0.1 s that the papers use for motor imagery.
LONG_KERNEL_SECONDS = 0.5  # It resolves 2 Hz.
LINE_KERNEL_SECONDS = 2.0  # It tells stimuli apart that differ by 1 Hz or less.
MIN_SEGMENTS = 3  # As in the papers.
MAX_SEGMENTS = 6  # Each costs a matrix logarithm, and adds inputs to the last layer.
SHORTEST_SEGMENT_SECONDS = 0.65  # A covariance needs several cycles of the alpha rhythm.
SHORTEST_SEGMENT_SAMPLES = 8  # Fewer would give matrices of very low rank.
WAVEFORM_STEP_SECONDS = 0.024  # It keeps an evoked response up to 20 Hz.
LATENCY_JITTER_SECONDS = 0.008  # A larger shift would blur a response that is locked to its cue.
MAX_SHIFT = 0.1  # As a fraction of the trial. It can be large, since power changes slowly.
EVENT_SECONDS = 0.5  # The shortest spindle, by the rules of sleep scoring.
MIN_TRIALS_FOR_MORE_FILTERS = 1000  # With fewer trials, more filters only overfit.


class Timing(NamedTuple):
    """The number of samples in a trial and the sampling rate, after the network's downsampling."""

    n_times: int
    sfreq: float

    @classmethod
    def from_plan(cls, plan: Plan[CovarianceSettings]) -> "Timing":
        """Compute both from the plan. An unknown sampling rate is taken to be ``ASSUMED_SFREQ``."""
        factor, layout = plan.settings.downsampling, plan.layout
        sfreq = layout.sfreq / factor if layout.sfreq else ASSUMED_SFREQ
        return cls(-(-layout.n_times // factor), sfreq)

    @property
    def event_hop(self) -> int:
        """The step between half-overlapping segments of ``EVENT_SECONDS``, in samples."""
        return max(1, round(EVENT_SECONDS * self.sfreq / 2))

    def kernel_size(self, seconds: float) -> int:
        """Convert a kernel's duration to samples: about half a trial at most, and odd, to have a centre."""
        return int(min(self.sfreq * seconds, self.n_times // 2)) | 1

    def n_segments(self, wanted: int) -> int:
        """Return ``wanted``, or fewer if the segments would be too short."""
        return max(1, min(wanted, self.n_times // SHORTEST_SEGMENT_SAMPLES))


def for_power(plan: Plan[CovarianceSettings], n_trials: int) -> dict[str, object]:
    """Return the values for a rhythm whose power changes, as in motor imagery."""
    settings, timing = plan.settings, Timing.from_plan(plan)
    n_segments, kernel_seconds = MIN_SEGMENTS, SHORT_KERNEL_SECONDS
    if _has_ample_data(plan, n_trials):
        n_that_fit = int(timing.n_times / timing.sfreq / SHORTEST_SEGMENT_SECONDS)
        n_segments = min(MAX_SEGMENTS, max(MIN_SEGMENTS, n_that_fit))
        kernel_seconds = LONG_KERNEL_SECONDS
    # Designed filters need only small steps, whereas a last layer that starts at zero needs large ones,
    # which `output_gain` provides. A regressor does without: the gradient of a squared error is not
    # bounded as that of a log loss is, so large steps make training unstable.
    has_designed_filters = settings.filter_init == "supervised" and settings.attention == "manifold"
    has_gain = has_designed_filters and plan.layout.are_signals and plan.task.is_classification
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
    """Return the values for narrow spectral lines of unknown phase, as in some SSVEP.

    The caller takes the remaining settings from :func:`for_power`.
    """
    timing = Timing.from_plan(plan)
    return {
        "n_segments": timing.n_segments(MIN_SEGMENTS),
        "kernel_size": timing.kernel_size(LINE_KERNEL_SECONDS),
        "linear_share": 0.8,  # The classical decoder of lines can fit a spatial filter to each trial.
    }


def for_waveform(plan: Plan[CovarianceSettings], n_trials: int) -> dict[str, object]:
    """Return the values for a response that is phase-locked to its cue, such as an ERP.

    The dropout is high, because the waveform gives the last layer many inputs to overfit on.
    """
    timing = Timing.from_plan(plan)
    n_times, sfreq = timing
    return {
        "n_segments": timing.n_segments(MIN_SEGMENTS),
        "kernel_size": timing.kernel_size(SHORT_KERNEL_SECONDS),
        "n_filters": _n_filters(n_trials),
        "pool_size": min(n_times, max(1, round(WAVEFORM_STEP_SECONDS * sfreq))),
        "max_shift": min(MAX_SHIFT, LATENCY_JITTER_SECONDS * sfreq / n_times),
        "dropout": 0.6,
        "output_gain": 1.0,
        "linear_share": 0.85,  # For a fixed waveform in Gaussian noise, a linear decoder is best.
    }


def for_events(plan: Plan[CovarianceSettings], n_trials: int) -> dict[str, object]:
    """Return the values for brief events at any time: many small matrices and a small last layer."""
    timing = Timing.from_plan(plan)
    has_ample_data = _has_ample_data(plan, n_trials)
    return {
        "n_segments": max(1, timing.n_times // timing.event_hop - 1),
        "kernel_size": timing.kernel_size(
            LONG_KERNEL_SECONDS if has_ample_data else SHORT_KERNEL_SECONDS
        ),
        "n_filters": 8,
        "pool_size": None,
        "max_shift": MAX_SHIFT,
        "dropout": 0.0,
        "output_gain": 10.0,
        "linear_share": 0.4,  # The classical decoders average a brief event away.
    }


def _has_ample_data(plan: Plan[CovarianceSettings], n_trials: int) -> bool:
    """Check whether the training trials last long enough in total, for their number of channels."""
    n_times, sfreq = Timing.from_plan(plan)
    return n_trials * n_times / sfreq / plan.layout.n_channels >= AMPLE_SECONDS_PER_CHANNEL


def _n_filters(n_trials: int) -> int:
    """Return the number of filters. The two values bracket the papers' 15 to 20."""
    return 16 if n_trials < MIN_TRIALS_FOR_MORE_FILTERS else 24
