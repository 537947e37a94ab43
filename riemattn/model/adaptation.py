"""Adapt a fitted model to a new subject or session.

This module checks and cleans the calibration trials, and merges them with the trials of earlier calls;
``calibration_solver`` then solves the calibration. ``Estimator.adapt`` calls :func:`adapt_model`.
``fit``, ``partial_fit`` and ``with_share`` call :func:`carry_over_calibration`.
"""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from riemattn.cleaning.quality import training_weights, warn_of_quality
from riemattn.inputs.amplitude import is_other_unit, rough_amplitude
from riemattn.inputs.annotated import is_recentred
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.sequence import Nights
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Marks, Trials
from riemattn.model.calibration import Calibration, SubjectTrials
from riemattn.model.calibration_solver import solve_calibration
from riemattn.model.model import Model, RunNetwork
from riemattn.model.plan import Plan
from riemattn.model.reading import read_like_training

# Two subjects do not differ in amplitude by more than this factor. A larger one means another unit.
MAX_AMPLITUDE_RATIO = 30.0


def is_usable_for_adaptation(plan: Plan, X: TrialsLike, X_target: TrialsLike, name: str) -> bool:
    """Check whether the calibration trials that were passed to ``fit`` resemble ``X``, and warn if not.

    MOABB passes ``X_target`` as the fit parameter called ``name``. By default a Pipeline transforms only
    ``X`` and not its fit parameters, so the two may differ in shape, in unit or in being recentred.
    """
    try:
        target_size = np.median(rough_amplitude(read_like_training(plan, X_target)))
        training_size = np.median(rough_amplitude(read_like_training(plan, X)))
        lowest, highest = training_size / MAX_AMPLITUDE_RATIO, training_size * MAX_AMPLITUDE_RATIO
        if not lowest <= target_size <= highest:
            raise ValueError("Their amplitudes differ by far.")
        if is_recentred(X) and not is_recentred(X_target):
            raise ValueError("They have not been through Recenter.")
    except ValueError as reason:
        warnings.warn(
            f"The model was not adapted, as `{name}` is unlike X. {reason} Behind "
            f"transformers, make the Pipeline with `transform_input=[{name!r}]`.",
            stacklevel=3,
        )
        return False
    return True


def adapt_model(
    model: Model,
    trials: Trials,
    y: ArrayLike | None,
    run_network: RunNetwork,
    centres: bool,
    adds_decoders: bool,
) -> Model:
    """Return the model with a calibration that includes new trials of the present subject.

    The model is returned unchanged, with a warning, if the trials are in another unit than the training
    trials, or if they are labelled and it was trained on all of them.

    Parameters
    ----------
    model : Model
        The fitted model, which may have a calibration from earlier calls.
    trials : Trials
        The new trials, not yet cleaned.
    y : array-like or None
        The labels or targets of ``trials``, or None if they are unlabelled.
    run_network : callable
        Computes the network's outputs.
    centres : bool
        Whether the trials are used to centre the model's outputs. If False, they get a weight of zero and
        only update the alignment.
    adds_decoders : bool
        Whether to fit classical decoders to the subject's labelled trials.
    """
    task, earlier = model.plan.task, model.calibration
    if y is None and model.totals.plain_mean is None:
        raise ValueError(
            "This model was saved without the mean of its training labels, which adapting "
            "without `y` needs. Pass `y`, or fit the model again."
        )
    data = TrainingSet.read(trials, np.zeros(len(trials)) if y is None else y, task).distinct()
    is_sequence = isinstance(trials, Nights) and model.recipe.reads_recordings
    if not is_sequence and is_other_unit(model.preparation.amplitudes(trials)):
        return _skip_with_warning(
            model, "X seems to be in another unit than the trials in fit", "Convert it"
        )
    if y is not None and not len(data := data.select(model.totals.is_new(data, task))):
        reason = "The model has learned from all these trials before"
        return _skip_with_warning(model, reason, "Pass trials of the new person or session")
    cleaned, quality = model.cleaner.clean(data.trials)
    warn_of_quality(quality, model.plan.layout.ch_names)
    if not is_sequence:
        model.warn_of_flat_channels(cleaned)
    design = np.full((len(data), len(task.names)), np.nan) if y is None else task.design(data.y)
    marks = Marks(quality.trust.astype(np.float32), np.any(quality.repaired, 1))
    if cleaned.marks is not None:
        marks = cleaned.marks.select(cleaned.rows)
    weights = centres * training_weights(quality)  # All zero if the trials are only for alignment.
    new_trials = SubjectTrials(cleaned.read(), *marks, weights, data.fingerprints, design)
    counts = np.array([len(data), 0] if y is not None else [0, len(data)])
    if is_sequence:
        # Sleep epochs need their whole nights as context, and those are too large to keep. So a
        # sequence is solved by itself, and the calibration keeps none of its trials.
        _warn_of_replacing(earlier)
        unadapted = replace(model, calibration=None)
        calibration = solve_calibration(
            unadapted, new_trials, run_network, adds_decoders, cleaned
        ).trimmed()
    elif earlier is None:
        calibration = solve_calibration(model, new_trials, run_network, adds_decoders)
    else:
        subject = new_trials if earlier.kept is None else earlier.kept.merged_with(new_trials)
        base_model = replace(model, calibration=earlier.fixed_part)
        calibration = solve_calibration(base_model, subject, run_network, adds_decoders)
        counts += earlier.counts
    return replace(model, calibration=replace(calibration, counts=tuple(counts.tolist())))


def carry_over_calibration(
    model: Model, earlier: Calibration | None, run_network: RunNetwork, adds_decoders: bool
) -> Model:
    """Attach an ``earlier`` calibration to a model whose outputs have changed since it was solved.

    The calibration is solved again from the trials that it has kept. Any part whose trials were not kept
    is reused as it is. With ``adds_decoders=False`` the result has no classical decoders of the subject's
    own.
    """
    fixed = None if earlier is None else earlier.fixed_part
    if fixed is not None and fixed.own.ensemble.in_use and not adds_decoders:
        warnings.warn(
            "Without the subject's own decoders the model loses what `adapt` learned from labels. Those "
            "trials were not kept, as after `trim_for_prediction`. Call `adapt` on them again.",
            stacklevel=2,
        )
        fixed = fixed.alignment_only()
    model = replace(model, calibration=fixed)
    if earlier is None or earlier.kept is None:
        return model
    solved = solve_calibration(model, earlier.kept, run_network, adds_decoders)
    return replace(model, calibration=replace(solved, counts=earlier.counts))


def _warn_of_replacing(earlier: Calibration | None) -> None:
    if earlier is not None:
        warnings.warn(
            "An EpochSequence is a calibration by itself, so it replaces the earlier one. Pass all "
            "of a sleeper's epochs in one call, and call `reset_adaptation` before the next sleeper.",
            stacklevel=2,
        )


def _skip_with_warning(model: Model, reason: str, advice: str) -> Model:
    warnings.warn(f"{reason}, so `adapt` changed nothing. {advice}.", stacklevel=4)
    return model
