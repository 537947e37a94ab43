"""For MAtt and CorAtt when a transformer in front has made the bands or the matrices."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.classical.given import plain_tangent_vectors
from riemattn.classical.ridge import BandedFeatures
from riemattn.features.covariances import per_band, sample_covariances
from riemattn.features.recenter import Recenter
from riemattn.inputs.amplitude import CLIP, warn_of_amplitude_ratio
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Preparation, TensorInputs

REFERENCE_VALUES = 2**23  # More hardly move a mean.


@dataclass
class MatrixState:
    """The inverse root (n_matrices, n, n) of the training mean of each band or segment."""

    whitening: NDArray


@dataclass
class Matrices(Preparation[MatrixState]):
    """Centres matrices on the identity. Of signals in bands it first takes the covariances."""

    are_matrices: bool
    n_segments: int  # Of each band's signals.

    State = MatrixState

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Inputs:
        """Learn the Riemannian mean of each band or segment, and transform the trials."""
        matrices = self._matrices(trials)
        sample = matrices[Trials.from_array(matrices).sample(REFERENCE_VALUES)]
        if not sample.any():
            raise ValueError("Every matrix of X is zero: the trials are flat.")
        self.state = MatrixState(Recenter().fit(sample).whitening_)
        return self._whitened(matrices, device)

    def transform(self, trials: Trials, device: torch.device) -> Inputs:
        """Give ``trials`` (n_trials, n_matrices, n, n)."""
        return self._whitened(self._matrices(trials), device)

    def amplitudes(self, trials: Trials) -> NDArray:
        """Give the roots of the whitened matrices' mean variances."""
        matrices = self.state.whitening @ self._matrices(trials) @ self.state.whitening.mT
        return np.sqrt(np.einsum("tmcc->tm", matrices).clip(0) / matrices.shape[-1])

    def _matrices(self, trials: Trials) -> NDArray:
        if self.are_matrices:
            matrices = trials.read()
        else:  # One matrix for each band and segment.
            matrices = per_band(sample_covariances, trials, self.n_segments)
        return matrices.reshape(len(trials), -1, *matrices.shape[-2:])

    def _whitened(self, matrices: NDArray, device: torch.device) -> Inputs:
        matrices = self.state.whitening @ matrices @ self.state.whitening.mT
        power = np.einsum("tmcc->tm", matrices) / matrices.shape[-1]
        warn_of_amplitude_ratio(np.sqrt(power.clip(0)))
        matrices /= (power / CLIP**2).clip(1)[..., None, None]  # So that float32 can hold them.
        return TensorInputs({"trials": torch.from_numpy(matrices).float()}, device)


def matrix_features(inputs: Inputs, rows: NDArray) -> list[BandedFeatures]:
    """Give the tangent vectors of some rows of what ``Matrices`` has prepared."""
    return [BandedFeatures(plain_tangent_vectors(inputs.batch(rows)["trials"].cpu()))]
