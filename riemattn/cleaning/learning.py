"""Learn the remedies from training trials, one after the other."""

import warnings
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.bursts import Bursts
from riemattn.cleaning.channels import Repair, evened, learn_precision
from riemattn.cleaning.drift import Drift
from riemattn.cleaning.gaps import bridge_gaps
from riemattn.cleaning.hum import Hum
from riemattn.cleaning.labels import FALSE_ALARMS, Finding, Labels
from riemattn.cleaning.rebuilding import band_precisions
from riemattn.cleaning.remedies import CleanedTrials, Remedies
from riemattn.cleaning.signature import Signature
from riemattn.inputs.amplitude import channel_gains, median_gains
from riemattn.inputs.trials import Trials

ROUNDS_OF_IMPUTATION = 3  # Each shrinks the bias that is left.
Part = TypeVar("Part", Hum, Drift, Repair, Bursts, Signature)


class Switches(NamedTuple):
    """The settings that turn the remedies on."""

    remove_drift: bool
    remove_hum: bool
    repair_channels: bool
    mute_bursts: bool


def learn_remedies(
    trials: Tensor,
    labels: Labels,
    sfreq: float | None,
    on: Switches,
    units: NDArray | None,
    earlier: Remedies | None = None,
) -> Remedies:
    """Learn from some trials.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        In float64.
    labels : Labels
        Theirs.
    sfreq : float or None
        Their rate.
    on : Switches
        The remedies to learn.
    units : ndarray of shape (n_trials,), or None
        The recording of each trial, if each recording has its own unit.
    earlier : Remedies, optional
        Those of an earlier call. The result then has their scaling, and the wider of both limits.
    """
    filters, treated = _learn_filters(trials, labels, sfreq, on)
    if earlier and units is None:
        gains = earlier.gains
        signals = treated.signals * torch.from_numpy(gains).unsqueeze(1)
    else:
        signals, gains = _scaled(treated.signals, np.zeros(len(trials)) if units is None else units)
    offsets = treated.levels[..., 0].median(0).values.numpy()
    precision = earlier.precision if earlier else learn_precision(signals).contiguous().numpy()
    remedies = replace(filters, gains=gains, precision=precision, offsets=offsets)
    if on.repair_channels:
        remedies, signals = _with_repair(remedies, signals, labels, keeps_precision=bool(earlier))
    if on.repair_channels or on.mute_bursts:
        white = remedies.whitening @ signals
        remedies.signature = Signature.learn(white, labels)
    if on.mute_bursts:
        remedies.bursts, windows = Bursts.learn(white, labels, remedies.is_signal)
        reason = "they are loud where nothing goes with the labels"
        remedies.findings.append(Finding("bursts", _fraction(windows.trust < 1), False, reason))
    if remedies.signature and remedies.signature.informative.any():
        fraction = remedies.signature.informative.mean()
        reason = f"loudness may go with the labels in {fraction:.0%} of the bands and channels"
        remedies.findings.append(Finding("faults that resemble the signal", 1.0, True, reason))
    return _joined(earlier, remedies) if earlier else remedies


def _learn_filters(
    trials: Tensor, labels: Labels, sfreq: float | None, on: Switches
) -> tuple[Remedies, CleanedTrials]:
    """Learn the remedies for gaps, hum and drift, and apply them."""
    remedies = Remedies(np.ones(1), np.eye(1))
    if on.mute_bursts:
        counts = bridge_gaps(trials)[1].sum(1, keepdim=True).double()
        is_kept = bool(labels.association(counts).p_value < FALSE_ALARMS)
        reason = (
            "they go with the labels" if is_kept else "a zero is no measurement beside an offset"
        )
        remedies.bridges_gaps = not is_kept
        remedies.findings.append(Finding("lost packets", _fraction(counts > 0), is_kept, reason))
    treated = remedies.filter(trials)
    if on.remove_hum:
        remedies.hum, findings = Hum.learn(treated.signals, labels, sfreq)
        remedies.findings += findings
        if any(finding.share and not finding.is_kept for finding in findings):
            treated = remedies.filter(trials)
    if on.remove_drift:
        remedies.drift, finding = Drift.learn(treated.signals, treated.levels, labels, sfreq)
        remedies.findings.append(finding)
        if finding.share and not finding.is_kept:
            if remedies.drift.limit:
                remedies.offsets = treated.levels[..., 0].median(0).values.numpy()
            treated = remedies.filter(trials)
    return remedies, treated


def _scaled(signals: Tensor, units: NDArray) -> tuple[Tensor, NDArray]:
    """Scale each recording's channels to an amplitude of one, and give the typical gains."""
    gains, found = np.zeros(signals.shape[:2]), []
    for rows in (np.flatnonzero(units == unit) for unit in np.unique(units)):
        if signals[rows].any():
            gains[rows] = channel_gains(Trials(signals.numpy(), rows))
            found.append(gains[rows[0]])
    return signals * torch.from_numpy(gains).unsqueeze(2), median_gains(found or [gains[0]])


def _with_repair(
    remedies: Remedies, signals: Tensor, labels: Labels, keeps_precision: bool
) -> tuple[Remedies, Tensor]:
    """Learn the repair, and rebuild the flat channels of the training trials."""
    repair = Repair.learn(signals, labels, torch.from_numpy(remedies.gains > 0))
    precision = torch.from_numpy(remedies.precision)
    # The signature is not known yet, and needs to see the loud channels as they are.
    flat, wild = repair.find(signals, precision, lambda some: torch.tensor(False))
    if mostly_flat := (flat.double().mean(0) > 0.5).nonzero().flatten().tolist():
        warnings.warn(
            f"The channels at the indices {mostly_flat} are flat in most of the training trials, and "
            "are rebuilt there. The model may then fail on trials in which they are live. Drop "
            "these channels.",
            stacklevel=2,
        )
    if flat.any():
        for _ in range(ROUNDS_OF_IMPUTATION):  # Zeros have biased the covariances.
            signals = repair.rebuild(signals, flat)
            repair.precisions = band_precisions(evened(signals.float())).numpy()
        precision = precision if keeps_precision else learn_precision(signals).contiguous()
    findings = [
        Finding("flat channels", _fraction(flat), False, "they hold no signal"),
        Finding("wild channels", _fraction(wild), False, "no other channel shares their noise"),
    ]
    remedies = replace(remedies, precision=precision.numpy(), findings=remedies.findings + findings)
    return replace(remedies, repair=repair), signals


def _joined(earlier: Remedies, later: Remedies) -> Remedies:
    kept = {finding.fault: finding for finding in later.findings if finding.is_kept}
    return replace(
        earlier,
        hum=_wider(earlier.hum, later.hum),
        drift=_wider(earlier.drift, later.drift),
        repair=_wider(earlier.repair, later.repair),
        bursts=_wider(earlier.bursts, later.bursts),
        signature=_wider(earlier.signature, later.signature) or later.signature,
        findings=list(({finding.fault: finding for finding in earlier.findings} | kept).values()),
    )


def _wider(earlier: Part | None, later: Part | None) -> Part | None:
    return earlier.joined(later) if earlier and later else earlier


def _fraction(marks: Tensor) -> float:
    """Give the fraction of the trials in which anything of (n_trials, n) is marked."""
    return float(marks.any(1).double().mean())
