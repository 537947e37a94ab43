"""Read from a fitted estimator what a methods section has to say, as plain values."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from riemattn.base.estimator import Estimator
from riemattn.base.network import NetworkEstimator
from riemattn.inputs.settings import settings_of, to_builtin
from riemattn.model.model import Model
from riemattn.model.provenance import Provenance

# These tell what the data are like, and so are no departure from a paper.
_OF_THE_DATA = ("sfreq", "expected_sfreq", "input_type")
_REMEDIES = ("remove_drift", "remove_hum", "repair_channels", "mute_bursts")


@dataclass(frozen=True)
class DataFacts:
    """The training trials. None is unknown, or for ``classes`` a regressor."""

    n_trials: int | None
    trial_shape: list[int]
    kind: str  # "signals", "bands" or "matrices"
    sfreq: float | None
    ch_names: list[str] | None
    classes: list[Any] | None
    n_outputs: int
    is_aligned: bool


@dataclass(frozen=True)
class CleaningFacts:
    """The remedies that are on, and the faults that the training trials had, if that was noted."""

    remedies: list[str]
    findings: list[dict[str, Any]] | None


@dataclass(frozen=True)
class DecoderFacts:
    """The classical decoders. Files of version 0.1.0 lack their weights and scores."""

    share: float
    prior_share: float | None  # Before held-out trials checked it, if they did.
    in_use: list[str]
    weights: dict[str, float]
    scores: dict[str, float | None]
    bands: list[list[float]]
    lines: list[float]
    downsampling: int
    class_weight: dict[str, float] | str | None
    is_cross_validated: bool
    holds_out_groups: bool | None  # None without groups.


@dataclass(frozen=True)
class NetworkFacts:
    """The network, and how it differs from the nearest of its paper's configurations."""

    share: float
    n_parameters: int
    settings: dict[str, Any]
    training: dict[str, Any]
    preset: str | None
    departures: dict[str, list[Any]]  # Each setting's value here, and in the preset.
    changed: dict[str, Any]  # The settings of the architecture that are not at their defaults.
    stages: list[dict[str, Any]]  # Each run of calls with the same training; empty if unknown.


@dataclass(frozen=True)
class CalibrationFacts:
    """What ``adapt`` lays over the fitted model for the present subject."""

    is_aligned: bool
    gain: float  # On the fitted model's outputs.
    own_decoders: list[str]  # Those solved on the subject's labelled trials.


@dataclass(frozen=True)
class LiveFacts:
    """A live decoder's filter, window and rule for commands. Times are in seconds."""

    band: list[float | None]
    filter_order: int  # Of the Butterworth filter at each end of the band.
    is_projected: bool
    window: float
    tmin: float  # From a mark to the start of its window.
    stride: float | None  # None is one decision for each mark.
    certainty: float | None  # None where no evidence is gathered.
    evidence_seconds: float | None
    idle: Any
    window_counts: dict[str, dict[str, int]]


@runtime_checkable
class LiveDecoder(Protocol):
    """What ``describe`` needs of an ``OnlineDecoder``, which lies in a package above this one."""

    def live_facts(self) -> LiveFacts:
        """Give the facts."""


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
    shown = [finding._asdict() for finding in findings if finding.share]
    return CleaningFacts(remedies, shown if findings else None)


def decoder_facts(model: Model) -> DecoderFacts | None:
    """Describe the classical decoders, if they have a say."""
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


def adaptation_facts(model: Model) -> list[dict[str, Any]]:
    """Count the trials that the model was adapted to, with labels and without."""
    counts = list(model.provenance.adaptations)
    if model.calibration is not None:
        counts += zip(model.calibration.counts, (True, False), strict=True)
    return [{"n_trials": count, "labelled": is_labelled} for count, is_labelled in counts if count]


def calibration_facts(model: Model) -> CalibrationFacts | None:
    """Describe the present subject's calibration, if there is one."""
    if (calibration := model.calibration) is None:
        return None
    own_map = calibration.map
    is_aligned = own_map is not None and not np.allclose(own_map, np.eye(own_map.shape[-1]))
    return CalibrationFacts(is_aligned, float(calibration.gain), calibration.own.ensemble.in_use)


def network_facts(net: Estimator) -> NetworkFacts | None:
    """Describe the network as it was fitted, whatever has been set since."""
    if not isinstance(net, NetworkEstimator):
        return None
    provenance, declared = net.model_.provenance, settings_of(type(net))
    by_scope: dict[str, dict[str, Any]] = {"model": {}, "training": {}}
    for name, value in sorted(net.plan_.values.items()):
        if name not in (*_OF_THE_DATA, *_REMEDIES, "linear_share"):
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
    """List the stages of training with their epochs, unless some were not recorded."""
    stages = provenance.stages
    if provenance.n_epochs is None or sum(s["n_calls"] for s in stages) != provenance.n_calls:
        return []
    stops = [*(stage["first_epoch"] for stage in stages[1:]), provenance.n_epochs]
    return [
        {"epochs": stop - stage["first_epoch"], "calls": stage["n_calls"]}
        | {"n_trials": stage["n_trials"], **stage["settings"]}
        for stage, stop in zip(stages, stops, strict=True)
    ]


def _departures(net: NetworkEstimator, preset: str) -> dict[str, list[Any]]:
    """Compare each setting with the preset's, or with the default where that names none."""
    plan, provenance, found = net.plan_, net.model_.provenance, {}
    defaults = {name: each.default for name, each in settings_of(type(net)).items()}
    theirs = defaults | net._preset(preset)
    for name, requested in sorted(plan.requested.items()):
        if name not in _OF_THE_DATA and to_builtin(theirs[name]) not in (
            requested,
            plan.values[name],
        ):
            found[name] = [_as_json(plan.values[name]), _as_json(theirs[name])]
    if plan.layout.has_other_rate(theirs["expected_sfreq"]):
        found["sfreq"] = [plan.layout.sfreq, theirs["expected_sfreq"]]
    if provenance.optimizer not in (None, theirs["optimizer"].__name__):
        found["optimizer"] = [provenance.optimizer, theirs["optimizer"].__name__]
    if provenance.additions:
        found["additions"] = [list(provenance.additions), []]
    if (provenance.n_calls or 1) > 1:
        found["calls"] = [provenance.n_calls, 1]
    if adaptations := adaptation_facts(net.model_):
        found["adaptations"] = [len(adaptations), 0]
    return found


def _as_json(value: Any) -> Any:
    value = to_builtin(value)
    if isinstance(value, dict):
        return {str(key): _as_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_as_json, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
