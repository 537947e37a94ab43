"""Warn about particular channels, and merge such warnings over the recordings of one call.

``find_channels`` and the cleaner warn through ``warn_of_channels``. The windowed estimators process many
recordings in a call, and do so inside ``merged_channel_warnings``, so that the user gets one warning that
names the recordings.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class DeferredWarnings:
    """The warnings that a ``merged_channel_warnings`` block has collected so far.

    Attributes
    ----------
    recording : int
        The index of the recording that is being read. The caller of the block keeps it up to date.
    channels : dict
        The affected channels, by message and then by recording. The innermost dicts are ordered sets.
    """

    recording: int = 0
    channels: dict[str, dict[int, dict[object, None]]] = field(default_factory=dict)


# A context variable, because `warnings.catch_warnings` would change the filters of every thread.
_deferred: ContextVar[DeferredWarnings | None] = ContextVar("deferred_warnings", default=None)


def warn_of_channels(message: str, channels: Iterable[object] = ()) -> None:
    """Warn with ``message``, in which ``{place}`` is replaced by the list of ``channels``.

    Inside a ``merged_channel_warnings`` block, the warning is deferred to the end of the block.
    """
    if (deferred := _deferred.get()) is None:
        warnings.warn(message.format(place=_format_channels(channels)), stacklevel=3)
        return
    by_recording = deferred.channels.setdefault(message, {})
    by_recording.setdefault(deferred.recording, {}).update(dict.fromkeys(channels))


@contextmanager
def merged_channel_warnings() -> Iterator[DeferredWarnings]:
    """Collect the warnings about channels, and issue them as one when the outermost such block ends."""
    if (outer := _deferred.get()) is not None:
        yield outer
        return
    token = _deferred.set(deferred := DeferredWarnings())
    try:
        yield deferred
    finally:
        _deferred.reset(token)
    sentences = [
        message.format(
            place=",".join(
                f"{_format_channels(channels)} of recording {index}"
                for index, channels in by_recording.items()
            )
        )
        for message, by_recording in deferred.channels.items()
    ]
    if sentences:
        warnings.warn(" ".join(sentences), stacklevel=3)


def _format_channels(channels: Iterable[object]) -> str:
    """Format channels as a list after a space, or as an empty string if there are none."""
    return f" {names}" if (names := list(channels)) else ""
