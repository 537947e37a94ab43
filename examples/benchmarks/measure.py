"""Clocks and gauges for the benchmarks."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil
import torch
from threadpoolctl import threadpool_limits


def use_threads(count: int) -> None:
    """Limit torch and BLAS alike."""
    threadpool_limits(count)
    torch.set_num_threads(count)


def race(*contenders: Callable[[], Any], repeats: int = 3) -> list[float]:
    """Give each function's best time in seconds, after a warm-up. They take turns, to share the noise."""
    times = [[_time(contender) for contender in contenders] for _ in range(repeats + 1)]
    return [min(each) for each in zip(*times[1:], strict=True)]


def _time(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def private_megabytes() -> float:
    """Measure this process's memory, without mapped files where the system tells them apart."""
    usage = psutil.Process().memory_info()
    return (usage.rss - getattr(usage, "shared", 0)) / 2**20


def peak_megabytes(function: Callable[[], Any]) -> tuple[float, float]:
    """Give the private memory before a call, and its peak during it."""
    samples, done = [private_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(private_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    try:
        function()
    finally:
        done.set()
    return samples[0], max(*samples, private_megabytes())


def in_fresh_process(function: Callable, *args: Any) -> Any:
    """Call a function where no earlier one has left memory behind."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def print_row(*cells: Any) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    """Start a Markdown table."""
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))
