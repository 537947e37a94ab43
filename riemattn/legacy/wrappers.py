"""Bring the pickles of the windowed estimators and of the live decoder up to format 6."""

from collections.abc import Callable
from typing import Any

import numpy as np


def upgraded_windowed(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Keep a model from applying projectors, if it was trained on Raws without them."""
    if version >= 6 or "estimator_" not in state:
        return state
    is_from_fitted = state["estimator_"] is state["estimator"]
    return state | {"applies_projectors_": is_from_fitted}


def upgraded_decoder(
    state: dict[str, Any], version: int, make_acquisition: Callable, make_session: Callable
) -> dict[str, Any]:
    """Gather a live decoder's attributes into the two classes, of a higher package, that hold them now."""
    if version >= 6:
        return state
    state = state | {"labels": None}
    if "estimator_" not in state:
        return state
    steps = state.pop("largest_steps_")
    acquisition = make_acquisition(
        sfreq=state.pop("sfreq_"),
        ch_names=state.pop("ch_names_"),
        kinds=None,
        n_times=state.pop("n_times_"),
        cue_offset=0,
        band=state.pop("band_"),
        pass_band=None,
        largest_steps=steps,
        gains=np.zeros(len(steps)),
        is_ignored=np.full(len(steps), False),
        projector=None,
        is_projector_known=bool(np.isfinite(steps).any()),  # `from_fitted` sets no limits.
        can_repair=getattr(state["estimator_"], "repair_channels", False),
    )
    session = make_session(acquisition, state.pop("_stride"), n_classes=0)
    for name in ("stream", "evidence", "n_strides", "marks"):
        setattr(session, name, state.pop(f"_{name}"))
    session.stream.faults = np.isnan(session.stream.ring).astype(np.int8)  # As missing samples.
    return state | {"acquisition_": acquisition, "window_counts_": {}, "_session": session}
