"""Solve a subject's calibration from their trials: an alignment, an offset and their own decoders."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.classical.decoders import DecoderData, Decoders, Scaling
from riemattn.classical.ensemble import Ensemble
from riemattn.classical.memory import OutOfFold
from riemattn.classical.restricted_range import (
    effective_size,
    gains_over_full_range,
    subject_bias,
    unlabelled_bias,
)
from riemattn.classical.stacking import LEAST_NOISE, Answers, fit_gains, fit_offset
from riemattn.inputs.balance import LARGEST_IMBALANCE, predictions_and_variance
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.calibration import Calibration, SubjectTrials
from riemattn.model.model import Model, RunNetwork
from riemattn.preparation.alignment import mapped
from riemattn.preparation.base import PreparedTrials

ASSUMED_R2 = 0.5  # Of a regressor that has no held-out score.
# Lopsided outputs with less than this fraction of their variance in training are of one class.
LEAST_VARIETY = 0.25
# If the targets of unlabelled trials are really off the training mean, centring them lowers R2 by their
# imbalance. So a regressor warns at this imbalance, and a classifier only at `LARGEST_IMBALANCE`.
TOLERATED_LOSS_OF_R2 = 0.06


class Stacked(NamedTuple):
    """The subject's outputs are ``gain`` times the model's, plus those of ``own``."""

    gain: float
    own: Ensemble


class OwnDecoders(NamedTuple):
    """The decoders of a subject's labelled trials, and their out-of-fold outputs for some of them."""

    ensemble: Ensemble
    out_of_fold: OutOfFold


@torch.no_grad()
def solve_calibration(
    model: Model,
    person: SubjectTrials,
    run_network: RunNetwork,
    adds_decoders: bool,
    in_context: Trials | None = None,
) -> Calibration:
    """Solve a calibration, on top of the model's present one if it has one.

    Parameters
    ----------
    model : Model
        Any calibration that it has is one whose trials are gone, which is left as it is.
    person : PersonsTrials
        The trials to solve from.
    run_network : callable
        Gives the network's outputs.
    adds_decoders : bool
        Whether the subject gets classical decoders of their own.
    in_context : Trials, optional
        The same trials within their nights.
    """
    task, is_labelled, kept = model.plan.task, person.is_labelled, person.latest(model.moments)
    trials = model.aligned(person.trials if in_context is None else in_context)
    prepared, outputs = _outputs(model, trials, run_network)
    person = _with_assumed_labels(model, person, outputs)
    own_map = None
    if model.alignment is not None:
        own_map = model.alignment.map_of(trials, model.plan.layout, person.design, model.moments)
        trials = mapped(trials, model.plan.layout, own_map[None])
        prepared, outputs = _outputs(model, trials, run_network)

    labels = task.from_design(person.design)
    data = replace(TrainingSet.read(trials, labels, task), weights=person.weights)
    scaling, own = _scaling(model, data), None
    if adds_decoders and _has_every_class(model, person.design[is_labelled]):
        streams_of, families = (
            model.feature_reader(prepared.inputs),
            model.recipe.families(model.plan),
        )
        labelled = DecoderData(data, streams_of, task, families).select(np.flatnonzero(is_labelled))
        decoders, out_of_fold = Decoders.learn(scaling, labelled, is_rate_open=False)
        own = OwnDecoders(decoders.ensemble, out_of_fold)

    stack = _stacked_logits if task.is_classification else _stacked_targets
    gain, ensemble = stack(model, person, is_labelled, outputs, own)
    counts = (int(is_labelled.sum()), int((~is_labelled).sum()))
    solved = Calibration(own_map, gain, Decoders(scaling, ensemble), kept, counts)
    return solved if model.calibration is None else solved.on_top_of(model.calibration)


def _outputs(
    model: Model, trials: Trials, run_network: RunNetwork
) -> tuple[PreparedTrials, NDArray]:
    prepared = model.prepare(trials, torch.device("cpu"))
    return prepared, model.outputs(prepared, run_network(prepared)).double().numpy(force=True)


def _with_assumed_labels(model: Model, person: SubjectTrials, outputs: NDArray) -> SubjectTrials:
    """Give the unlabelled trials the mean label of training, unless they seem to be of one class.

    In that case they get their predicted labels and no weight, so that the class is not removed.
    The outputs of a subject who is only shifted are lopsided too, but vary as much as in training.
    """
    task, moments, is_unlabelled = model.plan.task, model.moments, ~person.is_labelled
    design = np.where(is_unlabelled[:, None], moments.mean, person.design)
    if not is_unlabelled.any():
        return person._replace(design=design)
    predictions, variance = predictions_and_variance(task, outputs[is_unlabelled])
    is_uniform = variance < LEAST_VARIETY * (model.totals.output_variance or 0)
    limit = LARGEST_IMBALANCE if task.is_classification else TOLERATED_LOSS_OF_R2
    if moments.is_balanced(predictions, limit=limit):
        return person._replace(design=design)
    if not is_uniform:
        warnings.warn(
            "The predictions for the unlabelled trials were lopsided. The model adapts on the "
            "assumption that the trials have the class proportions or the mean target of training. "
            "If they may not, call `reset_adaptation` and use labelled trials.",
            stacklevel=2,
        )
        return person._replace(design=design)
    warnings.warn(
        "The unlabelled trials seem to be of one class or a narrow range of targets, which adapting "
        "to them would erase. So they count as what the model predicts for them, and do not centre "
        "its outputs. Add trials of the other classes or targets, or use labelled trials.",
        stacklevel=2,
    )
    design[is_unlabelled] = predictions
    return person._replace(design=design, weights=person.weights * ~is_unlabelled)


def _unexplained(model: Model) -> float:
    """Estimate the fraction by which a regressor shrinks its outputs, which is one minus its R2.

    The R2 is the decoders' held-out one. Outputs that vary less than it implies, as those of a briefly
    trained network do, are shrunk further.
    """
    scores = model.decoders.ensemble.scores.values() if model.decoders else []
    slope = r2 = max(0, max(filter(np.isfinite, scores), default=ASSUMED_R2))
    if (variance := model.totals.output_variance) is not None:
        slope = min(r2, np.sqrt(r2 * variance / np.square(model.moments.scale).sum()))
    return float(max(LEAST_NOISE, 1 - slope))


def _stacked_logits(
    model: Model,
    person: SubjectTrials,
    is_labelled: NDArray,
    outputs: NDArray,
    own: OwnDecoders | None,
) -> Stacked:
    """Centre a classifier's logits (n_trials, n_classes), and weigh them against the subject's own."""
    shift = _shift_of_proportions(model, person.design, is_labelled)
    offset = fit_offset(outputs + shift, Answers(person.design, person.weights, as_logits=True))
    if own is None:
        return Stacked(1.0, Ensemble.constant(offset))
    tested, prior = np.flatnonzero(is_labelled)[own.out_of_fold.rows], own.out_of_fold.problem.prior
    added = np.stack([(outputs + shift + offset)[tested], own.out_of_fold.outputs]) - prior
    answers = Answers(person.design[tested], person.weights[tested], as_logits=True)
    gain, own_gain = fit_gains(added, prior, answers).tolist()
    # Both add to the subject's prior. The classes then get back the proportions of training.
    training_prior = prior - shift[tested[0]]
    bias = gain * (offset - training_prior) - own_gain * prior + training_prior
    return Stacked(gain, own.ensemble.scaled_by(own_gain).shifted(bias))


def _shift_of_proportions(model: Model, design: NDArray, is_labelled: NDArray) -> NDArray:
    """Give what moves logits (n_trials, n_classes) from the classes' weights in training to these.

    The proportions in a calibration are an accident of its protocol, and are not to be learned.
    """
    trained = model.totals.weighted_mean
    trained = np.ones(design.shape[1]) if trained is None else trained
    shift = np.zeros(design.shape)
    for rows, pseudo_count in [(is_labelled, 0.5), (~is_labelled, 1e-3)]:
        counts = design[rows].sum(0) + pseudo_count
        shift[rows] = np.log(counts / counts.sum()) - np.log((trained / trained.sum()).clip(1e-3))
    return shift


def _stacked_targets(
    model: Model,
    person: SubjectTrials,
    is_labelled: NDArray,
    outputs: NDArray,
    own: OwnDecoders | None,
) -> Stacked:
    """Correct a regressor's outputs (n_trials, n_targets), as far as the trials' range can show."""
    mean, scale, unexplained = model.moments.mean, model.moments.scale, _unexplained(model)
    unlabelled = (outputs[~is_labelled] - mean) / scale
    offset = scale * unlabelled_bias(unlabelled, person.weights[~is_labelled], unexplained)
    if not is_labelled.any():
        return Stacked(1.0, Ensemble.constant(offset))
    targets = (person.design[is_labelled] - mean) / scale
    weights = person.weights[is_labelled] * effective_size(targets) / len(targets)
    outputs, gain, ensemble = outputs[is_labelled], 1.0, Ensemble.constant(np.zeros(len(mean)))
    if own is not None:
        rows = own.out_of_fold.rows
        targets, weights = targets[rows], weights[rows]
        both = np.stack([outputs[rows], own.out_of_fold.outputs])
        gain, own_gain = gains_over_full_range(both / scale, targets, weights).tolist()
        # The gains turn the outputs about their mean, which is left for the bias to move.
        model_mean, own_mean = np.average(both, 1, weights)
        pivot = (1 - gain) * model_mean - own_gain * own_mean
        outputs = gain * both[0] + own_gain * both[1] + pivot
        ensemble = own.ensemble.scaled_by(own_gain).shifted(pivot)
    standardised = (outputs + offset - mean) / scale
    bias = subject_bias(standardised, targets, weights, unexplained)
    return Stacked(gain, ensemble.shifted(offset + bias * scale))


def _scaling(model: Model, data: TrainingSet) -> Scaling | None:
    """Say how the subject's own decoders read the signals: as the model's do, if it has any."""
    if model.calibration is not None:
        return model.calibration.own.scaling
    if model.decoders is not None:
        return model.decoders.scaling
    return model.recipe.scaling(model.plan, replace(data, weights=np.ones(len(data))))


def _has_every_class(model: Model, design: NDArray) -> bool:
    """Tell whether labelled trials have every class that the model knows, or targets that vary."""
    if len(design) < 2 or not np.ptp(design, axis=0).any():
        return False
    is_known = model.moments.mean > 0
    return not model.plan.task.is_classification or bool(design[:, is_known].any(0).all())
