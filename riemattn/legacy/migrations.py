"""Upgrade what an earlier release saved to the current format.

``saving.archive`` upgrades a saved model with these functions, and the estimators and ``Cleaner`` upgrade
their pickled state. ``version`` is always the format in which the state was written. A setting that a file
lacks needs no migration, because it takes the ``off`` value of its declaration.
"""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.layout import Layout
from riemattn.inputs.parts import SavedState
from riemattn.inputs.versioning import STAMP

# Formats 1 and 2 did not record which settings were left at their defaults, so that is inferred from their
# values: "auto", or one of these defaults that have changed since. The keys are the format and the model.
_FORMER_DEFAULTS: dict[tuple[int, str], dict[str, float]] = {
    (1, "MAtt"): {"dropout": 0.3},
    (1, "CorAtt"): {"dropout": 0.3},
}
# The size of the training set that is assumed if a model did not record it.
_ASSUMED_TRIALS = 100.0


def upgraded_record(record: SavedState, version: int) -> SavedState:
    """Return the fields of a saved ``Record`` in the current format."""
    if version < 3:
        model = record["estimator"].removesuffix("Classifier").removesuffix("Regressor")
        former_defaults = _FORMER_DEFAULTS.get((version, model), {})
        left_at_default = [
            name
            for name, value in record["requested"].items()
            if value == former_defaults.get(name, "auto")
        ]
        record = record | {"defaults": left_at_default}
    if version < 4:
        record = _with_decoders_beside_network(record) | {"riemattn_version": "0.1.0"}
    if version < 5:
        record = record | {"cleaning": upgraded_cleaning(record.get("cleaning"), version)}
        record["components"] = record.get("components") or None  # It may have been empty.
        record["totals"] = record.pop("experience")
        record["totals"].pop("information", None)
        if record["estimator"].startswith(("MAtt", "CorAtt")):
            input_type = "matrices" if Layout(**record["layout"]).are_matrices else "signals"
            record["settings"] = record["settings"] | {"input_type": input_type}
            record["requested"] = {"input_type": "auto"} | record["requested"]
    return record


def upgraded_cleaning(saved: SavedState | None, version: int) -> SavedState | None:
    """Return a cleaner's fitted state in the current format.

    Format 5 renamed the field ``telling`` of the cleaner's ``signature`` to ``informative``.
    """
    if version >= 5 or not saved or not saved["remedies"].get("signature"):
        return saved
    signature = dict(saved["remedies"]["signature"])
    signature["informative"] = signature.pop("telling")
    return saved | {"remedies": saved["remedies"] | {"signature": signature}}


def upgraded_pickle(state: SavedState, version: int) -> SavedState:
    """Return an estimator's pickled state with the keys ``params`` and ``attributes`` of format 5.

    Before that, a network estimator had its private attributes at the top level of the state, and a
    classical estimator had its settings there.
    """
    if version >= 5:
        return state
    if "params" in state:  # Only a network estimator had this key.
        attributes = {name: value for name, value in state.items() if name.startswith("_")}
        return state | {"attributes": attributes}
    params = {name: value for name, value in state.items() if name not in (*STAMP, "fitted")}
    return state | {"params": params, "attributes": {}}


def _with_decoders_beside_network(record: SavedState) -> SavedState:
    """Upgrade a record to format 4, which has the classical decoders beside the network.

    Earlier formats had them inside it, as a ``LinearPath`` whose weights are named ``linear.*``. Format 4
    also added the running totals of training, under the key ``experience``.
    """
    record = dict(record)
    path_weights = {
        name.removeprefix("linear."): value
        for name, value in record["weights"].items()
        if name.startswith("linear.") and record["settings"].get("linear_share")
    }
    for checkpoint in filter(None, (record, record["best"])):
        for name in path_weights:
            del checkpoint["weights"][f"linear.{name}"]
    n_trials = float(path_weights["n_trials"]) if path_weights else _ASSUMED_TRIALS
    mean = record.pop("mean_design", None)
    totals = {
        "n_trials": n_trials,
        "plain_mean": mean,
        "weighted_mean": None if mean is None else _class_weighted(mean, record),
    }
    decoders = _decoders_state(path_weights, record) if path_weights else None
    return record | {"experience": totals, "classical": decoders}


def _class_weighted(proportions: NDArray, record: SavedState) -> NDArray:
    """Return the class proportions (n_classes,) after the record's ``class_weight``, if it has one."""
    class_weight = record["settings"].get("class_weight")
    if not class_weight:
        return proportions
    if class_weight == "balanced":
        return np.full(len(proportions), 1 / len(proportions))
    classes = record["coding"]["classes"].tolist()
    weighted = proportions * [class_weight.get(label, 1) for label in classes]
    return weighted / weighted.sum()


def _decoders_state(path_weights: dict[str, Tensor], record: SavedState) -> SavedState:
    """Convert the weights of a ``LinearPath`` or ``DecoderPath`` into the state of ``Decoders``."""
    weight, bias = path_weights["weight"], path_weights["bias"]
    if "decoders.power.masks" not in path_weights:  # A ridge regression on the network's inputs.
        ensemble = {"decoders": {"given": {}}, "layers": {"given": weight}, "bias": bias}
        return {"scaling": None, "ensemble": ensemble}
    decoders: SavedState = {"power": {}, "waveform": {}, "templates": {}}
    for key, value in path_weights.items():
        if key.startswith("decoders."):
            _, name, buffer = key.split(".")
            decoders[name][buffer] = value

    # The size of the waveform's bins was not saved, so compute it by the rule of those releases.
    factor, layout = record["settings"].get("downsampling", 1), record["layout"]
    n_times = math.ceil(layout["n_times"] / factor)
    sfreq = layout["sfreq"] / factor if layout["sfreq"] else 128.0
    bin_size = min(n_times, max(round(0.03 * sfreq), math.ceil(n_times / 128)))
    decoders["waveform"]["size"] = bin_size

    # The path had one layer on the features of all three decoders. Split it into one for each.
    n_bands, n_sources, _ = decoders["power"]["whitening"].shape
    power_stop = n_bands * n_sources * (n_sources + 1) // 2
    waveform_stop = power_stop + n_sources * (n_times // bin_size)
    blocks = zip(decoders, weight.tensor_split([power_stop, waveform_stop]), strict=True)
    layers = {name: block for name, block in blocks if block.any()}
    if "classes" not in record["coding"]:
        del decoders["templates"]  # A regressor had their buffers, but could not use them.
    return {
        "scaling": {"gains": record["statistics"]["gains"], "downsampling": factor, "sfreq": sfreq},
        "ensemble": {"decoders": decoders, "layers": layers, "bias": bias},
    }
