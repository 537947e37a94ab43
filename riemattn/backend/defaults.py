"""Context managers that set torch's global state for the length of a call, and then restore it.

The estimators, ``Cleaner``, ``inspection`` and ``deployment`` run inside these, so that their results
do not depend on a default dtype or device that the user has set.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import torch
from threadpoolctl import ThreadpoolController


class _ProcessWideChange:
    """A context manager for a process-wide setting, which several threads may enter at once.

    The first thread to enter applies the change, and the last one to leave undoes it.
    """

    def __init__(self, change: Callable[[], AbstractContextManager]) -> None:
        self.change, self.n_active = change, 0
        self.lock, self.exit_stack = threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_active:
                self.exit_stack.enter_context(self.change())
            self.n_active += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.n_active -= 1
            if not self.n_active:
                self.exit_stack.close()


@contextmanager
def _single_precision() -> Iterator[None]:
    """Make float32 torch's default dtype."""
    previous_dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(previous_dtype)


# Cached, because creating a controller scans all the loaded libraries.
_threadpool_controller = functools.cache(ThreadpoolController)
_SINGLE_PRECISION = _ProcessWideChange(_single_precision)
_ONE_BLAS_THREAD = _ProcessWideChange(
    lambda: _threadpool_controller().limit(limits=1, user_api="blas")
)


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Make new tensors float32 and on the CPU by default, and turn off autocast's cache of weights.

    With that cache on, autocast would keep using its copy of a weight after the weight has changed.
    """
    with _SINGLE_PRECISION, ExitStack() as stack:
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        yield


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Run torch on ``count`` threads, and NumPy's BLAS on one.

    The threads of both libraries busy-wait for each other. On small operations more threads gain nothing,
    and beside another busy process they take several times as long as one thread.
    """
    previous_count = torch.get_num_threads()
    with _ONE_BLAS_THREAD, ExitStack() as stack:
        if count != previous_count:
            stack.callback(torch.set_num_threads, previous_count)
            torch.set_num_threads(count)
        yield
