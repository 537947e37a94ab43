"""Batches of overlapping windows that store and encode each epoch once."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.preparation.base import Inputs, TensorInputs


class Windows(Inputs):
    """The tokens of whole recordings, and the window around each row.

    Parameters
    ----------
    epochs : dict of Tensor
        The ``tokens`` (n_epochs, n_tokens, token_width), recording after recording and in time
        order, and perhaps their ``trust`` (n_epochs, n_tokens).
    windows : ndarray of int, shape (n_rows, context)
        Indices into them; -1 where there is no epoch.
    device : torch.device
        Where to keep the tokens, if they fit.
    """

    def __init__(self, epochs: dict[str, Tensor], windows: NDArray, device: torch.device) -> None:
        self.epochs, self.windows = TensorInputs(epochs, device), windows

    def __len__(self) -> int:
        return len(self.windows)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Gather the epochs that some rows' windows hold, and index the windows into those."""
        needed, windows = self.compact(rows)
        return self.epochs.batch(needed) | {"windows": windows}

    def compact(self, rows: NDArray) -> tuple[NDArray, Tensor]:
        """List the epochs that some rows need, and renumber their windows to match."""
        windows = self.windows[rows]
        needed = np.unique(windows[windows >= 0])
        return needed, torch.from_numpy(
            np.where(windows >= 0, np.searchsorted(needed, windows), -1)
        )

    def own_epochs(self) -> NDArray:
        """Find each row (n_rows,) among the epochs that all the windows need."""
        return self.compact(np.arange(len(self)))[1][:, self.windows.shape[1] // 2].numpy()

    def shuffled(self, rng: np.random.Generator, batch_size: int) -> NDArray:
        """Shuffle runs of consecutive epochs, long enough that their windows share most epochs."""
        context = self.windows.shape[1]
        if np.count_nonzero(self.windows >= 0) == len(self):  # No row has a neighbour.
            return super().shuffled(rng, batch_size)
        in_time = np.argsort(self.windows[:, context // 2], kind="stable")
        length = min(batch_size, 2 * context)
        runs = np.split(in_time, range(rng.integers(length) + 1, len(self), length))
        return np.concatenate([runs[index] for index in rng.permutation(len(runs))])
