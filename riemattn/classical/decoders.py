"""The classical decoders as one fitted part of a model, from cleaned trials to outputs.

The classical decoders are linear models on fixed features, solved in closed form. ``Decoders`` scales and
downsamples the signals for them, and holds their solution and what ``partial_fit`` needs to update it.
``model.model`` fits one on the training set, and ``model.calibration_solver`` one on a new subject.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import resample_poly
from torch import Tensor

from riemattn.backend.concatenation import concatenate_batches
from riemattn.classical.decoder import DecoderInputs
from riemattn.classical.downsampling import choose_downsampling_factor
from riemattn.classical.ensemble import Ensemble
from riemattn.classical.lines import Lines
from riemattn.classical.memory import DecoderMemory, OutOfFold
from riemattn.classical.power import BandPower
from riemattn.classical.problem import RegressionProblem, log_proportions
from riemattn.classical.ridge import BandedFeatures
from riemattn.classical.trial_reader import TRIALS_PER_READ, TrialReader
from riemattn.classical.trial_table import TrialTable
from riemattn.geometry.resampling import downsample
from riemattn.inputs.amplitude import standardise
from riemattn.inputs.parts import FittedPart, SavedState
from riemattn.inputs.pieces import Pieces
from riemattn.inputs.tasks import Task
from riemattn.inputs.totals import RunningTotals
from riemattn.inputs.training_set import NEGLIGIBLE_WEIGHT, TrainingSet
from riemattn.inputs.trials import Trials

# This many trials show whether high frequencies matter; with more, the downsampling factor is fixed.
# The memory always has room for this many.
TRIALS_TO_SETTLE_RATE = 128

# Maps rows of the trials to the feature sets that the model has computed for its network.
FeatureReader = Callable[[NDArray], list[BandedFeatures]]


@dataclass(frozen=True)
class SignalScaling:
    """How cleaned signals are scaled and downsampled before the decoders read them.

    Attributes
    ----------
    gains : ndarray of shape (n_channels,)
        The factor that brings each channel to an amplitude near one, or zero for a flat channel.
    downsampling : int
        The downsampling factor.
    sfreq : float
        The sampling rate after downsampling.
    """

    gains: NDArray
    downsampling: int
    sfreq: float

    def with_downsampling(self, factor: int) -> Self:
        """Return a copy that downsamples the original signals by ``factor`` instead."""
        return replace(self, downsampling=factor, sfreq=self.sfreq * self.downsampling / factor)

    def scaled(self, signals: Tensor) -> Tensor:
        """Centre, scale, clip and downsample float64 signals (n_trials, n_channels, n_times) to float32."""
        gains = torch.from_numpy(self.gains)
        return downsample(standardise(signals, gains).float(), self.downsampling)

    def decoder_inputs(self, signals: Tensor) -> DecoderInputs:
        """Return the decoders' inputs for float64 signals. Gradients flow back to ``signals``."""
        return DecoderInputs(self.scaled(signals), signals.mean(2) * torch.from_numpy(self.gains))


class DecoderData(NamedTuple):
    """Everything that the decoders learn from in one call.

    Attributes
    ----------
    data : TrainingSet
        The cleaned trials, with their labels, weights and groups.
    read_features : callable
        Maps rows of ``data`` to the model's own feature sets. The list is empty if the model has none.
    task : Task
        Whether ``y`` holds classes or targets, and how it is encoded.
    families : collection of str
        The families of decoders to try, from ``ensemble.FAMILIES``.
    """

    data: TrainingSet
    read_features: FeatureReader
    task: Task
    families: Collection[str]

    def select(self, rows: NDArray) -> "DecoderData":
        """Return the data of the trials at ``rows``."""
        return self._replace(
            data=self.data.select(rows),
            read_features=lambda subset: self.read_features(rows[subset]),
        )


class EarlierSolution(NamedTuple):
    """A solution whose trials were not kept, so that later solutions can only be averaged with it.

    Its weight in that average is ``information``: the weighted sum of squares of its trials' centred
    design matrix.
    """

    ensemble: Ensemble
    information: float


@dataclass(frozen=True)
class Decoders(FittedPart):
    """The fitted classical decoders. They run on the CPU, whatever the network's device.

    Attributes
    ----------
    scaling : SignalScaling or None
        How the signals are scaled, or None if the decoders read only the model's own features.
    ensemble : Ensemble
        The current solution, which is all that prediction needs beside ``scaling``.
    memory : DecoderMemory or None
        The trials and sufficient statistics that further learning needs. None if the model was trimmed
        for prediction, or if the saved file lacks it.
    is_rate_open : bool
        Whether later trials may still change the downsampling factor. While they may, the memory keeps
        the signals at their full rate.
    earlier : EarlierSolution or None
        The solution that the model had when it was asked to learn more without a memory. ``ensemble``
        already includes it.
    """

    scaling: SignalScaling | None
    ensemble: Ensemble
    memory: DecoderMemory | None = None
    is_rate_open: bool = False
    earlier: EarlierSolution | None = None

    @classmethod
    def learn(
        cls, scaling: SignalScaling | None, decoder_data: DecoderData, is_rate_open: bool
    ) -> tuple[Self, OutOfFold]:
        """Fit the decoders from scratch, and return them with their out-of-fold predictions."""
        task = decoder_data.task
        empty_ensemble = Ensemble.constant(np.zeros(len(task.names)))
        memory = DecoderMemory.empty(task, float(decoder_data.data.weights.mean()))
        unfitted = cls(scaling, empty_ensemble, memory, is_rate_open)
        new_trials = unfitted._reader(decoder_data, memory)
        return unfitted._solved(memory.with_counted(new_trials.table), new_trials, decoder_data)

    def updated(self, decoder_data: DecoderData, totals: RunningTotals) -> Self:
        """Return the decoders after further trials, close to the result of one fit on all the trials.

        ``totals`` describes the training before this call. Trials that it has seen with the same label are
        skipped, as are trials of negligible weight. If too few are left to be worth a new solution, they
        wait in the memory and the predictions do not change yet.
        """
        data, task = decoder_data.data, decoder_data.task
        has_weight = data.weights > NEGLIGIBLE_WEIGHT * (totals.mean_weight or 0)
        rows = np.flatnonzero(has_weight & totals.is_new(data, task))
        if not len(rows):
            return self
        decoder_data, memory = decoder_data.select(rows), self.memory
        if memory is None:
            earlier = EarlierSolution(self.ensemble, totals.information(task))
            memory = DecoderMemory.empty(task, totals.mean_weight or 1.0)
            return replace(self, memory=memory, earlier=earlier).updated(decoder_data, totals)
        new_trials = self._reader(decoder_data, memory)
        memory = memory.with_counted(new_trials.table)
        if not memory.is_solution_due(new_trials.table):
            return replace(self, memory=memory.with_waiting(new_trials))
        return self._solved(memory, new_trials, decoder_data)[0]

    @property
    def is_up_to_date(self) -> bool:
        """Whether there is a memory, and no trials wait in it for the next solution."""
        return self.memory is not None and len(self.memory.kept) == 1

    def trimmed(self) -> Self:
        """Return a copy that has only what prediction needs."""
        return type(self)(self.scaling, self.ensemble)

    def kept_trials(self, n_times: int) -> Trials | None:
        """Reconstruct the signals of the sample in the memory, or return None if no signals are kept.

        They are upsampled back to ``n_times`` samples, and get back their means and the user's unit.
        """
        if self.memory is None or self.scaling is None:
            return None
        inputs, gains = self.memory.kept[0].read_all(), self.scaling.gains
        factor = 1 if self.is_rate_open else self.scaling.downsampling
        signals = resample_poly(inputs.trials.numpy(), factor, 1, axis=2)[..., :n_times]
        amplitudes = np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)
        return Trials.from_array((signals + inputs.levels.numpy()[..., None]) * amplitudes[:, None])

    @torch.no_grad()
    def outputs(
        self, trials: Trials, read_features: FeatureReader, rows: NDArray, n_times: int
    ) -> Tensor:
        """Predict logits or standardised targets (n_rows, n_outputs), a few trials at a time.

        Parameters
        ----------
        trials : Trials
            Cleaned trials.
        read_features : callable
            Maps rows of ``trials`` to the model's own feature sets.
        rows : ndarray of int, shape (n_rows,)
            The trials to predict.
        n_times : int
            The length of the training trials. Signals of another length go to :meth:`forward_signals`.
        """
        chunks = (rows[span] for span in trials.select(rows).spans(most=TRIALS_PER_READ))
        if self.scaling and trials.shape[2] != n_times:
            batches = (torch.from_numpy(trials.read(chunk)) for chunk in chunks)
            outputs = (self.forward_signals(signals, n_times) for signals in batches)
        else:
            inputs = (_read_inputs(self.scaling, trials, read_features, chunk) for chunk in chunks)
            outputs = (self.ensemble.outputs(batch) for batch in inputs)
        return concatenate_batches(outputs, len(rows))

    def forward_signals(self, signals: Tensor, n_times: int) -> Tensor:
        """Predict outputs (n_trials, n_outputs) from float64 signals, differentiably.

        Signals whose length is not ``n_times``, that of the training trials, are cut or padded into pieces
        of that length. The outputs for the pieces are averaged.
        """
        assert self.scaling is not None
        if signals.shape[2] == n_times:
            return self.ensemble.outputs(self.scaling.decoder_inputs(signals))
        outputs = self.forward_signals(Pieces(signals.shape[2], n_times).cut(signals), n_times)
        return outputs.unflatten(0, (len(signals), -1)).mean(1)

    def bands(self, n_times: int) -> list[tuple[float, float]]:
        """List the edges in Hz of the bands that ``BandPower`` uses, by descending norm of their weights.

        ``n_times`` is the length of the training trials before downsampling.
        """
        decoder, layer = self.ensemble.decoders.get("power"), self.ensemble.layers.get("power")
        if not isinstance(decoder, BandPower) or layer is None or not self.scaling:
            return []
        bin_width = self.scaling.sfreq / math.ceil(n_times / self.scaling.downsampling)
        norms = layer.view(len(decoder.masks), -1).norm(dim=1)
        edges = []
        for band in norms.argsort(descending=True)[: norms.count_nonzero()]:
            bins = decoder.masks[band, ::2].nonzero()
            high = min(int(bins[-1] + 1) * bin_width, self.scaling.sfreq / 2)
            edges.append((round(int(bins[0]) * bin_width, 2), round(high, 2)))
        return edges

    def lines(self) -> list[float]:
        """List the frequencies in Hz of the spectral lines that ``Lines`` uses, by descending weight."""
        decoder, layer = self.ensemble.decoders.get("lines"), self.ensemble.layers.get("lines")
        if not isinstance(decoder, Lines) or layer is None or not self.scaling:
            return []
        return decoder.frequencies(layer, self.scaling.sfreq)

    def get_state(self) -> SavedState:
        """Return the decoders as plain values and arrays, for saving."""
        earlier = None
        if self.earlier is not None:
            earlier = (self.earlier.ensemble.get_state(), self.earlier.information)
        return {
            "scaling": None if self.scaling is None else vars(self.scaling),
            "ensemble": self.ensemble.get_state(),
            "memory": None if self.memory is None else self.memory.get_state(),
            "is_rate_open": self.is_rate_open,
            "earlier": earlier,
        }

    @classmethod
    def from_state(cls, saved: SavedState) -> Self:
        """Restore the decoders from the result of :meth:`get_state`."""
        scaling, memory, earlier = (saved.get(name) for name in ("scaling", "memory", "earlier"))
        return cls(
            SignalScaling(**scaling) if scaling else None,
            Ensemble.from_state(saved["ensemble"]),
            DecoderMemory.from_state(memory) if memory else None,
            saved.get("is_rate_open", False),
            EarlierSolution(Ensemble.from_state(earlier[0]), earlier[1]) if earlier else None,
        )

    def _reader(self, decoder_data: DecoderData, memory: DecoderMemory) -> TrialReader:
        """Return a lazy reader over new trials, at the sampling rate at which the memory keeps trials."""
        data, scaling = decoder_data.data, self.scaling
        if scaling is not None and self.is_rate_open:
            scaling = scaling.with_downsampling(1)
        table = TrialTable.from_training_set(data, decoder_data.task, memory.counts)
        read = partial(_read_inputs, scaling, data.trials, decoder_data.read_features)
        return TrialReader(table, read)

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def _solved(
        self, memory: DecoderMemory, new_trials: TrialReader, decoder_data: DecoderData
    ) -> tuple[Self, OutOfFold]:
        """Solve from the memory and the new trials. Return the decoders and out-of-fold predictions."""
        task, scaling = decoder_data.task, self.scaling
        pool = full_rate_pool = memory.pooled_with(new_trials)
        if scaling is not None and self.is_rate_open:
            if memory.kept:  # In the first call, `scaling` already has a factor.
                scaling = _with_chosen_downsampling(scaling, pool, task)
            pool = _downsampled_reader(pool, scaling.downsampling)
        sfreq = scaling.sfreq if scaling else 0.0
        memory, ensemble, out_of_fold = memory.solved(pool, task, sfreq, decoder_data.families)
        is_rate_open = self.is_rate_open and len(pool) <= TRIALS_TO_SETTLE_RATE
        if is_rate_open:
            memory = replace(memory, kept=(full_rate_pool.stored(),))
        if self.earlier is not None:
            ensemble = _average_solutions(self.earlier, ensemble, out_of_fold.problem, memory.unit)
        return type(self)(scaling, ensemble, memory, is_rate_open, self.earlier), out_of_fold


def prior_shift(before: RunningTotals, after: RunningTotals, task: Task) -> NDArray:
    """Return the change (n_outputs,) in the log proportions of the classes that further trials caused.

    ``partial_fit`` adds it to the bias of a network. It is zero for a regressor, and if the earlier
    proportions are unknown.
    """
    if not task.is_classification or before.weighted_mean is None:
        return np.zeros(len(task.names))
    return _log_prior(after) - _log_prior(before)


def _log_prior(totals: RunningTotals) -> NDArray:
    # Count the distinct trials where they are known, as `n_trials` grows when the same trials come again.
    assert totals.weighted_mean is not None
    return log_proportions(totals.weighted_mean, len(totals.seen) or totals.n_trials)


def _read_inputs(
    scaling: SignalScaling | None, trials: Trials, read_features: FeatureReader, rows: NDArray
) -> DecoderInputs:
    """Read the scaled signals and the model's own features of the trials at ``rows``."""
    inputs = (
        scaling.decoder_inputs(torch.from_numpy(trials.read(rows))) if scaling else DecoderInputs()
    )
    inputs.feature_sets = read_features(rows)
    return inputs


def _with_chosen_downsampling(
    scaling: SignalScaling, pool: TrialReader, task: Task
) -> SignalScaling:
    """Choose the downsampling factor again, from a sample of ``pool``, which must be at the full rate."""
    rows, table = pool.table.sample(2 * TRIALS_TO_SETTLE_RATE)
    design = torch.from_numpy(table.to_problem(task, unit_weight=1).design)
    full_rate = scaling.with_downsampling(1).sfreq
    factor = choose_downsampling_factor(pool.read(rows).trials, design, full_rate)
    return scaling.with_downsampling(factor)


def _downsampled_reader(reader: TrialReader, factor: int) -> TrialReader:
    """Return a reader over the same trials, which downsamples them as it reads."""

    def read(rows: NDArray) -> DecoderInputs:
        batches = map(reader.read, np.array_split(rows, math.ceil(len(rows) / TRIALS_PER_READ)))
        return DecoderInputs.concatenate(
            [replace(batch, trials=downsample(batch.trials, factor)) for batch in batches]
        )

    return TrialReader(reader.table, read)


def _average_solutions(
    earlier: EarlierSolution, ensemble: Ensemble, problem: RegressionProblem, unit_weight: float
) -> Ensemble:
    """Average a new solution with an earlier one, in proportion to the information behind each.

    The information is ``sum_t weight_t |design_t - mean|^2``, so trials of a single class have none.
    ``unit_weight`` converts the weights of ``problem`` back to the user's scale.
    """
    information = unit_weight * problem.weights @ np.square(problem.design - problem.mean).sum(1)
    fraction = information / (information + earlier.information or 1)
    return replace(ensemble.scaled_by(fraction), earlier=earlier.ensemble.scaled_by(1 - fraction))
