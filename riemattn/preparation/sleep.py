"""From plain trials or whole recordings to SPDTransNet's windows of tokens."""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.geometry.affine import riemannian_mean
from riemattn.geometry.trust import segment_weights
from riemattn.inputs.amplitude import channel_gains, median_gains, warn_of_other_unit
from riemattn.inputs.sequence import Nights, with_electrodes_on
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Preparation, trust_argument
from riemattn.preparation.sleep_tokens import (
    RecordingStatistics,
    Tokenizer,
    principal_components,
    window_size,
)
from riemattn.preparation.sleep_windows import Windows

MIN_EPOCHS = 30  # Fewer are mostly of one stage, which their own whitening would remove.


@dataclass
class SleepState:
    """What :class:`SleepWindows` learns."""

    is_ordered: bool  # Whether the training epochs came as recordings.
    gains: NDArray  # (n_channels,)
    projection: NDArray | None  # (n_channels, n_components)
    reference: tuple[NDArray, ...]  # The training set's, as arrays.
    token_shape: tuple[int, ...]
    min_epochs: int = 10  # A shorter recording is not whitened by itself.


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
        parts = [(part, channel_gains(part)) for part in map(with_electrodes_on, pieces)]
        is_reduced = self.n_components < trials.shape[1]
        projection = principal_components(parts, self.n_components) if is_reduced else None
        lengths = [len(part) for part, _ in parts]
        min_epochs = min(MIN_EPOCHS, int(np.median(lengths)) // 2) if nights else MIN_EPOCHS
        tokenizer, references, results, waiting = self.tokenizer, [], {}, {}
        for index, (part, gains) in enumerate(parts):
            covariances, intact = tokenizer.covariances(pieces[index], gains, projection)
            if is_long := not nights or len(part) >= min_epochs:
                references.append(self._reference(pieces[index], covariances, intact))
            if is_long and self.whiten:
                results[index] = tokenizer.tokens(covariances, references[-1])
            else:  # Whitening by the training set has to wait until every recording has been seen.
                waiting[index] = covariances
        means, variances = map(torch.stack, zip(*references, strict=True))
        mean = torch.stack([riemannian_mean(band) for band in means.unbind(1)])
        shared = RecordingStatistics(mean, variances.mean(0))
        results |= {index: tokenizer.tokens(each, shared) for index, each in waiting.items()}
        usual = median_gains([gains for _, gains in parts])
        reference, shape = tuple(part.numpy() for part in shared), tuple(results[0].shape[1:])
        self.state = SleepState(bool(nights), usual, projection, reference, shape, min_epochs)
        return self._windows([results[index] for index in sorted(results)], trials, nights, device)

    def transform(self, trials: Trials, device: torch.device) -> Windows:
        """Transform recordings by their own statistics, and plain trials by those of training."""
        if isinstance(trials, Nights) and self.state.is_ordered:
            nights = list(trials.recordings())
            return self._windows(list(map(self._night, nights)), trials, nights, device)
        if self.state.is_ordered:
            warnings.warn(
                "The model was trained on whole nights, but X is plain epochs, which get neither "
                "context nor their night's whitening. Pass `EpochSequence(X, recording)`.",
                stacklevel=2,
            )
        return self._windows([self._as_in_training(trials)], trials, None, device)

    def for_recording(self, night: Trials | None) -> Self:
        """Make a copy for plain epochs, which get a night's scaling and whitening if one is given."""
        twin = copy.copy(self)
        twin.state = state = replace(self.state, is_ordered=False)
        if night and self.state.is_ordered:
            night = with_electrodes_on(night)
            if len(night) < state.min_epochs:
                raise ValueError(
                    f"A recording of {len(night)} epochs is too short to scale and whiten by. Pass "
                    f"at least {state.min_epochs}, of all stages."
                )
            state.gains = channel_gains(night)
            if self.whiten:
                found = self.tokenizer.covariances(night, state.gains, state.projection)
                state.reference = tuple(part.numpy() for part in self.tokenizer.reference(*found))
        return twin

    def _night(self, night: Nights) -> Tensor:
        if len(usable := with_electrodes_on(night)) < self.state.min_epochs:
            warnings.warn(
                f"A recording of {len(usable)} epochs is too short for its own scaling and whitening, "
                "and gets those of the training set. Pass the whole night, and index the sequence.",
                stacklevel=2,
            )
            return self._as_in_training(night)
        tokenizer, projection = self.tokenizer, self.state.projection
        covariances, intact = tokenizer.covariances(night, channel_gains(usable), projection)
        reference = self._reference(night, covariances, intact) if self.whiten else self._shared()
        return tokenizer.tokens(covariances, reference)

    def _reference(
        self, epochs: Trials, covariances: Tensor, intact: NDArray
    ) -> RecordingStatistics:
        if isinstance(epochs, Nights) and (is_off := epochs.is_off[epochs.rows]).any():
            covariances, intact = covariances[:, ~is_off], intact[~is_off]
        return self.tokenizer.reference(covariances, intact)

    def _as_in_training(self, epochs: Trials) -> Tensor:
        warn_of_other_unit(epochs, self.state.gains)
        covariances, _ = self.tokenizer.covariances(epochs, self.state.gains, self.state.projection)
        return self.tokenizer.tokens(covariances, self._shared())

    def _shared(self) -> RecordingStatistics:
        return RecordingStatistics(*map(torch.tensor, self.state.reference))

    def _windows(
        self,
        tokens: list[Tensor],
        trials: Trials,
        nights: list[Nights] | None,
        device: torch.device,
    ) -> Windows:
        epochs = {"tokens": torch.cat(tokens)} | (
            trust_argument(*nights) if nights else trust_argument(trials)
        )
        if "trust" in epochs:  # The tokens run through the epoch once for each band.
            tokenizer, n_times = self.tokenizer, trials.shape[2]
            n_windows = n_times // window_size(tokenizer.window, tokenizer.sfreq, n_times)
            n_bands = epochs["tokens"].shape[1] // n_windows
            epochs["trust"] = segment_weights(epochs["trust"], n_windows).repeat(1, n_bands)
        if not nights:
            is_central = np.arange(self.context) == self.context // 2
            alone = np.where(is_central, np.arange(len(trials))[:, None], -1)
            return Windows(epochs, alone, device)
        if isinstance(trials, Nights) and trials.is_off[trials.rows].any():
            warnings.warn(
                "The electrodes seem to be off in some epochs, whose stages mean nothing. They do "
                "not affect the others, and `inspection.signal_quality` marks them as doubtful.",
                stacklevel=2,
            )
        windows, start = np.empty((len(trials.data), self.context), int), 0
        for night in nights:
            neighbours = night.neighbours(self.context)
            windows[night.rows] = np.where(neighbours >= 0, neighbours + start, -1)
            start += len(night)
        return Windows(epochs, windows[trials.rows], device)
