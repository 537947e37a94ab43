"""Warn of a possible confound: an artefact that the cleaner keeps, and whose strength predicts the labels.

``Cleaner`` calls :func:`warn_of_confounds` after it has learned from the training trials.
"""

import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.drift import trend_ratio
from riemattn.cleaning.gaps import bridge_gaps
from riemattn.cleaning.hum import HIGHEST_RHYTHM, MAINS, aliased_frequency, power_parts
from riemattn.cleaning.labels import FALSE_ALARM_RATE, STRONG_CORRELATION, Finding, TrainingLabels
from riemattn.cleaning.tensors import centred, power_ratio

MIN_AFFECTED_FRACTION = 0.05  # A fault in a smaller fraction of the trials cannot explain a score.
# The keys of both dictionaries are values of `Finding.fault`.
HUM_FREQUENCIES = {f"hum at {frequency:g} Hz": frequency for frequency in MAINS}
ADVICE = {
    "drift": "high-pass the recordings first, as by `raw.filter(1, None)`",
    "lost packets": "annotate those stretches as bad, or drop those trials",
} | {
    fault: f"low-pass the recordings below it, as by `raw.filter(None, {frequency - 10:g})`"
    for fault, frequency in HUM_FREQUENCIES.items()
}


def warn_of_confounds(
    findings: list[Finding],
    trials: Tensor,
    labels: TrainingLabels,
    groups: NDArray | None,
    sfreq: float | None,
) -> None:
    """Warn of each kept fault whose strength in the trials correlates with their labels.

    ``trials`` has the shape (n_trials, n_channels, n_times). If each of the ``groups`` has a single label,
    the test compares the groups' means, since one subject's windows are not independent. Otherwise it
    compares trials, and the correlation must be strong as well as significant.
    """
    kept = [
        finding.fault
        for finding in findings
        if finding.is_kept and finding.share >= MIN_AFFECTED_FRACTION and finding.fault in ADVICE
    ]
    # At a low sampling rate the hum aliases into the range of brain rhythms, and is indistinguishable.
    aliased = [
        fault
        for fault, frequency in HUM_FREQUENCIES.items()
        if sfreq and aliased_frequency(frequency, sfreq) <= HIGHEST_RHYTHM
    ]
    kept = [fault for fault in kept if fault not in aliased]
    if not kept or not labels.are_known:
        return
    averaging = _group_averaging_matrix(groups, labels.design)
    tested_labels = labels if averaging is None else TrainingLabels(averaging @ labels.design)
    for fault in kept:
        strength = _fault_strength(fault, trials, sfreq)
        strength = strength if averaging is None else torch.from_numpy(averaging) @ strength
        association = tested_labels.association(strength.unsqueeze(1))
        is_strong = averaging is not None or association.correlation > STRONG_CORRELATION
        if association.p_value < FALSE_ALARM_RATE and is_strong:
            warnings.warn(
                f"The amount of {fault} in the training trials goes with the labels, so the cleaner "
                "keeps it as possible signal. It may be a confound, as when the groups were recorded "
                "under different conditions, and then inflates the score. To remove it regardless, "
                f"{ADVICE[fault]}.",
                stacklevel=2,
            )


def _fault_strength(fault: str, trials: Tensor, sfreq: float | None) -> Tensor:
    """Measure a fault's strength (n_trials,), on a log scale on which it is roughly normal."""
    if fault == "lost packets":
        return bridge_gaps(trials)[1].sum(1).double().log1p()
    parts = power_parts(centred(trials), sfreq)
    if fault == "drift":
        return trend_ratio(parts.slow, parts.total).log1p()
    line = parts.lines[..., MAINS.index(HUM_FREQUENCIES[fault])]
    return (power_ratio(line, parts.total - parts.slow - line).mean(1) + 1e-3).log()


def _group_averaging_matrix(groups: NDArray | None, design: NDArray) -> NDArray | None:
    """Return the matrix (n_groups, n_trials) that averages the trials of each group.

    Returns None if there are no groups, or if the label or target varies within any group.
    """
    if groups is None:
        return None
    _, first_rows, group_index = np.unique(groups, return_index=True, return_inverse=True)
    if (design != design[first_rows][group_index]).any():
        return None
    membership = group_index == np.arange(len(first_rows))[:, None]
    return membership / membership.sum(1, keepdims=True)
