"""Statistical tests of whether something in the trials correlates with their labels.

The estimators resolve ``"auto"`` settings by these tests, and the cleaner uses them to avoid removing what
is informative. Throughout, ``design`` is the design matrix: one-hot labels, or standardised targets.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import betainc
from torch import Tensor
from torch.nn.functional import normalize

from riemattn.geometry.precision import full_precision

# The significance level for phase locking. It is low, as a false alarm costs much accuracy and time.
LOCKING_FALSE_ALARM_RATE = 0.005
N_SIGN_FLIPS = 2000  # Enough draws to resolve a p-value of a few in a thousand.
# Fewer runs could not give a small p-value, and more would separate trials that overlap.
MIN_RUNS = 16


class Association(NamedTuple):
    """The largest absolute ``correlation`` with the labels in each set of features, and its ``p_value``."""

    correlation: NDArray
    p_value: NDArray


def association_test(features: Tensor, design: Tensor) -> Association:
    """Test whether any feature of a set correlates with any class or target.

    The largest absolute Pearson correlation ``r`` gets the two-sided t-test with ``n_trials - 2`` degrees
    of freedom, ``t = r sqrt((n_trials - 2) / (1 - r^2))``. Bonferroni's correction then multiplies the
    p-value by ``n_features`` and by the rank of the centred design matrix.

    Parameters
    ----------
    features : Tensor, shape (n_trials, ..., n_features)
        Features that are roughly normal, such as log powers. Any middle axes index sets of features,
        which are tested separately.
    design : Tensor, shape (n_trials, n_outputs)
        One-hot labels, or standardised targets.

    Returns
    -------
    Association of ndarray of shape (...)
        The correlation and the corrected p-value of each set.
    """
    targets = _centred_unit_columns(design.to(features.dtype))
    correlations = targets.T @ _centred_unit_columns(features.flatten(1))
    strongest = correlations.abs().amax(0).view(features.shape[1:]).amax(-1).double().numpy()
    n_tests = features.shape[-1] * max(1, contrasts_of(design).shape[1])
    degrees_of_freedom = max(1, len(design) - 2)
    p_value = betainc(degrees_of_freedom / 2, 0.5, (1 - strongest**2).clip(0))
    return Association(strongest, np.minimum(1, n_tests * p_value))


def _centred_unit_columns(values: Tensor) -> Tensor:
    """Centre each column and scale it to unit length, so that inner products are correlations."""
    values = values - values[:1]  # A constant column then becomes exactly zero, despite rounding.
    return normalize(values - values.mean(0), dim=0, eps=1e-30)


@full_precision
def phase_locking_p_value(trials: Tensor, design: Tensor, folds: NDArray) -> float:
    """Test whether trials with similar labels have similar waveforms, as an evoked response would cause.

    The statistic is ``sum_ij sign(s_ij - mean(s)) h_ij``. Here ``s_ij`` is the inner product of two trials
    after scaling each to unit power and subtracting the average trial. ``h_ij`` is the hat matrix of the
    centred design matrix, which is positive where two labels agree.

    The sign gives each pair one vote whatever its amplitude, so a few seizures or artefacts cannot decide.
    Pairs within a fold are left out, as neighbouring windows overlap and share their drift. The null
    distribution comes from flipping the sign of whole runs of trials at random, with a fixed seed.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        The signals.
    design : Tensor, shape (n_trials, n_outputs)
        One-hot labels, or standardised targets.
    folds : ndarray of int, shape (n_trials,)
        The fold of each trial. A fold consists of runs of consecutive trials.

    Returns
    -------
    float
        The one-sided p-value.
    """
    in_different_folds = torch.from_numpy(folds[:, None] != folds)
    waveforms = normalise_power(trials).flatten(1)
    waveforms = waveforms - waveforms.mean(0)
    similarities = waveforms @ waveforms.T
    contrasts = contrasts_of(design)
    signs = (similarities - similarities[in_different_folds].mean()).sign()
    votes = signs * (contrasts @ contrasts.T) * in_different_folds
    runs = run_indicators(design, folds)
    run_votes = runs.T @ votes.double() @ runs
    flips = np.random.default_rng(0).choice([-1.0, 1.0], (N_SIGN_FLIPS, len(run_votes)))
    null_statistics = (flips @ run_votes.numpy() * flips).sum(1)
    return float(1 - np.mean(null_statistics < run_votes.sum().item() - 1e-9))


def run_indicators(design: Tensor, folds: NDArray) -> Tensor:
    """Return the one-hot matrix (n_trials, n_runs) that assigns each trial to a run.

    The trials that share a class and a fold form a cell. Each cell is cut into equally many runs of
    consecutive trials, enough for ``MIN_RUNS`` in all. Runs are nearly independent even where neighbouring
    trials overlap. For a regressor, the "class" is the index and sign of the trial's most extreme target.
    """
    classes = torch.cat([design, -design], 1).argmax(1).numpy()
    _, cells = np.unique(np.column_stack([classes, folds]), axis=0, return_inverse=True)
    cells = cells.ravel()
    n_cells = cells.max() + 1
    runs_per_cell = math.ceil(MIN_RUNS / n_cells)
    runs = np.zeros(len(cells), int)
    for cell in range(n_cells):
        rows = np.flatnonzero(cells == cell)
        runs[rows] = cell * runs_per_cell + np.arange(len(rows)) * runs_per_cell // len(rows)
    return torch.from_numpy(runs[:, None] == np.unique(runs)).double()


def contrasts_of(design: Tensor) -> Tensor:
    """Return an orthonormal basis (n_trials, rank) of the columns of the centred design matrix."""
    centred = design.double() - design.double().mean(0)
    # An SVD may fail to converge here, as balanced classes give many equal singular values.
    variances, directions = torch.linalg.eigh(centred.T @ centred)
    is_kept = variances > 1e-8 * variances[-1]
    return (centred @ (directions[:, is_kept] / variances[is_kept].sqrt())).to(design.dtype)


def normalise_power(trials: Tensor) -> Tensor:
    """Scale each trial of (n_trials, n_channels, n_times) to a mean square of one."""
    return trials / trials.square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-6)
