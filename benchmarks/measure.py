"""Clocks and memory gauges that the benchmarks share."""

import multiprocessing
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
import pymc as pm

from pmst.sampling._target import Target


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return job(), time.perf_counter() - started


def typical(job: Callable[[], Any], repeats: int = 5) -> float:
    """The median of several calls' seconds, after one to warm up."""
    job()
    return float(np.median([timed(job)[1] for _ in range(repeats)]))


def our_gradient(model: pm.Model, repeats: int = 5) -> float:
    """Seconds for the log density and its gradient, as `pmst.sample` takes them."""
    target = Target(model)
    assert np.isfinite(target(target.start)[0])
    return typical(lambda: target(target.start), repeats)


def pymc_gradient(model: pm.Model, repeats: int = 5) -> float:
    """The same, as `pm.sample` takes them."""
    function = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    point = model.initial_point()
    return typical(lambda: function(point), repeats)


def _serve(job: Callable[..., Any], arguments: tuple, pipe: Any) -> None:
    pipe.send(psutil.Process().memory_full_info().pss)
    pipe.send(job(*arguments))


def apart(
    job: Callable[..., Any], *arguments: Any, limit: float = np.inf
) -> tuple[Any, float, float]:
    """Run a job in a fresh process, and stop it after `limit` seconds.

    Returns its result (None if it was stopped), the peak GB of the process with its workers, and
    the GB that it held before the job began.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(job, arguments, theirs))
    child.start()
    theirs.close()
    peak = before = ours.recv()
    deadline, root = time.monotonic() + limit, psutil.Process(child.pid)
    while not ours.poll(0.25) and time.monotonic() < deadline:
        with suppress(psutil.Error):
            family = [root, *root.children(recursive=True)]
            peak = max(peak, sum(process.memory_full_info().pss for process in family))
    result = ours.recv() if ours.poll() else None
    child.kill()
    child.join()
    return result, peak / 1e9, before / 1e9
