"""Share a compiled kernel's rows among as many threads as torch may use."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import torch

from riemattn.backend.simd import LANES

# About a millisecond of arithmetic. Waking a thread for less costs more than it saves.
MIN_OPERATIONS = 2**24


def in_threads(work: Callable[[slice], None], n_rows: int, operations_a_row: int) -> None:
    """Call ``work``, which must release the GIL, on consecutive runs that cover some rows."""
    n_threads = min(torch.get_num_threads(), n_rows * operations_a_row // MIN_OPERATIONS)
    if n_threads < 2:
        work(slice(None))
        return
    size = LANES * -(-n_rows // (LANES * n_threads))  # Whole blocks, so the results are the same.
    first, *others = (slice(start, start + size) for start in range(0, n_rows, size))
    pending = [_pool(os.getpid()).submit(work, rows) for rows in others]
    try:
        work(first)
    finally:
        wait(pending)
    for each in pending:
        each.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keep one pool a process, as threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="riemattn")
