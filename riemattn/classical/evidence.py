"""Tests of whether something in the trials goes with their labels."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import betainc
from torch import Tensor
from torch.nn.functional import normalize

from riemattn.geometry.precision import full_precision

LOCKING_FALSE_ALARM_RATE = 0.005  # Low, as a false alarm costs much accuracy and time.
N_FLIPS = 2000  # Enough to resolve a p-value of a few in a thousand.
LEAST_RUNS = 16  # Fewer could not give a small p-value, and more would cut through overlaps.


class Association(NamedTuple):
    """The strongest ``correlation`` in each set of features, and the ``p_value`` of that."""

    correlation: NDArray
    p_value: NDArray


def association_test(features: Tensor, design: Tensor) -> Association:
    """Test whether any of some features correlates with any class or target.

    Parameters
    ----------
    features : Tensor, shape (n_trials, ..., n_features)
        Sets of features that are roughly normal, such as log powers.
    design : Tensor, shape (n_trials, n_outputs)
        One-hot labels, or coded targets.

    Returns
    -------
    Association of ndarray of shape (...)
        By Student's t, with Bonferroni's correction within each set.
    """
    targets = _unit_columns(design.to(features.dtype))
    correlations = targets.T @ _unit_columns(features.flatten(1))
    strongest = correlations.abs().amax(0).view(features.shape[1:]).amax(-1).double().numpy()
    n_tests = features.shape[-1] * max(1, contrasts_of(design).shape[1])
    freedom = max(1, len(design) - 2)
    p_value = betainc(freedom / 2, 0.5, (1 - strongest**2).clip(0))
    return Association(strongest, np.minimum(1, n_tests * p_value))


def _unit_columns(values: Tensor) -> Tensor:
    values = values - values[:1]  # A constant then becomes exactly zero.
    return normalize(values - values.mean(0), dim=0, eps=1e-30)


@full_precision
def phase_locking_p_value(trials: Tensor, design: Tensor, folds: NDArray) -> float:
    """Test whether two trials more often have a like waveform when their targets are alike.

    Each pair has one vote, whatever its loudness, so a few seizures or artefacts decide nothing.
    Pairs within a fold have none: neighbouring windows overlap, and share their drift. The count is
    compared with those that come of turning whole runs of trials upside down.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        The trials.
    design : Tensor, shape (n_trials, n_outputs)
        One-hot labels, or standardised targets.
    folds : ndarray of int, shape (n_trials,)
        Runs of consecutive trials.

    Returns
    -------
    float
        The p-value.
    """
    is_pair = torch.from_numpy(folds[:, None] != folds)
    waveforms = normalise_power(trials).flatten(1)
    waveforms = waveforms - waveforms.mean(0)
    alike = waveforms @ waveforms.T
    contrasts = contrasts_of(design)
    votes = (alike - alike[is_pair].mean()).sign() * (contrasts @ contrasts.T) * is_pair
    runs = run_indicators(design, folds)
    between_runs = runs.T @ votes.double() @ runs
    flips = np.random.default_rng(0).choice([-1.0, 1.0], (N_FLIPS, len(between_runs)))
    by_chance = (flips @ between_runs.numpy() * flips).sum(1)
    return float(1 - np.mean(by_chance < between_runs.sum().item() - 1e-9))


def run_indicators(design: Tensor, folds: NDArray) -> Tensor:
    """Mark (n_trials, n_runs) runs of consecutive trials that share their class and their fold.

    Runs are nearly independent even where neighbouring trials overlap. A regressor's classes are
    the high and the low values of its targets.
    """
    classes = torch.cat([design, -design], 1).argmax(1).numpy()
    _, cells = np.unique(np.column_stack([classes, folds]), axis=0, return_inverse=True)
    cells = cells.ravel()
    n_cells = cells.max() + 1
    per_cell = math.ceil(LEAST_RUNS / n_cells)
    runs = np.zeros(len(cells), int)
    for cell in range(n_cells):
        members = np.flatnonzero(cells == cell)
        runs[members] = cell * per_cell + np.arange(len(members)) * per_cell // len(members)
    return torch.from_numpy(runs[:, None] == np.unique(runs)).double()


def contrasts_of(design: Tensor) -> Tensor:
    """Find an orthonormal basis (n_trials, rank) of the centred design."""
    centred = design.double() - design.double().mean(0)
    # Not by an SVD, which may fail to converge on the many equal values of balanced classes.
    variances, directions = torch.linalg.eigh(centred.T @ centred)
    is_kept = variances > 1e-8 * variances[-1]
    return (centred @ (directions[:, is_kept] / variances[is_kept].sqrt())).to(design.dtype)


def normalise_power(trials: Tensor) -> Tensor:
    """Scale each of some trials (n_trials, n_channels, n_times) to a mean square of one."""
    return trials / trials.square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-6)
