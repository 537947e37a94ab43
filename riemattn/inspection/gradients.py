"""Sensitivity by differentiation, for the networks that read the signal itself."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.backend.defaults import torch_defaults
from riemattn.base.estimator import Estimator
from riemattn.base.network import NetworkEstimator
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import batch_rows, trust_argument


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
    infer, is_recurrent = None, False
    if isinstance(net, NetworkEstimator):
        net._device()
        net.module_.eval()
        infer = net.infer
        is_recurrent = any(isinstance(each, torch.nn.RNNBase) for each in net.module_.modules())
    trust = trust_argument(trials).get("trust")
    gains = net.preparation_.state.gains[:, None]
    amplitudes = np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)
    total: Any = 0
    for rows in batch_rows(len(trials), 32):
        with torch.enable_grad(), _without_cudnn_if(is_recurrent):
            batch = torch.from_numpy(trials.read(rows)).requires_grad_()
            own_trust = None if trust is None else trust[rows]
            outputs = net.model_.forward_signals(batch, own_trust, infer)
            outputs = net.task_.informative_outputs(outputs).sum(0)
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


def _without_cudnn_if(is_recurrent: bool) -> AbstractContextManager:
    """Use torch's own kernels for recurrent layers, as cuDNN's have gradients only in training."""
    return torch.backends.cudnn.flags(enabled=False) if is_recurrent else nullcontext()
