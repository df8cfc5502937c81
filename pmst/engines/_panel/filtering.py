"""Pass window means through the stencils' filters, in numba.

One step's means stay in the cache while all stations use them. `WIDTH` columns go side by side.
"""

from typing import NamedTuple

import numba
import numpy as np

from pmst._jit import compiled
from pmst.engines._neighbours.simd import load_four as load
from pmst.engines._neighbours.simd import store
from pmst.engines._panel.means import Means

WIDTH = 4
_fast = compiled(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


class Reading(NamedTuple):
    """What each cell reads of its step's means, which are flat: by window, then by station."""

    windows: np.ndarray
    pattern: np.ndarray  # (steps, stations), and -1 in the gaps
    size: np.ndarray  # (patterns,): how many terms
    position: np.ndarray  # (stations, terms)


@numba.njit(inline="always")
def _gather(means: Means, windows: np.ndarray, t: int, first: int, now: np.ndarray) -> None:
    """The means at step t, from a `first` column on. Offsets that end early hold from then on."""
    (steps, stations, columns), gaps = means.grid.shape, means.gaps
    grid, sums, offsets = means.grid.ravel(), means.sums.ravel(), means.offsets.ravel()
    row, known = stations * columns, min(t, len(means.offsets) - 1)
    for w in range(len(windows)):
        low, high = t + windows[w, 0], t + windows[w, 1]
        share = 1 / (high - low)
        for s in range(stations if low >= 0 and high <= steps else 0):
            own = s * columns + first
            if high - low == 1:
                store(now, w * stations + s, load(grid, low * row + own))
                continue
            total = load(sums, high * row + own) - load(sums, low * row + own)
            if known >= 0:
                total = total + load(offsets, known * row + own) * (gaps[high, s] - gaps[low, s])
            store(now, w * stations + s, total * share)


@_fast
def apply(
    reading: Reading, filters: np.ndarray, means: Means, errors: np.ndarray, start: int, stop: int
) -> None:
    """Fill these steps of the `errors`, which are shaped as the means' grid."""
    (windows, pattern, size, position), (_, stations, columns) = reading, errors.shape
    now, out = np.zeros((len(windows) * stations, WIDTH)), errors.ravel()
    for t in range(start, stop):
        for first in range(0, columns, WIDTH):
            _gather(means, windows, t, first, now)
            for s in range(stations):
                if pattern[t, s] >= 0:
                    p = np.uint64(pattern[t, s])
                    total = load(now, position[s, 0]) * filters[p, 0]
                    for i in range(np.uint64(1), np.uint64(size[p])):
                        total = total + load(now, position[s, i]) * filters[p, i]
                    store(out, (t * stations + s) * columns + first, total)


@_fast
def products(
    reading: Reading, means: Means, errors: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """The gradient in the filters, from that in these steps' `errors`."""
    (windows, pattern, size, position), (_, stations, columns) = reading, errors.shape
    now, given = np.zeros((len(windows) * stations, WIDTH)), errors.ravel()
    found = np.zeros((len(size), position.shape[1]))
    for t in range(start, stop):
        for first in range(0, columns, WIDTH):
            _gather(means, windows, t, first, now)
            for s in range(stations):
                if pattern[t, s] >= 0:
                    p, error = (
                        np.uint64(pattern[t, s]),
                        load(given, (t * stations + s) * columns + first),
                    )
                    for i in range(np.uint64(size[p])):
                        each = error * load(now, position[s, i])
                        found[p, i] += each[0] + each[1] + each[2] + each[3]
    return found


@_fast
def transpose(reading: Reading, filters: np.ndarray, errors: np.ndarray, means: Means) -> None:
    """Add the gradient in the `means`, from that in the `errors`."""
    (windows, pattern, size, position), (steps, stations, columns) = reading, errors.shape
    grid, sums, offsets = means.grid.ravel(), means.sums.ravel(), means.offsets.ravel()
    now, given = np.zeros((len(windows) * stations, WIDTH)), errors.ravel()
    row, gaps = stations * columns, means.gaps
    for t in range(steps):
        for first in range(0, columns, WIDTH):
            now[:] = 0.0
            for s in range(stations):
                if pattern[t, s] >= 0:
                    p, error = np.uint64(pattern[t, s]), load(given, t * row + s * columns + first)
                    for i in range(np.uint64(size[p])):
                        store(
                            now, position[s, i], load(now, position[s, i]) + error * filters[p, i]
                        )
            for w in range(len(windows)):
                low, high = t + windows[w, 0], t + windows[w, 1]
                share = 1 / (high - low)
                for s in range(stations if low >= 0 else 0):
                    own, value = s * columns + first, load(now, w * stations + s) * share
                    if high - low == 1:
                        store(grid, low * row + own, load(grid, low * row + own) + value)
                        continue
                    store(sums, high * row + own, load(sums, high * row + own) + value)
                    store(sums, low * row + own, load(sums, low * row + own) - value)
                    if len(offsets):
                        value = value * (gaps[high, s] - gaps[low, s])
                        store(offsets, t * row + own, load(offsets, t * row + own) + value)
