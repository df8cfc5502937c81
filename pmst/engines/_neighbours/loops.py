"""The loops over conditioning sets, in numba.

A set is a row of point indices that ends with the point conditioned on the others. Its covariance
matrix is a packed lower triangle of positions in a table. Sets are too small for SIMD along a row,
so a *block* of `LANES` sets is worked side by side, with the sets on the last axis.
"""

from typing import Any

import numba
import numpy as np

from pmst._jit import compiled
from pmst.engines._contract import SMALLEST_PIVOT
from pmst.engines._neighbours.simd import LANES, load, store

_compiled = compiled(nogil=True, error_model="numpy", fastmath={"contract"})


@_compiled
def _by_point(flat: np.ndarray, count: int) -> np.ndarray:
    """A counting sort: the positions in `flat` of each point in turn, without the padding."""
    starts = np.zeros(count + 2, np.int64)
    for point in flat:
        starts[point + 1] += 1
    starts, order = np.cumsum(starts), np.empty(len(flat), np.int64)
    for entry, point in enumerate(flat):
        order[starts[point]] = entry
        starts[point] += 1
    return order[: starts[count - 1]]


@_compiled
def distinct_pairs(
    sets: np.ndarray,
    count: int,
    first: np.ndarray,
    second: np.ndarray,
    index: np.ndarray,
    alike: bool,
) -> int:
    """Write the distinct pairs within sets to `first` and `second`, and return how many there are.

    If the points' variances are `alike`, the first pair stands for every point with itself. `index`
    (blocks × entries × lanes) gets each entry's pair, counted from 1, and keeps its zeros for the
    padding, which is point `count`.
    """
    width, flat = sets.shape[1], sets.ravel()
    by_set = index.reshape(-1, index.shape[1])
    partner, number = np.full(count, -1, np.int32), np.zeros(count, np.int32)
    first[0], second[0], found = 0, 0, 1
    for entry in _by_point(flat, count):
        a, row, i = flat[entry], entry // width, entry % width
        by_set[row, i * (i + 1) // 2 + i] = 1
        for j in range(width):
            b = sets[row, j]
            if b < a or (b == a and not alike):
                if partner[b] != a:
                    first[found], second[found] = a, b
                    found += 1
                    partner[b], number[b] = a, found
                high, low = max(i, j), min(i, j)
                by_set[row, high * (high + 1) // 2 + low] = number[b]
    for block in range(len(index)):
        lanes = by_set[block * LANES : (block + 1) * LANES].copy()
        for k in range(index.shape[1]):
            for v in range(LANES):
                index[block, k, v] = lanes[v, k]
    return found


@numba.njit(inline="always")
def _less_products(total: Any, x: np.ndarray, i: int, y: np.ndarray, j: int, count: int) -> Any:
    for k in range(count):
        total = total - load(x, i + k) * load(y, j + k)
    return total


@_compiled
def _factorise(factor: np.ndarray, width: int) -> tuple[int, int]:
    """Cholesky in place, its diagonal inverted. Return a singular lane and row, or -1 twice."""
    pivots = np.empty((1, LANES))
    for i in range(width):
        row, below = i * (i + 1) // 2, (i + 1) * (i + 2) // 2
        # An even row takes the next one along, so that each load serves two.
        paired = i % 2 == 0 and i + 1 < width
        for j in range(i - 1 if i % 2 else 0, i):
            above = j * (j + 1) // 2
            total, scale = load(factor, row + j), load(factor, above + j)
            if paired:
                other = load(factor, below + j)
                for k in range(j):
                    shared = load(factor, above + k)
                    total = total - load(factor, row + k) * shared
                    other = other - load(factor, below + k) * shared
                store(factor, below + j, other * scale)
            else:
                total = _less_products(total, factor, row, factor, above, j)
            store(factor, row + j, total * scale)
        store(pivots, 0, _less_products(load(factor, row + i), factor, row, factor, row, i))
        for v in range(LANES):
            if not pivots[0, v] > SMALLEST_PIVOT * factor[row + i, v]:
                return v, i
        for v in range(LANES):
            pivots[0, v] = 1 / np.sqrt(pivots[0, v])
        store(factor, row + i, load(pivots, 0))
    return -1, -1


@_compiled
def _back_substitute(factor: np.ndarray, x: np.ndarray, size: int) -> None:
    for j in range(size - 1, -1, -1):
        total = load(x, j)
        for i in range(size - 1, j, -1):
            total = total - load(factor, i * (i + 1) // 2 + j) * load(x, i)
        store(x, j, total * load(factor, j * (j + 1) // 2 + j))


@_compiled
def _solve(factor: np.ndarray, x: np.ndarray, size: int) -> None:
    """Multiply x by the inverse of the matrix's leading corner."""
    for i in range(size):
        row = i * (i + 1) // 2
        store(x, i, _less_products(load(x, i), factor, row, x, 0, i) * load(factor, row + i))
    _back_substitute(factor, x, size)


@numba.njit(inline="always")
def _transpose(source: np.ndarray, out: np.ndarray, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[j, i] = source[i, j]


@_compiled
def regress(
    sets: np.ndarray,
    index: np.ndarray,
    table: np.ndarray,
    noise: np.ndarray,
    columns: np.ndarray,
    sides: np.ndarray,
    weights: np.ndarray,
    solved: np.ndarray,
    kept: np.ndarray,
) -> int:
    """Factorise each set, and return the point at which one is singular, or -1.

    `weights` gets the last row of the inverse Cholesky factor. `solved` gets each of the `columns`
    at the neighbours, times the inverse of the neighbours' covariance. If `sides` has rows, they
    hold each set's own values, in place of the columns. If `kept` has rows, it gets each
    block's factors.
    """
    rows, width = sets.shape
    spare, x = np.empty(index.shape[1:]), np.empty((width, LANES))
    for block in range(len(index)):
        start = block * LANES
        used, factor = min(LANES, rows - start), kept[block] if len(kept) else spare
        entries, cells = factor.ravel(), index[block].ravel()
        for k in range(len(cells)):
            entries[k] = table[np.uint32(cells[k])]
        for i in range(width):
            for v in range(LANES):
                factor[i * (i + 1) // 2 + i, v] += noise[sets[start + v, i]] if v < used else 1.0
        lane, row = _factorise(factor, width)
        if lane >= 0:
            return sets[start + lane, row]
        x[:] = 0.0
        x[width - 1] = 1.0
        _back_substitute(factor, x, width)
        _transpose(x, weights[start:], width, used)
        for c in range(solved.shape[1]):
            if len(sides):
                _transpose(sides[start:], x, used, width - 1)
            else:
                column = columns[c]
                for v in range(used):
                    members = sets[start + v]
                    for i in range(width - 1):
                        x[i, v] = column[np.uint32(members[i])]
            _solve(factor, x, width - 1)
            _transpose(x, solved[start:, c], width - 1, used)
    return -1


@_compiled
def solve_kept(kept: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """What `regress` would make of these `sides`, from the factors that it kept."""
    rows, size = len(sides), sides.shape[1] - 1
    solved, x = np.empty((rows, size)), np.zeros((size, LANES))
    for start in range(0, rows, LANES):
        used = min(LANES, rows - start)
        _transpose(sides[start:], x, used, size)
        _solve(kept[start // LANES], x, size)
        _transpose(x, solved[start:], size, used)
    return solved


@_compiled
def blend(sets: np.ndarray, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The columns at each set's points, merged into one by that set's shares."""
    sides = np.zeros(sets.shape)
    for row in range(len(sets)):
        for i in range(sets.shape[1]):
            point = sets[row, i]
            if point < len(columns):
                total = 0.0
                for c in range(columns.shape[1]):
                    total += columns[point, c] * shares[row, c]
                sides[row, i] = total
    return sides


@_compiled
def pull_back(
    sets: np.ndarray,
    index: np.ndarray,
    weights: np.ndarray,
    solved: np.ndarray,
    squares: np.ndarray,
    table: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Add each set's gradient, which is ``(y u' + u y') / 2``, into `table` and `noise`."""
    rows, width = sets.shape
    u, y, slopes = np.zeros((width, LANES)), np.zeros((width, LANES)), np.empty((width, LANES))
    entries = slopes.ravel()
    for block in range(len(index)):
        for row in range(block * LANES, min(rows, (block + 1) * LANES)):
            v = row % LANES
            for i in range(width):
                u[i, v] = weights[row, i]
                y[i, v] = 0.5 * (squares[row] - 1) * u[i, v]
                if i < width - 1:
                    y[i, v] += solved[row, i]
                noise[sets[row, i]] += y[i, v] * u[i, v]
        for i in range(width):
            ui, yi = load(u, i), load(y, i)
            for j in range(i):
                store(slopes, j, yi * load(u, j) + ui * load(y, j))
            store(slopes, i, yi * ui)
            cells = index[block, i * (i + 1) // 2 :].ravel()
            for k in range((i + 1) * LANES):
                table[np.uint32(cells[k])] += entries[k]
