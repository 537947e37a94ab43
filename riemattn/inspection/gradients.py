"""Saliency from the gradient of a model's outputs with respect to its input signal.

``saliency.py`` uses this for the models that are differentiable all the way from the signal.
"""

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

BATCH_SIZE = 32


@torch_defaults()
def mean_over_gradients(
    net: Estimator, trials: Trials, weights: NDArray, summarise: Callable[[NDArray], NDArray]
) -> NDArray:
    """Compute a weighted mean over trials of a function of each output's input gradient.

    Each channel's gradient is multiplied by the channel's typical amplitude, so the result does not
    depend on the unit of the signal.

    Parameters
    ----------
    net : estimator
        A fitted estimator whose preparation (the step from trials to the network's input) is
        differentiable.
    trials : Trials, shape (n_trials, n_channels, n_times)
        The cleaned and aligned trials.
    weights : ndarray of shape (n_trials, n_outputs)
        The weight of each trial in each output's average.
    summarise : callable
        Maps gradients (batch_size, n_channels, n_times) to (batch_size, ...).

    Returns
    -------
    ndarray of shape (n_outputs, ...)
        The weighted mean for each output.
    """
    infer, is_recurrent = None, False
    if isinstance(net, NetworkEstimator):
        net._device()  # Moves the network to the device that is set now.
        net.module_.eval()
        infer = net.infer
        is_recurrent = any(isinstance(layer, torch.nn.RNNBase) for layer in net.module_.modules())
    # The cleaner's weight from 0 to 1 for each stretch of signal, or None if all the weights are 1.
    trust = trust_argument(trials).get("trust")
    gains = net.preparation_.state.gains[:, None]
    amplitudes = np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)
    total: Any = 0
    for rows in batch_rows(len(trials), BATCH_SIZE):
        with torch.enable_grad(), _without_cudnn_if(is_recurrent):
            batch = torch.from_numpy(trials.read(rows)).requires_grad_()
            batch_trust = None if trust is None else trust[rows]
            outputs = net.model_.forward_signals(batch, batch_trust, infer)
            outputs = net.task_.informative_outputs(outputs).sum(0)
            # The trials do not interact in prediction, so the gradient of their summed output holds
            # each trial's own gradient.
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
    """Disable cuDNN for a recurrent network, since cuDNN's RNNs have gradients only in training mode."""
    return torch.backends.cudnn.flags(enabled=False) if is_recurrent else nullcontext()
