"""What a classical decoder is: a fixed map from trials to features, under a linear layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.classical.problem import RegressionProblem, Solution
from riemattn.classical.ridge import BandedFeatures, relevant_bands, solve_ridge, with_trials
from riemattn.classical.sums import FoldStatistics


@dataclass
class DecoderInputs:
    """Some trials, in each form that a decoder may read.

    Attributes
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times), or None
        Centred, and of an amplitude near one.
    levels : Tensor, shape (n_trials, n_channels), or None
        The means that centring took away, in the same unit.
    streams : sequence of Stream
        Features that a model has computed for its network.
    """

    trials: Any = None
    levels: Any = None
    streams: Sequence[BandedFeatures] = ()

    @cached_property
    def spectra(self) -> Tensor:
        """Of the trials, shape (n_trials, n_channels, n_values)."""
        return real_spectra(self.trials)

    @property
    def n_values(self) -> int:
        """In one trial."""
        tensors = [self.trials, *(stream.features for stream in self.streams)]
        return sum(each[0].numel() for each in tensors if each is not None)

    @classmethod
    def joined(cls, parts: Sequence["DecoderInputs"]) -> "DecoderInputs":
        """Put the trials of several views one after another."""
        streams = [
            each[0]._replace(features=torch.cat([stream.features for stream in each]))
            for each in zip(*(part.streams for part in parts), strict=True)
        ]
        if parts[0].trials is None:
            return cls(streams=streams)
        trials = torch.cat([part.trials for part in parts])
        return cls(trials, torch.cat([part.levels for part in parts]), streams)

    def select(self, rows: NDArray) -> "DecoderInputs":
        """Keep some of the trials."""
        streams = [stream._replace(features=stream.features[rows]) for stream in self.streams]
        if self.trials is None:
            return DecoderInputs(streams=streams)
        return DecoderInputs(self.trials[rows], self.levels[rows], streams)

    def get_state(self) -> dict[str, Any]:
        """Give plain values and tensors."""
        return {
            "trials": self.trials,
            "levels": self.levels,
            "streams": list(map(tuple, self.streams)),
        }

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> "DecoderInputs":
        """Undo :meth:`get_state`."""
        return cls(
            saved["trials"], saved["levels"], [BandedFeatures(*each) for each in saved["streams"]]
        )


class Decoder(nn.Module):
    """Its ``forward`` maps views to features (n_trials, n_features).

    Attributes
    ----------
    family : str
        The name by which users know it.
    """

    family: ClassVar[str]

    def __init__(self, **fitted: Any) -> None:
        super().__init__()
        for name, value in fitted.items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    @classmethod
    def suits(cls, views: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Tell whether this decoder is worth trying on some trials."""
        return views.trials is not None

    @classmethod
    def learn(cls, views: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Find the map, which owes nothing to the labels, and give the trials' :meth:`streams`."""
        raise NotImplementedError

    def streams(self, views: DecoderInputs) -> list[BandedFeatures]:
        """Give the features to learn from, in bands that each count by their own relevance."""
        return [BandedFeatures(self(views).unsqueeze(1))]

    def streams_in(self, views: DecoderInputs, bands: list[NDArray]) -> list[BandedFeatures]:
        """Give those in the marked bands (n_bands,) of each stream."""
        return list(map(BandedFeatures.in_bands, self.streams(views), bands))

    def choose_bands(
        self, streams: list[BandedFeatures], problem: RegressionProblem
    ) -> list[NDArray]:
        """Mark the bands to keep sums for."""
        return relevant_bands(streams, problem)

    def summed(
        self, sums: FoldStatistics, streams: list[BandedFeatures], problem: RegressionProblem
    ) -> FoldStatistics:
        """Add some trials to the sums."""
        return with_trials(sums, streams, problem)

    def solve(
        self,
        sums: FoldStatistics,
        streams: list[BandedFeatures],
        problem: RegressionProblem,
        bands: list[NDArray],
    ) -> tuple[Self, Solution]:
        """Solve from the sums, and test on some of their trials. Give the decoder that the layer reads."""
        solution = solve_ridge(streams, problem, sums)
        sizes = [stream.features.shape[2] for stream in streams]
        is_used = np.concatenate(list(map(np.repeat, bands, sizes)))
        weight = np.zeros((len(is_used), solution.weight.shape[1]))
        weight[is_used] = solution.weight
        decoder, weight = self.for_layer(weight)
        return decoder, solution._replace(weight=weight)

    def for_layer(self, weight: NDArray) -> tuple[Self, NDArray]:
        """Turn weights (n_features, n_outputs) on the streams into a decoder and weights on its outputs."""
        return self, weight

    def get_state(self) -> dict[str, Any]:
        """Give the arguments that make this decoder again."""
        return dict(self.named_buffers())


def real_spectra(trials: Tensor) -> Tensor:
    """Transform (..., n_times) to (..., n_values): the real and imaginary part of each bin in turn."""
    return torch.view_as_real(torch.fft.rfft(trials, norm="ortho")).flatten(-2)


def spectrum_frequencies(n_times: int, sfreq: float) -> Tensor:
    """Give the frequency (n_values,) of each value of :func:`real_spectra`."""
    return torch.fft.rfftfreq(n_times, 1 / sfreq).repeat_interleave(2)
