"""Share a compiled kernel's rows among torch's own threads.

Those spin for a while after each operation, so a pool of ours would only fight them for the cores.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_threads(work: Callable[[slice], None], n_rows: int, min_rows: int) -> None:
    """Call ``work`` on consecutive runs of rows, each a multiple of ``min_rows`` long."""
    n_units = -(-n_rows // min_rows)
    n_threads = torch.get_num_threads()
    if min(n_units, n_threads) < 2 or not _openmp():
        work(slice(None))
        return
    size = min_rows * -(-n_units // n_threads)
    errors = []

    def task(start: int) -> Iterator[None]:
        # No exception can pass through C. As a started generator, this is inside its `try` from the
        # first instruction on, so not even Ctrl-C is lost.
        try:
            yield
            work(slice(start, start + size))
        except BaseException as error:
            errors.append(error)

    tasks = [task(start) for start in range(0, n_rows, size)]
    for each in tasks:
        next(each)
    _openmp().GOMP_parallel(_TASK(functools.partial(next, map(next, tasks))), None, n_threads, 0)
    for each in tasks:  # OpenMP may have granted fewer threads.
        next(each, None)
    if errors:
        raise errors[0]


@functools.cache
def _openmp() -> Any:
    """Find GNU OpenMP if torch has loaded it, as on Linux. Elsewhere the kernels use one thread."""
    try:
        return ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
    except (AttributeError, OSError):
        return None
