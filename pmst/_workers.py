"""Run tasks side by side, in workers that never outlive their caller."""

import ctypes
import gc
import multiprocessing
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

import psutil

Task = Callable[[int], Any]

_POLL_SECONDS = 0.2
_PR_SET_PDEATHSIG = 1


def in_threads(task: Task, size: int, count: int, waiting: Callable[[], None]) -> Iterator[Any]:
    """Yield ``task(i)`` for each i below `size`, from `count` threads. Call `waiting` meanwhile."""
    pool = futures.ThreadPoolExecutor(count)
    try:
        pending = [pool.submit(task, i) for i in range(size)][::-1]
        while pending:
            if futures.wait(pending[-1:], _POLL_SECONDS).done:
                yield pending.pop().result()
            waiting()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_forks(task: Task, size: int, count: int, waiting: Callable[[], None]) -> Iterator[Any]:
    """As `in_threads`, from processes that inherit `task` and its data, and share no GIL.

    The standard pool can hang when a worker is killed, and has no way to stop one that is busy.
    """
    context, numbers, workers = multiprocessing.get_context("fork"), iter(range(size)), {}
    results: dict[int, Any] = {}
    try:
        for number in numbers:
            ours, theirs = context.Pipe()
            workers[ours] = context.Process(
                target=_serve, args=(task, theirs, os.getpid()), daemon=True
            )
            with warnings.catch_warnings():
                # The threads that Python sees here are BLAS's, which handles forks itself.
                warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                workers[ours].start()
            theirs.close()
            _let_threads_settle()
            ours.send(number)
            if len(workers) == count:
                break
        for wanted in range(size):
            while wanted not in results:
                pipe: Any
                for pipe in wait(list(workers), _POLL_SECONDS):
                    results.update([_receive(pipe)])
                    if (following := next(numbers, None)) is not None:
                        pipe.send(following)
                waiting()
            yield results.pop(wanted)
    finally:
        started = [worker for worker in workers.values() if worker.pid]
        for worker in started:
            worker.kill()
        for worker in started:
            worker.join()
        for pipe in workers:
            pipe.close()


def _let_threads_settle() -> None:
    """SciPy's FFT restarts its threads after a fork, and the next hangs if it finds one waking."""
    deadline, me = time.monotonic() + _POLL_SECONDS, threading.get_native_id()
    while time.monotonic() < deadline:
        with suppress(psutil.Error):
            others = (psutil.Process(one.id) for one in psutil.Process().threads() if one.id != me)
            if all(one.status() != psutil.STATUS_RUNNING for one in others):
                return
        time.sleep(0.001)


def _receive(pipe: Connection) -> tuple[int, Any]:
    try:
        number, result, error = pipe.recv()
    except (EOFError, OSError):
        raise RuntimeError(
            "A worker process was killed, most likely for lack of memory. Use fewer cores=."
        ) from None
    if error:
        raise error
    return number, result


def _serve(task: Task, pipe: Connection, parent: int) -> None:
    # Ctrl-C reaches the whole process group, and the parent decides what to keep.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # Collecting the parent's objects would copy every page that they lie on.
    gc.freeze()
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    while os.getppid() == parent:
        number = pipe.recv()
        try:
            pipe.send((number, task(number), None))
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            pipe.send((number, None, error))
