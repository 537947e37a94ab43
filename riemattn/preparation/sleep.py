"""From plain trials or whole recordings to SPDTransNet's windows of tokens."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.geometry.affine import riemannian_mean
from riemattn.inputs.amplitude import channel_gains, warn_of_other_unit
from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Preparation
from riemattn.preparation.sleep_tokens import Reference, Tokenizer, principal_components
from riemattn.preparation.sleep_windows import Windows


@dataclass
class SleepState:
    """What :class:`SleepWindows` learns."""

    is_ordered: bool  # Whether the training epochs came as recordings.
    gains: NDArray  # (n_channels,)
    projection: NDArray | None  # (n_channels, n_components)
    reference: tuple[NDArray, ...]  # The training set's, as arrays.
    token_shape: tuple[int, ...]


@dataclass
class SleepWindows(Preparation[SleepState]):
    """Gives each epoch's tokens, and the window around it. The fields are SPDTransNet's settings."""

    tokenizer: Tokenizer
    context: int
    whiten: bool
    n_components: int

    State = SleepState

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Windows:
        """Learn the training set's scaling and whitening, and transform it."""
        nights = list(trials.recordings()) if isinstance(trials, Nights) else None
        pieces: list[Trials] = [*nights] if nights else [trials]
        parts = [(part, channel_gains(part)) for part in pieces]
        is_reduced = self.n_components < trials.shape[1]
        projection = principal_components(parts, self.n_components) if is_reduced else None
        tokenizer, references, results = self.tokenizer, [], []
        for part, gains in parts:
            covariances, intact = tokenizer.covariances(part, gains, projection)
            references.append(own := tokenizer.reference(covariances, intact))
            # Whitening by the training set has to wait until every recording has been seen.
            results.append(tokenizer.tokens(covariances, own) if self.whiten else covariances)
        means, variances = map(torch.stack, zip(*references, strict=True))
        mean = torch.stack([riemannian_mean(band) for band in means.unbind(1)])
        shared = Reference(mean, variances.mean(0))
        if not self.whiten:
            results = [tokenizer.tokens(covariances, shared) for covariances in results]
        usual = np.ma.median(np.ma.masked_equal([gains for _, gains in parts], 0), 0).filled(0)
        reference = tuple(part.numpy() for part in shared)
        self.state = SleepState(
            bool(nights), usual, projection, reference, tuple(results[0].shape[1:])
        )
        return self._windows(results, trials, nights, device)

    def transform(self, trials: Trials, device: torch.device) -> Windows:
        """Transform recordings by their own statistics, and plain trials by those of training."""
        tokenizer, state = self.tokenizer, self.state
        shared = Reference(*map(torch.tensor, state.reference))
        if not (isinstance(trials, Nights) and state.is_ordered):
            warn_of_other_unit(trials, state.gains)
            covariances, _ = tokenizer.covariances(trials, state.gains, state.projection)
            return self._windows([tokenizer.tokens(covariances, shared)], trials, None, device)
        nights, tokens = list(trials.recordings()), []
        for night in nights:
            covariances, intact = tokenizer.covariances(
                night, channel_gains(night), state.projection
            )
            reference = tokenizer.reference(covariances, intact) if self.whiten else shared
            tokens.append(tokenizer.tokens(covariances, reference))
        return self._windows(tokens, trials, nights, device)

    def _windows(
        self,
        tokens: list[Tensor],
        trials: Trials,
        nights: list[Nights] | None,
        device: torch.device,
    ) -> Windows:
        if not nights:
            is_central = np.arange(self.context) == self.context // 2
            alone = np.where(is_central, np.arange(len(trials))[:, None], -1)
            return Windows(torch.cat(tokens), alone, device)
        windows, start = np.empty((len(trials.data), self.context), int), 0
        for night in nights:
            neighbours = night.neighbours(self.context)
            windows[night.rows] = np.where(neighbours >= 0, neighbours + start, -1)
            start += len(night)
        return Windows(torch.cat(tokens), windows[trials.rows], device)
