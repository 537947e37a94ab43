"""The classical path for one trial."""

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from riemattn.classical.decoders import LOWEST_EIGENVALUE, ClassicalPath
from riemattn.folded.matrices import compose, eigh, triangle


class FoldedPath:
    """Computes ``ClassicalPath.outputs`` from views of its buffers."""

    def __init__(self, path: ClassicalPath) -> None:
        self.path = path
        self.bin_size: Any = path.decoders["waveform"].size
        self.arrays = {
            name.removeprefix("decoders."): t.numpy() for name, t in path.named_buffers()
        }

    def __call__(self, trial: NDArray) -> NDArray:
        """Map a float32 trial (n_channels, n_times) to (n_outputs,)."""
        spectra, total = scipy.fft.rfft(trial, norm="ortho").view(np.float32), self.arrays["bias"]
        decoders = {"power": self._power, "waveform": self._waveform, "templates": self._templates}
        for name, rows in self.path.in_use.items():
            features = decoders[name](trial, spectra)
            total = total + features.ravel() @ self.arrays["weight"][rows]
        return total

    def _power(self, trial: NDArray, spectra: NDArray) -> NDArray:
        masks, whitening, n = self.arrays["power.masks"], self.arrays["power.whitening"], len(trial)
        if len(masks) < n:
            covariances = (spectra * masks[:, None]) @ spectra.T
        else:
            products = (spectra[:, None] * spectra).reshape(n * n, -1)
            covariances = (masks @ products.T).reshape(-1, n, n)
        values, vectors = eigh(whitening @ covariances @ whitening.mT + self.arrays["power.ridge"])
        entries, weights = triangle(values.shape[1])
        logs = compose(np.log(np.maximum(values, LOWEST_EIGENVALUE)), vectors)
        return logs.reshape(len(logs), -1).take(entries, 1) * weights

    def _waveform(self, trial: NDArray, spectra: NDArray) -> NDArray:
        return self.arrays["waveform.whitening"] @ binned(trial, self.bin_size)

    def _templates(self, trial: NDArray, spectra: NDArray) -> NDArray:
        responses = self.arrays["templates.responses"][:, None]
        sources = self.arrays["templates.filters"] @ spectra[:, : responses.shape[2]] * responses
        return sources / np.sqrt(np.square(sources).sum((1, 2), keepdims=True) + 1e-12)


def binned(signals: NDArray, size: int) -> NDArray:
    """Average runs of samples, (n, n_times) to (n, n_times // size)."""
    runs = signals[:, : signals.shape[1] // size * size].reshape(len(signals), -1, size)
    return runs @ np.full(size, 1 / size, signals.dtype)
