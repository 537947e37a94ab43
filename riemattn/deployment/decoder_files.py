"""The file of a live decoder: its own facts around the file of its estimator, and no pickle."""

import io
from typing import Any, NamedTuple

import numpy as np

from riemattn.deployment.acquisition import Acquisition
from riemattn.inputs.windows import WindowCounts
from riemattn.saving.archive import from_bytes, to_bytes
from riemattn.saving.files import File, read, write
from riemattn.saving.record import Record

NAME = "OnlineDecoder"


class SavedDecoder(NamedTuple):
    """All that a fitted decoder holds, but for its running stream."""

    settings: dict[str, Any]
    acquisition: Acquisition
    window_counts: WindowCounts
    estimator: io.BytesIO  # What the estimator's `save_params` wrote.

    def write(self, file: File, use_safetensors: bool) -> None:
        """Write the file."""
        fitted = {
            "acquisition": self.acquisition.get_state(),
            "window_counts": self.window_counts,
            "estimator": np.frombuffer(self.estimator.getvalue(), np.uint8),
        }
        record = Record(
            estimator=NAME,
            requested=self.settings,
            settings={},
            layout={},
            coding={},
            statistics=fitted,
            seed=0,
        )
        write(file, to_bytes(record, use_safetensors))

    @classmethod
    def read(cls, file: File, use_safetensors: bool) -> "SavedDecoder":
        """Undo :meth:`write`."""
        record = from_bytes(read(file), use_safetensors)
        if record.estimator != NAME:
            raise ValueError(
                f"The file holds a {record.estimator}, not an {NAME}. Load it with "
                f"`{record.estimator}().load_params`, and pass that to `{NAME}.from_fitted`."
            )
        fitted = record.statistics
        return cls(
            record.requested,
            Acquisition.from_state(fitted["acquisition"]),
            fitted["window_counts"],
            io.BytesIO(fitted["estimator"].tobytes()),
        )
