"""The file format behind ``OnlineDecoder.save_params`` and ``OnlineDecoder.load_params``.

The file is a ``Record``, as for any estimator, and so holds no pickled objects. It has the decoder's
settings, ``Acquisition`` and window counts, and the bytes of the inner estimator's saved file. The
running stream is not saved.
"""

import numpy as np

from riemattn.deployment.acquisition import Acquisition
from riemattn.inputs.parts import SavedState
from riemattn.inputs.windows import WindowCounts
from riemattn.saving.archive import from_bytes, to_bytes
from riemattn.saving.files import File, read, write
from riemattn.saving.record import Record

NAME = "OnlineDecoder"


def write_decoder(
    file: File,
    settings: SavedState,
    acquisition: Acquisition,
    window_counts: WindowCounts,
    estimator_bytes: bytes,
    use_safetensors: bool,
) -> None:
    """Write a decoder's file. ``estimator_bytes`` is what its estimator's ``save_params`` wrote."""
    fitted = {
        "acquisition": acquisition.get_state(),
        "window_counts": window_counts,
        "estimator": np.frombuffer(estimator_bytes, np.uint8),
    }
    record = Record(
        estimator=NAME,
        requested=settings,
        settings={},
        layout={},
        coding={},
        statistics=fitted,
        seed=0,
    )
    write(file, to_bytes(record, use_safetensors))


def read_decoder(
    file: File, use_safetensors: bool
) -> tuple[SavedState, Acquisition, WindowCounts, bytes]:
    """Return the settings, acquisition, window counts and estimator bytes in a decoder's file."""
    record = from_bytes(read(file), use_safetensors)
    if record.estimator != NAME:
        raise ValueError(
            f"The file holds a {record.estimator}, not an {NAME}. Load it with "
            f"`{record.estimator}().load_params`, and pass that to `{NAME}.from_fitted`."
        )
    fitted = record.statistics
    return (
        record.requested,
        Acquisition.from_state(fitted["acquisition"]),
        fitted["window_counts"],
        fitted["estimator"].tobytes(),
    )
