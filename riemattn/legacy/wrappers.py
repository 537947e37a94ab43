"""Upgrade the pickled state of the windowed estimators and of ``OnlineDecoder`` to format 6.

The ``__setstate__`` of each of these classes calls its function here.
"""

from collections.abc import Callable

import numpy as np

from riemattn.inputs.parts import SavedState


def upgraded_windowed(state: SavedState, version: int) -> SavedState:
    """Add ``applies_projectors_`` to the state of a fitted windowed estimator.

    Before format 6, ``fit`` read a Raw without applying its projectors, so such a model must go on ignoring
    them. A model that ``from_fitted`` made around an existing estimator applies them.
    """
    if version >= 6 or "estimator_" not in state:
        return state
    is_from_fitted = state["estimator_"] is state["estimator"]
    return state | {"applies_projectors_": is_from_fitted}


def upgraded_decoder(
    state: SavedState, version: int, make_acquisition: Callable, make_session: Callable
) -> SavedState:
    """Move the attributes of an old ``OnlineDecoder`` into the ``Acquisition`` and ``Session`` of format 6.

    The two classes are passed as ``make_acquisition`` and ``make_session``, because this package may not
    import ``deployment``.
    """
    if version >= 6:
        return state
    state = state | {"labels": None}
    if "estimator_" not in state:
        return state
    largest_steps = state.pop("largest_steps_")
    acquisition = make_acquisition(
        sfreq=state.pop("sfreq_"),
        ch_names=state.pop("ch_names_"),
        kinds=None,
        n_times=state.pop("n_times_"),
        cue_offset=0,
        band=state.pop("band_"),
        pass_band=None,
        largest_steps=largest_steps,
        gains=np.zeros(len(largest_steps)),
        is_ignored=np.full(len(largest_steps), False),
        projector=None,
        # Only `fit` set limits on the steps. A decoder from `from_fitted` has seen no recording.
        is_projector_known=bool(np.isfinite(largest_steps).any()),
        can_repair=getattr(state["estimator_"], "repair_channels", False),
    )
    session = make_session(acquisition, state.pop("_stride"), n_classes=0)
    for name in ("stream", "evidence", "n_strides", "marks"):
        setattr(session, name, state.pop(f"_{name}"))
    # Old streams did not record the kind of a fault, so every NaN counts as a missing sample.
    session.stream.faults = np.isnan(session.stream.ring).astype(np.int8)
    return state | {"acquisition_": acquisition, "window_counts_": {}, "_session": session}
