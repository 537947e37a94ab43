"""Sensitivity by differentiation, for the networks that read the signal itself."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.backend.defaults import torch_defaults
from riemattn.base.estimator import Estimator
from riemattn.base.network import NetworkEstimator
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import consecutive, trust_of


@torch_defaults()
def mean_over_gradients(
    net: Estimator, trials: Trials, weights: NDArray, summarise: Callable[[NDArray], NDArray]
) -> NDArray:
    """Average a summary of each output's input gradients.

    Parameters
    ----------
    net : estimator
        Fitted, with a preparation that is differentiable.
    trials : Trials, shape (n_trials, n_channels, n_times)
        The trials.
    weights : ndarray of shape (n_trials, n_outputs)
        The weight of each trial in each output's average.
    summarise : callable
        Maps gradients (batch_size, n_channels, n_times) to (batch_size, ...).

    Returns
    -------
    ndarray of shape (n_outputs, ...)
        The averages.
    """
    infer = None
    if isinstance(net, NetworkEstimator):
        net._device()
        net.module_.eval()
        infer = net.infer
    trust = trust_of(trials).get("trust")
    gains = net.preparation_.state.gains[:, None]
    amplitudes = np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)
    total: Any = 0
    for rows in consecutive(len(trials), 32):
        with torch.enable_grad():
            batch = torch.from_numpy(trials.read(rows)).requires_grad_()
            own_trust = None if trust is None else trust[rows]
            outputs = net.model_.outputs_of_signals(batch, own_trust, infer)
            outputs = net.task_.comparable(outputs).sum(0)
            # In prediction the trials do not interact, so one sum gives each its own gradient.
            gradients = (
                torch.autograd.grad(output, batch, retain_graph=True)[0] for output in outputs
            )
            total += np.array(
                [
                    np.tensordot(weight, summarise(gradient.numpy(force=True) * amplitudes), 1)
                    for weight, gradient in zip(weights[rows].T, gradients, strict=True)
                ]
            )
    return total
