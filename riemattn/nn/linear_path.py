"""A linear model beside a network, whose weights come from outside."""

import torch
from torch import Tensor, nn


class LinearPath(nn.Module):
    """The running average of some linear solutions, to be mixed into a network's outputs.

    Parameters
    ----------
    n_features, n_outputs : int
        The sizes of the layer.
    share : float
        Its weight in the mixture.
    """

    weight: Tensor
    bias: Tensor
    n_trials: Tensor

    def __init__(self, n_features: int, n_outputs: int, share: float) -> None:
        super().__init__()
        self.share = share
        self.register_buffer("weight", torch.zeros(n_features, n_outputs))
        self.register_buffer("bias", torch.zeros(n_outputs))
        self.register_buffer("n_trials", torch.zeros(()))

    def absorb(self, weight: Tensor, bias: Tensor, n_trials: int) -> None:
        """Average in weights (n_features, n_outputs) and a bias, by the trials behind them."""
        self.n_trials += n_trials
        self.weight.lerp_(weight.to(self.weight), n_trials / self.n_trials)
        self.bias.lerp_(bias.to(self.bias), n_trials / self.n_trials)

    def outputs(self, inputs: Tensor) -> Tensor:
        """Give the path's own outputs (n_trials, n_outputs)."""
        return inputs @ self.weight + self.bias

    def forward(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """Mix its map of the inputs into a network's outputs (n_trials, n_outputs).

        In training the outputs pass unchanged, so that the network learns by itself.
        """
        if self.training:
            return outputs
        return outputs + self.share * (self.outputs(inputs) - outputs)
