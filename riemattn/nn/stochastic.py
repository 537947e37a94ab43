"""Dropout and data augmentation layers that can draw from a generator of their own.

The training loop gives each network its own generator, so fits that run in parallel threads stay
repeatable. All the networks take their random layers from this module.
"""

import torch
from torch import Tensor, nn


class Stochastic(nn.Module):
    """A layer that is random in training. Without a generator it uses torch's global one."""

    generator: torch.Generator | None = None

    def uniform(self, like: Tensor, *shape: int) -> Tensor:
        """Draw uniform numbers in [0, 1), of the given shape and on the device of ``like``."""
        return torch.rand(shape, generator=self.generator, device=like.device)

    def __getstate__(self) -> dict:
        """Leave the generator out of pickles and copies."""
        return {
            name: value for name, value in super().__getstate__().items() if name != "generator"
        }


def use_generator(network: nn.Module, generator: torch.Generator | None) -> None:
    """Make every random layer of a network draw from one generator, or from the global one if None."""
    for layer in network.modules():
        if isinstance(layer, Stochastic):
            layer.generator = generator


class Dropout(Stochastic):
    """Zero a fraction of the values in training, and scale up the others.

    Parameters
    ----------
    rate : float
        The fraction to zero, to the nearest 1/65536.
    """

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate

    def forward(self, values: Tensor) -> Tensor:
        """Drop values, of any shape."""
        if not self.training or not self.rate:
            return values
        # On a CPU, most of the time goes into random numbers, so split each 64-bit draw into four.
        draws = values.new_empty(values.numel() // 4 + 1, dtype=torch.int64)
        draws = draws.random_(-(2**63), None, generator=self.generator).view(torch.int16)
        keep = draws[: values.numel()].view(values.shape) >= int(self.rate * 2**16) - 2**15
        return values * keep.to(values.dtype).div_(1 - self.rate)


class RandomShift(Stochastic):
    """Roll each trial in time by a random amount, in training.

    Parameters
    ----------
    max_shift : float
        The largest shift either way, as a fraction of the trial.
    """

    def __init__(self, max_shift: float) -> None:
        super().__init__()
        self.max_shift = max_shift

    def forward(self, trials: Tensor) -> Tensor:
        """Shift trials (n_trials, n_channels, n_times)."""
        n_trials, _, n_times = trials.shape
        max_samples = round(self.max_shift * n_times)
        if not self.training or not max_samples:
            return trials
        draws = self.uniform(trials, n_trials, 1, 1)
        offsets = (draws * (2 * max_samples + 1)).long().clamp_max(2 * max_samples)
        earliest = torch.arange(-max_samples, n_times - max_samples, device=trials.device)
        times = (earliest + offsets) % n_times
        return trials.gather(-1, times.expand_as(trials))


class RandomGain(Stochastic):
    """Scale each trial's covariances as if its signal were amplified at random, in training.

    Parameters
    ----------
    jitter : float
        The natural logarithm of the amplitude's gain is uniform between ``-jitter`` and ``jitter``.
    """

    def __init__(self, jitter: float) -> None:
        super().__init__()
        self.jitter = jitter

    def forward(self, covariances: Tensor) -> Tensor:
        """Scale covariances (n_trials, n_segments, n, n)."""
        if not self.training or not self.jitter:
            return covariances
        log_gain = self.jitter * (2 * self.uniform(covariances, len(covariances), 1, 1, 1) - 1)
        return covariances * (2 * log_gain).exp()
