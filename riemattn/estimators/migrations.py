"""Bring what an older release saved up to the current format."""

from typing import Any

# By the format that ended them, and by model. A setting that came with that format stands here at
# the value that does what was done without it.
_FORMER_DEFAULTS: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "MAtt": {"residual": 0.0, "gain_jitter": 0.0, "dropout": 0.3},
        "CorAtt": {"residual": 0.0, "dropout": 0.3},
        "SPDTransNet": {"linear_share": 0.0},
        "SpatioTemporalFusion": {"linear_share": 0.0},
    },
}


def former_defaults(estimator: str, version: int) -> dict[str, Any]:
    """Give the defaults of a format's model settings that have changed since, for a public class."""
    model = estimator.removesuffix("Classifier").removesuffix("Regressor")
    return {
        name: value
        for ended_by in sorted(_FORMER_DEFAULTS, reverse=True)
        if ended_by > version
        for name, value in _FORMER_DEFAULTS[ended_by].get(model, {}).items()
    }


def upgraded(record: dict[str, Any], version: int) -> dict[str, Any]:
    """Complete the record of a fitted model, which then predicts and trains as it did."""
    former = former_defaults(record["estimator"], version)
    completed = {part: former | record[part] for part in ("requested", "settings")}
    return record | completed | {"saved_as": version}
