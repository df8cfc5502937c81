"""The limits that a container or a job scheduler has set, under cgroup v2 or v1."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

# joblib and Dask read a container's own limits, but not those of a nested group, as under Slurm.
_ROOT, _MEMBERSHIP = "/sys/fs/cgroup", Path("/proc/self/cgroup")


def cpu_limit() -> float:
    """The cores' worth of time that this process's control groups allow."""
    quotas = [math.inf]
    for folder in _groups("cpu"):
        old = _numbers(f"{folder}/cpu.cfs_quota_us") + _numbers(f"{folder}/cpu.cfs_period_us")
        if len(pair := _numbers(f"{folder}/cpu.max") or old) == 2 and min(pair) > 0:
            quotas.append(pair[0] / pair[1])
    return min(quotas)


def memory_limit() -> float:
    """The bytes that they allow."""
    names = ("memory.max", "memory.limit_in_bytes")
    files = [f"{folder}/{name}" for folder in _groups("memory") for name in names]
    return min([math.inf, *(limit for file in files for limit in _numbers(file))])


def _groups(controller: str) -> Iterator[str]:
    """The folders of the process's group and of all above it, under cgroup v2 and v1."""
    paths = {_ROOT: "/", f"{_ROOT}/{controller}": "/"}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, names, path = line.split(":", 2)
            if not names or controller in names.split(","):
                paths[f"{_ROOT}/{controller}" if names else _ROOT] = path
    for mount, path in paths.items():
        for group in (PurePosixPath(path), *PurePosixPath(path).parents):
            yield f"{mount}{group}".rstrip("/")


def _numbers(path: str) -> list[float]:
    """Empty for a file that is missing, or that says "max"."""
    try:
        return [float(word) for word in Path(path).read_text().split()]
    except (OSError, ValueError):
        return []
