"""Tests of whether something in the trials goes with their labels."""

import torch
from torch import Tensor

from riemattn.geometry.precision import full_precision


@full_precision
def phase_locking(trials: Tensor, design: Tensor) -> float:
    """Measure how much more alike the waveforms of trials are when their targets are alike.

    Parameters
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times)
        The trials.
    design : Tensor, shape (n_trials, n_outputs)
        One-hot labels, or standardised targets.

    Returns
    -------
    float
        A Mantel statistic: about standard normal if the targets leave no trace in the waveform.
    """
    waveforms = of_equal_power(trials).flatten(1)
    contrasts = contrasts_of(design)
    pairs = 1 - torch.eye(len(trials))
    waveforms = waveforms - waveforms.mean(0)
    alike = waveforms @ waveforms.T * pairs
    alike = (alike - alike.sum() / pairs.sum()) * pairs
    expected = contrasts @ contrasts.T * pairs
    spread = (2 * expected.square().sum() * alike.square().sum() / pairs.sum()).sqrt()
    return float((expected * alike).sum() / spread) if spread > 0 else 0.0


def contrasts_of(design: Tensor) -> Tensor:
    """Find an orthonormal basis (n_trials, rank) of the centred design."""
    basis, sizes, _ = torch.linalg.svd(design - design.mean(0), full_matrices=False)
    return basis[:, sizes > 1e-4 * sizes[0]]


def of_equal_power(trials: Tensor) -> Tensor:
    """Scale each of some trials (n_trials, n_channels, n_times) to a mean square of one."""
    return trials / trials.square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-6)
