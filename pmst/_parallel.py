"""Share the cores between tasks, and between the threads inside each task."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from pmst._workers import in_forks, in_threads

Item = TypeVar("Item")
Output = TypeVar("Output")

# Starting workers takes about a tenth of this many seconds.
_WORTH_WORKERS = 1.0
_local = threading.local()
# BLAS's setting is the whole process's: each open request's thread and count, and what to restore.
_requests: list[tuple[int, int]] = []
_original: list[int] = []
_lock = threading.RLock()
if sys.platform == "linux":
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def cores() -> int:
    """The number of cores that the calling task may use."""
    return int(getattr(_local, "cores", None) or joblib.cpu_count())


def limit(count: int) -> None:
    """Let the calling thread use `count` cores from now on."""
    _local.cores = count


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy loads a BLAS of its own

    return ThreadpoolController()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let BLAS use at most this many threads: small factorisations crawl when it has too many."""
    request = threading.get_ident(), count
    libraries = [each for each in _libraries().lib_controllers if each.user_api == "blas"]

    def apply() -> None:
        # Never more than at first: the user may have set a limit.
        for library, most in zip(libraries, _original, strict=True):
            if (wanted := min([most, *(n for _, n in _requests)])) != library.num_threads:
                # From 3.8, threadpoolctl's own method ignores all threads but the first to call it.
                getattr(library, "_real_set_num_threads", library.set_num_threads)(wanted)

    with _lock:
        if not _requests:
            _original[:] = [library.num_threads for library in libraries]
        _requests.append(request)
        apply()
    try:
        yield
    finally:
        with _lock:
            _requests.remove(request)
            apply()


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


def over_ranges(task: Callable[[int, int], Output], size: int, grain: int) -> list[Output]:
    """Run ``task(start, stop)``, which releases the GIL, on one part of ``range(size)`` a core."""
    parts = max(1, min(cores(), size // grain))
    if parts == 1:
        return [task(0, size)]
    edges = [size * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(parts) as pool:
        return list(pool.map(task, edges[:-1], edges[1:]))


def _can_fork() -> bool:
    """Not from a server's thread, nor while another thread is in pmst and may hold a lock.

    Nor with a BLAS on GNU's OpenMP, whose threads a forked process would wait for in vain.
    """
    libraries = _libraries().info()
    on_openmp = any(one.get("threading_layer") in ("openmp", "gnu") for one in libraries)
    if on_openmp and any(one["prefix"] == "libgomp" for one in libraries):
        return False
    me = threading.current_thread()
    alone = me is threading.main_thread() and all(thread == me.ident for thread, _ in _requests[:])
    return alone and sys.platform == "linux" and not multiprocessing.current_process().daemon


def side_by_side(
    task: Callable[[Item], Output],
    items: Sequence[Item],
    waiting: Callable[[], None] = lambda: None,
) -> Iterator[Output]:
    """Yield ``task(item)`` in order, from workers that share the cores, and poll `waiting`."""
    count = min(len(items), cores())
    share = cores() // count

    def run(number: int) -> Any:
        # Some BLAS libraries keep a limit for each thread.
        with limited(share):
            return task(items[number])

    with blas_threads(share):
        yield from (in_forks if count > 1 and _can_fork() else in_threads)(
            run, len(items), count, waiting
        )


def each(task: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
    """Yield ``task(item)`` in order, from all cores if the first item shows that it pays."""
    if len(items) == 0:
        return
    started = time.perf_counter()
    with limited(cores() if len(items) == 1 else 1):
        first = task(items[0])
    slow = (time.perf_counter() - started) * (len(items) - 1) > _WORTH_WORKERS
    yield first
    if slow and cores() > 1:
        yield from side_by_side(task, items[1:])
        return
    for item in items[1:]:
        with limited(1):
            result = task(item)
        yield result


@contextmanager
def first_interrupt(heard: Callable[[], None]) -> Iterator[None]:
    """Let the first Ctrl-C call `heard`. The next raises `KeyboardInterrupt` as usual."""
    usual = signal.default_int_handler
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return

    def handle(*_: Any) -> None:
        signal.signal(signal.SIGINT, usual)
        heard()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
