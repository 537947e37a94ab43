"""The fitted parts that stand around a network: how they are learned, used and saved."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from numpy.typing import NDArray

from riemattn.cleaning.cleaner import Cleaner, training_credit, warn_of_lost_channels
from riemattn.estimators.recipe import Recipe
from riemattn.inputs.trials import Labelled, Trials
from riemattn.preparation.base import Inputs, Preparation
from riemattn.saving.record import Record
from riemattn.training.batches import Examples, answers_of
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
    mean_design : ndarray of shape (n_outputs,) or None
        The shares of the classes, or the mean coded targets. Early formats lack them.
    components : Components or None
        The spatial filters of a network that has any.
    """

    recipe: Recipe
    cleaner: Cleaner
    preparation: Preparation
    mean_design: NDArray | None = None
    components: Components | None = None

    @classmethod
    def learn(
        cls, recipe: Recipe, train: Labelled, mean_design: NDArray, device: torch.device
    ) -> tuple[Self, Examples]:
        """Fit the parts and resolve the recipe's settings, and give the examples to train on."""
        cleaner = _learn_cleaner(recipe, train)
        train = _cleaned(cleaner, train)
        recipe.resolve(train)
        preparation = recipe.preparation()
        inputs = preparation.fit_transform(train.trials, recipe.task.design(train.y), device)
        answers = answers_of(recipe.task, train.y, train.weights, device)
        examples = Examples(inputs, train.y, answers)
        recipe.refine(preparation, examples)
        return cls(recipe, cleaner, preparation, mean_design), examples

    def inputs(self, trials: Trials, device: torch.device) -> Inputs:
        """Clean and prepare trials for prediction."""
        trials, quality = self.cleaner.clean(trials)
        warn_of_lost_channels(quality, self.recipe.layout.ch_names)
        return self.preparation.transform(trials, device)

    def examples(self, data: Labelled, device: torch.device, to_train: bool) -> Examples:
        """Clean and prepare labelled trials. In training the spoilt ones count for less."""
        cleaned = _cleaned(self.cleaner, data)
        weights = cleaned.weights if to_train else data.weights
        answers = answers_of(self.recipe.task, data.y, weights, device)
        return Examples(self.preparation.transform(cleaned.trials, device), data.y, answers)

    def saved(self) -> dict[str, Any]:
        """Give the fields of a ``Record`` that come from these parts."""
        return {
            "estimator": self.recipe.name,
            "layout": self.recipe.layout._asdict(),
            "coding": vars(self.recipe.task),
            "seed": self.recipe.seed,
            "statistics": vars(self.preparation.state),
            "cleaning": self.cleaner.saved(),
            "mean_design": self.mean_design,
            "components": self.components and self.components._asdict(),
        }

    @classmethod
    def restored(cls, recipe: Recipe, record: Record) -> Self:
        """Undo :meth:`saved`, given the recipe that the record describes."""
        preparation = recipe.preparation()
        preparation.restore(record.statistics)
        components = Components(**record.components) if record.components else None
        cleaner = Cleaner.restored(record.cleaning)
        return cls(recipe, cleaner, preparation, record.mean_design, components)


def _learn_cleaner(recipe: Recipe, train: Labelled) -> Cleaner:
    if not recipe.layout.are_signals:
        return Cleaner()
    design = recipe.task.design(train.y)
    sfreq = recipe.layout.sfreq
    return Cleaner.learn(train.trials, design, sfreq, recipe.settings, recipe.reads_recordings)


def _cleaned(cleaner: Cleaner, data: Labelled) -> Labelled:
    trials, quality = cleaner.clean(data.trials)
    return Labelled(trials, data.y, data.weights * training_credit(quality))
