"""Whether the labels depend on what happens at no fixed time, which attention pooling can find."""

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from riemattn.classical.evidence import association_test, run_indicators
from riemattn.geometry.precision import full_precision

EVENT_FALSE_ALARM_RATE = 0.01  # Of each test.
N_STAGES = 4  # Parts of the trial, in which a response to a cue would differ.
MIN_SEGMENTS = 7  # Two seconds. In less, no event is brief beside its trial.
UNCUED_SEGMENTS = 31  # Eight seconds. Cued trials are seldom as long.


@full_precision
def needs_pooling(trials: Tensor, design: Tensor, folds: NDArray, hop: int) -> bool:
    """Tell whether the labels go with brief events, or the trials are long and show no cue.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        Of an amplitude near one.
    design : Tensor, shape (n_trials, n_outputs)
        One-hot labels, or standardised targets.
    folds : ndarray of int, shape (n_trials,)
        Runs of consecutive trials.
    hop : int
        Half the samples of a segment.

    Returns
    -------
    bool
        False in doubt.
    """
    n_segments = trials.shape[2] // hop - 1
    if n_segments < MIN_SEGMENTS:
        return False
    powers = _band_powers(trials, hop)
    means = powers.mean(2).log()
    peaks = powers.amax(2).log()
    stages = adaptive_avg_pool1d(powers, N_STAGES).log()
    stages = stages - stages.mean(2, keepdim=True)
    by_mean = association_test(means, design)
    by_peak = association_test(peaks, design)
    by_stage = association_test(stages.flatten(1), design)
    runs = run_indicators(design, folds).float()
    averaging = (runs / runs.sum(0)).T
    by_crest = association_test(averaging @ (peaks - means), averaging @ design.float())
    stands_out = by_crest.p_value < EVENT_FALSE_ALARM_RATE
    lead = by_peak.correlation - max(by_mean.correlation, by_stage.correlation)
    standard_error = (1 - by_peak.correlation**2) / len(trials) ** 0.5
    if stands_out and lead > standard_error:
        return True
    # The edges of a cut or a filter leave a trace too, which is no reason to keep the timing.
    matters = by_stage.correlation > by_mean.correlation / 2
    is_cued = matters and by_stage.p_value < EVENT_FALSE_ALARM_RATE
    return n_segments >= UNCUED_SEGMENTS and not is_cued


def _band_powers(trials: Tensor, hop: int) -> Tensor:
    """Give the power (n_trials, n_channels * n_bands, n_segments) in half octaves, above zero."""
    segments = trials.unfold(2, 2 * hop, hop) * torch.hann_window(2 * hop)
    spectra = torch.fft.rfft(segments)[..., 1:]
    bands = (2 * torch.arange(1, hop + 1).log2()).floor()
    members = (bands.unsqueeze(1) == bands.unique()).float()
    powers = ((spectra.real.square() + spectra.imag.square()) @ members).mT.flatten(1, 2)
    return powers + 1e-4 * powers.mean() + 1e-20
