"""The layers that implement the argument ``linear_share`` of the networks in ``riemattn.nn``.

A *path* is a linear model inside a network, whose outputs are mixed into the network's own. Up to format 3
the estimators held their classical decoders in such paths, so the weights must keep their names and shapes.
``legacy.networks`` attaches the paths, and old pickles find them through ``nn.linear_path`` and
``nn.classical``.
"""

import torch
from torch import Tensor, nn

from riemattn.classical.decoder import DecoderInputs, spectrum_frequencies
from riemattn.classical.power import BandPower
from riemattn.classical.templates import Templates
from riemattn.classical.waveform import Waveform, bin_size
from riemattn.geometry.precision import full_precision


class LinearPath(nn.Module):
    """A linear layer that is solved rather than trained, and is mixed into a network's outputs.

    Its weights are the running average of the solutions that are passed to :meth:`absorb`.

    Parameters
    ----------
    n_features, n_outputs : int
        The sizes of the layer.
    share : float
        The path's weight in the mixture, from 0 to 1. The network gets the rest.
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
        """Add a solution to the running average, in proportion to the ``n_trials`` that it was fitted on.

        ``weight`` has the shape (n_features, n_outputs), and ``bias`` the shape (n_outputs,).
        """
        self.n_trials += n_trials
        self.weight.lerp_(weight.to(self.weight), n_trials / self.n_trials)
        self.bias.lerp_(bias.to(self.bias), n_trials / self.n_trials)

    def outputs(self, inputs: Tensor) -> Tensor:
        """Map inputs (n_trials, n_features) to the path's own outputs (n_trials, n_outputs)."""
        return inputs @ self.weight + self.bias

    def forward(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """Return ``(1 - share) * outputs + share * self.outputs(inputs)``, shape (n_trials, n_outputs).

        In training mode the network's ``outputs`` pass unchanged, so that it learns as if it were alone.
        """
        if self.training:
            return outputs
        return outputs + self.share * (self.outputs(inputs) - outputs)


class DecoderPath(LinearPath):
    """A linear path on the band power, waveform and template features of the signals.

    Its weights start at zero, in the shapes that a state dictionary of format 3 or earlier has.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The sizes of the data.
    sfreq : float
        The sampling rate.
    share : float
        The path's weight in the mixture, from 0 to 1.
    """

    def __init__(
        self, n_channels: int, n_times: int, n_outputs: int, sfreq: float, share: float
    ) -> None:
        # These numbers fix the shapes of old weights, so they must not follow the constants in `classical`.
        n_sources, n_values = min(n_channels, 64), len(spectrum_frequencies(n_times, sfreq))
        n_bands = min(128, max(2, 2048 // (n_sources * (n_sources + 1) // 2)))
        n_template_values = min(n_values, 2 * int(90 * n_times / sfreq) + 2)
        decoders = {
            "power": BandPower(
                masks=torch.zeros(n_bands, n_values),
                whitening=torch.zeros(n_bands, n_sources, n_channels),
                ridge=torch.eye(n_sources).repeat(n_bands, 1, 1),
            ),
            "waveform": Waveform(
                whitening=torch.zeros(n_sources, n_channels), size=bin_size(n_times, sfreq)
            ),
            "templates": Templates(
                filters=torch.zeros(4, min(n_channels, 4), n_channels),
                responses=torch.zeros(4, n_template_values),
            ),
        }
        blank_trial = DecoderInputs(torch.zeros(1, n_channels, n_times))
        n_features = sum(decoder(blank_trial).shape[1] for decoder in decoders.values())
        super().__init__(n_features, n_outputs, share)
        self.decoders = nn.ModuleDict(decoders)

    @full_precision
    def outputs(self, trials: Tensor) -> Tensor:
        """Map signals (n_trials, n_channels, n_times) to the path's own outputs (n_trials, n_outputs)."""
        inputs = DecoderInputs(trials)
        features = torch.cat([decoder(inputs) for decoder in self.decoders.values()], 1)
        return super().outputs(features)
