"""From plain trials or whole recordings to SPDTransNet's windows of tokens."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from riemattn.estimators.sleep_tokens import Reference, Tokenizer, principal_components
from riemattn.geometry.affine import riemannian_mean
from riemattn.inputs.amplitude import channel_gains, warn_of_other_unit
from riemattn.inputs.sequence import Nights
from riemattn.inputs.trials import Trials


class SleepInputs:
    """Gives tokens (n_epochs, n_tokens, width), and windows (n_rows, context) that index them.

    Parameters
    ----------
    settings : dict
        The estimator's, resolved.
    sfreq : float
        The sampling rate in Hz.
    state : dict
        What ``fit_transform`` learns, as plain values and arrays. It is filled in place.
    """

    def __init__(self, settings: dict[str, Any], sfreq: float, state: dict[str, Any]) -> None:
        self.settings, self.sfreq, self.state = settings, sfreq, state

    def fit_transform(self, trials: Trials) -> tuple[Tensor, NDArray]:
        """Learn the training set's scaling and whitening, and transform it."""
        self.state["is_ordered"] = isinstance(trials, Nights)
        parts = [(part, channel_gains(part)) for part in self._parts(trials)]
        gains = np.ma.masked_equal([gains for _, gains in parts], 0)
        self.state["gains"] = np.ma.median(gains, 0).filled(0)
        is_reduced = self.settings["n_components"] < trials.shape[1]
        self.state["projection"] = (
            principal_components(parts, self.settings["n_components"]) if is_reduced else None
        )

        tokenizer, references, results = self._tokenizer(), [], []
        for part, part_gains in parts:
            covariances, intact = tokenizer.covariances(part, part_gains)
            references.append(tokenizer.reference(covariances, intact))
            # Whitening by the training set has to wait until every recording has been seen.
            results.append(
                tokenizer.tokens(covariances, references[-1])
                if self.settings["whiten"]
                else covariances
            )
        means, variances = map(torch.stack, zip(*references, strict=True))
        shared = Reference(
            torch.stack([riemannian_mean(band) for band in means.unbind(1)]), variances.mean(0)
        )
        self.state["reference"] = tuple(part.numpy() for part in shared)
        if not self.settings["whiten"]:
            results = [tokenizer.tokens(covariances, shared) for covariances in results]
        return torch.cat(results), self._windows(trials)

    def transform(self, trials: Trials) -> tuple[Tensor, NDArray]:
        """Transform recordings by their own statistics, and plain trials by those of training."""
        tokenizer, shared = (
            self._tokenizer(),
            Reference(*map(torch.tensor, self.state["reference"])),
        )
        if not self._is_ordered(trials):
            warn_of_other_unit(trials, self.state["gains"])
            return tokenizer.tokens(
                tokenizer.covariances(trials, self.state["gains"])[0], shared
            ), self._windows(trials)
        tokens = []
        for night in self._parts(trials):
            covariances, intact = tokenizer.covariances(night, channel_gains(night))
            reference = (
                tokenizer.reference(covariances, intact) if self.settings["whiten"] else shared
            )
            tokens.append(tokenizer.tokens(covariances, reference))
        return torch.cat(tokens), self._windows(trials)

    def _tokenizer(self) -> Tokenizer:
        return Tokenizer(self.settings, self.sfreq, self.state["projection"])

    def _is_ordered(self, trials: Trials) -> bool:
        return isinstance(trials, Nights) and self.state["is_ordered"]

    def _parts(self, trials: Any) -> list[Any]:
        return list(trials.recordings()) if self._is_ordered(trials) else [trials]

    def _windows(self, trials: Trials) -> NDArray:
        context = self.settings["context"]
        if not self._is_ordered(trials):
            return np.where(np.arange(context) == context // 2, np.arange(len(trials))[:, None], -1)
        windows, start = np.empty((len(trials.data), context), int), 0
        for night in self._parts(trials):
            neighbours = night.neighbours(context)
            windows[night.rows] = np.where(neighbours >= 0, neighbours + start, -1)
            start += len(night)
        return windows[trials.rows]
