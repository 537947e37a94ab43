"""What a classical decoder is: a fixed map from trials to features, under a linear layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from riemattn.classical.problem import Problem, Solution
from riemattn.classical.ridge import Stream, solve_ridge


@dataclass
class Views:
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
    streams: Sequence[Stream] = ()

    @cached_property
    def spectra(self) -> Tensor:
        """Of the trials, shape (n_trials, n_channels, n_values)."""
        return spectra_of(self.trials)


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
    def suits(cls, views: Views, problem: Problem) -> bool:
        """Tell whether this decoder is worth trying on some trials."""
        return views.trials is not None

    @classmethod
    def learn(cls, views: Views, problem: Problem, sfreq: float) -> tuple[Self, Solution]:
        """Find the map, and solve for the layer. Held-out outputs owe nothing to their labels."""
        raise NotImplementedError

    def solve(self, views: Views, problem: Problem) -> Solution:
        """Solve for the layer alone, on further trials."""
        return solve_ridge([Stream(self(views).unsqueeze(1))], problem)

    def saved(self) -> dict[str, Any]:
        """Give the arguments that make this decoder again."""
        return dict(self.named_buffers())


def spectra_of(trials: Tensor) -> Tensor:
    """Transform (..., n_times) to (..., n_values): the real and imaginary part of each bin in turn."""
    return torch.view_as_real(torch.fft.rfft(trials, norm="ortho")).flatten(-2)


def frequencies_of(n_times: int, sfreq: float) -> Tensor:
    """Give the frequency (n_values,) of each value of :func:`spectra_of`."""
    return torch.fft.rfftfreq(n_times, 1 / sfreq).repeat_interleave(2)
