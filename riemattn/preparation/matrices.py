"""The preparation for an X that holds matrices or band-filtered signals, from an earlier transformer.

MAtt, CorAtt, the classical estimators and the estimators of a user's own network use it for such an X.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.classical.given import tangent_vectors_at_identity
from riemattn.classical.ridge import BandedFeatures
from riemattn.features.covariances import estimate_matrices, sample_covariances
from riemattn.features.recenter import Recenter
from riemattn.inputs.amplitude import CLIP, warn_of_amplitude_ratio
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs

REFERENCE_VALUES = 2**23  # The Riemannian mean hardly changes with more values than this.


@dataclass
class MatrixState:
    """The inverse square root (n_matrices, n, n) of the training mean of each band or segment."""

    whitening: NDArray


@dataclass
class Matrices(Preparation[MatrixState]):
    """Whitens matrices by their Riemannian mean in training, which centres them on the identity.

    Unless ``are_matrices``, the trials are signals with a band axis. Each band is then cut into
    ``n_segments`` segments, whose covariances are the matrices.
    """

    are_matrices: bool
    n_segments: int

    State = MatrixState

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn the Riemannian mean of each band or segment, and return the whitened matrices."""
        matrices = self._matrices(trials)
        sample = matrices[Trials.from_array(matrices).sample(REFERENCE_VALUES)]
        if not sample.any():
            raise ValueError("Every matrix of X is zero: the trials are flat.")
        self.state = MatrixState(Recenter().fit(sample).whitening_)
        return self._whitened(matrices, device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Return the whitened matrices, as the input ``trials`` (n_trials, n_matrices, n, n)."""
        return self._whitened(self._matrices(trials), device)

    def amplitudes(self, trials: Trials) -> NDArray:
        """Compute the root of each whitened matrix's mean variance (n_trials, n_matrices)."""
        matrices = self.state.whitening @ self._matrices(trials) @ self.state.whitening.mT
        return np.sqrt(np.einsum("tmcc->tm", matrices).clip(0) / matrices.shape[-1])

    def _matrices(self, trials: Trials) -> NDArray:
        if self.are_matrices:
            matrices = trials.read()
        else:  # One matrix for each band and segment.
            matrices = estimate_matrices(sample_covariances, trials, self.n_segments)
        return matrices.reshape(len(trials), -1, *matrices.shape[-2:])

    def _whitened(self, matrices: NDArray, device: torch.device) -> Inputs:
        matrices = self.state.whitening @ matrices @ self.state.whitening.mT
        power = np.einsum("tmcc->tm", matrices) / matrices.shape[-1]
        warn_of_amplitude_ratio(np.sqrt(power.clip(0)))
        # Limit the power of outliers, so that float32 can hold them.
        matrices /= (power / CLIP**2).clip(1)[..., None, None]
        return TensorInputs({"trials": torch.from_numpy(matrices).float()}, device)


def matrix_features(inputs: Inputs, rows: NDArray) -> list[BandedFeatures]:
    """Compute tangent vectors for the classical decoders, from ``rows`` of :class:`Matrices` inputs."""
    return [BandedFeatures(tangent_vectors_at_identity(inputs.batch(rows)["trials"].cpu()))]
