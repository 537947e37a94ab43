"""The base class of the classical decoders, and the inputs that they read.

A classical decoder is a map from trials to features, followed by a linear layer that is solved in closed
form. ``ensemble.DECODER_CLASSES`` lists the subclasses, and ``memory`` fits them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from riemattn.classical.fold_statistics import FoldStatistics
from riemattn.classical.problem import RegressionProblem, Solution
from riemattn.classical.ridge import (
    BandedFeatures,
    relevant_bands,
    solve_ridge,
    updated_ridge_statistics,
)
from riemattn.inputs.parts import SavedState


@dataclass
class DecoderInputs:
    """A batch of trials, in every form that a decoder may read.

    Attributes
    ----------
    trials : Tensor, shape (n_trials, n_channels, n_times), or None
        The signals, centred and scaled to an amplitude near one. None if the decoders read no signals,
        as when X holds matrices.
    levels : Tensor, shape (n_trials, n_channels), or None
        The mean that centring removed from each channel of each trial, in the unit of ``trials``.
    feature_sets : sequence of BandedFeatures
        The feature sets, if any, that the model has computed for its network and passes to the decoders.
    """

    trials: Any = None
    levels: Any = None
    feature_sets: Sequence[BandedFeatures] = ()

    @cached_property
    def spectra(self) -> Tensor:
        """The :func:`real_spectra` of the trials, shape (n_trials, n_channels, n_values)."""
        return real_spectra(self.trials)

    @property
    def values_per_trial(self) -> int:
        """The number of values in the signals and features of one trial."""
        tensors = [self.trials, *(banded.features for banded in self.feature_sets)]
        return sum(tensor[0].numel() for tensor in tensors if tensor is not None)

    @classmethod
    def concatenate(cls, batches: Sequence["DecoderInputs"]) -> "DecoderInputs":
        """Concatenate several batches along the axis of the trials."""
        feature_sets = [
            parts[0]._replace(features=torch.cat([part.features for part in parts]))
            for parts in zip(*(batch.feature_sets for batch in batches), strict=True)
        ]
        if batches[0].trials is None:
            return cls(None, None, feature_sets)
        trials = torch.cat([batch.trials for batch in batches])
        return cls(trials, torch.cat([batch.levels for batch in batches]), feature_sets)

    def select(self, rows: NDArray) -> "DecoderInputs":
        """Return the inputs of the trials at ``rows``."""
        feature_sets = [
            banded._replace(features=banded.features[rows]) for banded in self.feature_sets
        ]
        if self.trials is None:
            return DecoderInputs(None, None, feature_sets)
        return DecoderInputs(self.trials[rows], self.levels[rows], feature_sets)

    def get_state(self) -> SavedState:
        """Return the inputs as plain values and tensors, for saving."""
        return {
            "trials": self.trials,
            "levels": self.levels,
            "streams": list(map(tuple, self.feature_sets)),
        }

    @classmethod
    def from_state(cls, saved: SavedState) -> "DecoderInputs":
        """Restore the inputs from the result of :meth:`get_state`."""
        feature_sets = [BandedFeatures(*fields) for fields in saved["streams"]]
        return cls(saved["trials"], saved["levels"], feature_sets)


class Decoder(nn.Module):
    """A feature extractor, with the methods that solve a linear layer on its features.

    ``forward`` maps ``DecoderInputs`` to features (n_trials, n_features). The layer itself is held by the
    ``Ensemble``. A fit calls :meth:`is_suitable`, :meth:`learn`, :meth:`choose_bands`,
    :meth:`updated_statistics` and :meth:`solve`, in that order. The last three default to a ridge
    regression, so most subclasses need little more than ``forward`` and :meth:`learn`.

    Parameters
    ----------
    **fitted
        The attributes that the subclass declares. Tensors become buffers.

    Attributes
    ----------
    family : str
        The name by which the setting ``decoders`` selects this decoder. Several classes may share one.
    """

    family: ClassVar[str]

    def __init__(self, **fitted: object) -> None:
        super().__init__()
        for name, value in fitted.items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    @classmethod
    def is_suitable(cls, inputs: DecoderInputs, problem: RegressionProblem, sfreq: float) -> bool:
        """Check whether this decoder is worth trying. By default it only needs signals."""
        return inputs.trials is not None

    @classmethod
    def learn(cls, inputs: DecoderInputs, sfreq: float) -> tuple[Self, list[BandedFeatures]]:
        """Fit the feature extractor, and return it with the :meth:`feature_sets` of ``inputs``.

        This step sees no labels, so all the folds can share its result.
        """
        raise NotImplementedError

    def feature_sets(self, inputs: DecoderInputs) -> list[BandedFeatures]:
        """Compute the features to learn from, grouped in bands that the ridge weights by relevance.

        By default all the outputs of ``forward`` form a single band.
        """
        return [BandedFeatures(self(inputs).unsqueeze(1))]

    def feature_sets_in_bands(
        self, inputs: DecoderInputs, bands: list[NDArray]
    ) -> list[BandedFeatures]:
        """Return the :meth:`feature_sets` in the chosen ``bands``: a mask (n_bands,) for each set."""
        return list(map(BandedFeatures.in_bands, self.feature_sets(inputs), bands))

    def choose_bands(
        self, feature_sets: list[BandedFeatures], problem: RegressionProblem
    ) -> list[NDArray]:
        """Return for each feature set a mask (n_bands,) of the bands to keep sufficient statistics for."""
        return relevant_bands(feature_sets, problem)

    def updated_statistics(
        self,
        statistics: FoldStatistics,
        feature_sets: list[BandedFeatures],
        problem: RegressionProblem,
    ) -> FoldStatistics:
        """Return the sufficient statistics with further trials added."""
        return updated_ridge_statistics(statistics, feature_sets, problem)

    def solve(
        self,
        statistics: FoldStatistics,
        feature_sets: list[BandedFeatures],
        problem: RegressionProblem,
        bands: list[NDArray],
    ) -> tuple[Self, Solution]:
        """Solve the linear layer from the sufficient statistics, and cross-validate it on a sample.

        Parameters
        ----------
        statistics : FoldStatistics
            The sufficient statistics of all the training trials.
        feature_sets : list of BandedFeatures
            The features of a sample of the training trials, in the chosen bands only.
        problem : RegressionProblem
            The design matrix, weights and folds of that sample.
        bands : list of ndarray of bool, shape (n_bands,)
            The chosen bands of each feature set. The other bands get weights of zero.

        Returns
        -------
        decoder : Decoder
            The decoder to predict with, whose ``forward`` computes the inputs of the layer.
        solution : Solution
            The layer, and its out-of-fold predictions for the sample.
        """
        solution = solve_ridge(feature_sets, problem, statistics)
        band_sizes = [banded.features.shape[2] for banded in feature_sets]
        is_used = np.concatenate(list(map(np.repeat, bands, band_sizes)))
        weight = np.zeros((len(is_used), solution.weight.shape[1]))
        weight[is_used] = solution.weight
        decoder, weight = self.for_prediction(weight)
        return decoder, solution._replace(weight=weight)

    def for_prediction(self, weight: NDArray) -> tuple[Self, NDArray]:
        """Return the decoder to predict with, and ``weight`` rearranged to match its ``forward``.

        The rows of ``weight`` (n_features, n_outputs) come in the order of the flattened
        :meth:`feature_sets`. A subclass may reorder them, or drop features that the layer does not use.
        """
        return self, weight

    def get_state(self) -> SavedState:
        """Return the keyword arguments that construct this decoder again."""
        return dict(self.named_buffers())


def real_spectra(trials: Tensor) -> Tensor:
    """Compute the orthonormal FFT of (..., n_times) as real numbers (..., n_values).

    The real and imaginary parts of the bins alternate, so ``n_values = 2 * (n_times // 2 + 1)``.
    """
    return torch.view_as_real(torch.fft.rfft(trials, norm="ortho")).flatten(-2)


def spectrum_frequencies(n_times: int, sfreq: float) -> Tensor:
    """Return the frequency (n_values,) of each value of :func:`real_spectra`."""
    return torch.fft.rfftfreq(n_times, 1 / sfreq).repeat_interleave(2)
