"""Symmetric matrices as the input of a transformer."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.axes import are_matrices
from riemattn.inputs.reading import MATRICES
from riemattn.inputs.trials import Trials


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
