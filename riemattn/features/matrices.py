"""Read batches of symmetric matrices, for ``PCARankReducer``, ``Recenter`` and ``TangentSpace``."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.axes import are_matrices
from riemattn.inputs.reading import MATRICES
from riemattn.inputs.trials import Trials


def read_by_band(trials: Trials) -> Tensor:
    """Check that X holds symmetric matrices, and return them as float64 (n_bands, n_trials, n, n).

    Matrices without a band axis count as one band.
    """
    if not are_matrices(trials):
        raise ValueError(
            f"X must hold symmetric matrices, {' or '.join(MATRICES.values())}; got the shape "
            f"{trials.shape}. To get them from trials, put `Covariances()` first."
        )
    matrices = torch.from_numpy(trials.read())
    return matrices.view(len(trials), -1, *trials.shape[-2:]).transpose(0, 1)


def stack_by_trial(bands: Tensor | list[Tensor], has_bands: bool) -> NDArray:
    """Undo :func:`read_by_band`, returning an array (n_trials[, n_bands], n, n)."""
    return (torch.stack(list(bands), 1) if has_bands else bands[0]).numpy()


def relative_precision(trials: Trials) -> float:
    """Return the machine epsilon of the precision in which the values were computed.

    That is the epsilon of float32 if a sample of the values is exactly representable in float32, even if
    they have since been converted to float64. It sets the tolerance of rank and definiteness checks.
    """
    sample = trials.read(trials.sample(2**16))
    with np.errstate(over="ignore"):
        fits_float32 = np.array_equal(sample, sample.astype(np.float32))
    # Round numbers, such as those of an identity matrix, are exact in any precision.
    is_round = not (np.frexp(sample)[0] * 2**16 % 1).any()
    return float(np.finfo(np.float32 if fits_float32 and not is_round else np.float64).eps)
