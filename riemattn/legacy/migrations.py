"""Bring what an older release saved up to the current format.

A setting that a file lacks needs nothing here: it takes the ``off`` value of its declaration.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from riemattn.inputs.layout import Layout
from riemattn.inputs.versioning import STAMP

# Formats 1 and 2 did not note which settings were left alone. These defaults have changed since.
_FORMER_DEFAULTS: dict[tuple[int, str], dict[str, Any]] = {
    (1, "MAtt"): {"dropout": 0.3},
    (1, "CorAtt"): {"dropout": 0.3},
}
_ASSUMED_TRIALS = 100.0  # Behind a model that did not count them.


def upgraded(record: dict[str, Any], version: int) -> dict[str, Any]:
    """Complete the fields of a ``Record``."""
    if version < 3:
        model = record["estimator"].removesuffix("Classifier").removesuffix("Regressor")
        former = _FORMER_DEFAULTS.get((version, model), {})
        alone = [name for name, v in record["requested"].items() if v == former.get(name, "auto")]
        record = record | {"defaults": alone}
    if version < 4:
        record = _with_path_beside_network(record) | {"riemattn_version": "0.1.0"}
    if version < 5:
        record = record | {"cleaning": upgraded_cleaning(record.get("cleaning"), version)}
        record["components"] = record.get("components") or None  # It may have been empty.
        record["totals"] = record.pop("experience")
        record["totals"].pop("information", None)
        if record["estimator"].startswith(("MAtt", "CorAtt")):
            kind = "matrices" if Layout(**record["layout"]).are_matrices else "signals"
            record["settings"] = record["settings"] | {"input_type": kind}
            record["requested"] = {"input_type": "auto"} | record["requested"]
    return record


def upgraded_cleaning(saved: dict[str, Any] | None, version: int) -> dict[str, Any] | None:
    """Rename the fields of what a cleaner has learned."""
    if version >= 5 or not saved or not saved["remedies"].get("signature"):
        return saved
    signature = dict(saved["remedies"]["signature"])
    signature["informative"] = signature.pop("telling")
    return saved | {"remedies": saved["remedies"] | {"signature": signature}}


def upgraded_pickle(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Sort the state of an estimator into its ``params`` and its other ``attributes``."""
    if version >= 5:
        return state
    if "params" in state:  # Of a network.
        return state | {"attributes": {n: v for n, v in state.items() if n.startswith("_")}}
    params = {name: value for name, value in state.items() if name not in (*STAMP, "fitted")}
    return state | {"params": params, "attributes": {}}


def _with_path_beside_network(record: dict[str, Any]) -> dict[str, Any]:
    """Take the weights named ``linear.*`` out of the network, and make running totals."""
    record = dict(record)
    path = {
        name.removeprefix("linear."): value
        for name, value in record["weights"].items()
        if name.startswith("linear.") and record["settings"].get("linear_share")
    }
    for holder in filter(None, (record, record["best"])):
        for name in path:
            del holder["weights"][f"linear.{name}"]
    n_trials = float(path["n_trials"]) if path else _ASSUMED_TRIALS
    mean = record.pop("mean_design", None)
    experience = {
        "n_trials": n_trials,
        "plain_mean": mean,
        "weighted_mean": None if mean is None else _class_weighted(mean, record),
    }
    return record | {"experience": experience, "classical": _path(path, record) if path else None}


def _class_weighted(shares: NDArray, record: dict[str, Any]) -> NDArray:
    class_weight = record["settings"].get("class_weight")
    if not class_weight:
        return shares
    if class_weight == "balanced":
        return np.full(len(shares), 1 / len(shares))
    weighted = shares * [
        class_weight.get(label, 1) for label in record["coding"]["classes"].tolist()
    ]
    return weighted / weighted.sum()


def _path(old: dict[str, Tensor], record: dict[str, Any]) -> dict[str, Any]:
    if "decoders.power.masks" not in old:  # A ridge regression on the network's own inputs.
        layers = {"given": old["weight"]}
        ensemble = {"decoders": {"given": {}}, "layers": layers, "bias": old["bias"]}
        return {"scaling": None, "ensemble": ensemble}
    decoders: dict[str, Any] = {"power": {}, "waveform": {}, "templates": {}}
    for key, value in old.items():
        if key.startswith("decoders."):
            _, name, part = key.split(".")
            decoders[name][part] = value
    factor, layout = record["settings"].get("downsampling", 1), record["layout"]
    n_times = math.ceil(layout["n_times"] / factor)
    sfreq = layout["sfreq"] / factor if layout["sfreq"] else 128.0
    bin_size = min(n_times, max(round(0.03 * sfreq), math.ceil(n_times / 128)))
    decoders["waveform"]["size"] = bin_size
    n_bands, n_sources, _ = decoders["power"]["whitening"].shape
    power_stop = n_bands * n_sources * (n_sources + 1) // 2
    waveform_stop = power_stop + n_sources * (n_times // bin_size)
    blocks = zip(decoders, old["weight"].tensor_split([power_stop, waveform_stop]), strict=True)
    layers = {name: block for name, block in blocks if block.any()}
    if "classes" not in record["coding"]:
        del decoders["templates"]  # A regressor had them, but could not use them.
    return {
        "scaling": {"gains": record["statistics"]["gains"], "downsampling": factor, "sfreq": sfreq},
        "ensemble": {"decoders": decoders, "layers": layers, "bias": old["bias"]},
    }
