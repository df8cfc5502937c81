"""The loops over conditioning sets, in numba.

A set is a row of point indices that ends with the point conditioned on the others. Its covariance
matrix is a packed lower triangle of positions in the lag table.
"""

import numba
import numpy as np

from pmst._jit import compiled
from pmst.engines._contract import SMALLEST_PIVOT

# Sets are too small for SIMD along a row, so this many are factorised side by side.
LANES = 32

_compiled = compiled(nogil=True, error_model="numpy", fastmath={"contract"})


@_compiled
def distinct_pairs(sets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs within sets, and each packed entry's number among them.

    Pair 0 stands for every point with itself. Entries of the padding, `count`, get -1.
    """
    rows, width = sets.shape
    flat = sets.ravel()
    index = np.full((rows, width * (width + 1) // 2), -1, np.int32)
    first, second = np.zeros(1024, np.int32), np.zeros(1024, np.int32)
    partner, number = np.full(count, -1, np.int32), np.zeros(count, np.int32)
    found = 1
    for entry in np.argsort(flat, kind="mergesort"):
        a, row, i = flat[entry], entry // width, entry % width
        if a == count:
            break
        if found + width > len(first):
            first = np.concatenate((first, np.zeros(found + width, np.int32)))
            second = np.concatenate((second, np.zeros(found + width, np.int32)))
        index[row, i * (i + 1) // 2 + i] = 0
        for j in range(width):
            b = sets[row, j]
            if b < a:
                if partner[b] != a:
                    partner[b], number[b] = a, found
                    first[found], second[found] = a, b
                    found += 1
                high, low = max(i, j), min(i, j)
                index[row, high * (high + 1) // 2 + low] = number[b]
    return first[:found].copy(), second[:found].copy(), index


@numba.njit(inline="always")
def _reduce(out: np.ndarray, x: np.ndarray, i: int, y: np.ndarray, j: int, count: int) -> None:
    """``out -= sum(x[i + k] * y[j + k] for k in range(count))`` in each lane."""
    for k in range(0, count - 3, 4):
        a0, a1, a2, a3 = x[i + k], x[i + k + 1], x[i + k + 2], x[i + k + 3]
        b0, b1, b2, b3 = y[j + k], y[j + k + 1], y[j + k + 2], y[j + k + 3]
        for v in range(len(out)):
            out[v] -= a0[v] * b0[v] + a1[v] * b1[v] + a2[v] * b2[v] + a3[v] * b3[v]
    for k in range(count - count % 4, count):
        a0, b0 = x[i + k], y[j + k]
        for v in range(len(out)):
            out[v] -= a0[v] * b0[v]


@numba.njit(inline="always")
def _back_substitute(factor: np.ndarray, inverse: np.ndarray, x: np.ndarray, size: int) -> None:
    for i in range(size - 1, -1, -1):
        solved, scale = x[i], inverse[i]
        for v in range(len(solved)):
            solved[v] *= scale[v]
        for j in range(i):
            out, entry = x[j], factor[i * (i + 1) // 2 + j]
            for v in range(len(out)):
                out[v] -= entry[v] * solved[v]


@numba.njit(inline="always")
def _factorise(factor: np.ndarray, inverse: np.ndarray, used: int) -> tuple[int, int]:
    """Cholesky in place. Return the lane and the row at which one is singular, or -1 twice."""
    total, floor = np.empty(LANES), np.empty(LANES)
    for i in range(len(inverse)):
        row = i * (i + 1) // 2
        for v in range(LANES):
            floor[v] = SMALLEST_PIVOT * factor[row + i, v]
        for j in range(i + 1):
            entry, scale = factor[row + j], inverse[j]
            for v in range(len(total)):
                total[v] = entry[v]
            _reduce(total, factor, row, factor, j * (j + 1) // 2, j)
            if j == i:
                for v in range(used):
                    if not total[v] > floor[v]:
                        return v, i
                for v in range(len(total)):
                    scale[v] = 1 / np.sqrt(total[v])
            for v in range(len(total)):
                entry[v] = total[v] * scale[v]
    return -1, -1


@numba.njit(inline="always")
def _solve(factor: np.ndarray, inverse: np.ndarray, x: np.ndarray, size: int) -> None:
    """Multiply x by the inverse of the matrix's leading corner."""
    total = np.empty(LANES)
    for i in range(size):
        for v in range(len(total)):
            total[v] = x[i, v]
        _reduce(total, factor, i * (i + 1) // 2, x, 0, i)
        for v in range(len(total)):
            x[i, v] = total[v] * inverse[i, v]
    _back_substitute(factor, inverse, x, size)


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

    `weights` gets the last row of the inverse Cholesky factor. `solved` gets each column's values
    at the neighbours, times the inverse of the neighbours' covariance. If `sides` has rows, they
    hold each set's own values, and stand in for the columns. If `kept` has rows, it gets the
    factors, `LANES` sets to a row.
    """
    rows, width = sets.shape
    spare = np.ones((index.shape[1], LANES))
    inverse, x = np.empty((width, LANES)), np.empty((width, LANES))
    for start in range(0, rows, LANES):
        used = min(LANES, rows - start)
        factor = kept[start // LANES] if len(kept) else spare
        factor[:, used:] = 1.0
        for v in range(used):
            cells = index[start + v]
            for k in range(len(cells)):
                factor[k, v] = table[np.uint32(cells[k])]
            for i in range(width):
                factor[i * (i + 1) // 2 + i, v] += noise[sets[start + v, i]]
        lane, row = _factorise(factor, inverse, used)
        if lane >= 0:
            return sets[start + lane, row]
        x[:] = 0.0
        x[width - 1] = 1.0
        _back_substitute(factor, inverse, x, width)
        weights[start : start + used] = x[:, :used].T
        for c in range(solved.shape[1]):
            for v in range(used):
                for i in range(width - 1):
                    x[i, v] = sides[start + v, i] if len(sides) else columns[sets[start + v, i], c]
            _solve(factor, inverse, x, width - 1)
            solved[start : start + used, c] = x[: width - 1, :used].T
    return -1


@_compiled
def solve_kept(kept: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """What `regress` would make of these `sides`, from the factors that it kept."""
    rows, size = len(sides), sides.shape[1] - 1
    solved, inverse, x = np.empty((rows, size)), np.empty((size, LANES)), np.zeros((size, LANES))
    for start in range(0, rows, LANES):
        used, factor = min(LANES, rows - start), kept[start // LANES]
        for i in range(size):
            inverse[i] = 1 / factor[i * (i + 1) // 2 + i]
        x[:, :used] = sides[start : start + used, :size].T
        _solve(factor, inverse, x, size)
        solved[start : start + used] = x[:, :used].T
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
    """Add each set's gradient, which has rank two, into `table` and `noise`."""
    rows, width = sets.shape
    y = np.empty(width)
    for row in range(rows):
        u, cells = weights[row], index[row]
        for i in range(width):
            y[i] = 0.5 * (squares[row] - 1) * u[i]
        for i in range(width - 1):
            y[i] += solved[row, i]
        k = 0
        for i in range(width):
            for j in range(i):
                table[np.uint32(cells[k + j])] += y[i] * u[j] + y[j] * u[i]
            table[cells[k + i]] += y[i] * u[i]
            noise[sets[row, i]] += y[i] * u[i]
            k += i + 1
