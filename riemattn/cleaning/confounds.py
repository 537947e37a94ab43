"""Warn of an artefact that the cleaner keeps, and whose strength alone would tell the labels."""

import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.drift import excess_of_trend
from riemattn.cleaning.gaps import bridge_gaps
from riemattn.cleaning.hum import HIGHEST_RHYTHM, MAINS, alias_of, power_parts
from riemattn.cleaning.labels import FALSE_ALARMS, STRONG_CORRELATION, Finding, Labels
from riemattn.cleaning.tensors import centred, ratio

LEAST_SHARE = 0.05  # Of the trials. A fault in fewer cannot explain a score.
HUMS = {f"hum at {frequency:g} Hz": frequency for frequency in MAINS}  # By a finding's `fault`.
REMEDIES = {
    "drift": "high-pass the recordings first, as by `raw.filter(1, None)`",
    "lost packets": "annotate those stretches as bad, or drop those trials",
} | {
    fault: f"low-pass the recordings below it, as by `raw.filter(None, {frequency - 10:g})`"
    for fault, frequency in HUMS.items()
}


def warn_of_confounds(
    findings: list[Finding],
    trials: Tensor,
    labels: Labels,
    groups: NDArray | None,
    sfreq: float | None,
) -> None:
    """Test each fault that is kept in some trials (n_trials, n_channels, n_times) against their labels.

    If every group has one label, the groups are the units of the test, since a subject's windows are no
    independent evidence. Otherwise the trials are, and the correlation must be strong too.
    """
    kept = [
        f.fault for f in findings if f.is_kept and f.share >= LEAST_SHARE and f.fault in REMEDIES
    ]
    # At a low sampling rate the mains appears among the brain's rhythms, and cannot be told from them.
    hidden = [fault for fault, f in HUMS.items() if sfreq and alias_of(f, sfreq) <= HIGHEST_RHYTHM]
    kept = [fault for fault in kept if fault not in hidden]
    if not kept or not labels.are_known:
        return
    members = _pure_groups(groups, labels.design)
    units = labels if members is None else Labels(members @ labels.design)
    for fault in kept:
        strength = _strength(fault, trials, sfreq)
        strength = strength if members is None else torch.from_numpy(members) @ strength
        found = units.association(strength.unsqueeze(1))
        is_strong = members is not None or found.correlation > STRONG_CORRELATION
        if found.p_value < FALSE_ALARMS and is_strong:
            warnings.warn(
                f"The {fault} in the training trials goes with the labels, so the cleaner keeps it as "
                "possible signal. It may be a confound, as when the groups were recorded under "
                f"different conditions, and then inflates the score. To remove it regardless, "
                f"{REMEDIES[fault]}.",
                stacklevel=2,
            )


def _strength(fault: str, trials: Tensor, sfreq: float | None) -> Tensor:
    """Measure a fault in each trial (n_trials,), on a scale on which it is roughly normal."""
    if fault == "lost packets":
        return bridge_gaps(trials)[1].sum(1).double().log1p()
    parts = power_parts(centred(trials), sfreq)
    if fault == "drift":
        return excess_of_trend(parts.slow, parts.total).log1p()
    line = parts.lines[..., MAINS.index(HUMS[fault])]
    return (ratio(line, parts.total - parts.slow - line).mean(1) + 1e-3).log()


def _pure_groups(groups: NDArray | None, design: NDArray) -> NDArray | None:
    """Give the matrix (n_groups, n_trials) that averages each group, if each has one label or target."""
    if groups is None:
        return None
    _, firsts, codes = np.unique(groups, return_index=True, return_inverse=True)
    if (design != design[firsts][codes]).any():
        return None
    members = codes == np.arange(len(firsts))[:, None]
    return members / members.sum(1, keepdims=True)
