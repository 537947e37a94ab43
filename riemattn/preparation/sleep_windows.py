"""SPDTransNet's inputs: overlapping windows of sleep epochs, stored as indices.

Neighbouring windows share most of their epochs, so each epoch is stored once, and is encoded only once in
a batch. ``preparation.sleep`` creates these inputs.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.preparation.base import Inputs, TensorInputs


class Windows(Inputs):
    """The tokens of whole recordings, and the context window around each epoch that is to be predicted.

    Parameters
    ----------
    epochs : dict of Tensor
        The ``tokens`` (n_epochs, n_tokens, token_width), recording after recording and in time order. It
        may also hold their ``trust`` (n_epochs, n_tokens), the cleaner's weight from 0 to 1.
    windows : ndarray of int, shape (n_rows, context)
        For each row, the indices of its window's epochs; -1 where there is no epoch.
    device : torch.device
        Where to keep the tokens, if they fit in its memory.
    """

    def __init__(self, epochs: dict[str, Tensor], windows: NDArray, device: torch.device) -> None:
        self.epochs, self.windows = TensorInputs(epochs, device), windows

    def __len__(self) -> int:
        return len(self.windows)

    def batch(self, rows: NDArray) -> dict[str, Tensor]:
        """Return the epochs that the windows of ``rows`` contain, and ``windows`` as indices into them."""
        needed, windows = self.compact(rows)
        return self.epochs.batch(needed) | {"windows": windows}

    def compact(self, rows: NDArray) -> tuple[NDArray, Tensor]:
        """Return the indices of the epochs that ``rows`` need, and their windows renumbered to match."""
        windows = self.windows[rows]
        needed = np.unique(windows[windows >= 0])
        renumbered = np.where(windows >= 0, np.searchsorted(needed, windows), -1)
        return needed, torch.from_numpy(renumbered)

    def epoch_indices(self) -> NDArray:
        """Return the index (n_rows,) of each row's central epoch, among all epochs in the windows."""
        return self.compact(np.arange(len(self)))[1][:, self.windows.shape[1] // 2].numpy()

    def shuffled(self, rng: np.random.Generator, batch_size: int) -> NDArray:
        """Shuffle runs of consecutive rows, so that the windows in a batch share most of their epochs."""
        context = self.windows.shape[1]
        if np.count_nonzero(self.windows >= 0) == len(self):  # No row has a neighbour.
            return super().shuffled(rng, batch_size)
        time_order = np.argsort(self.windows[:, context // 2], kind="stable")
        length = min(batch_size, 2 * context)
        runs = np.split(time_order, range(rng.integers(length) + 1, len(self), length))
        return np.concatenate([runs[index] for index in rng.permutation(len(runs))])
