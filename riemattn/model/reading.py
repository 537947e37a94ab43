"""From the arguments of ``fit`` to a training set, and to a plan in which nothing is chosen yet."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from riemattn.inputs.annotated import carried_sfreq
from riemattn.inputs.axes import warn_of_swapped_axes
from riemattn.inputs.epochs import channel_locations, runs_of
from riemattn.inputs.labels import are_event_codes, event_codes_of, has_other_codes, with_labels
from riemattn.inputs.layout import MIN_TIMES, Layout, require_samples
from riemattn.inputs.reading import TrialsLike, read_trials
from riemattn.inputs.sequence import EpochSequence
from riemattn.inputs.settings import Setting
from riemattn.inputs.tasks import Classes, Targets, Task
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.plan import Plan
from riemattn.model.recipe import Recipe


@dataclass(frozen=True)
class FitArguments:
    """The arguments of ``fit`` or ``partial_fit``, and whether it goes on from a fitted model."""

    X: TrialsLike
    y: ArrayLike | None
    sample_weight: ArrayLike | None
    groups: ArrayLike | None
    is_warm: bool
    classes: ArrayLike | None = None
    split_params: Mapping[str, object] = field(default_factory=dict)

    def refuse_split_params(self, reason: str) -> None:
        """Raise an error if there are arguments for a splitter, where there is none."""
        if self.split_params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(self.split_params)}. {reason}"
            )


def read_first(
    call: FitArguments,
    recipe: Recipe,
    kind: type[Task],
    name: str,
    settings: dict[str, Any],
    seed: int,
) -> tuple[Plan, TrainingSet]:
    """Read a fresh fit: learn what the trials are like, and what ``y`` means."""
    X, y = with_labels(call.X, call.y, kind)
    trials = read_trials(X, None, recipe.shapes, zero_bads=settings["repair_channels"])
    data = TrainingSet.read(trials, y, kind, call.sample_weight, _groups(call, recipe, settings))
    task: Task
    if kind.is_classification:
        labels = data.y[data.weights > 0] if call.classes is None else call.classes
        task = Classes.from_labels(labels, are_event_codes(call.X, data.y))
        if task.are_event_codes:
            task = replace(task, event_codes=event_codes_of(call.X))
    else:
        distinct = data.distinct()
        task = Targets.from_labels(distinct.y, settings.get("bounded", False), distinct.weights)
    plan: Plan = Plan(
        name, _layout_of(call.X, trials, recipe, settings), task, seed, settings, settings
    )
    return plan, _with_class_weights(plan, data)


def read_further(
    call: FitArguments,
    recipe: Recipe,
    fitted: Plan,
    declared: dict[str, Setting],
    settings: dict[str, Any],
    seed: int,
) -> tuple[Plan, TrainingSet]:
    """Read a warm fit. Its plan has the fitted model's settings, and today's for training."""
    kept = {name: fitted.values[name] for name in settings if declared[name].scope == "model"}
    _check_unchanged(fitted, kept, settings)
    plan = replace(fitted, seed=seed, requested=settings, values=settings | kept)
    data = read_labelled(
        plan, call.X, call.y, call.sample_weight, _groups(call, recipe, plan.values)
    )
    if isinstance(plan.task, Targets):
        plan = replace(plan, task=plan.task.scaled_by(data.y[data.weights > 0]))
    elif plan.values["class_weight"] == "balanced" and not data.strata.any():
        warnings.warn(
            'class_weight="balanced" balances each call by itself, and this one has only one class. '
            "Give the weights as a dictionary instead.",
            stacklevel=2,
        )
    return plan, _with_class_weights(plan, data)


def read_like_training(plan: Plan, X: TrialsLike, any_length: bool = False) -> Trials:
    """Check that X is like the training trials, and view it as they were viewed."""
    if has_other_codes(X, plan.task):
        warnings.warn(
            "These Epochs number their events differently from those in fit. Labels that are their "
            "event codes are translated by the events' names, and `predict` gives the codes of fit. "
            "To avoid this, use one `event_id` for all sessions, or fit with y=None.",
            stacklevel=2,
        )
    can_repair = plan.common.repair_channels and plan.layout.are_signals
    return read_trials(X, plan.layout, zero_bads=can_repair, any_length=any_length)


def read_labelled(
    plan: Plan,
    X: TrialsLike,
    y: ArrayLike | None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> TrainingSet:
    """Read further trials with their labels or targets."""
    X, y = with_labels(X, y, plan.task)
    return TrainingSet.read(read_like_training(plan, X), y, plan.task, sample_weight, groups)


def _groups(call: FitArguments, recipe: Recipe, settings: Mapping[str, Any]) -> ArrayLike | None:
    """Give the user's groups, or else for a model that aligns the Epochs of a list."""
    if not settings["align"]:
        return call.groups
    if recipe.reads_recordings and isinstance(call.X, EpochSequence):
        raise ValueError(
            "This model aligns each night of an EpochSequence already, by `whiten`. Set `align=False`."
        )
    return runs_of(call.X) if call.groups is None else call.groups


def _layout_of(X: TrialsLike, trials: Trials, recipe: Recipe, settings: dict[str, Any]) -> Layout:
    as_matrices = recipe.takes_as_matrices(trials, settings)
    if not as_matrices:
        require_samples(trials.shape[2], MIN_TIMES, "any model")
        warn_of_swapped_axes(trials)
    layout = Layout.from_trials(trials, settings["sfreq"] or carried_sfreq(X), as_matrices)
    layout.warn_of_other_rate(settings.get("expected_sfreq"))
    return layout._replace(ch_locs=channel_locations(X, layout.ch_names))


def _with_class_weights(plan: Plan, data: TrainingSet) -> TrainingSet:
    if not isinstance(plan.task, Classes):
        return data
    weights = plan.task.weigh(data.y, data.weights, plan.values["class_weight"])
    return replace(data, weights=weights)


def _check_unchanged(fitted: Plan, kept: dict[str, Any], settings: dict[str, Any]) -> None:
    """Refuse to go on under settings that describe another model."""
    sfreq = fitted.layout.sfreq
    if settings["sfreq"] and sfreq not in (None, settings["sfreq"]):
        raise ValueError(
            f"`sfreq` is {settings['sfreq']:g} Hz, but the model was fitted at {sfreq:g} Hz. "
            "Resample the trials, or call `fit` with warm_start=False."
        )
    for name, value in kept.items():
        if settings[name] not in ("auto", value, fitted.requested[name]):
            raise ValueError(
                f"`{name}` is {settings[name]!r}, but the fitted model has {value!r}. "
                "Set it back to continue training, or call `fit` with warm_start=False."
            )
