"""The fitted parts of an estimator: how they are learned, and how their outputs are added.

Every estimator holds a :class:`Model` as ``model_``. A network's weights are not in it, but beside it in
``module_``, so the methods here take the network's outputs as an argument.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from riemattn.classical.decoders import DecoderData, Decoders, FeatureReader
from riemattn.classical.downsampling import LOWEST_RATE
from riemattn.classical.patterns import Components
from riemattn.cleaning.cleaner import Cleaner
from riemattn.cleaning.quality import SignalQuality, training_weights, warn_of_quality
from riemattn.inputs.balance import LabelMoments
from riemattn.inputs.layout import require_samples
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.sequence import Nights
from riemattn.inputs.settings import is_auto
from riemattn.inputs.totals import RunningTotals
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.calibration import Calibration
from riemattn.model.flat_channels import (
    revived_channels,
    warn_of_flat_channels,
    warn_of_rebuilt_channels,
    warn_of_revived_channels,
)
from riemattn.model.plan import Plan
from riemattn.model.provenance import Provenance
from riemattn.model.reading import read_like_training
from riemattn.model.recipe import NetworkRecipe, Recipe
from riemattn.preparation.alignment import Alignment, mapped
from riemattn.preparation.base import Inputs, Preparation, PreparedTrials
from riemattn.training.batches import Examples

# Returns the outputs (n_trials, n_outputs) of the network alone, or None if the model has no network.
RunNetwork = Callable[[PreparedTrials], Tensor | None]


@dataclass(frozen=True)
class Model:
    """Everything that a fit learns, except for a network's weights. Methods return updated copies.

    Attributes
    ----------
    recipe : Recipe
        The stateless description of this kind of model.
    plan : Plan
        The settings, with every ``"auto"`` resolved.
    cleaner : Cleaner
        Removes artefacts from the trials.
    preparation : Preparation
        Turns cleaned trials into the network's inputs.
    totals : RunningTotals
        Statistics of the labels and weights, over all training calls so far.
    provenance : Provenance
        The facts about training that ``describe`` reports.
    decoders : Decoders or None
        The classical decoders, which are linear models solved in closed form. None if the model was
        fitted with ``linear_share=0``.
    components : Components or None
        The spatial filters and patterns of the sources that the outputs follow. None if the outputs do
        not vary.
    alignment : Alignment or None
        The common mean covariance of the groups, if the model aligns them.
    calibration : Calibration or None
        What ``adapt`` has learned about the present subject.
    """

    recipe: Recipe
    plan: Plan
    cleaner: Cleaner
    preparation: Preparation
    totals: RunningTotals
    provenance: Provenance
    decoders: Decoders | None = None
    components: Components | None = None
    alignment: Alignment | None = None
    calibration: Calibration | None = None

    @classmethod
    def learn(
        cls,
        recipe: Recipe,
        plan: Plan,
        data: TrainingSet,
        device: torch.device,
        cleaner: Cleaner | None = None,
    ) -> tuple[Self, Examples]:
        """Fit every part but the network, and return the model with the network's training examples.

        The steps are to clean the trials, align the groups, resolve the ``"auto"`` settings, fit the
        preparation and solve the classical decoders. A run that resumes from a checkpoint passes the
        fitted ``cleaner`` that it began with.
        """
        design = plan.task.design(data.y)
        totals = RunningTotals().updated(data, plan.task)
        if cleaner is None:
            cleaner = make_cleaner(plan).learn(data, design, plan.layout, recipe.reads_recordings)
        data, _ = _clean_training_set(cleaner, data)
        alignment, moments = None, totals.moments(plan.task)
        if plan.common.align:
            alignment = Alignment.learn(data, plan.layout, design, moments)
            data = alignment.by_group(data, plan.layout, design, moments)
        plan = recipe.resolve_settings(plan, data)
        preparation = recipe.preparation(plan)
        inputs = preparation.fit_transform(data.trials, design, device)
        plan = plan.resolve_auto(linear_share=recipe.default_share, **preparation.choices())
        provenance = Provenance.of_first_call(len(data))
        model = cls(recipe, plan, cleaner, preparation, totals, provenance, alignment=alignment)
        if plan.linear_share > 0:
            model = replace(model, decoders=model._learn_decoders(data, inputs))
        return model, Examples.from_training_set(inputs, data, plan.task, device)

    def updated(self, plan: Plan, data: TrainingSet, device: torch.device) -> tuple[Self, Examples]:
        """Learn from further trials, and return the new model with the network's training examples.

        The preparation and the alignment stay as they were fitted. The calibration is dropped, because it
        was solved for the old outputs; ``carry_over_calibration`` solves it again.
        """
        task, cleaner, decoders = plan.task, self.cleaner, self.decoders
        if restarts := self._should_restart(data):
            cleaner = make_cleaner(plan).learn(data, task.design(data.y), plan.layout)
        elif self.totals.is_extended_by(data, task):
            cleaner = cleaner.widened(data, task.design(data.y))
        cleaned, quality = _clean_training_set(cleaner, data)
        warn_of_rebuilt_channels(quality, plan.layout)
        self.warn_of_flat_channels(cleaned.trials)
        cleaned = self._aligned_by_group(plan, cleaned)
        inputs = self.preparation.transform(cleaned.trials, device)
        if restarts:
            decoders = replace(self, plan=plan)._learn_decoders(cleaned, inputs)
        elif decoders is not None:
            decoder_data = DecoderData(
                cleaned, self.feature_reader(inputs), task, self.recipe.families(plan)
            )
            decoders = decoders.updated(decoder_data, self.totals)
        n_new = int(self.totals.is_new(data, task).sum())
        provenance = self.provenance.plus(n_trials=n_new, n_calls=1)
        model = replace(
            self,
            plan=plan,
            cleaner=cleaner,
            totals=self.totals.updated(data, task),
            provenance=replace(provenance, first_seed=self.first_seed),
            decoders=decoders,
            calibration=None,
        )
        return model, Examples.from_training_set(inputs, cleaned, task, device)

    def validation_examples(self, data: TrainingSet, device: torch.device) -> Examples:
        """Prepare validation trials. As in any score, corrupted trials keep their full weight."""
        cleaned = replace(data, trials=self.cleaner.clean(data.trials)[0])
        cleaned = self._aligned_by_group(self.plan, cleaned)
        inputs = self.preparation.transform(cleaned.trials, device)
        return Examples.from_training_set(inputs, cleaned, self.plan.task, device)

    def trimmed(self) -> Self:
        """Return a copy that predicts the same, without what is kept only for further learning."""
        return replace(
            self,
            decoders=None if self.decoders is None else self.decoders.trimmed(),
            calibration=None if self.calibration is None else self.calibration.trimmed(),
            totals=replace(self.totals, seen=self.totals.seen[:0].copy()),
        )

    @property
    def first_seed(self) -> int:
        """The seed from which the network was built, so that a rebuilt one has the same random buffers."""
        return self.plan.seed if self.provenance.first_seed is None else self.provenance.first_seed

    @property
    def moments(self) -> LabelMoments:
        """The mean and the variance of the training labels."""
        return self.totals.moments(self.plan.task)

    def warn_of_flat_channels(self, cleaned: Trials) -> None:
        """Warn if trials that are to be learned from lack a channel that the model uses."""
        if (gains := self.preparation.gains) is not None and not isinstance(cleaned, Nights):
            warn_of_flat_channels(cleaned, gains, self.plan.layout)

    def with_provenance(self, **facts: Any) -> Self:
        """Return a copy in which the named fields of ``provenance`` are replaced."""
        return replace(self, provenance=replace(self.provenance, **facts))

    def read(self, X: TrialsLike) -> Trials:
        """Check trials for prediction against the training layout, and return them as ``Trials``."""
        shortest, n_times = self.recipe.shortest_trial(self.plan), self.plan.layout.n_times
        trials = read_like_training(self.plan, X, any_length=shortest is not None)
        if shortest is None or trials.shape[2] == n_times:
            return trials
        require_samples(trials.shape[2], min(shortest, n_times), "one segment")
        # An array carries no sampling rate, so another length is the only sign of another rate. A user
        # who set `pooling` explicitly has asked for trials of any length, and is not warned.
        if is_auto(self.plan.requested.get("pooling")) and trials.sfreq is None:
            warnings.warn(
                f"X has {trials.shape[2]} samples a trial, but fit saw {n_times}. The model reads "
                "any length, but only at the sampling rate of training. If X has that rate, pass "
                'Epochs or fit with `pooling="attention"`; if not, resample it.',
                stacklevel=2,
            )
        return trials

    def clean(self, trials: Trials) -> Trials:
        """Clean and align trials for prediction, and warn if their signal quality is poor."""
        trials, quality = self.cleaner.clean(trials)
        warn_of_quality(quality, self.plan.layout.ch_names)
        return self.aligned(trials)

    def aligned(self, cleaned: Trials) -> Trials:
        """Apply the adapted subject's alignment to cleaned trials, if there is one."""
        if self.calibration is None or self.calibration.map is None:
            return cleaned
        return mapped(cleaned, self.plan.layout, self.calibration.map[None])

    def prepare(self, cleaned: Trials, device: torch.device) -> PreparedTrials:
        """Compute the network's inputs for cleaned trials, and return the two together."""
        return PreparedTrials.all_rows(cleaned, self.preparation.transform(cleaned, device))

    def feature_reader(self, inputs: Inputs) -> FeatureReader:
        """Return a function from rows of ``inputs`` to the recipe's extra features for the decoders."""
        return partial(self.recipe.decoder_features, self.plan, self.preparation, inputs)

    def add_outputs(self, network: Tensor | None, decode: Callable[[Decoders], Tensor]) -> Tensor:
        """Add the outputs of the network and of the classical decoders, each times its share.

        The sum is ``(1 - linear_share) * network + linear_share * decoders``. After ``adapt``, it is
        scaled by the calibration's gain, and the adapted subject's own decoders are added. Prediction,
        validation, inspection and export all get the sum from here.

        Parameters
        ----------
        network : Tensor of shape (n_trials, n_outputs), or None
            The outputs of the network alone, if the model has a network.
        decode : callable
            Takes a ``Decoders``, and returns its outputs for the same trials.

        Returns
        -------
        Tensor of shape (n_trials, n_outputs)
            The logits or standardised targets, on the network's device.
        """
        share, calibration = self.plan.linear_share, self.calibration
        gain = 1.0 if calibration is None else calibration.gain
        parts = []
        if network is not None:
            parts.append(gain * (1 - share) * network.float())
        if self.decoders is not None and share > 0:
            parts.append(gain * share * decode(self.decoders))
        if calibration is not None:
            parts.append(decode(calibration.own))
        first, *others = parts
        total = sum((part.to(first) for part in others), first)
        return self.recipe.bounded(self.plan, total)

    def outputs(self, trials: PreparedTrials, network: Tensor | None) -> Tensor:
        """Compute the model's outputs (n_trials, n_outputs), given those of the network alone."""
        read_features, n_times = self.feature_reader(trials.inputs), self.plan.layout.n_times
        return self.add_outputs(
            network,
            lambda decoders: decoders.outputs(trials.cleaned, read_features, trials.rows, n_times),
        )

    def forward_signals(
        self,
        signals: Tensor,
        trust: Tensor | None,
        infer: Callable[[dict[str, Tensor]], Tensor] | None,
    ) -> Tensor:
        """Compute the model's outputs (n_trials, n_outputs) in torch alone, for gradients and export.

        Parameters
        ----------
        signals : Tensor of shape (n_trials, n_channels, n_times)
            Cleaned trials, in float64 and in the user's unit.
        trust : Tensor of shape (n_trials, n_windows), or None
            The cleaner's weight, from 0 to 1, for each stretch of signal.
        infer : callable or None
            Runs the network on a batch, if the model has a network.
        """
        network = None if infer is None else infer(self.preparation.from_signals(signals, trust))
        n_times = self.plan.layout.n_times
        return self.add_outputs(
            network, lambda decoders: decoders.forward_signals(signals, n_times)
        )

    def attributes(self) -> dict[str, object]:
        """Return the fitted attributes, such as ``sfreq_``, that the estimator exposes for this model."""
        layout, decoders = self.plan.layout, self.decoders
        components = vars(self.components) if self.components else {}
        return {
            "model_": self,
            "plan_": self.plan,
            "layout_": layout,
            "task_": self.plan.task,
            "cleaner_": self.cleaner,
            "preparation_": self.preparation,
            "n_features_in_": layout.shape[0],
            "sfreq_": layout.sfreq,
            "ch_names_": layout.ch_names,
            "n_channels_": layout.n_channels,
            "n_times_": layout.n_times,
            "mean_design_": self.totals.plain_mean,
            "decoder_weights_": dict(decoders.ensemble.weights) if decoders else {},
            "decoder_scores_": dict(decoders.ensemble.scores) if decoders else {},
            **{f"{name}_": value for name, value in components.items() if value is not None},
        }

    def _should_restart(self, data: TrainingSet) -> bool:
        """Check whether to refit the cleaner and the decoders, because flat channels are live in ``data``.

        A restart gives up the earlier trials, which lack those channels. It therefore happens only if the
        new trials are at least as many and have every class. Revived channels cause a warning either way.
        """
        scaling = self.decoders.scaling if self.decoders else None
        gains = scaling.gains if scaling else self.preparation.gains
        if gains is None or not (is_revived := revived_channels(data.trials, gains)).any():
            return False
        can_restart = scaling is not None and not isinstance(data.trials, Nights)
        should_restart = can_restart and self.totals.is_outweighed_by(data, self.plan.task)
        outcome = "The model goes on ignoring them."
        if should_restart:
            outcome = "So the classical decoders start afresh from these trials."
            if isinstance(self.recipe, NetworkRecipe):
                outcome += " The network goes on ignoring the channels."
        warn_of_revived_channels(is_revived, self.plan.layout, outcome)
        return should_restart

    def _aligned_by_group(self, plan: Plan, data: TrainingSet) -> TrainingSet:
        if self.alignment is None:
            return data
        return self.alignment.by_group(data, plan.layout, plan.task.design(data.y), self.moments)

    def _learn_decoders(self, data: TrainingSet, inputs: Inputs) -> Decoders:
        recipe, plan = self.recipe, self.plan
        scaling = recipe.scaling(plan, data)
        is_rate_open = scaling is not None and (plan.layout.sfreq or 0) >= 2 * LOWEST_RATE
        decoder_data = DecoderData(
            data, self.feature_reader(inputs), plan.task, recipe.families(plan)
        )
        decoders, _ = Decoders.learn(scaling, decoder_data, is_rate_open)
        return decoders


def make_cleaner(plan: Plan) -> Cleaner:
    """Make an unfitted cleaner with the plan's settings."""
    return plan.make(Cleaner, plan.layout.sfreq)


def _clean_training_set(cleaner: Cleaner, data: TrainingSet) -> tuple[TrainingSet, SignalQuality]:
    """Clean the trials and lower the weights of corrupted ones. Return the quality report too."""
    trials, quality = cleaner.clean(data.trials)
    return replace(data, trials=trials, weights=data.weights * training_weights(quality)), quality
