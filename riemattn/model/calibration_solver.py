"""Solve a subject's calibration: an alignment, an offset and classical decoders of their own.

The subject's decoders are stacked with the fitted model, by two gains that are fitted to their
out-of-fold predictions. Only ``adaptation`` calls this module.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from riemattn.classical.decoders import DecoderData, Decoders, SignalScaling
from riemattn.classical.ensemble import Ensemble
from riemattn.classical.memory import OutOfFold
from riemattn.classical.restricted_range import (
    count_independent_trials,
    gains_over_full_range,
    subject_bias,
    unlabelled_bias,
)
from riemattn.classical.stacking import MIN_NOISE_VARIANCE, CalibrationLabels, fit_gains, fit_offset
from riemattn.inputs.balance import LARGEST_IMBALANCE, predictions_and_variance
from riemattn.inputs.training_set import TrainingSet
from riemattn.inputs.trials import Trials
from riemattn.model.calibration import Calibration, SubjectTrials
from riemattn.model.model import Model, RunNetwork
from riemattn.preparation.alignment import mapped
from riemattn.preparation.base import PreparedTrials

ASSUMED_R2 = 0.5  # For a regressor that has no out-of-fold score.
# Unlabelled trials count as one class if their predictions are imbalanced, and their outputs have less
# than this fraction of the variance that the outputs had in training.
MIN_VARIANCE_RATIO = 0.25
# If the mean target of unlabelled trials really differs from that of training, centring the outputs lowers
# R2 by the imbalance (see `LabelMoments.is_balanced`). So a regressor warns above this imbalance, and a
# classifier only above `LARGEST_IMBALANCE`.
TOLERATED_LOSS_OF_R2 = 0.06


@torch.no_grad()
def solve_calibration(
    model: Model,
    subject: SubjectTrials,
    run_network: RunNetwork,
    adds_decoders: bool,
    in_context: Trials | None = None,
) -> Calibration:
    """Solve a calibration from a subject's trials, on top of the model's present one if it has one.

    Parameters
    ----------
    model : Model
        The fitted model. If it has a calibration, that is treated as fixed and is included in the result.
    subject : SubjectTrials
        The trials to solve from.
    run_network : callable
        Computes the network's outputs.
    adds_decoders : bool
        Whether to fit classical decoders to the labelled trials. Even then, none are fitted unless every
        class is present.
    in_context : Trials, optional
        For sleep staging, the same trials as a view of their whole nights, so that each has its context.

    Returns
    -------
    Calibration
        It keeps the most recent of the trials, for the next call.
    """
    # Both come first, because the unlabelled trials are about to be given assumed labels.
    is_labelled, kept = subject.is_labelled, subject.latest(model.moments)
    task = model.plan.task
    trials = model.aligned(subject.trials if in_context is None else in_context)
    prepared, outputs = _prepare_and_predict(model, trials, run_network)
    subject = _with_assumed_labels(model, subject, outputs)
    subject_map = None
    if model.alignment is not None:
        subject_map = model.alignment.compute_map(
            trials, model.plan.layout, subject.design, model.moments
        )
        trials = mapped(trials, model.plan.layout, subject_map[None])
        prepared, outputs = _prepare_and_predict(model, trials, run_network)

    labels = task.from_design(subject.design)
    data = replace(TrainingSet.read(trials, labels, task), weights=subject.weights)
    scaling, subject_fit = _subject_scaling(model, data), None
    if adds_decoders and _has_every_class(model, subject.design[is_labelled]):
        read_features = model.feature_reader(prepared.inputs)
        decoder_data = DecoderData(data, read_features, task, model.recipe.families(model.plan))
        labelled = decoder_data.select(np.flatnonzero(is_labelled))
        subject_fit = Decoders.learn(scaling, labelled, is_rate_open=False)

    stack = _stack_classifier if task.is_classification else _stack_regressor
    gain, ensemble = stack(model, subject, is_labelled, outputs, subject_fit)
    counts = (int(is_labelled.sum()), int((~is_labelled).sum()))
    solved = Calibration(subject_map, gain, Decoders(scaling, ensemble), kept, counts)
    return solved if model.calibration is None else solved.on_top_of(model.calibration)


def _prepare_and_predict(
    model: Model, trials: Trials, run_network: RunNetwork
) -> tuple[PreparedTrials, NDArray]:
    """Prepare cleaned trials on the CPU, and return them with the outputs (n_trials, n_outputs)."""
    prepared = model.prepare(trials, torch.device("cpu"))
    return prepared, model.outputs(prepared, run_network(prepared)).double().numpy(force=True)


def _with_assumed_labels(model: Model, subject: SubjectTrials, outputs: NDArray) -> SubjectTrials:
    """Fill in the design matrix of the unlabelled trials, normally with the mean label of training.

    If those trials seem to be of one class, centring their outputs would erase that class. They then get
    their predicted labels and a weight of zero instead. Imbalanced predictions alone do not show this
    case, because a subject whose outputs are merely shifted has them too. The difference is that such a
    subject's outputs still vary as much as in training.
    """
    task, moments, is_unlabelled = model.plan.task, model.moments, ~subject.is_labelled
    design = np.where(is_unlabelled[:, None], moments.mean, subject.design)
    if not is_unlabelled.any():
        return subject._replace(design=design)
    predictions, variance = predictions_and_variance(task, outputs[is_unlabelled])
    has_low_variance = variance < MIN_VARIANCE_RATIO * (model.totals.output_variance or 0)
    limit = LARGEST_IMBALANCE if task.is_classification else TOLERATED_LOSS_OF_R2
    if moments.is_balanced(predictions, limit=limit):
        return subject._replace(design=design)
    if not has_low_variance:
        warnings.warn(
            "The predictions for the unlabelled trials were lopsided. The model adapts on the "
            "assumption that the trials have the class proportions or the mean target of training. "
            "If they may not, call `reset_adaptation` and use labelled trials.",
            stacklevel=2,
        )
        return subject._replace(design=design)
    warnings.warn(
        "The unlabelled trials seem to be of one class or a narrow range of targets, which adapting "
        "to them would erase. So they count as what the model predicts for them, and do not centre "
        "its outputs. Add trials of the other classes or targets, or use labelled trials.",
        stacklevel=2,
    )
    design[is_unlabelled] = predictions
    return subject._replace(design=design, weights=subject.weights * ~is_unlabelled)


def _unexplained_fraction(model: Model) -> float:
    """Estimate the fraction by which a regressor shrinks its outputs, which is one minus its R2.

    The R2 is the best out-of-fold score among the classical decoders. If the outputs vary less than that
    R2 implies, as those of a briefly trained network do, the estimate is raised to match.
    """
    scores = model.decoders.ensemble.scores.values() if model.decoders else []
    slope = r2 = max(0, max(filter(np.isfinite, scores), default=ASSUMED_R2))
    if (variance := model.totals.output_variance) is not None:
        slope = min(r2, np.sqrt(r2 * variance / np.square(model.moments.scale).sum()))
    return float(max(MIN_NOISE_VARIANCE, 1 - slope))


def _stack_classifier(
    model: Model,
    subject: SubjectTrials,
    is_labelled: NDArray,
    outputs: NDArray,
    subject_fit: tuple[Decoders, OutOfFold] | None,
) -> tuple[float, Ensemble]:
    """Centre a classifier's logits (n_trials, n_classes), and stack them with the subject's decoders.

    ``subject_fit`` holds the subject's decoders and their out-of-fold predictions, if any were fitted.
    Returns the gain on the model's logits, and the ensemble whose logits are to be added to them.
    """
    shift = _class_prior_shift(model, subject.design, is_labelled)
    offset = fit_offset(
        outputs + shift, CalibrationLabels(subject.design, subject.weights, as_logits=True)
    )
    if subject_fit is None:
        return 1.0, Ensemble.constant(offset)
    decoders, out_of_fold = subject_fit
    tested, prior = np.flatnonzero(is_labelled)[out_of_fold.rows], out_of_fold.problem.prior
    evidence = np.stack([(outputs + shift + offset)[tested], out_of_fold.outputs]) - prior
    labels = CalibrationLabels(subject.design[tested], subject.weights[tested], as_logits=True)
    gain, subject_gain = fit_gains(evidence, prior, labels).tolist()
    # The gains were fitted to what each model adds to the subject's log prior. The bias puts the log
    # prior of training in its place.
    training_prior = prior - shift[tested[0]]
    bias = gain * (offset - training_prior) - subject_gain * prior + training_prior
    return gain, decoders.ensemble.scaled_by(subject_gain).shifted(bias)


def _class_prior_shift(model: Model, design: NDArray, is_labelled: NDArray) -> NDArray:
    """Compute the shift of the logits (n_trials, n_classes) from the training prior to that of ``design``.

    The class proportions of calibration trials are an accident of the protocol. Adding this shift before
    the offset is fitted keeps the offset from learning them. The labelled and the unlabelled trials each
    have their own proportions.
    """
    in_training = model.totals.weighted_mean
    in_training = np.ones(design.shape[1]) if in_training is None else in_training
    training_prior = np.log((in_training / in_training.sum()).clip(1e-3))
    shift = np.zeros(design.shape)
    for rows, pseudo_count in [(is_labelled, 0.5), (~is_labelled, 1e-3)]:
        counts = design[rows].sum(0) + pseudo_count
        shift[rows] = np.log(counts / counts.sum()) - training_prior
    return shift


def _stack_regressor(
    model: Model,
    subject: SubjectTrials,
    is_labelled: NDArray,
    outputs: NDArray,
    subject_fit: tuple[Decoders, OutOfFold] | None,
) -> tuple[float, Ensemble]:
    """Remove the bias of a regressor's outputs (n_trials, n_targets), and stack the subject's decoders.

    The arguments and results are as in :func:`_stack_classifier`. The estimates allow for calibration
    trials that cover only part of the targets' range; see ``classical.restricted_range``.
    """
    mean, scale, unexplained = model.moments.mean, model.moments.scale, _unexplained_fraction(model)
    unlabelled = (outputs[~is_labelled] - mean) / scale
    offset = scale * unlabelled_bias(unlabelled, subject.weights[~is_labelled], unexplained)
    if not is_labelled.any():
        return 1.0, Ensemble.constant(offset)
    targets = (subject.design[is_labelled] - mean) / scale
    weights = subject.weights[is_labelled] * count_independent_trials(targets) / len(targets)
    outputs, gain, ensemble = outputs[is_labelled], 1.0, Ensemble.constant(np.zeros(len(mean)))
    if subject_fit is not None:
        decoders, out_of_fold = subject_fit
        rows = out_of_fold.rows
        targets, weights = targets[rows], weights[rows]
        stacked = np.stack([outputs[rows], out_of_fold.outputs])
        gain, subject_gain = gains_over_full_range(stacked / scale, targets, weights).tolist()
        # Apply the gains about the mean output, so that only the bias below moves that mean.
        model_mean, subject_mean = np.average(stacked, 1, weights)
        pivot = (1 - gain) * model_mean - subject_gain * subject_mean
        outputs = gain * stacked[0] + subject_gain * stacked[1] + pivot
        ensemble = decoders.ensemble.scaled_by(subject_gain).shifted(pivot)
    standardised = (outputs + offset - mean) / scale
    bias = subject_bias(standardised, targets, weights, unexplained)
    return gain, ensemble.shifted(offset + bias * scale)


def _subject_scaling(model: Model, data: TrainingSet) -> SignalScaling | None:
    """Return the scaling of the signals for the subject's decoders, reusing the model's if it has one."""
    if model.calibration is not None:
        return model.calibration.own.scaling
    if model.decoders is not None:
        return model.decoders.scaling
    return model.recipe.scaling(model.plan, replace(data, weights=np.ones(len(data))))


def _has_every_class(model: Model, design: NDArray) -> bool:
    """Check whether labelled trials have every class seen in training, or targets that vary."""
    if len(design) < 2 or not np.ptp(design, axis=0).any():
        return False
    is_known = model.moments.mean > 0
    return not model.plan.task.is_classification or bool(design[:, is_known].any(0).all())
