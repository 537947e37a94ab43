"""Symmetric matrices as the input of a transformer."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.features.base import Transformer
from riemattn.inputs.reading import MATRICES
from riemattn.inputs.trials import Trials


class MatrixTransformer(Transformer):
    """A transformer of (trials, n, n) or (trials, bands, n, n)."""

    _shapes = MATRICES

    def _check_shape(self, trials: Trials) -> None:
        check_same_size(trials, self.shape_)


def check_same_size(matrices: Trials, shape: tuple[int, ...]) -> None:
    """Refuse matrices whose shape is not the one in fit."""
    if matrices.shape[1:] != shape:
        raise ValueError(
            f"A trial of X has the shape {matrices.shape[1:]}, but in fit it had {shape}. Pass "
            "matrices of the same channels and bands."
        )


def are_matrices(trials: Trials) -> bool:
    """Tell symmetric matrices from signals."""
    if trials.ch_names or trials.shape[-1] != trials.shape[-2]:
        return False
    for chunk in trials.chunks():
        asymmetry = np.abs(chunk - chunk.mT).max((-2, -1))
        if (asymmetry > 1e-4 * np.abs(chunk).max((-2, -1))).any():
            return False
    return True


def by_band(trials: Trials) -> Tensor:
    """Read symmetric matrices as float64 (n_bands, n_trials, n, n), with or without a band axis."""
    if not are_matrices(trials):
        raise ValueError(
            f"X must hold symmetric matrices, {' or '.join(MATRICES.values())}; got the shape "
            f"{trials.shape}. To get them from trials, put `Covariances()` first."
        )
    matrices = torch.from_numpy(trials.read())
    return matrices.view(len(trials), -1, *trials.shape[-2:]).transpose(0, 1)


def by_trial(bands: Tensor | list[Tensor], has_bands: bool) -> NDArray:
    """Undo :func:`by_band`."""
    return (torch.stack(list(bands), 1) if has_bands else bands[0]).numpy()


def precision_of(trials: Trials) -> float:
    """Find the relative rounding error that values have come with, even if since made float64."""
    sample = trials.read(trials.sample(2**16))
    with np.errstate(over="ignore"):
        was_single = np.array_equal(sample, sample.astype(np.float32))
    # Round numbers, such as those of an identity matrix, are exact in any precision.
    is_round = not (np.frexp(sample)[0] * 2**16 % 1).any()
    return float(np.finfo(np.float32 if was_single and not is_round else np.float64).eps)
