"""A ridge regression on features that a model has already computed for its network.

The functions below reduce a network's inputs to such features: covariance matrices, the fusion model's
windows, and SPDTransNet's tokens. The estimators call them, and so does ``legacy.networks``.
"""

from typing import Self

import torch
from torch import Tensor

from riemattn.classical.decoder import Decoder, DecoderInputs
from riemattn.classical.problem import RegressionProblem
from riemattn.classical.ridge import BandedFeatures
from riemattn.geometry.flat import identity_like, upper_triangle
from riemattn.geometry.spectral import LOG, matrix_function
from riemattn.geometry.trust import weighted_mean

TANGENT_RIDGE = 0.01  # Added to the diagonal, so that a singular matrix has a logarithm.


class GivenFeatures(Decoder):
    """Passes on the model's own feature sets unchanged.

    It belongs to the family "power" because all of these features derive from band powers or covariances.
    """

    family = "power"

    def forward(self, inputs: DecoderInputs) -> Tensor:
        """Flatten and concatenate the feature sets to (n_trials, n_features)."""
        return torch.cat([banded.features.flatten(1) for banded in inputs.feature_sets], 1)

    @classmethod
    def is_suitable(cls, inputs: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Check whether the model supplies any features."""
        return bool(inputs.feature_sets)

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Return the decoder, which has nothing to fit, and the model's feature sets."""
        return cls(), list(inputs.feature_sets)

    def feature_sets(self, inputs: DecoderInputs) -> list[BandedFeatures]:
        """Return the model's feature sets."""
        return list(inputs.feature_sets)


def tangent_vectors_at_identity(matrices: Tensor) -> Tensor:
    """Map matrices (..., n, n) near the identity to the tangent space there, (..., n (n + 1) / 2).

    The vector is the upper triangle of ``logm(C + TANGENT_RIDGE * I)``, weighted to keep its norm.
    """
    regularised = matrices + TANGENT_RIDGE * identity_like(matrices)
    logs, _ = matrix_function(regularised, LOG, TANGENT_RIDGE)
    return upper_triangle(logs, isometric=True)


def average_windows(features: Tensor, weights: Tensor | None = None) -> Tensor:
    """Average features (n_trials, n_windows, n_features) over the windows, by optional ``weights``.

    The weights have the shape (n_trials, n_windows). Features without an axis of windows pass unchanged.
    """
    return weighted_mean(features, weights) if features.ndim == 3 else features


def centre_and_window_mean(pooled: Tensor, windows: Tensor) -> Tensor:
    """Describe each window of sleep epochs by its central epoch and by the mean of all its epochs.

    Parameters
    ----------
    pooled : Tensor, shape (n_epochs, n_groups, n_features)
        The mean of each group of tokens in each epoch.
    windows : Tensor of int, shape (n_windows, n_epochs_in_a_window)
        The rows of ``pooled`` that make up each window. A negative row marks a missing epoch.

    Returns
    -------
    Tensor, shape (n_windows, 2 * n_groups, n_features)
        The groups of the central epoch, followed by the groups of the mean.
    """
    is_present = (windows >= 0)[..., None, None]
    epochs = pooled.index_select(0, windows.clamp_min(0).flatten()).unflatten(0, windows.shape)
    centre = epochs[:, windows.shape[1] // 2]
    mean = (epochs * is_present).sum(1) / is_present.sum(1)
    return torch.cat([centre, mean], 1)
