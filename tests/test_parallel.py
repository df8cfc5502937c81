"""Workers, signals, and the limits of a container or a server."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pmst
from pmst import _jit, _parallel
from tests import known

linux = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")


def blas():
    return max(info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas")


def on_two_cores(task, items):
    with _parallel.limited(2):
        return list(_parallel.side_by_side(task, items))


@linux
def test_workers_keep_the_order_and_pass_on_errors_and_deaths():
    assert on_two_cores(lambda i: time.sleep(0.05 * (i % 2 == 0)) or i, range(7)) == list(range(7))
    with pytest.raises(ZeroDivisionError):
        on_two_cores(lambda i: 1 / i if i < 1 else time.sleep(600), [0, 1])
    parent = os.getpid()
    with pytest.raises(RuntimeError, match="lack of memory"):
        on_two_cores(lambda _: os.getpid() == parent or os.kill(os.getpid(), 9), [0, 1])


@linux
def test_off_the_main_thread_blas_is_limited_and_nothing_forks():
    def job():
        return on_two_cores(lambda _: (os.getpid(), blas()), [0, 1])

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        results = [future.result() for future in [pool.submit(job) for _ in range(3)]]
        assert results == [[(os.getpid(), 1)] * 2] * 3
        assert blas() == 2


@linux
def test_the_main_thread_does_not_fork_while_another_is_at_work():
    inside, done = threading.Event(), threading.Event()

    def busy():
        with _parallel.limited(1):
            inside.set()
            done.wait(60)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(busy), inside.wait(60)
        pids = on_two_cores(lambda _: os.getpid(), [0, 1])
        done.set()
    assert pids == [os.getpid()] * 2


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_a_fit_in_a_thread_gives_the_main_threads_draws():
    priors = {k: v for k, v in known.POINTS[0].items() if k not in ("sigma", "variance")}
    options = {"priors": priors, "draws": 30, "cores": 2, "random_seed": 0, "progressbar": False}

    def job():
        return pmst.fit(known.table(), "v", **known.COLUMNS, **options).summary()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(job).result().equals(job())


SAMPLING = """
import os, signal, pymc as pm, pmst
from pmst.sampling import _nuts
signal.signal(signal.SIGINT, signal.default_int_handler)
def stuck(*_):
    os.write(1, b"%d\\n" % os.getpid())
    signal.pause()
_nuts._chain = stuck
with pm.Model():
    pm.Normal("x"); pmst.sample(chains=2, cores=2, progressbar=False)
"""


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@linux
@pytest.mark.parametrize("signals", [[signal.SIGINT] * 2, [signal.SIGKILL]], ids=["ctrl-c", "kill"])
def test_two_interrupts_or_a_kill_end_the_program_and_its_workers(signals):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SAMPLING], **options) as job:
        try:
            workers = [int(job.stdout.readline()) for _ in range(2)]
            for number in signals:
                job.send_signal(number), time.sleep(1)
            assert job.wait(60) != 0
        finally:
            job.kill()
    deadline = time.monotonic() + 30
    while any(map(alive, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(map(alive, workers))


FORKING = """
import numpy as np, scipy.fft
from pmst import _parallel
scipy.fft.rfft(np.ones(64))
with _parallel.limited(4):
    for _ in range(60):
        assert list(_parallel.side_by_side(abs, range(4))) == [0, 1, 2, 3]
"""


@linux
@pytest.mark.slow
def test_forks_do_not_hang_after_scipys_fft():
    environment = os.environ | {"DUCC0_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", FORKING], env=environment, check=True, timeout=300)


@linux
def test_nothing_forks_with_a_blas_on_gnu_openmp(monkeypatch):
    found = [{"prefix": "libopenblas", "threading_layer": "openmp"}, {"prefix": "libgomp"}]
    monkeypatch.setattr(_parallel._libraries(), "info", lambda: found)
    assert on_two_cores(lambda _: os.getpid(), [0, 1]) == [os.getpid()] * 2


def increment(x):
    return x + 1


def test_loops_are_compiled_again_when_a_file_that_they_may_inline_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def hits():
        loop = _jit.compiled()(increment)
        return loop(1) and sum(loop.stats.cache_hits.values())

    assert [hits(), hits()] == [0, 1]
    assert {"simd", "grid", "band", "_contract"} <= {path.stem for path in _jit._SOURCES}
    monkeypatch.setattr(_jit, "_DIGEST", "another")
    assert hits() == 0


def test_loops_run_when_their_cache_is_full(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", refuse)
    assert _jit.compiled()(increment)(1) == 2


def test_loops_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    assert _jit.compiled()(lambda x: x + 1)(1) == 2
    sources = [path for path in Path(pmst.__file__).parent.rglob("*.py") if path.stem != "_jit"]
    assert not [path for path in sources if "cache=True" in path.read_text("utf-8")]
