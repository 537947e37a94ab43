"""Compile the kernels with numba, and cache the machine code outside the installed package."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from platformdirs import user_cache_dir


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use, and cache the result on disk if that is possible.

    The cache is in ``NUMBA_CACHE_DIR`` if that is set, and else in the user's cache folder. numba's
    own choice is beside the source file. pip leaves those files behind when it uninstalls the
    package, and their folder then hides any editable installation.
    """
    config: Any = numba.config  # Its attributes are made at run time.
    configured = config.CACHE_DIR
    # numba reads this setting once for each function, when the function is decorated.
    config.CACHE_DIR = folder = configured or user_cache_dir("riemattn", appauthor=False)
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=_is_writable(folder))
    except RuntimeError:  # numba found no place for a cache, as in a frozen application.
        return numba.njit(function, nogil=True, error_model="numpy")
    finally:
        config.CACHE_DIR = configured


def _is_writable(folder: str) -> bool:
    """Create a folder if it is missing, and tell whether files can be written there."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
