"""The fitted parts that stand around a network: how they are learned, used and saved."""

import copy
import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from riemattn.classical.ensemble import FAMILIES
from riemattn.classical.share import prior_share
from riemattn.cleaning.cleaner import Cleaner
from riemattn.cleaning.quality import training_credit, warn_of_quality
from riemattn.estimators.classical_path import ClassicalPath, StreamsOf
from riemattn.estimators.recipe import Recipe
from riemattn.inputs.experience import Experience
from riemattn.inputs.settings import given_or
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.preparation.base import Inputs, Lazy, Preparation
from riemattn.saving.record import Record
from riemattn.training.batches import Examples
from riemattn.training.components import Components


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
    path : ClassicalPath or None
        The classical decoders, unless their share is zero.
    components : Components or None
        The spatial filters of a network that has any.
    """

    recipe: Recipe
    cleaner: Cleaner
    preparation: Preparation
    experience: Experience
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
        model = cls(recipe, cleaner, preparation, experience)
        sizes = len(train), recipe.layout.n_channels, len(task.names)
        if given_or(settings.linear_share, prior_share(*sizes, power_weight=1)):
            scaling, streams_of = recipe.scaling(train), model.streams_of(inputs)
            path, _ = ClassicalPath.learn(scaling, train, streams_of, task, FAMILIES)
            share = prior_share(*sizes, path.ensemble.weights["power"])
            model = replace(model, path=path)
        settings.linear_share = given_or(settings.linear_share, share if model.path else 0.0)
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
        model = replace(self, cleaner=cleaner, experience=experience, path=path)
        model._attach_path(inputs, cleaned.trials)
        return model, Examples.of(inputs, cleaned, task, device)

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

        ``infer`` maps the network's arguments to its outputs.
        """
        outputs = infer(self.preparation.from_signals(signals, trust))
        if self.path and self.path.scaling:
            classical = self.path.ensemble.outputs(self.path.scaling.views(signals))
            outputs = self.recipe.mix(outputs, classical)
        return outputs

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
            ClassicalPath.restored(record.classical) if record.classical else None,
            Components(**record.components) if record.components else None,
        )

    def _attach_path(self, inputs: Inputs, cleaned: Trials) -> None:
        if self.path:
            # A copy, lest the inputs refer to themselves and so outlive the call.
            streams_of = self.streams_of(copy.copy(inputs))
            inputs.classical = Lazy(self.path.outputs, cleaned, streams_of)


def _cleaned(cleaner: Cleaner, data: TrainingSet) -> TrainingSet:
    trials, quality = cleaner.clean(data.trials)
    return replace(data, trials=trials, weights=data.weights * training_credit(quality))
