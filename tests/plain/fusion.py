import numpy as np
import torch
import torch.nn.functional as F
from pyriemann.geometry.covariance import covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import butter, get_window, periodogram, sosfiltfilt

from tests.plain.layers import batch_norm, drop, linear, lstm


class Features:
    """The temporal and the spatial features, band by band. The first call is that of training."""

    def __init__(self, sfreq, bands, rank):
        self.sfreq, self.bands, self.rank, self.fitted = sfreq, bands, rank, {}

    def __call__(self, X):
        sfreq, size = self.sfreq, round(self.sfreq)
        starts = [int(i * sfreq / 2) for i in range(int(2 * X.shape[-1] / sfreq - 1))]
        taper = get_window("hann", size) ** 2
        spectra = [periodogram(X[..., start : start + size], sfreq, "hann") for start in starts]
        entropies, powers, vectors = [], [], []
        for low, high in self.bands:
            filtered = sosfiltfilt(butter(5, [low, high], "bandpass", fs=sfreq, output="sos"), X)
            variances = [
                np.average(filtered[..., start : start + size] ** 2, -1, taper) for start in starts
            ]
            entropies.append(np.log(2 * np.pi * np.e * np.stack(variances, 1)) / 2)
            powers.append(
                np.log(np.stack([p[..., (f >= low) & (f <= high)].sum(-1) for f, p in spectra], 1))
            )
            C = covariances(filtered, "scm")
            if low not in self.fitted:
                W = np.linalg.eigh(C.mean(0))[1][:, ::-1][:, : self.rank]
                self.fitted[low] = W, TangentSpace().fit(W.T @ C @ W)
            W, space = self.fitted[low]
            vectors.append(space.transform(W.T @ C @ W))
        return np.concatenate(entropies + powers, -1), np.concatenate(vectors, -1)


def temporal_stream(stream, h):
    for layer, after in zip(stream.lstms, stream.regularizers, strict=True):
        h = lstm(layer, h)
        h = (
            drop(h, after)
            if hasattr(after, "rate")
            else F.leaky_relu(batch_norm(h.mT, after[0]).mT, 0.3)
        )
    return linear(stream.embed[0], (linear(stream.score, h).tanh().softmax(1) * h).sum(1)).relu()


def spatial_stream(stream, x):
    first, _, first_dropout, second, _, second_dropout = stream
    return drop(linear(second, drop(linear(first, x).relu(), first_dropout)).relu(), second_dropout)


def fusion(net, temporal, spatial, kind="attention"):
    embeddings = [
        temporal_stream(net.streams.temporal, temporal),
        spatial_stream(net.streams.spatial, spatial),
    ]
    if kind != "concatenate":
        scores = [
            linear(second, linear(first, e).relu())
            for (first, _, second), e in zip(net.fusion.scorers, embeddings, strict=True)
        ]
        alpha = torch.stack(scores).softmax(0)
        factors = 1 + alpha if kind == "attention" else alpha
        embeddings = [a * e for a, e in zip(factors, embeddings, strict=True)]
    return linear(net.output, linear(net.hidden[1], torch.cat(embeddings, 1)).relu())
