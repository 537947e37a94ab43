"""Test whether the labels depend on events that have no fixed time in the trial, such as spikes.

Attention pooling can find such events. ``estimators.covariance`` runs this test to resolve
``pooling="auto"`` for MAtt and CorAtt.
"""

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from riemattn.classical.evidence import association_test, run_indicators
from riemattn.geometry.precision import full_precision

EVENT_FALSE_ALARM_RATE = 0.01  # The significance level of each test.
# A response to a cue would change the power from one part of the trial to the next.
N_TRIAL_PARTS = 4
MIN_SEGMENTS = 7  # Two seconds. In a shorter trial, no event is brief compared with the trial.
UNCUED_SEGMENTS = 31  # Eight seconds. Trials that follow a cue are seldom this long.


@full_precision
def needs_pooling(trials: Tensor, design: Tensor, folds: NDArray, hop: int) -> bool:
    """Check whether the labels correlate with brief events, or the trials are long and show no cue.

    The power of each channel and half octave is computed in half-overlapping segments. Its logarithm is
    summarised over the trial in three ways: the mean, the peak, and a coarse time course.

    There are brief events if the crest factor, ``log(peak / mean)``, correlates significantly with the
    labels, and the peak's correlation ``r`` exceeds that of the other two summaries by more than its
    standard error ``(1 - r^2) / sqrt(n_trials)``. There is a cue if the time course correlates
    significantly with the labels, and more than half as strongly as the mean does.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        The signals, scaled to an amplitude near one.
    design : Tensor, shape (n_trials, n_outputs)
        The design matrix: one-hot labels, or standardised targets.
    folds : ndarray of int, shape (n_trials,)
        The fold of each trial. A fold consists of runs of consecutive trials.
    hop : int
        The number of samples from one segment to the next, which is half a segment.

    Returns
    -------
    bool
        Whether to pool by attention. False if in doubt.
    """
    n_segments = trials.shape[2] // hop - 1
    if n_segments < MIN_SEGMENTS:
        return False
    powers = _segment_band_powers(trials, hop)
    log_means = powers.mean(2).log()
    log_peaks = powers.amax(2).log()
    time_courses = adaptive_avg_pool1d(powers, N_TRIAL_PARTS).log()
    time_courses = time_courses - time_courses.mean(2, keepdim=True)
    mean_test = association_test(log_means, design)
    peak_test = association_test(log_peaks, design)
    course_test = association_test(time_courses.flatten(1), design)

    # Test the averages of runs of trials, which are nearly independent even where trials overlap.
    runs = run_indicators(design, folds).float()
    averaging = (runs / runs.sum(0)).T
    crest_test = association_test(averaging @ (log_peaks - log_means), averaging @ design.float())
    is_crest_significant = crest_test.p_value < EVENT_FALSE_ALARM_RATE
    peak_advantage = peak_test.correlation - max(mean_test.correlation, course_test.correlation)
    standard_error = (1 - peak_test.correlation**2) / len(trials) ** 0.5
    if is_crest_significant and peak_advantage > standard_error:
        return True

    # Edge effects of epoching or filtering leave a weak time course too, which is no sign of a cue.
    is_course_strong = course_test.correlation > mean_test.correlation / 2
    is_cued = is_course_strong and course_test.p_value < EVENT_FALSE_ALARM_RATE
    return n_segments >= UNCUED_SEGMENTS and not is_cued


def _segment_band_powers(trials: Tensor, hop: int) -> Tensor:
    """Compute the power (n_trials, n_channels * n_bands, n_segments) in half octaves.

    A small floor is added, so that every power has a logarithm.
    """
    segments = trials.unfold(2, 2 * hop, hop) * torch.hann_window(2 * hop)
    spectra = torch.fft.rfft(segments)[..., 1:]
    band_of_bin = (2 * torch.arange(1, hop + 1).log2()).floor()
    masks = (band_of_bin.unsqueeze(1) == band_of_bin.unique()).float()
    powers = ((spectra.real.square() + spectra.imag.square()) @ masks).mT.flatten(1, 2)
    return powers + 1e-4 * powers.mean() + 1e-20
