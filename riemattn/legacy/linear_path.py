"""The layers behind the argument ``linear_share`` of the bare networks.

Up to format 3 the estimators held their decoders in these, so the weights keep their names and shapes.
"""

import torch
from torch import Tensor, nn

from riemattn.classical.decoder import DecoderInputs, spectrum_frequencies
from riemattn.classical.power import BandPower
from riemattn.classical.templates import Templates
from riemattn.classical.waveform import Waveform, bin_size
from riemattn.geometry.precision import full_precision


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


class DecoderPath(LinearPath):
    """A linear path that computes its own features from the trials. Its weights start at zero.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The sizes of the data.
    sfreq : float
        Its sampling rate.
    share : float
        The weight in the mixture.
    """

    def __init__(
        self, n_channels: int, n_times: int, n_outputs: int, sfreq: float, share: float
    ) -> None:
        size, n_values = min(n_channels, 64), len(spectrum_frequencies(n_times, sfreq))
        n_bands = min(128, max(2, 2048 // (size * (size + 1) // 2)))
        n_template_values = min(n_values, 2 * int(90 * n_times / sfreq) + 2)
        decoders = {
            "power": BandPower(
                masks=torch.zeros(n_bands, n_values),
                whitening=torch.zeros(n_bands, size, n_channels),
                ridge=torch.eye(size).repeat(n_bands, 1, 1),
            ),
            "waveform": Waveform(
                whitening=torch.zeros(size, n_channels), size=bin_size(n_times, sfreq)
            ),
            "templates": Templates(
                filters=torch.zeros(4, min(n_channels, 4), n_channels),
                responses=torch.zeros(4, n_template_values),
            ),
        }
        silence = DecoderInputs(torch.zeros(1, n_channels, n_times))
        n_features = sum(decoder(silence).shape[1] for decoder in decoders.values())
        super().__init__(n_features, n_outputs, share)
        self.decoders = nn.ModuleDict(decoders)

    @full_precision
    def outputs(self, trials: Tensor) -> Tensor:
        """Decode trials (n_trials, n_channels, n_times)."""
        views = DecoderInputs(trials)
        return super().outputs(torch.cat([each(views) for each in self.decoders.values()], 1))
