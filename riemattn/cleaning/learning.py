"""Fit the remedies (cleaning steps) to a sample of the training trials. ``Cleaner`` calls this module.

The remedies are fitted in the order in which they are applied, so that one fault does not distort the
thresholds for the next.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.cleaning.bursts import Bursts
from riemattn.cleaning.channels import Repair, equalise_windows, learn_precision
from riemattn.cleaning.drift import Drift
from riemattn.cleaning.gaps import bridge_gaps
from riemattn.cleaning.hum import Hum
from riemattn.cleaning.labels import FALSE_ALARM_RATE, Finding, TrainingLabels
from riemattn.cleaning.rebuilding import band_precisions
from riemattn.cleaning.remedies import CleanedTrials, Remedies
from riemattn.cleaning.signature import Signature
from riemattn.inputs.amplitude import channel_gains, median_gains
from riemattn.inputs.trials import Trials

ROUNDS_OF_IMPUTATION = 3  # Each round reduces the bias that flat channels leave in the covariances.
Remedy = TypeVar("Remedy", Hum, Drift, Repair, Bursts, Signature)


class Switches(NamedTuple):
    """The settings of ``Cleaner`` that turn each remedy on or off."""

    remove_drift: bool
    remove_hum: bool
    repair_channels: bool
    mute_bursts: bool


def learn_remedies(
    trials: Tensor,
    labels: TrainingLabels,
    sfreq: float | None,
    switches: Switches,
    recordings: NDArray | None,
    earlier: Remedies | None = None,
) -> Remedies:
    """Fit the remedies that are switched on, and return them.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        The training trials, in float64.
    labels : TrainingLabels
        The labels of ``trials``.
    sfreq : float or None
        The sampling rate in Hz, if known.
    switches : Switches
        Which remedies to fit.
    recordings : ndarray of shape (n_trials,), or None
        The recording of each trial, if each recording is to be scaled separately.
    earlier : Remedies, optional
        The result of an earlier call, in incremental learning. The new result keeps the earlier scaling,
        and takes the more tolerant of the earlier and the new value of each threshold.
    """
    filters, cleaned = _learn_filters(trials, labels, sfreq, switches)
    if earlier and recordings is None:
        gains = earlier.gains
        signals = cleaned.signals * torch.from_numpy(gains).unsqueeze(1)
    else:
        recordings = np.zeros(len(trials)) if recordings is None else recordings
        signals, gains = _scale_by_recording(cleaned.signals, recordings)
    offsets = cleaned.means[..., 0].median(0).values.numpy()
    precision = earlier.precision if earlier else learn_precision(signals).contiguous().numpy()
    remedies = replace(filters, gains=gains, precision=precision, offsets=offsets)
    if switches.repair_channels:
        remedies, signals = _learn_repair(remedies, signals, labels, keeps_precision=bool(earlier))
    if switches.repair_channels or switches.mute_bursts:
        whitened = remedies.whitening @ signals
        remedies.signature = Signature.learn(whitened, labels)
    if switches.mute_bursts:
        remedies.bursts, window_gains = Bursts.learn(whitened, labels, remedies.is_signal)
        reason = "they are loud where nothing goes with the labels"
        fraction = _fraction_of_trials(window_gains.trust < 1)
        remedies.findings.append(Finding("bursts", fraction, False, reason))
    if remedies.signature and remedies.signature.informative.any():
        fraction = remedies.signature.informative.mean()
        reason = f"loudness may go with the labels in {fraction:.0%} of the bands and channels"
        remedies.findings.append(Finding("faults that resemble the signal", 1.0, True, reason))
    return _widen_remedies(earlier, remedies) if earlier else remedies


def _learn_filters(
    trials: Tensor, labels: TrainingLabels, sfreq: float | None, switches: Switches
) -> tuple[Remedies, CleanedTrials]:
    """Fit the remedies for gaps, hum and drift, and return them with the trials that they cleaned."""
    remedies = Remedies(np.ones(1), np.eye(1))  # Placeholders: `filter` needs no scaling.
    if switches.mute_bursts:
        n_lost = bridge_gaps(trials)[1].sum(1, keepdim=True).double()
        is_kept = bool(labels.association(n_lost).p_value < FALSE_ALARM_RATE)
        reason = (
            "they go with the labels" if is_kept else "a zero is no measurement beside an offset"
        )
        remedies.bridges_gaps = not is_kept
        remedies.findings.append(
            Finding("lost packets", _fraction_of_trials(n_lost > 0), is_kept, reason)
        )
    cleaned = remedies.filter(trials)
    if switches.remove_hum:
        remedies.hum, findings = Hum.learn(cleaned.signals, labels, sfreq)
        remedies.findings += findings
        if any(finding.share and not finding.is_kept for finding in findings):
            cleaned = remedies.filter(trials)
    if switches.remove_drift:
        remedies.drift, finding = Drift.learn(cleaned.signals, cleaned.means, labels, sfreq)
        remedies.findings.append(finding)
        if finding.share and not finding.is_kept:
            # If every trial is detrended (a threshold of zero), the means are set to zero instead.
            if remedies.drift.limit:
                remedies.offsets = cleaned.means[..., 0].median(0).values.numpy()
            cleaned = remedies.filter(trials)
    return remedies, cleaned


def _scale_by_recording(signals: Tensor, recordings: NDArray) -> tuple[Tensor, NDArray]:
    """Scale the channels of each recording to an amplitude of one.

    Returns the scaled signals, and each channel's median gain (n_channels,) over the recordings.
    """
    gains, recording_gains = np.zeros(signals.shape[:2]), []
    for rows in (np.flatnonzero(recordings == recording) for recording in np.unique(recordings)):
        if signals[rows].any():
            gains[rows] = channel_gains(Trials(signals.numpy(), rows))
            recording_gains.append(gains[rows[0]])
    scaled = signals * torch.from_numpy(gains).unsqueeze(2)
    return scaled, median_gains(recording_gains or [gains[0]])


def _learn_repair(
    remedies: Remedies, signals: Tensor, labels: TrainingLabels, keeps_precision: bool
) -> tuple[Remedies, Tensor]:
    """Return the remedies with channel repair added, and the signals with their flat channels rebuilt.

    If any channel is rebuilt, ``remedies.precision`` is estimated again, unless ``keeps_precision`` is set.
    """
    repair = Repair.learn(signals, labels, torch.from_numpy(remedies.gains > 0))
    precision = torch.from_numpy(remedies.precision)
    # Wild channels are only counted here, not rebuilt: the signature, which is learned next, must see
    # them unchanged to decide whether their loudness is signal.
    flat, wild = repair.find(signals, precision, lambda trials: torch.tensor(False))
    if mostly_flat := (flat.double().mean(0) > 0.5).nonzero().flatten().tolist():
        warnings.warn(
            f"The channels at the indices {mostly_flat} are flat in most of the training trials, and "
            "are rebuilt there. The model may then fail on trials in which they are live. Drop "
            "these channels.",
            stacklevel=2,
        )
    if flat.any():
        for _ in range(ROUNDS_OF_IMPUTATION):  # The flat channels have biased the covariances.
            signals = repair.rebuild(signals, flat)
            repair.precisions = band_precisions(equalise_windows(signals.float())).numpy()
        precision = precision if keeps_precision else learn_precision(signals).contiguous()
    findings = [
        Finding("flat channels", _fraction_of_trials(flat), False, "they hold no signal"),
        Finding(
            "wild channels", _fraction_of_trials(wild), False, "no other channel shares their noise"
        ),
    ]
    remedies = replace(remedies, precision=precision.numpy(), findings=remedies.findings + findings)
    return replace(remedies, repair=repair), signals


def _widen_remedies(earlier: Remedies, later: Remedies) -> Remedies:
    """Return the earlier remedies, with thresholds that also allow what the later ones allow."""
    kept = {finding.fault: finding for finding in later.findings if finding.is_kept}
    findings = {finding.fault: finding for finding in earlier.findings} | kept
    return replace(
        earlier,
        hum=_widen(earlier.hum, later.hum),
        drift=_widen(earlier.drift, later.drift),
        repair=_widen(earlier.repair, later.repair),
        bursts=_widen(earlier.bursts, later.bursts),
        signature=_widen(earlier.signature, later.signature) or later.signature,
        findings=list(findings.values()),
    )


def _widen(earlier: Remedy | None, later: Remedy | None) -> Remedy | None:
    return earlier.widened(later) if earlier and later else earlier


def _fraction_of_trials(mask: Tensor) -> float:
    """Return the fraction of the trials that have any true entry in a mask (n_trials, n)."""
    return float(mask.any(1).double().mean())
