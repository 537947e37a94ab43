"""Read from a fitted estimator the facts that a methods section reports, as plain values.

``describe`` collects these records, and ``prose.py`` puts them into sentences. Their field names are the
keys of ``Description.to_dict``, and so are public.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from riemattn.base.estimator import Estimator
from riemattn.base.network import NetworkEstimator
from riemattn.cleaning.learning import Switches
from riemattn.inputs.settings import settings_of, to_builtin
from riemattn.model.model import Model
from riemattn.model.provenance import Provenance

# These settings describe the data, so setting them is no departure from a paper.
_DATA_SETTINGS = ("sfreq", "expected_sfreq", "input_type")
# The settings that switch the cleaning steps ("remedies") on.
_REMEDIES = Switches._fields


@dataclass(frozen=True)
class DataFacts:
    """The training trials. None means unknown, except that ``classes`` is None for a regressor."""

    n_trials: int | None
    trial_shape: list[int]
    kind: str  # "signals", "bands" or "matrices"
    sfreq: float | None
    ch_names: list[str] | None
    classes: list[object] | None
    n_outputs: int
    is_aligned: bool


@dataclass(frozen=True)
class CleaningFacts:
    """The cleaning steps ("remedies") that are on, and the faults found in the training trials.

    ``findings`` holds the fields of each ``Finding``, or is None if they were not recorded.
    """

    remedies: list[str]
    findings: list[dict[str, object]] | None


@dataclass(frozen=True)
class DecoderFacts:
    """The classical decoders: linear models whose outputs are added to those of any network.

    Attributes
    ----------
    share : float
        Their weight in the summed outputs, which is the resolved ``linear_share``.
    prior_share : float or None
        The share before a check on validation trials, if the saved file records such a check.
    in_use : list of str
        The kinds of decoder that contribute to the outputs.
    weights, scores : dict
        By kind, its part in the spread of the out-of-fold predictions, and its out-of-fold accuracy or
        R2. Both are empty if the saved file lacks them.
    bands, lines : list
        The edges of the bands and the frequencies of the spectral lines in Hz, by decreasing weight.
    downsampling : int
        The factor by which the decoders' signals are downsampled.
    class_weight : dict, str or None
        The setting of that name.
    is_cross_validated : bool
        False if any score is NaN, as when no trial could be held out.
    holds_out_groups : bool or None
        Whether each fold held out whole groups. None if there were no groups, or it was not recorded.
    """

    share: float
    prior_share: float | None
    in_use: list[str]
    weights: dict[str, float]
    scores: dict[str, float | None]
    bands: list[list[float]]
    lines: list[float]
    downsampling: int
    class_weight: dict[str, float] | str | None
    is_cross_validated: bool
    holds_out_groups: bool | None


@dataclass(frozen=True)
class NetworkFacts:
    """The network, its training, and how both differ from the nearest configuration in its paper.

    Attributes
    ----------
    share : float
        The network's weight in the summed outputs, ``1 - linear_share``.
    n_parameters : int
        The number of the network's parameters.
    settings, training : dict
        The resolved settings of the architecture and of training. ``training`` also has the optimizer,
        the numbers of epochs and of calls, and what the user added to training, such as callbacks.
    preset : str or None
        The preset of ``from_paper`` with the fewest departures, or None if there are no presets.
    departures : dict
        For each difference from that preset, ``[the value here, the value in the preset]``.
    changed : dict
        The settings of the architecture that the user did not leave at their defaults.
    stages : list of dict
        One entry for each run of calls with the same training settings. Empty if they are unknown.
    """

    share: float
    n_parameters: int
    settings: dict[str, Any]
    training: dict[str, Any]
    preset: str | None
    departures: dict[str, list[object]]
    changed: dict[str, object]
    stages: list[dict[str, Any]]


@dataclass(frozen=True)
class CalibrationFacts:
    """The corrections that ``adapt`` applies on top of the fitted model for the current subject."""

    is_aligned: bool
    gain: float  # The factor on the fitted model's outputs.
    own_decoders: list[str]  # The kinds of decoder fitted on the subject's labelled trials.


@dataclass(frozen=True)
class LiveFacts:
    """A live decoder's filter, window and rule for commands. Times are in seconds."""

    band: list[float | None]
    filter_order: int  # The order of the Butterworth filter at each end of the band.
    is_projected: bool
    window: float
    tmin: float  # From a mark to the start of its window.
    stride: float | None  # None if decisions are made only for marks.
    certainty: float | None  # The threshold for a command; None without a stride or classes.
    evidence_seconds: float | None  # The time constant with which probabilities are smoothed.
    idle: object
    window_counts: dict[str, dict[str, int]]


@runtime_checkable
class LiveDecoder(Protocol):
    """What ``describe`` needs of an ``OnlineDecoder``, which it cannot import without a cycle."""

    def live_facts(self) -> LiveFacts:
        """Return the decoder's filter, window and rule for commands."""


def data_facts(model: Model) -> DataFacts:
    """Describe the training trials."""
    layout, task = model.plan.layout, model.plan.task
    kind = "signals" if layout.are_signals else "matrices" if layout.are_matrices else "bands"
    classes = getattr(task, "classes", None)
    return DataFacts(
        n_trials=model.provenance.n_trials,
        trial_shape=list(layout.shape),
        kind=kind,
        sfreq=layout.sfreq,
        ch_names=layout.ch_names,
        classes=None if classes is None else list(map(_as_json, classes.tolist())),
        n_outputs=len(task.names),
        is_aligned=model.alignment is not None,
    )


def cleaning_facts(model: Model) -> CleaningFacts:
    """Describe the cleaner."""
    if not model.cleaner.remedies_:
        return CleaningFacts([], [])
    remedies = [name for name in _REMEDIES if getattr(model.cleaner, name)]
    findings = model.cleaner.findings_
    present = [finding._asdict() for finding in findings if finding.share]
    return CleaningFacts(remedies, present if findings else None)


def decoder_facts(model: Model) -> DecoderFacts | None:
    """Describe the classical decoders, or return None if there are none or their share is zero."""
    decoders, share = model.decoders, model.plan.linear_share
    if not decoders or not share:
        return None
    return DecoderFacts(
        share=float(share),
        prior_share=model.provenance.prior_share,
        in_use=decoders.ensemble.in_use,
        weights=dict(decoders.ensemble.weights),
        scores={name: _as_json(score) for name, score in decoders.ensemble.scores.items()},
        bands=to_builtin(decoders.bands(model.plan.layout.n_times)),
        lines=decoders.lines(),
        holds_out_groups=decoders.ensemble.holds_out_groups,
        downsampling=decoders.scaling.downsampling if decoders.scaling else 1,
        class_weight=_as_json(model.plan.values.get("class_weight")),
        is_cross_validated=not any(map(math.isnan, decoders.ensemble.scores.values())),
    )


def adaptation_facts(model: Model) -> list[dict[str, int]]:
    """Count the trials that the model was adapted to, with labels and without."""
    counts = list(model.provenance.adaptations)
    if model.calibration is not None:
        counts += zip(model.calibration.counts, (True, False), strict=True)
    return [{"n_trials": count, "labelled": is_labelled} for count, is_labelled in counts if count]


def calibration_facts(model: Model) -> CalibrationFacts | None:
    """Describe the adaptation to the current subject, or return None if there is none."""
    if (calibration := model.calibration) is None:
        return None
    alignment = calibration.map
    is_aligned = alignment is not None and not np.allclose(alignment, np.eye(alignment.shape[-1]))
    return CalibrationFacts(is_aligned, float(calibration.gain), calibration.own.ensemble.in_use)


def network_facts(net: Estimator) -> NetworkFacts | None:
    """Describe the network as it was fitted, ignoring later ``set_params``. None without a network."""
    if not isinstance(net, NetworkEstimator):
        return None
    provenance, declared = net.model_.provenance, settings_of(type(net))
    by_scope: dict[str, dict[str, object]] = {"model": {}, "training": {}}
    for name, value in sorted(net.plan_.values.items()):
        if name not in (*_DATA_SETTINGS, *_REMEDIES, "linear_share"):
            by_scope[declared[name].scope][name] = _as_json(value)
    if net.plan_.module is not None:
        by_scope["model"] |= _as_json(net.plan_.module.get_state())
    history = {
        "optimizer": provenance.optimizer,
        "epochs_trained": provenance.n_epochs,
        "calls": provenance.n_calls,
        "additions": list(provenance.additions),
    }
    departures = {name: _departures(net, name) for name in net._recipe.presets}
    preset = min(departures, key=lambda name: len(departures[name]), default=None)
    return NetworkFacts(
        share=round(1.0 - net.plan_.linear_share, 6),
        n_parameters=sum(weight.numel() for weight in net.module_.parameters()),
        settings=by_scope["model"],
        training=by_scope["training"] | history,
        preset=preset,
        departures=departures[preset] if preset else {},
        changed={
            name: value
            for name, value in by_scope["model"].items()
            if name in net.plan_.requested
            and net.plan_.requested[name] != to_builtin(declared[name].default)
        },
        stages=_stages(provenance),
    )


def _stages(provenance: Provenance) -> list[dict[str, Any]]:
    """List the stages of training with their epochs, or nothing if any call was not recorded."""
    stages = provenance.stages
    n_recorded_calls = sum(stage["n_calls"] for stage in stages)
    if provenance.n_epochs is None or n_recorded_calls != provenance.n_calls:
        return []
    stops = [*(stage["first_epoch"] for stage in stages[1:]), provenance.n_epochs]
    return [
        {"epochs": stop - stage["first_epoch"], "calls": stage["n_calls"]}
        | {"n_trials": stage["n_trials"], **stage["settings"]}
        for stage, stop in zip(stages, stops, strict=True)
    ]


def _departures(net: NetworkEstimator, preset: str) -> dict[str, list[object]]:
    """Return ``[the value here, the value in the preset]`` for each way the fit departs from a preset.

    A setting that the preset does not name is compared with its default. A setting agrees if either its
    requested or its resolved value matches.
    """
    plan, provenance = net.plan_, net.model_.provenance
    departures: dict[str, list[object]] = {}
    defaults = {name: setting.default for name, setting in settings_of(type(net)).items()}
    published = defaults | net._preset(preset)
    for name, requested in sorted(plan.requested.items()):
        if name in _DATA_SETTINGS:
            continue
        if to_builtin(published[name]) not in (requested, plan.values[name]):
            departures[name] = [_as_json(plan.values[name]), _as_json(published[name])]
    if plan.layout.has_other_rate(published["expected_sfreq"]):
        departures["sfreq"] = [plan.layout.sfreq, published["expected_sfreq"]]
    if provenance.optimizer not in (None, published["optimizer"].__name__):
        departures["optimizer"] = [provenance.optimizer, published["optimizer"].__name__]
    if provenance.additions:
        departures["additions"] = [list(provenance.additions), []]
    if (provenance.n_calls or 1) > 1:
        departures["calls"] = [provenance.n_calls, 1]
    if adaptations := adaptation_facts(net.model_):
        departures["adaptations"] = [len(adaptations), 0]
    return departures


def _as_json(value: object) -> Any:
    """Convert a value to JSON types. NaN and infinity become None, and unknown objects strings."""
    value = to_builtin(value)
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_as_json, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
