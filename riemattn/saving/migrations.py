"""Bring what an older release saved up to the current format.

A setting that a file lacks needs nothing here: it takes the ``off`` value of its declaration.
"""

from typing import Any

# Formats 1 and 2 did not note which settings were left alone. These defaults have changed since.
_FORMER_DEFAULTS: dict[tuple[int, str], dict[str, Any]] = {
    (1, "MAtt"): {"dropout": 0.3},
    (1, "CorAtt"): {"dropout": 0.3},
}


def upgraded(record: dict[str, Any], version: int) -> dict[str, Any]:
    """Complete the fields of a ``Record``."""
    if version < 3:
        model = record["estimator"].removesuffix("Classifier").removesuffix("Regressor")
        former = _FORMER_DEFAULTS.get((version, model), {})
        alone = [name for name, v in record["requested"].items() if v == former.get(name, "auto")]
        record = record | {"defaults": alone}
    return record
