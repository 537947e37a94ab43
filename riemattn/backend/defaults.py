"""Shield our work from torch's global state, and leave that as it was found."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import torch
from threadpoolctl import ThreadpoolController


class _ProcessWide:
    """Holds a change to the whole process from when the first thread enters until the last leaves."""

    def __init__(self, change: Callable[[], AbstractContextManager]) -> None:
        self.change, self.n_inside = change, 0
        self.lock, self.undo = threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_inside:
                self.undo.enter_context(self.change())
            self.n_inside += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.n_inside -= 1
            if not self.n_inside:
                self.undo.close()


@contextmanager
def _single_precision() -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


_libraries = functools.cache(ThreadpoolController)
_SINGLE_PRECISION = _ProcessWide(_single_precision)
_ONE_BLAS_THREAD = _ProcessWide(lambda: _libraries().limit(limits=1, user_api="blas"))


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Make new tensors float32 on the CPU, and keep autocast from reusing weights that have changed."""
    with _SINGLE_PRECISION, ExitStack() as stack:
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        yield


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run torch on so many threads, and NumPy on one.

    Their threads spin while they wait for each other. On small operations that gains nothing, and
    beside another busy process it takes several times as long as one thread.
    """
    before = torch.get_num_threads()
    with _ONE_BLAS_THREAD, ExitStack() as stack:
        if count != before:
            stack.callback(torch.set_num_threads, before)
            torch.set_num_threads(count)
        yield
