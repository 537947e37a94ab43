"""MAtt for one trial, with all that does not depend on the trial computed once."""

from typing import Any

import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from torch import nn

from riemattn.folded.classical import FoldedPath, binned
from riemattn.folded.matrices import compose, eigh, triangle
from riemattn.geometry.covariance import segment_lengths
from riemattn.nn.covariance_network import TANGENT_GAIN, WAVEFORM_GAIN, WAVEFORM_RIDGE
from riemattn.nn.matt import EIGENVALUE_FLOOR, MAtt


class FoldedMAtt:
    """Gives what a MAtt on the CPU gives in prediction, for a trial that has full trust."""

    @torch.no_grad()
    def __init__(self, network: Any, n_times: int) -> None:
        self.network, front, self.n_times = network, network.front_end, n_times
        gain, offset = front.spatial_norm()
        self.spatial = (gain.unsqueeze(1) * front.spatial.weight @ front.whitening).numpy()
        self.spatial_offset = offset.unsqueeze(1).numpy()
        gain, offset = front.temporal_norm()
        kernels = (gain[:, None, None] * front.temporal.weight).flip(2).numpy()
        self.offset, length = offset.unsqueeze(1).numpy(), kernels.shape[2]
        self.size = scipy.fft.next_fast_len(n_times + length, real=True)
        self.responses = scipy.fft.rfft(kernels, self.size)
        lengths = segment_lengths(n_times + 1 - length % 2, network.n_segments)
        self.edges = (length - 1) // 2 + np.cumsum([0, *lengths])
        self.maps = network.maps().numpy()[:, None]
        self.center = getattr(network.center, "running_mean", torch.zeros(())).numpy()
        self.weight, self.bias = (each.detach().numpy() for each in network.output.parameters())
        self.path = network.linear and FoldedPath(network.linear)
        self.layers = list(network.modules())
        sources = [*front.state_dict().values(), *network.maps.state_dict().values()]
        self.sources, self.identity = [each.numpy() for each in sources], self._identity()
        self.values = [each.tobytes() for each in self.sources]

    @staticmethod
    def suits(network: Any) -> bool:
        """Tell whether a network is of the kind that folds."""
        return (
            type(network) is MAtt
            and network.front_end is not None
            and network.n_banks == 1
            and all(
                type(each).__module__.startswith(("riemattn", "torch"))
                for each in network.modules()
            )
            and type(network.output) is nn.Linear
            and all(each.is_cpu and each.dtype == torch.float32 for each in network.parameters())
            and not any(
                each._forward_hooks or each._forward_pre_hooks for each in network.modules()
            )
        )

    def follows(self, network: nn.Module) -> bool:
        """Tell whether this still gives a network's outputs, whatever has been done to that."""
        return (
            network is self.network
            and self._identity() == self.identity
            and [each.tobytes() for each in self.sources] == self.values
        )

    def __call__(self, trial: NDArray) -> NDArray:
        """Map a scaled float32 trial (n_channels, n_times) to (n_outputs,)."""
        spectra = scipy.fft.rfft(self.spatial @ trial + self.spatial_offset, self.size)
        signals = scipy.fft.irfft((self.responses * spectra).sum(1), self.size)
        covariances = np.empty((len(self.edges) - 1, len(signals), len(signals)), np.float32)
        for covariance, start, stop in zip(covariances, self.edges, self.edges[1:], strict=False):
            piece = signals[:, start:stop]
            piece = piece - piece.sum(1, keepdims=True) / int(stop - start)
            covariance[:] = piece @ piece.T / int(stop - start)
        features = self._tangent_vectors(covariances) - self.center
        if pool_size := self.network.pool_size:
            waveform = (
                binned(signals[:, self.edges[0] :][:, : self.n_times], pool_size) + self.offset
            )
            values, vectors = np.linalg.eigh(covariances.mean(0))
            waveform = (compose((values + WAVEFORM_RIDGE) ** -0.5, vectors.T) @ waveform).ravel()
            waveform *= WAVEFORM_GAIN / np.sqrt(waveform @ waveform / len(waveform) + 1e-6)
            features = np.concatenate([TANGENT_GAIN * features, waveform])
        outputs = self.weight @ features + self.bias
        if self.path:
            outputs += self.path.path.share * (self.path(trial) - outputs)
        return outputs

    def _tangent_vectors(self, covariances: NDArray) -> NDArray:
        net, maps, (n_segments, size, _) = self.network, self.maps, covariances.shape
        traces = np.einsum("sii->s", covariances).clip(1e-6) if net.normalize_trace else size
        points = covariances / np.reshape(traces, (-1, 1, 1)).astype(np.float32)
        is_square, size = maps.shape[2] == size, maps.shape[2]
        values, vectors = eigh(
            points if is_square else (maps @ points @ maps.mT).reshape(-1, size, size)
        )
        values = np.maximum(values, 0) + np.float32(net.ridge)
        logs = compose(np.log(values), vectors)
        queries, keys, own = (maps @ logs @ maps.mT if is_square else logs).reshape(
            3, n_segments, -1
        )
        differences = queries[:, None] - keys
        distances = np.sqrt(np.einsum("qke,qke->qk", differences, differences))
        weights = np.exp(1 / (1 + np.log1p(distances)))
        means = weights / weights.sum(1, keepdims=True) @ own
        means += net.attention.residual * (own - means)
        if values[-n_segments:].min() < EIGENVALUE_FLOOR:
            values, vectors = eigh(means.reshape(-1, size, size))
            means = compose(values.clip(np.float32(np.log(EIGENVALUE_FLOOR))), vectors)
        return means.reshape(n_segments, -1).take(triangle(size)[0], 1).ravel()

    def _identity(self) -> list[Any]:
        """List what changes when a layer, a tensor or its memory is replaced, or a hook is added."""
        found: list[Any] = []
        for layer in self.layers:
            found += layer._modules.values()
            found.append(len(layer._forward_hooks) + len(layer._forward_pre_hooks))
            for tensors in (layer._parameters, layer._buffers):
                found += [each.data_ptr() for each in tensors.values() if each is not None]
        return found
