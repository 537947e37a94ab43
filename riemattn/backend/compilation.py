"""Compile kernels with numba, and cache the machine code outside the installed package.

Every numba kernel in ``riemattn.backend`` is decorated with :func:`compiled`.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from platformdirs import user_cache_dir


def compiled(function: Callable[..., object]) -> Callable[..., Any]:
    """Return a version of a function that numba compiles on first use, and caches on disk if possible.

    The compiled function releases the GIL, and division by zero gives infinity or NaN, as in NumPy.

    The cache is in ``NUMBA_CACHE_DIR`` if that is set, and otherwise in the user's cache folder. By
    default numba would write it beside the source file. pip leaves such cache files behind when it
    uninstalls the package, and the leftover folder then hides any editable installation.
    """
    config: Any = numba.config  # Type checkers cannot see its attributes, made at run time.
    configured_folder = config.CACHE_DIR
    # numba reads this setting once for each function, when the function is decorated.
    config.CACHE_DIR = folder = configured_folder or user_cache_dir("riemattn", appauthor=False)
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=_is_writable(folder))
    except RuntimeError:  # numba found no place for a cache, as in a frozen application.
        return numba.njit(function, nogil=True, error_model="numpy")
    finally:
        config.CACHE_DIR = configured_folder


def _is_writable(folder: str) -> bool:
    """Create a folder if it is missing, and check whether files can be written there."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
