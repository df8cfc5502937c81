"""Share the cores between tasks, and between the threads inside each task."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Starting workers takes about a tenth of this many seconds.
_WORTH_WORKERS = 1.0
_local = threading.local()


def cores() -> int:
    """The number of cores that the calling task may use."""
    if count := getattr(_local, "cores", None):
        return int(count)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def limit(count: int) -> None:
    """Let the calling thread use `count` cores from now on."""
    _local.cores = count


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy loads a BLAS of its own

    return ThreadpoolController()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let BLAS use this many threads: small factorisations crawl when it is oversubscribed."""
    if threading.current_thread() is not threading.main_thread():
        # The setting is the whole process's, and threads would restore each other's.
        yield
        return
    # Never more than now: the user may have set a limit.
    now = [
        library.num_threads
        for library in _libraries().lib_controllers
        if library.user_api == "blas"
    ]
    with _libraries().limit(limits=min([count, *now]), user_api="blas"):
        yield


@contextmanager
def limited(count: int | None) -> Iterator[None]:
    """Let the calling task use `count` cores, or as many as before."""
    count = count or cores()
    before, _local.cores = getattr(_local, "cores", None), count
    try:
        with blas_threads(count):
            yield
    finally:
        _local.cores = before


def over_ranges(task: Callable[[int, int], Result], size: int, grain: int) -> list[Result]:
    """Run ``task(start, stop)``, which releases the GIL, on one part of ``range(size)`` a core."""
    parts = max(1, min(cores(), size // grain))
    if parts == 1:
        return [task(0, size)]
    edges = [size * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(parts) as pool:
        return list(pool.map(task, edges[:-1], edges[1:]))


def _enter(task: Callable[[Any], Any], share: int, forked: bool) -> None:
    _local.task, _local.cores = task, share
    if forked:
        # Ctrl-C reaches the whole process group, and the parent decides what to keep.
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run(item: Any) -> Any:
    return _local.task(item)


@contextmanager
def workers(
    task: Callable[[Item], Result], count: int
) -> Iterator[Callable[[Item], "Future[Result]"]]:
    """Yield a function that submits an item to one of up to `count` workers.

    Workers are forked where that is safe, so that they inherit `task` and its data and do not
    share the GIL. Elsewhere they are threads.
    """
    count = min(count, cores())
    share = cores() // count
    fork = count > 1 and sys.platform == "linux" and not multiprocessing.current_process().daemon
    arguments = (task, share, fork)
    pool = (
        ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _enter, arguments)
        if fork
        else ThreadPoolExecutor(count, initializer=_enter, initargs=arguments)
    )

    def submit(item: Item) -> "Future[Result]":
        with warnings.catch_warnings():
            # The threads that Python sees here are BLAS's, which handles forks itself.
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            return pool.submit(_run, item)

    with blas_threads(share):
        try:
            yield submit
        finally:
            pool.shutdown(cancel_futures=True)


def each(task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``task(item)`` in order, from all cores if the first item shows that it pays."""
    if len(items) == 0:
        return
    started = time.perf_counter()
    with limited(cores() if len(items) == 1 else 1):
        first = task(items[0])
    slow = (time.perf_counter() - started) * (len(items) - 1) > _WORTH_WORKERS
    yield first
    if not slow or cores() == 1:
        for item in items[1:]:
            with limited(1):
                result = task(item)
            yield result
        return
    with workers(task, len(items) - 1) as submit:
        pending = [submit(item) for item in items[1:]][::-1]
        while pending:
            yield pending.pop().result()
