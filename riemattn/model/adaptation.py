"""Calibrate a fitted model to a new person or session, from all their trials so far."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from riemattn.classical.decoders import DecoderData, Decoders, Scaling
from riemattn.classical.ensemble import Ensemble
from riemattn.classical.stacking import Answers, best_gains, best_offset
from riemattn.cleaning.quality import training_weights, warn_of_quality
from riemattn.inputs.amplitude import is_other_unit, rough_amplitude
from riemattn.inputs.annotated import is_recentred
from riemattn.inputs.reading import TrialsLike
from riemattn.inputs.sequence import Nights
from riemattn.inputs.tasks import Classes
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Marks, Trials
from riemattn.model.calibration import Calibration, PersonsTrials
from riemattn.model.model import Model, RunNetwork
from riemattn.model.plan import Plan
from riemattn.model.reading import read_like_training
from riemattn.preparation.alignment import mapped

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


def adapted(
    model: Model, trials: Trials, y: ArrayLike | None, run_network: RunNetwork, centres: bool
) -> Model:
    """Add some trials, with their labels or targets ``y`` or with None, to the calibration.

    Unless it ``centres`` the outputs by them, they only move the alignment.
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
    design = np.full((len(data), len(task.names)), np.nan) if y is None else task.design(data.y)
    marks = Marks(quality.trust.astype(np.float32), np.any(quality.repaired, 1))
    if cleaned.marks is not None:
        marks = cleaned.marks.select(cleaned.rows)
    given = PersonsTrials(
        cleaned.read(), *marks, centres * training_weights(quality), data.fingerprints, design
    )
    counts = np.array([len(data), 0] if y is not None else [0, len(data)])
    if is_sequence:  # Its epochs need their whole nights, which are too large to keep.
        calibration = replace(calibrated(model, given, run_network, cleaned), kept=None)
    elif earlier is not None and earlier.kept is not None:
        calibration = calibrated(model, earlier.kept.followed_by(given), run_network)
        counts += earlier.counts
    else:
        calibration = calibrated(model, given, run_network)
    return replace(model, calibration=replace(calibration, counts=tuple(counts.tolist())))


def recalibrated(
    model: Model, earlier: Calibration | None, run_network: RunNetwork, adds_decoders: bool = True
) -> Model:
    """Carry a calibration over to a model whose outputs have changed.

    It is solved again if it has kept its trials. With ``adds_decoders=False`` it gets no decoders of
    the subject's own.
    """
    calibration = earlier
    if earlier is not None and earlier.kept is not None:
        solved = calibrated(model, earlier.kept, run_network, adds_decoders=adds_decoders)
        calibration = replace(solved, counts=earlier.counts)
    elif earlier is not None and earlier.own.ensemble.layers and not adds_decoders:
        # The offset was solved together with the decoders, so only the alignment still holds.
        nothing = Ensemble.constant(np.zeros(len(model.plan.task.names)))
        calibration = replace(earlier, gain=1.0, own=replace(earlier.own, ensemble=nothing))
    return replace(model, calibration=calibration)


@torch.no_grad()
def calibrated(
    model: Model,
    person: PersonsTrials,
    run_network: RunNetwork,
    in_context: Trials | None = None,
    adds_decoders: bool = True,
) -> Calibration:
    """Align a person's trials, centre the outputs, and let their own decoders have a say."""
    model, plan = replace(model, calibration=None), model.plan
    trials = person.trials if in_context is None else in_context
    own_map = None
    if model.alignment is not None:
        own_map = model.alignment.map_of(trials, plan.layout)
        trials = mapped(trials, plan.layout, own_map[None])
    prepared = model.prepare(trials, torch.device("cpu"))
    outputs = model.outputs(prepared, run_network(prepared)).double().numpy(force=True)
    shift, answers = _expectations(model, person)
    offset = best_offset(outputs + shift, answers)
    design = person.design[rows := np.flatnonzero(person.is_labelled)]
    labels = plan.task.of_design(np.nan_to_num(person.design))
    data = replace(TrainingSet.read(trials, labels, plan.task), weights=person.weights)
    scaling = model.decoders.scaling if model.decoders else _scaling(model, data)
    counts, kept = (len(rows), len(trials) - len(rows)), person.latest()
    if not (adds_decoders and _has_every_class(model, design)):
        return Calibration(own_map, 1.0, Decoders(scaling, Ensemble.constant(offset)), kept, counts)
    decoder_data = DecoderData(
        data, model.streams_of(prepared.inputs), plan.task, model.recipe.families(plan)
    )
    own, out_of_fold = Decoders.learn(scaling, decoder_data.select(rows), is_rate_open=False)
    tested, prior = rows[out_of_fold.rows], out_of_fold.problem.prior
    added = np.stack([(outputs + shift + offset)[tested], out_of_fold.outputs]) - prior
    known = Answers(answers.design[tested], answers.weights[tested], answers.as_logits)
    gain, own_gain = best_gains(added, prior, known).tolist()
    # Both add to the person's prior. The classes then get back the proportions of training.
    bias = gain * (offset + shift[rows[0]] - prior) - own_gain * prior + prior - shift[rows[0]]
    ensemble = own.ensemble.times(own_gain).shifted(bias)
    return Calibration(own_map, gain, Decoders(scaling, ensemble), kept, counts)


def _scaling(model: Model, data: TrainingSet) -> Scaling | None:
    """Say how a person's decoders read the signals, where the model has none to go by."""
    return model.recipe.scaling(model.plan, replace(data, weights=np.ones(len(data))))


def _expectations(model: Model, person: PersonsTrials) -> tuple[NDArray, Answers]:
    """Give what to add to the outputs (n_trials, n_outputs), and what they should then be.

    Unlabelled trials should give the mean of training. Logits are moved from the weighted classes
    of training to the proportions at hand, which teach nothing.
    """
    task, totals, is_labelled = model.plan.task, model.totals, person.is_labelled
    design, shift = person.design.astype(float), np.zeros(person.design.shape)
    design[~is_labelled] = totals.plain_mean
    if task.is_classification:
        trained = np.ones(len(task.names)) if totals.weighted_mean is None else totals.weighted_mean
        for rows, pseudo_count in [(is_labelled, 0.5), (~is_labelled, 1e-3)]:
            counts = design[rows].sum(0) + pseudo_count
            shift[rows] = np.log(counts / counts.sum()) - np.log(
                (trained / trained.sum()).clip(1e-3)
            )
    return shift, Answers(design, person.weights, task.is_classification)


def _has_every_class(model: Model, design: NDArray) -> bool:
    """Tell whether labelled trials have every class that the model knows, or targets that vary."""
    if len(design) < 2 or not np.ptp(design, axis=0).any():
        return False
    known = model.totals.plain_mean
    is_needed = np.full(design.shape[1], True) if known is None else known > 0
    return not isinstance(model.plan.task, Classes) or bool(design[:, is_needed].any(0).all())


def _unchanged(model: Model, reason: str, remedy: str) -> Model:
    warnings.warn(f"{reason}, so `adapt` changed nothing. {remedy}.", stacklevel=4)
    return model
