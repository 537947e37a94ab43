"""Put the records of ``facts.py`` into the sentences of a methods section.

Each public function yields the sentences on one topic, or none if the topic does not apply.
``Description`` joins them into a paragraph.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from riemattn.inputs.windows import USED
from riemattn.inspection.facts import (
    CalibrationFacts,
    CleaningFacts,
    DataFacts,
    DecoderFacts,
    LiveFacts,
    NetworkFacts,
)
from riemattn.inspection.references import DECODERS, POOLING, Method

MAX_NAMED_BANDS = 6
MAX_NAMED_LINES = 12
MAX_STAGES = 5  # Further stages of training are only counted.
MAX_DEPARTURES = 4  # If there are more departures from the paper, they are only counted.
# The fault that each cleaning step treats, by the name of its setting.
_FAULTS = {
    "remove_drift": "drift",
    "remove_hum": "mains hum",
    "repair_channels": "lost electrodes",
    "mute_bursts": "bursts",
}
# The settings that determine the size of a network. Each model has only a subset of them.
_SIZE_SETTINGS = (
    "n_spatial_filters n_filters kernel_size n_segments pool_size n_components n_blocks n_patches "
    "n_heads n_layers head_width lstm_layers lstm_size spatial_size window context width "
    "epoch_layers context_layers bands"
).split()


def data_sentences(data: DataFacts) -> Iterator[str]:
    """Say what the model was fitted on."""
    shape = " x ".join(map(str, data.trial_shape))
    contents = {
        "signals": f"{_with_noun(data.trial_shape[0], 'channel')} and {data.trial_shape[1]} samples",
        "bands": f"{shape} channels, samples and bands",
        "matrices": f"matrices ({shape})",
    }[data.kind]
    rate = f" at {data.sfreq:g} Hz" if data.sfreq else ""
    aim = f"predict {_with_noun(data.n_outputs, 'target')}"
    if data.classes:
        aim = f"tell apart {len(data.classes)} classes ({', '.join(map(str, data.classes))})"
    trials = _with_noun(data.n_trials, "trial") if data.n_trials else "trials"
    yield f"The model was fitted on {trials} of {contents}{rate}, to {aim}."
    if data.is_aligned:
        yield "Each group's trials were aligned to the mean covariance of all groups."


def live_sentences(live: LiveFacts) -> Iterator[str]:
    """Say how a stream is filtered and cut, and when a command is given."""
    edges = zip(("high-pass", "low-pass"), live.band, strict=True)
    if filters := [f"{kind} at {edge:g} Hz" for kind, edge in edges if edge]:
        yield (
            f"The stream passed a causal Butterworth {_join_with_and(filters)} (order {live.filter_order})."
        )
    else:
        yield "The stream was not filtered."
    if live.is_projected:
        yield "The recording's projectors were applied to it."
    if live.stride is None:
        yield f"Each decision read {live.window:g} s, from {live.tmin:g} s after a cue."
    else:
        yield f"A decision was made every {live.stride:g} s, on the last {live.window:g} s."
    if live.certainty is not None:
        idle = "" if live.idle is None else f" other than {live.idle!r}"
        yield (
            f"A class{idle} was commanded while the running geometric mean of its probability, with "
            f"a time constant of {live.evidence_seconds:g} s, was at least {live.certainty:g}."
        )
    totals: Counter[str] = sum(map(Counter, live.window_counts.values()), Counter())
    if dropped := [f"{count} ({cause})" for cause, count in totals.items() if cause != USED]:
        yield f"Of {totals.total()} calibration windows, {_join_with_and(dropped)} were left out."


def cleaning_sentences(cleaning: CleaningFacts) -> Iterator[str]:
    """Say which faults the cleaner checks for, and how it treated those in the training trials."""
    if not cleaning.remedies:
        yield "It did not clean the trials."
        return
    faults = _join_with_and([_FAULTS[name] for name in cleaning.remedies])
    yield f"Each trial was checked for {faults}, by limits learned in training, and treated if needed."
    if cleaning.findings is None:
        yield "What was found in the training trials was not recorded."
        return
    treated = [finding for finding in cleaning.findings if not finding["is_kept"]]
    fractions = [f"{finding['fault']} in {finding['share']:.1%}" for finding in treated]
    if fractions:
        yield f"This treated {_join_with_and(fractions)} of the training trials that were examined."
    else:
        yield "None of the training trials that were examined needed treatment."
    for finding in cleaning.findings:
        if finding["is_kept"]:
            yield f"It did not treat apparent {finding['fault']}, because {finding['reason']}."


def downsampling_sentences(
    data: DataFacts, decoders: DecoderFacts | None, network: NetworkFacts | None
) -> Iterator[str]:
    """Say whether the signals were downsampled for the classical decoders or for the network."""
    factors = {
        "the classical decoders": decoders.downsampling if decoders else 1,
        "the network": network.settings.get("downsampling", 1) if network else 1,
    }
    for factor in sorted(set(factors.values()) - {1}):
        parts = _join_with_and([part for part in factors if factors[part] == factor])
        amount = f"to {data.sfreq / factor:.4g} Hz" if data.sfreq else f"by a factor of {factor}"
        yield f"The signals were downsampled {amount} for {parts}."


def decoder_sentences(decoders: DecoderFacts, data: DataFacts) -> Iterator[str]:
    """Say which features the classical decoders use, and the weight of each decoder."""
    if not decoders.in_use:
        yield "The classical decoders found nothing that held on held-out trials."
        return
    methods = []
    if regressions := [name for name in decoders.in_use if name != "templates"]:
        methods.append(f"ridge regressions on {_decoder_features(regressions)}")
    if "templates" in decoders.in_use:  # They are averages, so no regression is solved for them.
        methods.append(_decoder_features(["templates"]))
    yield f"The classical decoders were {', and '.join(methods)}."
    unit = "Hz" if data.sfreq else "Hz, at an assumed rate of 128 Hz"
    if decoders.bands:
        edges = [f"{low:.3g}-{high:.3g}" for low, high in decoders.bands[:MAX_NAMED_BANDS]]
        which = "bands" if len(edges) == len(decoders.bands) else "bands of most weight"
        subject_and_verb = f"{which} were" if len(edges) > 1 else "band was"
        yield f"The {subject_and_verb} {_join_with_and(edges)} {unit}."
    if lines := [f"{frequency:g}" for frequency in sorted(decoders.lines[:MAX_NAMED_LINES])]:
        yield f"The spectral lines of most weight lay at {_join_with_and(lines)} {unit}."
    weights = [f"{weight:.2f} ({name})" for name, weight in decoders.weights.items()]
    if weights and decoders.is_cross_validated:
        yield f"Cross-validation within the training trials set the weights at {_join_with_and(weights)}."
        if decoders.holds_out_groups is not None:
            held_out = (
                "whole groups" if decoders.holds_out_groups else "runs of each group's trials"
            )
            yield f"Its folds held out {held_out}."
    elif weights:
        yield f"The weights, which no held-out trials could check, were {_join_with_and(weights)}."


def class_weight_sentences(
    decoders: DecoderFacts | None, network: NetworkFacts | None
) -> Iterator[str]:
    """Say how the classes were weighted, if they were."""
    class_weight = network.training.get("class_weight") if network else None
    if decoders:
        class_weight = decoders.class_weight
    if class_weight:
        yield f"The classes were weighted in training (class_weight={class_weight!r})."


def network_sentences(network: NetworkFacts, published: Method | None) -> Iterator[str]:
    """Say what the network is, and how it was trained."""
    settings, training = network.settings, network.training
    name = (
        f"{published.name} ({published.paper.short})"
        if published
        else settings.get("module", "a model of the user's own")
    )
    sizes = [
        f"{size}={settings[size]}" for size in _SIZE_SETTINGS if settings.get(size) is not None
    ]
    sizes += [f"{name}={value}" for name, value in settings.items() if name.startswith("module__")]
    details = f" ({', '.join(sizes)})" if sizes else ""
    yield f"The network was based on {name}, with {network.n_parameters:,} parameters{details}."
    if settings.get("pooling"):
        yield (
            "In place of the paper's attention between segments, it pooled short overlapping "
            f"segments by learned weights (compare {POOLING.short})."
        )
    if settings.get("uniform_attention"):
        yield "As a control, its attention weights were replaced by equal ones."
    yield from _training_sentences(network)
    if fraction := training["validation_fraction"]:
        yield f"A fraction of {fraction:g} of the trials was set aside to monitor training."
    if training["additions"]:
        yield f"Training also used {_join_with_and(training['additions'])}."


def _training_sentences(network: NetworkFacts) -> Iterator[str]:
    """Say how long and how the network was trained, stage by stage if there were several calls."""
    training, n_calls = network.training, network.training["calls"] or 1
    if n_calls > 1 and network.stages:
        for index, stage in enumerate(network.stages[:MAX_STAGES]):
            calls = f" in {stage['calls']} calls" if stage["calls"] > 1 else ""
            trials = f"on {_with_noun(stage['n_trials'], 'trial')}{calls}"
            how = _training_clause(stage, _with_noun(stage["epochs"], "epoch"))
            yield f"It was {'then' if index else 'first'} trained {trials}{how}."
        if (n_further := len(network.stages) - MAX_STAGES) > 0:
            yield f"{_with_noun(n_further, 'further stage')} of training followed."
        return
    length = f"at most {training['max_epochs']} epochs"
    if training["epochs_trained"] is not None:
        length = _with_noun(training["epochs_trained"], "epoch")
    yield f"It was trained{_training_clause(training, length)}."
    if n_calls > 1:
        yield f"Training took {n_calls} calls, and those are the settings of the last."


def _training_clause(training: dict[str, Any], length: str) -> str:
    """Return the words that follow "It was trained": the optimizer, ``length`` and the settings."""
    by = f" by {training['optimizer']}" if training["optimizer"] else ""
    batches = "one batch" if training["batch_size"] < 0 else f"batches of {training['batch_size']}"
    return (
        f"{by} for {length} in {batches}, with a learning rate of {training['lr']:g} "
        f"(schedule: {training['lr_schedule']}) and a weight decay of {training['weight_decay']:g}"
    )


def mixture_sentences(
    decoders: DecoderFacts | None, network: NetworkFacts, calibration: CalibrationFacts | None
) -> Iterator[str]:
    """Say with which weights the outputs of the classical decoders and the network are summed."""
    if not decoders:
        if calibration and calibration.own_decoders:
            yield "No classical decoders were fitted on the training trials."
        else:
            yield "The answer came from the network alone."
        return
    yield (
        f"The answer was a weighted sum of both outputs, with a share of {decoders.share:.2f} for "
        f"the classical decoders and {network.share:.2f} for the network."
    )
    if decoders.prior_share not in (None, decoders.share):
        yield f"Held-out training trials had moved the former from {decoders.prior_share:.2f}."


def paper_sentences(network: NetworkFacts) -> Iterator[str]:
    """Say whether this is the published model, and if not, how it departs from the paper."""
    if not network.preset:
        return
    if not (departures := network.departures):
        yield f"This is the published architecture and training for {network.preset}."
        return
    differences = f"{len(departures)} settings"
    if len(departures) <= MAX_DEPARTURES:
        differences = _join_with_and(
            [
                f"{name} ({value}, not {published})"
                for name, (value, published) in departures.items()
            ]
        )
    yield (
        f"This is not the published model: it departs from the nearest configuration, that for "
        f"{network.preset}, in {differences}."
    )
    changed = [f"{name}={value}" for name, value in network.changed.items()]
    if len(departures) > MAX_DEPARTURES and 0 < len(changed) <= MAX_DEPARTURES:
        yield f"Its architecture was the package's default, but for {_join_with_and(changed)}."


def adaptation_sentences(adaptations: list[dict[str, int]]) -> Iterator[str]:
    """Say to how many labelled and unlabelled trials the model was adapted after training."""
    totals = Counter[str]()
    for adaptation in adaptations:
        totals["labelled" if adaptation["labelled"] else "unlabelled"] += adaptation["n_trials"]
    if counts := [_with_noun(count, f"further {kind} trial") for kind, count in totals.items()]:
        yield f"It was then adapted to {_join_with_and(counts)}."


def calibration_sentences(calibration: CalibrationFacts) -> Iterator[str]:
    """Say how the adaptation to a new subject changes the outputs."""
    aligned = "aligned the new subject's trials and " if calibration.is_aligned else ""
    yield f"That {aligned}corrected the offset of the outputs."
    if features := _decoder_features(calibration.own_decoders):
        yield (
            f"The final answer was {calibration.gain:.2f} times that of the fitted model, plus that "
            f"of classical decoders solved on the new subject's labelled trials, which read {features}."
        )
    elif calibration.gain != 1:
        yield f"It also multiplied them by {calibration.gain:.2f}."


def _decoder_features(names: list[str]) -> str:
    """List the features of the named classical decoders, each with its citation."""
    phrases = [f"{DECODERS[name].name} ({DECODERS[name].paper.short})" for name in names]
    return _join_with_and(phrases) if phrases else ""


def _with_noun(number: int, noun: str) -> str:
    """Return "1 trial", "1,200 trials" and so on."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _join_with_and(items: list[str]) -> str:
    """Join one or more items as in "a, b and c"."""
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]
