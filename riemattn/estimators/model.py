"""The fitted parts that stand around a network: how they are learned, used and saved."""

import copy
import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from riemattn.classical.patterns import Components, components_of
from riemattn.classical.share import prior_share
from riemattn.cleaning.cleaner import Cleaner
from riemattn.cleaning.quality import training_credit, warn_of_quality
from riemattn.estimators.classical_path import ClassicalPath, StreamsOf
from riemattn.estimators.provenance import Provenance
from riemattn.estimators.recipe import Recipe
from riemattn.inputs.experience import Experience
from riemattn.inputs.settings import is_auto
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Lazy, Preparation
from riemattn.saving.record import Record
from riemattn.training.batches import Examples

PATTERN_TRIALS = 512


@dataclass(frozen=True)
class Model:
    """All that a fit learns, but for the network's weights.

    Attributes
    ----------
    recipe : Recipe
        With its settings resolved. It holds the layout of the trials and the meaning of ``y``.
    cleaner, preparation
        The two steps from trials to the network's inputs.
    experience : Experience
        The running totals of training.
    provenance : Provenance
        What is to be reported of it.
    path : ClassicalPath or None
        The classical decoders, unless their share is zero.
    components : Components or None
        The sources that the decision follows, unless its outputs do not vary.
    """

    recipe: Recipe
    cleaner: Cleaner
    preparation: Preparation
    experience: Experience
    provenance: Provenance
    path: ClassicalPath | None = None
    components: Components | None = None

    @classmethod
    def learn(
        cls, recipe: Recipe, train: TrainingSet, device: torch.device, cleaning: dict | None = None
    ) -> tuple[Self, Examples]:
        """Fit the parts and resolve the recipe's settings, and give the examples to train on.

        A run that is resumed passes the ``cleaning`` that it began with.
        """
        task, settings = recipe.task, recipe.common
        experience = Experience().after(train, task)
        design = task.design(train.y)
        if cleaning:
            cleaner = recipe.cleaner().restore(cleaning, recipe.layout)
        else:
            cleaner = recipe.cleaner().learn(train, design, recipe.layout, recipe.reads_recordings)
        train = _cleaned(cleaner, train)
        recipe.resolve(train)
        preparation = recipe.preparation()
        inputs = preparation.fit_transform(train.trials, design, device)
        examples = Examples.of(inputs, train, task, device)
        recipe.refine(preparation, examples)
        model = cls(recipe, cleaner, preparation, experience, Provenance.of_first_call(len(train)))
        if settings.linear_share != 0:
            scaling, streams_of = recipe.scaling(train), model.streams_of(inputs)
            path, held_out = ClassicalPath.learn(scaling, train, streams_of, task, recipe.families)
            model = replace(model, path=path)
            if is_auto(settings.linear_share):
                sizes = len(train), recipe.layout.n_channels, len(task.names)
                settings.linear_share = prior_share(sizes, path.ensemble.weights, recipe.blind_to)
                examples.held_out = held_out
        model._attach_path(inputs, train.trials)
        return model, examples

    def continued(self, train: TrainingSet, device: torch.device) -> tuple[Self, Examples]:
        """Let the parts learn from further trials, and give the examples to train on."""
        task = self.recipe.task
        cleaner = self.cleaner
        if self.experience.is_extended_by(train, task):
            cleaner = cleaner.widened(train, task.design(train.y))
        cleaned = _cleaned(cleaner, train)
        inputs = self.preparation.transform(cleaned.trials, device)
        path = self.path and self.path.continued(
            cleaned, self.streams_of(inputs), task, self.experience
        )
        experience = self.experience.after(train, task)
        n_new = int(self.experience.is_new(train, task).sum())
        provenance = self.provenance.plus(n_trials=n_new, n_calls=1)
        model = replace(
            self, cleaner=cleaner, experience=experience, provenance=provenance, path=path
        )
        model._attach_path(inputs, cleaned.trials)
        return model, Examples.of(inputs, cleaned, task, device)

    def noting(self, **facts: Any) -> Self:
        """Set some fields of the provenance."""
        return replace(self, provenance=replace(self.provenance, **facts))

    def clean(self, trials: Trials) -> Trials:
        """Clean trials for prediction, and warn of what the user should know."""
        trials, quality = self.cleaner.clean(trials)
        warn_of_quality(quality, self.recipe.layout.ch_names)
        return trials

    def inputs(self, cleaned: Trials, device: torch.device) -> Inputs:
        """Prepare cleaned trials for the network, with a way to the classical decoders' outputs."""
        inputs = self.preparation.transform(cleaned, device)
        self._attach_path(inputs, cleaned)
        return inputs

    def validation_examples(self, data: TrainingSet, device: torch.device) -> Examples:
        """Prepare trials to monitor training by. Spoilt ones count in full, as in any score."""
        inputs = self.inputs(self.cleaner.clean(data.trials)[0], device)
        return Examples.of(inputs, data, self.recipe.task, device)

    def streams_of(self, inputs: Inputs) -> StreamsOf:
        """Give the function from rows to the features that the network lends to the decoders."""
        return functools.partial(self.recipe.streams, self.preparation, inputs)

    def outputs_of_signals(self, infer: Any, signals: Tensor, trust: Tensor | None) -> Tensor:
        """Decode cleaned float64 trials in torch alone, if the preparation is differentiable.

        ``infer`` maps the network's arguments to its outputs, or is None without a network.
        """
        outputs = infer and infer(self.preparation.from_signals(signals, trust))
        classical = None
        if self.path and self.path.scaling:
            classical = self.path.outputs_of_signals(signals, self.recipe.layout.n_times)
        return self.recipe.mix(outputs, classical)

    def attributes(self) -> dict[str, Any]:
        """Give what an estimator shows of these parts, by scikit-learn's convention."""
        layout = self.recipe.layout
        shown = {
            "recipe_": self.recipe,
            "layout_": layout,
            "task_": self.recipe.task,
            "cleaner_": self.cleaner,
            "preparation_": self.preparation,
            "n_features_in_": layout.shape[0],
            "sfreq_": layout.sfreq,
            "ch_names_": layout.ch_names,
            "n_channels_": layout.n_channels,
            "n_times_": layout.n_times,
            "mean_design_": self.experience.plain_mean,
            "decoder_weights_": dict(self.path.ensemble.weights) if self.path else {},
            "decoder_scores_": dict(self.path.ensemble.scores) if self.path else {},
        }
        components = self.components._asdict() if self.components else {}
        return shown | {
            f"{name}_": value for name, value in components.items() if value is not None
        }

    @torch.no_grad()
    def with_components(self, examples: Examples, infer: Any) -> Self:
        """Find the sources that the whole decision follows, from a sample of the training trials.

        ``infer`` maps the network's arguments to its outputs, or is None without a network.
        """
        recipe, data = self.recipe, examples.data
        rows = recipe.sampled_rows(data, recipe.layout.n_times, most=PATTERN_TRIALS)
        outputs = []
        for part in np.array_split(rows, math.ceil(len(rows) / 64)):
            classical = self.path and self.path.ensemble.outputs(
                self.path.views(data.trials, self.streams_of(examples.X), part)
            )
            outputs.append(recipe.mix(infer and infer(examples.X.batch(part)), classical).cpu())
        decisions = recipe.task.comparable(torch.cat(outputs))
        gains = self.path.scaling.gains if self.path and self.path.scaling else None
        found = components_of(
            data.trials.select(rows), decisions, recipe.layout, recipe.n_patterns, gains
        )
        return replace(self, components=found)

    def saved(self) -> dict[str, Any]:
        """Give the fields of a ``Record`` that come from these parts."""
        return {
            "estimator": self.recipe.name,
            "layout": self.recipe.layout._asdict(),
            "coding": vars(self.recipe.task),
            "seed": self.recipe.seed,
            "statistics": vars(self.preparation.state),
            "cleaning": self.cleaner.saved(),
            "experience": vars(self.experience),
            "provenance": vars(self.provenance),
            "classical": self.path and self.path.saved(),
            "components": self.components and self.components._asdict(),
        }

    @classmethod
    def restored(cls, recipe: Recipe, record: Record) -> Self:
        """Undo :meth:`saved`, given the recipe that the record describes."""
        preparation = recipe.preparation()
        preparation.restore(record.statistics)
        return cls(
            recipe,
            recipe.cleaner().restore(record.cleaning, recipe.layout),
            preparation,
            Experience(**record.experience),
            Provenance(**record.provenance),
            ClassicalPath.restored(record.classical) if record.classical else None,
            Components(**record.components) if record.components else None,
        )

    def _attach_path(self, inputs: Inputs, cleaned: Trials) -> None:
        if self.path:
            # A copy, lest the inputs refer to themselves and so outlive the call.
            streams_of = self.streams_of(copy.copy(inputs))
            inputs.classical = Lazy(
                self.path.outputs, cleaned, streams_of, self.recipe.layout.n_times
            )


def _cleaned(cleaner: Cleaner, data: TrainingSet) -> TrainingSet:
    trials, quality = cleaner.clean(data.trials)
    return replace(data, trials=trials, weights=data.weights * training_credit(quality))
