"""Three classical decoders as fixed feature maps under one linear layer, beside a network."""

from typing import Any

import torch
from torch import Tensor, nn

from riemattn.classical.linear_path import LinearPath
from riemattn.geometry.flat import upper_triangle
from riemattn.geometry.precision import full_precision
from riemattn.geometry.resampling import average_pool
from riemattn.geometry.spectral import LOG, apply_spectral

MAX_SOURCES = 64
MAX_BINS = MAX_BANDS = 128
POWER_FEATURES = 2048
BIN_SECONDS = 0.03
TEMPLATE_EDGES = (7.0, 15.0, 23.0, 31.0)  # Hz; each band runs from there up, so harmonics count.
TEMPLATE_TOP = 90.0
TEMPLATE_SOURCES = 4
LOWEST_EIGENVALUE = 1e-6


def band_covariances(spectra: Tensor, masks: Tensor) -> Tensor:
    """Weigh the cross-spectra of (n_trials, n, n_values) by masks (n_bands, n_values).

    Returns (n_trials, n_bands, n, n), in the order of products that needs less memory.
    """
    if len(masks) < spectra.shape[1]:
        return (spectra.unsqueeze(1) * masks.unsqueeze(1)) @ spectra.mT.unsqueeze(1)
    products = (spectra.unsqueeze(1) * spectra.unsqueeze(2)) @ masks.T
    return products.permute(0, 3, 1, 2)


def spectra_of(trials: Tensor) -> Tensor:
    """Transform (..., n_times) to (..., n_values): the real and imaginary part of each bin in turn."""
    return torch.view_as_real(torch.fft.rfft(trials, norm="ortho")).flatten(-2)


def frequencies_of(n_times: int, sfreq: float) -> Tensor:
    """Give the frequency (n_values,) of each value of :func:`spectra_of`."""
    return torch.fft.rfftfreq(n_times, 1 / sfreq).repeat_interleave(2)


class BandPower(nn.Module):
    """The tangent vectors of the covariances in some bands, as for motor imagery."""

    masks: Tensor
    whitening: Tensor
    ridge: Tensor

    def __init__(self, n_channels: int, n_times: int) -> None:
        super().__init__()
        size = min(n_channels, MAX_SOURCES)
        n_entries = size * (size + 1) // 2
        n_bands = min(MAX_BANDS, max(2, POWER_FEATURES // n_entries))
        self.n_features = n_bands * n_entries
        self.register_buffer("masks", torch.zeros(n_bands, n_times // 2 * 2 + 2))
        self.register_buffer("whitening", torch.zeros(n_bands, size, n_channels))
        self.register_buffer("ridge", torch.eye(size).repeat(n_bands, 1, 1))

    def forward(self, trials: Tensor, spectra: Tensor) -> Tensor:
        """Give (n_trials, n_features)."""
        covariances = band_covariances(spectra, self.masks)
        return tangent_vectors(covariances, self.whitening, self.ridge).flatten(1)


def tangent_vectors(covariances: Tensor, whitening: Tensor, ridge: Tensor) -> Tensor:
    """Whiten, regularise and flatten (n_trials, n_bands, n, n) to (n_trials, n_bands, n_features)."""
    points = whitening @ covariances @ whitening.mT + ridge
    return upper_triangle(apply_spectral(points, LOG, LOWEST_EIGENVALUE)[0], isometric=True)


class Waveform(nn.Module):
    """The whitened signal in bins of 30 ms, as for event-related potentials."""

    whitening: Tensor

    def __init__(self, n_channels: int, n_times: int, sfreq: float) -> None:
        super().__init__()
        self.size = min(n_times, max(round(BIN_SECONDS * sfreq), -(-n_times // MAX_BINS)))
        self.register_buffer("whitening", torch.zeros(min(n_channels, MAX_SOURCES), n_channels))
        self.n_features = len(self.whitening) * (n_times // self.size)

    def forward(self, trials: Tensor, spectra: Tensor) -> Tensor:
        """Give (n_trials, n_features)."""
        return (self.whitening @ average_pool(trials, self.size)).flatten(1)


class Templates(nn.Module):
    """The most repeatable sources in four bands, of unit length, as for phase-locked SSVEP.

    A linear layer on them computes correlations with templates, which is TRCA.
    """

    filters: Tensor
    responses: Tensor

    def __init__(self, n_channels: int, n_times: int, sfreq: float) -> None:
        super().__init__()
        frequencies = frequencies_of(n_times, sfreq)
        frequencies = frequencies[: int(TEMPLATE_TOP * n_times / sfreq) * 2 + 2].clamp_min(1e-3)
        edges = frequencies.new_tensor(TEMPLATE_EDGES).unsqueeze(1)
        self.register_buffer("responses", 1 / (1 + (edges / frequencies) ** 8))
        n_sources = min(n_channels, TEMPLATE_SOURCES)
        self.register_buffer("filters", torch.zeros(len(edges), n_sources, n_channels))
        self.n_features = n_sources * self.responses.numel()

    def forward(self, trials: Tensor, spectra: Tensor) -> Tensor:
        """Give (n_trials, n_features)."""
        return self.sources(spectra, self.filters).flatten(1)

    def sources(self, spectra: Tensor, filters: Tensor) -> Tensor:
        """Apply filters (n_bands, n_sources, n_channels), giving (n_trials, n_bands, n_values)."""
        mixed = filters.flatten(0, 1) @ spectra[..., : self.responses.shape[1]]
        filtered = (mixed.unflatten(1, filters.shape[:2]) * self.responses.unsqueeze(1)).flatten(2)
        return filtered * (filtered.square().sum(2, keepdim=True) + 1e-12).rsqrt()


class ClassicalPath(LinearPath):
    """A linear path that computes its own features from the trials.

    Parameters
    ----------
    n_channels, n_times, n_outputs : int
        The sizes of the data.
    sfreq : float
        Its sampling rate.
    share : float
        The weight in the mixture.

    Attributes
    ----------
    in_use : dict of str to slice
        The decoders that have any weight, with their rows of it. The others are not computed.
    """

    def __init__(
        self, n_channels: int, n_times: int, n_outputs: int, sfreq: float, share: float
    ) -> None:
        decoders: dict[str, Any] = {
            "power": BandPower(n_channels, n_times),
            "waveform": Waveform(n_channels, n_times, sfreq),
            "templates": Templates(n_channels, n_times, sfreq),
        }
        self.rows, stop = {}, 0
        for name, decoder in decoders.items():
            self.rows[name] = slice(stop, stop := stop + decoder.n_features)
        super().__init__(stop, n_outputs, share)
        self.decoders, self.sfreq = nn.ModuleDict(decoders), sfreq
        self.in_use: dict[str, slice] = {}

    def note_weights(self) -> None:
        """Find the decoders that are in use."""
        self.in_use = {name: rows for name, rows in self.rows.items() if self.weight[rows].any()}

    @full_precision
    def features(self, trials: Tensor) -> list[Tensor]:
        """Give each decoder's features (n_trials, n_features)."""
        spectra = spectra_of(trials)
        return [decoder(trials, spectra) for decoder in self.decoders.values()]

    @full_precision
    def outputs(self, trials: Tensor) -> Tensor:
        """Decode trials (n_trials, n_channels, n_times)."""
        spectra, total = spectra_of(trials), self.bias
        for name, rows in self.in_use.items():
            total = torch.addmm(total, self.decoders[name](trials, spectra), self.weight[rows])
        return total

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.note_weights()
