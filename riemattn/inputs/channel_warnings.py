"""Warnings about channels, which a call on many recordings gathers into one that names them."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Gathered:
    """The ``recording`` that is being read, and the ``channels`` so far by message and recording."""

    recording: int = 0
    channels: dict[str, dict[int, dict[object, None]]] = field(default_factory=dict)


# Not `warnings.catch_warnings`, which would change the filters of every thread.
_gathered: ContextVar[Gathered | None] = ContextVar("gathered", default=None)


def warn_of_channels(message: str, channels: Iterable[object] = ()) -> None:
    """Warn with the channels in place of ``{place}``. ``merged_channel_warnings`` defers this."""
    if (gathered := _gathered.get()) is None:
        warnings.warn(message.format(place=_names(channels)), stacklevel=3)
        return
    by_index = gathered.channels.setdefault(message, {})
    by_index.setdefault(gathered.recording, {}).update(dict.fromkeys(channels))


@contextmanager
def merged_channel_warnings() -> Iterator[Gathered]:
    """Gather the warnings about channels, and give them as one at the end of the outermost such block."""
    if (outer := _gathered.get()) is not None:
        yield outer
        return
    token = _gathered.set(gathered := Gathered())
    try:
        yield gathered
    finally:
        _gathered.reset(token)
    sentences = [
        message.format(
            place=",".join(f"{_names(each)} of recording {index}" for index, each in found.items())
        )
        for message, found in gathered.channels.items()
    ]
    if sentences:
        warnings.warn(" ".join(sentences), stacklevel=3)


def _names(channels: Iterable[object]) -> str:
    return f" {names}" if (names := list(channels)) else ""
