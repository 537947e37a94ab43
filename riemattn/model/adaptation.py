"""Calibrate a fitted model to a new person or session, from all their trials so far."""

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

OTHER_UNIT = 30.0  # Amplitudes that differ by more are not of two people.


def check_like_training(plan: Plan, X: TrialsLike, X_target: TrialsLike, name: str) -> bool:
    """Tell whether MOABB's calibration trials can be used, and warn if not.

    They cannot if steps in front have changed only ``X``.
    """
    try:
        target = np.median(rough_amplitude(read_like_training(plan, X_target)))
        own = np.median(rough_amplitude(read_like_training(plan, X)))
        if not own / OTHER_UNIT <= target <= own * OTHER_UNIT:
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
    """Add some trials, with their labels or targets ``y`` or with None, to the calibration.

    Unless it ``centres`` the outputs by them, they only move the alignment. Unless it
    ``adds_decoders``, the subject gets no classical decoders of their own.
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
        return _unchanged(
            model, "X seems to be in another unit than the trials in fit", "Convert it"
        )
    if y is not None and not len(data := data.select(model.totals.is_new(data, task))):
        reason = "The model has learned from all these trials before"
        return _unchanged(model, reason, "Pass trials of the new person or session")
    cleaned, quality = model.cleaner.clean(data.trials)
    warn_of_quality(quality, model.plan.layout.ch_names)
    if not is_sequence:
        model.warn_of_flat_channels(cleaned)
    design = np.full((len(data), len(task.names)), np.nan) if y is None else task.design(data.y)
    marks = Marks(quality.trust.astype(np.float32), np.any(quality.repaired, 1))
    if cleaned.marks is not None:
        marks = cleaned.marks.select(cleaned.rows)
    given = SubjectTrials(
        cleaned.read(), *marks, centres * training_weights(quality), data.fingerprints, design
    )
    counts = np.array([len(data), 0] if y is not None else [0, len(data)])
    if is_sequence:  # Its epochs need their whole nights, which are too large to keep.
        _warn_of_replacing(earlier)
        unadapted = replace(model, calibration=None)
        calibration = solve_calibration(
            unadapted, given, run_network, adds_decoders, cleaned
        ).trimmed()
    elif earlier is None:
        calibration = solve_calibration(model, given, run_network, adds_decoders)
    else:
        person = given if earlier.kept is None else earlier.kept.followed_by(given)
        base = replace(model, calibration=earlier.unsolvable_part)
        calibration = solve_calibration(base, person, run_network, adds_decoders)
        counts += earlier.counts
    return replace(model, calibration=replace(calibration, counts=tuple(counts.tolist())))


def carry_over_calibration(
    model: Model, earlier: Calibration | None, run_network: RunNetwork, adds_decoders: bool
) -> Model:
    """Carry a calibration over to a model whose outputs have changed.

    It is solved again as far as it has kept its trials. With ``adds_decoders=False`` it gets no
    decoders of the subject's own.
    """
    fixed = None if earlier is None else earlier.unsolvable_part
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


def _unchanged(model: Model, reason: str, remedy: str) -> Model:
    warnings.warn(f"{reason}, so `adapt` changed nothing. {remedy}.", stacklevel=4)
    return model
