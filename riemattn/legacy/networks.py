"""Mix a linear path into the outputs of a bare network that was given ``linear_share``.

The estimators hold their decoders beside the network, and never come here.
"""

from typing import Any

import torch
from torch import Tensor, nn

from riemattn.classical.given import (
    centre_and_surround,
    over_windows,
    plain_tangent_vectors,
)
from riemattn.geometry.precision import full_precision
from riemattn.geometry.trust import pool_tokens, window_weights
from riemattn.legacy.linear_path import DecoderPath, LinearPath


class _PathHolder(nn.Module):
    """A network whose ``forward`` is replaced by ``_mixed_forward`` if it has a path, ``linear``."""

    linear: Any

    def __init__(self) -> None:
        super().__init__()
        self.linear = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "linear" in self._modules:
            self._hold_path(self.linear)

    def _hold_path(self, path: LinearPath) -> None:
        self.linear = path
        self.forward = self._mixed_forward

    def _mixed_forward(self, *inputs: Any, **named: Any) -> Tensor:
        raise NotImplementedError


class TrialPathHolder(_PathHolder):
    """For MAtt, CorAtt and BiMA, which read signals or matrices."""

    def _add_signal_path(self, sizes: tuple[int, int, int], sfreq: float, share: float) -> None:
        self._hold_path(DecoderPath(*sizes, sfreq, share))

    def _add_matrix_path(self, n_matrices: int, size: int, n_outputs: int, share: float) -> None:
        self._hold_path(LinearPath(n_matrices * size * (size + 1) // 2, n_outputs, share))

    def _mixed_forward(self, trials: Tensor, *others: Any, **named: Any) -> Tensor:
        return self._mixed(type(self).forward(self, trials, *others, **named), trials)

    @full_precision
    def _mixed(self, outputs: Tensor, trials: Tensor) -> Tensor:
        if isinstance(self.linear, DecoderPath):
            return self.linear(outputs, trials)
        return self.linear(outputs, plain_tangent_vectors(trials).flatten(1))


class StreamPathHolder(_PathHolder):
    """For the fusion model."""

    streams: nn.ModuleDict
    sigmoid: bool

    def _add_path(self, n_features: int, n_outputs: int, share: float) -> None:
        self._hold_path(LinearPath(n_features, n_outputs, share))

    def _mixed_forward(
        self, temporal: Any = None, spatial: Any = None, trust: Tensor | None = None
    ) -> Tensor:
        features = {"temporal": temporal, "spatial": spatial}
        weights = window_weights(temporal, trust)
        averaged = [over_windows(features[name], weights) for name in self.streams]
        outputs = type(self).forward(self, temporal, spatial, trust)
        outputs = self.linear(outputs, torch.cat(averaged, 1))
        return outputs.clamp(0, 1) if self.sigmoid else outputs


class SequencePathHolder(_PathHolder):
    """For SPDTransNet."""

    n_groups: int

    def mix(self, outputs: Tensor, pooled: Tensor, windows: Tensor) -> Tensor:
        """Mix the linear path into the result of ``decide``, from that of ``pool``."""
        if not self.linear:
            return outputs
        return self.linear(outputs, centre_and_surround(pooled, windows).flatten(1))

    def _add_path(self, token_width: int, n_outputs: int, share: float) -> None:
        self._hold_path(LinearPath(2 * self.n_groups * token_width, n_outputs, share))

    def _mixed_forward(
        self, tokens: Tensor, windows: Tensor, trust: Tensor | None = None
    ) -> Tensor:
        outputs = type(self).forward(self, tokens, windows, trust)
        return self.mix(outputs, pool_tokens(tokens, self.n_groups, trust), windows)
