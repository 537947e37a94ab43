"""Seed torch's global random generators for a while, and then restore their state.

Weight initialisation and a user's own modules draw from the global generators. ``base.network``,
``estimators.own`` and ``training.loop`` use this module to make such draws follow ``random_state``.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_IN_USE = threading.RLock()  # Threads share the generator, so they take turns.


@contextmanager
def borrowed_generator(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of ``device``, and restore their states on exit."""
    with _IN_USE, torch.random.fork_rng([device] if device.type == "cuda" else []):
        reseed(seed, device)
        yield


def reseed(seed: int, device: torch.device) -> None:
    """Seed the global generators of the CPU and of ``device``, inside :func:`borrowed_generator`."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)
