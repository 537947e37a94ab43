"""The preparation of SPDTransNet: the tokens of each epoch, and the window of epochs around it.

It takes plain epochs or whole recordings (nights). A night is scaled and whitened by its own statistics,
and plain epochs by those of the training set. The recipe in ``estimators.spdtransnet`` creates this
preparation, and ``OnlineStager`` uses it on a stream.
"""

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

# A shorter recording is mostly of one stage, and whitening it by its own mean would remove that stage.
MIN_EPOCHS = 30


@dataclass
class SleepState:
    """What :class:`SleepWindows` learns. The field names are part of the file format.

    Attributes
    ----------
    is_ordered : bool
        Whether the training epochs came as whole recordings.
    gains : ndarray of shape (n_channels,)
        The factors that scale the channels to an amplitude of one: the median over the recordings.
    projection : ndarray of shape (n_channels, n_components), or None
        The principal components, if the channels are reduced.
    reference : tuple of ndarray
        The ``RecordingStatistics`` of the training set.
    token_shape : tuple of int
        The number of tokens in an epoch, and their width.
    min_epochs : int
        A shorter recording is not whitened by its own mean. The default is for a saved file that lacks it.
    """

    is_ordered: bool
    gains: NDArray
    projection: NDArray | None
    reference: tuple[NDArray, ...]
    token_shape: tuple[int, ...]
    min_epochs: int = 10


@dataclass
class SleepWindows(Preparation[SleepState]):
    """Computes each epoch's tokens, and the indices of the epochs in its context window.

    The fields after ``tokenizer`` are SPDTransNet's settings of the same names.
    """

    tokenizer: Tokenizer
    context: int
    whiten: bool
    n_components: int

    State = SleepState

    def fit_transform(self, trials: Trials, design: NDArray, device: torch.device) -> Windows:
        """Learn the scaling and whitening of the training set, and return its inputs."""
        nights = list(trials.recordings()) if isinstance(trials, Nights) else None
        recordings: list[Trials] = [*nights] if nights else [trials]
        usable_parts = [(part, channel_gains(part)) for part in map(with_electrodes_on, recordings)]
        is_reduced = self.n_components < trials.shape[1]
        projection = principal_components(usable_parts, self.n_components) if is_reduced else None
        lengths = [len(part) for part, _ in usable_parts]
        min_epochs = min(MIN_EPOCHS, int(np.median(lengths)) // 2) if nights else MIN_EPOCHS

        tokenizer, references, tokens, deferred = self.tokenizer, [], {}, {}
        for index, (part, gains) in enumerate(usable_parts):
            covariances, intact = tokenizer.covariances(recordings[index], gains, projection)
            if is_long := not nights or len(part) >= min_epochs:
                references.append(self._own_reference(recordings[index], covariances, intact))
            if is_long and self.whiten:
                tokens[index] = tokenizer.tokens(covariances, references[-1])
            else:  # Whitening by the training set has to wait until every recording has been seen.
                deferred[index] = covariances

        means, variances = map(torch.stack, zip(*references, strict=True))
        mean = torch.stack([riemannian_mean(band) for band in means.unbind(1)])
        training_reference = RecordingStatistics(mean, variances.mean(0))
        tokens |= {
            index: tokenizer.tokens(matrices, training_reference)
            for index, matrices in deferred.items()
        }

        typical_gains = median_gains([gains for _, gains in usable_parts])
        reference = tuple(part.numpy() for part in training_reference)
        shape = tuple(tokens[0].shape[1:])
        self.state = SleepState(
            bool(nights), typical_gains, projection, reference, shape, min_epochs
        )
        return self._windows([tokens[index] for index in sorted(tokens)], trials, nights, device)

    def transform(self, trials: Trials, device: torch.device) -> Windows:
        """Transform recordings by their own statistics, and plain trials by those of training."""
        if isinstance(trials, Nights) and self.state.is_ordered:
            nights = list(trials.recordings())
            return self._windows(list(map(self._night_tokens, nights)), trials, nights, device)
        if self.state.is_ordered:
            warnings.warn(
                "The model was trained on whole nights, but X is plain epochs, which get neither "
                "context nor their night's whitening. Pass `EpochSequence(X, recording)`.",
                stacklevel=2,
            )
        return self._windows([self._tokens_as_in_training(trials)], trials, None, device)

    def for_recording(self, night: Trials | None) -> Self:
        """Return a copy that transforms plain epochs, as they arrive in online staging.

        If ``night`` is given and the model was trained on whole nights, the copy scales and whitens by
        that night's statistics instead of the training set's.
        """
        copied = copy.copy(self)
        copied.state = state = replace(self.state, is_ordered=False)
        if night and self.state.is_ordered:
            night = with_electrodes_on(night)
            if len(night) < state.min_epochs:
                raise ValueError(
                    f"A recording of {len(night)} epochs is too short to scale and whiten by. Pass "
                    f"at least {state.min_epochs}, of all stages."
                )
            state.gains = channel_gains(night)
            if self.whiten:
                tokenizer = self.tokenizer
                covariances, intact = tokenizer.covariances(night, state.gains, state.projection)
                reference = tokenizer.reference(covariances, intact)
                state.reference = tuple(part.numpy() for part in reference)
        return copied

    def _night_tokens(self, night: Nights) -> Tensor:
        """Compute a night's tokens by its own statistics, or by those of training if it is too short."""
        if len(usable := with_electrodes_on(night)) < self.state.min_epochs:
            warnings.warn(
                f"A recording of {len(usable)} epochs is too short for its own scaling and whitening, "
                "and gets those of the training set. Pass the whole night, and index the sequence.",
                stacklevel=2,
            )
            return self._tokens_as_in_training(night)
        tokenizer, projection = self.tokenizer, self.state.projection
        covariances, intact = tokenizer.covariances(night, channel_gains(usable), projection)
        reference = (
            self._own_reference(night, covariances, intact)
            if self.whiten
            else self._training_reference()
        )
        return tokenizer.tokens(covariances, reference)

    def _own_reference(
        self, epochs: Trials, covariances: Tensor, intact: NDArray
    ) -> RecordingStatistics:
        """Compute a recording's statistics, leaving out the epochs in which the electrodes were off."""
        if isinstance(epochs, Nights) and (is_off := epochs.is_off[epochs.rows]).any():
            covariances, intact = covariances[:, ~is_off], intact[~is_off]
        return self.tokenizer.reference(covariances, intact)

    def _tokens_as_in_training(self, epochs: Trials) -> Tensor:
        """Compute tokens with the training set's scaling and whitening."""
        warn_of_other_unit(epochs, self.state.gains)
        covariances, _ = self.tokenizer.covariances(epochs, self.state.gains, self.state.projection)
        return self.tokenizer.tokens(covariances, self._training_reference())

    def _training_reference(self) -> RecordingStatistics:
        return RecordingStatistics(*map(torch.tensor, self.state.reference))

    def _windows(
        self,
        tokens: list[Tensor],
        trials: Trials,
        nights: list[Nights] | None,
        device: torch.device,
    ) -> Windows:
        """Concatenate the ``tokens`` of the recordings, and index the context window of each trial."""
        trust = trust_argument(*nights) if nights else trust_argument(trials)
        epochs = {"tokens": torch.cat(tokens)} | trust
        if "trust" in epochs:
            # Convert the cleaner's trust, a weight from 0 to 1 for each stretch of signal, to one value
            # per token. The tokens run through the epoch once for each band.
            tokenizer, n_times = self.tokenizer, trials.shape[2]
            n_windows = n_times // window_size(tokenizer.window, tokenizer.sfreq, n_times)
            n_bands = epochs["tokens"].shape[1] // n_windows
            epochs["trust"] = segment_weights(epochs["trust"], n_windows).repeat(1, n_bands)
        if not nights:
            is_central = np.arange(self.context) == self.context // 2
            without_context = np.where(is_central, np.arange(len(trials))[:, None], -1)
            return Windows(epochs, without_context, device)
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
