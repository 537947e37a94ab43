"""The classical decoders as a layer of a bare network, for its argument ``linear_share``.

The estimators hold their decoders beside the network instead. Up to format 3 they used this layer,
so its weights keep their names and shapes, and pickles look for its parts here.
"""

import torch
from torch import Tensor, nn

from riemattn.classical.decoder import Views, frequencies_of
from riemattn.classical.power import BandPower
from riemattn.classical.templates import Templates
from riemattn.classical.waveform import Waveform, bin_size
from riemattn.geometry.precision import full_precision
from riemattn.nn.linear_path import LinearPath


class ClassicalPath(LinearPath):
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
        size, n_values = min(n_channels, 64), len(frequencies_of(n_times, sfreq))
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
        silence = Views(torch.zeros(1, n_channels, n_times))
        n_features = sum(decoder(silence).shape[1] for decoder in decoders.values())
        super().__init__(n_features, n_outputs, share)
        self.decoders = nn.ModuleDict(decoders)

    @full_precision
    def outputs(self, trials: Tensor) -> Tensor:
        """Decode trials (n_trials, n_channels, n_times)."""
        views = Views(trials)
        return super().outputs(torch.cat([each(views) for each in self.decoders.values()], 1))
