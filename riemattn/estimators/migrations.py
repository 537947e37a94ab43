"""Bring what an older release saved up to the current format."""

from typing import Any

# By the format that added them and by model: settings, at the values that do what was done before.
_ADDED_SETTINGS: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "MAtt": {"residual": 0.0, "gain_jitter": 0.0},
        "CorAtt": {"residual": 0.0},
        "SPDTransNet": {"linear_share": 0.0},
        "SpatioTemporalFusion": {"linear_share": 0.0},
    },
}


def missing_settings(estimator: str, version: int) -> dict[str, Any]:
    """Give the settings that a format lacks, for the name of a public class."""
    model = estimator.removesuffix("Classifier").removesuffix("Regressor")
    return {
        name: value
        for added_in, by_model in _ADDED_SETTINGS.items()
        if added_in > version
        for name, value in by_model.get(model, {}).items()
    }


def upgraded(record: dict[str, Any], version: int) -> dict[str, Any]:
    """Complete the record of a fitted model, which then predicts and trains as it did."""
    missing = missing_settings(record["estimator"], version)
    return record | {part: record[part] | missing for part in ("requested", "settings")}
