"""Split the rows that a compiled kernel works on among as many threads as torch may use.

``geometry.linalg`` and ``geometry.fourier`` run their kernels through this module.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import torch

from riemattn.backend.simd import LANES

# The least work for one thread, about a millisecond. Waking a thread for less costs more than it saves.
MIN_OPERATIONS = 2**24


def run_in_threads(work: Callable[[slice], None], n_rows: int, operations_per_row: int) -> None:
    """Call ``work`` on consecutive slices that cover ``range(n_rows)``, in parallel if that is faster.

    ``work`` must release the GIL. ``operations_per_row`` is a rough count of the arithmetic in one row,
    which decides how many threads are worth using.
    """
    n_threads = min(torch.get_num_threads(), n_rows * operations_per_row // MIN_OPERATIONS)
    if n_threads < 2:
        work(slice(None))
        return
    # Rounded up to whole blocks of LANES rows, so that results do not depend on the number of threads.
    rows_per_thread = LANES * -(-n_rows // (LANES * n_threads))
    first, *others = (
        slice(start, start + rows_per_thread) for start in range(0, n_rows, rows_per_thread)
    )
    futures = [_pool(os.getpid()).submit(work, rows) for rows in others]
    try:
        work(first)
    finally:
        wait(futures)
    for future in futures:
        future.result()


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's thread pool. Each process has its own, as threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="riemattn")
