"""Validate the arguments of ``fit``, and turn them into a training set and a first plan.

A plan is a fit's copy of the settings, whose ``"auto"`` values later steps resolve. ``Estimator`` calls
:func:`read_first_fit` or :func:`read_warm_fit` at the start of each fit. Prediction and ``adapt`` check
their trials with :func:`read_like_training`.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from riemattn.inputs.annotated import carried_sfreq
from riemattn.inputs.axes import warn_of_swapped_axes
from riemattn.inputs.epochs import channel_locations, run_indices
from riemattn.inputs.labels import are_event_codes, event_codes_of, has_other_codes, resolve_labels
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
    """The arguments of ``fit`` or ``partial_fit``. ``is_warm`` is True if a fitted model is continued."""

    X: TrialsLike
    y: ArrayLike | None
    sample_weight: ArrayLike | None
    groups: ArrayLike | None
    is_warm: bool
    classes: ArrayLike | None = None
    split_params: Mapping[str, object] = field(default_factory=dict)

    def refuse_split_params(self, reason: str) -> None:
        """Raise an error if there are extra arguments, for a caller that has no ``train_split``."""
        if self.split_params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(self.split_params)}. {reason}"
            )


def read_first_fit(
    call: FitArguments,
    recipe: Recipe,
    task_type: type[Task],
    name: str,
    settings: dict[str, Any],
    seed: int,
) -> tuple[Plan, TrainingSet]:
    """Read the arguments of a fresh fit, and find the trials' layout and the classes or targets.

    Parameters
    ----------
    call : FitArguments
        The user's arguments.
    recipe : Recipe
        The kind of model, which determines the shapes that X may have.
    task_type : type
        ``Classes`` for a classifier, and ``Targets`` for a regressor.
    name : str
        The estimator's class name.
    settings : dict
        The estimator's settings, already validated.
    seed : int
        The seed of this fit.

    Returns
    -------
    plan : Plan
        No ``"auto"`` is resolved in it yet.
    data : TrainingSet
        Its weights include ``class_weight``.
    """
    X, y = resolve_labels(call.X, call.y, task_type)
    trials = read_trials(X, None, recipe.shapes, zero_bads=settings["repair_channels"])
    data = TrainingSet.read(
        trials, y, task_type, call.sample_weight, _resolve_groups(call, recipe, settings)
    )
    task: Task
    if task_type.is_classification:
        labels = data.y[data.weights > 0] if call.classes is None else call.classes
        task = Classes.from_labels(labels, are_event_codes(call.X, data.y))
        if task.are_event_codes:
            task = replace(task, event_codes=event_codes_of(call.X))
    else:
        distinct = data.distinct()
        task = Targets.from_labels(distinct.y, settings.get("bounded", False), distinct.weights)
    layout = _make_layout(call.X, trials, recipe, settings)
    plan: Plan = Plan(name, layout, task, seed, requested=settings, values=settings)
    return plan, _with_class_weights(plan, data)


def read_warm_fit(
    call: FitArguments,
    recipe: Recipe,
    fitted: Plan,
    declared: dict[str, Setting],
    settings: dict[str, object],
    seed: int,
) -> tuple[Plan, TrainingSet]:
    """Read the arguments of a fit that continues from a model with the plan ``fitted``.

    In the new plan, the settings that define the model (scope "model" in ``declared``) keep their fitted
    values, and the training settings take their current values from ``settings``. The other arguments and
    the results are as in :func:`read_first_fit`.
    """
    fixed = {name: fitted.values[name] for name in settings if declared[name].scope == "model"}
    _check_model_settings_unchanged(fitted, fixed, settings)
    plan = replace(fitted, seed=seed, requested=settings, values=settings | fixed)
    groups = _resolve_groups(call, recipe, plan.values)
    data = read_labelled(plan, call.X, call.y, call.sample_weight, groups)
    if isinstance(plan.task, Targets):
        plan = replace(plan, task=plan.task.with_missing_scales(data.y[data.weights > 0]))
    elif plan.values["class_weight"] == "balanced" and not data.strata.any():
        warnings.warn(
            'class_weight="balanced" balances each call by itself, and this one has only one class. '
            "Give the weights as a dictionary instead.",
            stacklevel=2,
        )
    return plan, _with_class_weights(plan, data)


def read_like_training(plan: Plan, X: TrialsLike, any_length: bool = False) -> Trials:
    """Check X against the layout of the training trials, and return it as ``Trials``."""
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
    """Check further trials against the plan, and return them with ``y`` as a training set."""
    X, y = resolve_labels(X, y, plan.task)
    return TrainingSet.read(read_like_training(plan, X), y, plan.task, sample_weight, groups)


def _resolve_groups(
    call: FitArguments, recipe: Recipe, settings: Mapping[str, object]
) -> ArrayLike | None:
    """Return the user's groups. Without any, a model that aligns takes each Epochs of a list as a group."""
    if not settings["align"]:
        return call.groups
    if recipe.reads_recordings and isinstance(call.X, EpochSequence):
        raise ValueError(
            "This model aligns each night of an EpochSequence already, by `whiten`. Set `align=False`."
        )
    return run_indices(call.X) if call.groups is None else call.groups


def _make_layout(X: TrialsLike, trials: Trials, recipe: Recipe, settings: dict[str, Any]) -> Layout:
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
    weights = plan.task.apply_class_weight(data.y, data.weights, plan.values["class_weight"])
    return replace(data, weights=weights)


def _check_model_settings_unchanged(
    fitted: Plan, fixed: dict[str, object], settings: dict[str, object]
) -> None:
    """Raise an error if the current ``settings`` contradict the sampling rate or the ``fixed`` settings."""
    sfreq = fitted.layout.sfreq
    if settings["sfreq"] and sfreq not in (None, settings["sfreq"]):
        raise ValueError(
            f"`sfreq` is {settings['sfreq']:g} Hz, but the model was fitted at {sfreq:g} Hz. "
            "Resample the trials, or call `fit` with warm_start=False."
        )
    for name, value in fixed.items():
        if settings[name] not in ("auto", value, fitted.requested[name]):
            raise ValueError(
                f"`{name}` is {settings[name]!r}, but the fitted model has {value!r}. "
                "Set it back to continue training, or call `fit` with warm_start=False."
            )
