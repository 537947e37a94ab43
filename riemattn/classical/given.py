"""A ridge regression on features that a model has computed already."""

from typing import Self

import torch
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures
from riemattn.geometry.flat import identity_like, upper_triangle
from riemattn.geometry.spectral import LOG, apply_spectral
from riemattn.geometry.trust import weighted_mean

PLAIN_RIDGE = 0.01  # Gives a singular matrix a logarithm.


class GivenFeatures(Decoder):
    """Joins the streams of features. All of today's are powers or covariances in bands."""

    family = "power"

    def forward(self, views: DecoderInputs) -> Tensor:
        """Give (n_trials, n_features)."""
        return torch.cat([stream.features.flatten(1) for stream in views.streams], 1)

    @classmethod
    def suits(cls, views: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Tell whether the model has any."""
        return bool(views.streams)

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Give the streams, as there is no map to learn."""
        return cls(), list(views.streams)

    def streams(self, views: DecoderInputs) -> list[BandedFeatures]:
        """Give the model's own."""
        return list(views.streams)


def plain_tangent_vectors(matrices: Tensor) -> Tensor:
    """Map matrices (..., n, n) near the identity to its tangent space (..., n (n + 1) / 2)."""
    logs, _ = apply_spectral(matrices + PLAIN_RIDGE * identity_like(matrices), LOG, PLAIN_RIDGE)
    return upper_triangle(logs, isometric=True)


def average_windows(features: Tensor, weights: Tensor | None = None) -> Tensor:
    """Average (n_trials[, n_windows], n_features) to (n_trials, n_features)."""
    return weighted_mean(features, weights) if features.ndim == 3 else features


def centre_and_surround(pooled: Tensor, windows: Tensor) -> Tensor:
    """From (n_epochs, n_groups, n), give each window's centre and mean (n_windows, 2 * n_groups, n)."""
    present = (windows >= 0)[..., None, None]
    epochs = pooled.index_select(0, windows.clamp_min(0).flatten()).unflatten(0, windows.shape)
    return torch.cat(
        [epochs[:, windows.shape[1] // 2], (epochs * present).sum(1) / present.sum(1)], 1
    )
