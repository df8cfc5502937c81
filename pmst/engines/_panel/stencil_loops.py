"""The loops over a panel's stencils, in numba.

A stencil lists *terms*, each a station's mean over a window. Term 0 is the cell to be explained,
and the others follow from the newest window to the oldest. A *pattern* is the terms that some steps
can use: the first `size` of them, but for some `holes`. The inverse covariance of the first terms
grows a term at a time, and holes are taken out of it, so one factorisation serves all patterns.
A station whose patterns have no holes needs no inverse, which is most of the work.
Square matrices are flat arrays, `most` entries to a row.
"""

from typing import NamedTuple

import numba
import numpy as np

from pmst._jit import compiled
from pmst.engines._contract import SMALLEST_PIVOT

_fast = compiled(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
_inlined = numba.njit(inline="always")


# numba's cache names these two classes, and fails to load after either is renamed.
class StencilTerms(NamedTuple):
    """Each station's stencil, and where its covariances lie in the table (pairs × nodes)."""

    number: np.ndarray  # (stations,): how many terms
    window: np.ndarray  # (stations, terms)
    slot: np.ndarray  # (stations, terms): the term's station, as a position in `near`
    near: np.ndarray  # (stations, slots)
    pair: np.ndarray  # (stations, slots, slots)
    weights: np.ndarray  # (windows, windows, nodes): the forward half of the means' covariance
    span: np.ndarray  # (windows, windows, 2): the nodes whose weight is not zero
    lengths: np.ndarray


class Patterns(NamedTuple):
    """Station s has the patterns ``first[s]`` up to ``first[s + 1]``; likewise holes."""

    first: np.ndarray
    size: np.ndarray
    first_hole: np.ndarray
    holes: np.ndarray
    of: np.ndarray  # (steps, stations): each cell's, and -1 in the gaps
    steps: np.ndarray  # how many cells have each


# Whole arrays and unsigned offsets, and no slices: a slice costs more than these short loops do.
@_inlined
def _dot(x: np.ndarray, i: int, y: np.ndarray, j: int, count: int) -> float:
    """``x[i : i + count] @ y[j : j + count]``."""
    total, first, second = 0.0, np.uint64(i), np.uint64(j)
    for n in range(np.uint64(count)):
        total += x[first + n] * y[second + n]
    return total


@_inlined
def _add(out: np.ndarray, i: int, scale: float, x: np.ndarray, j: int, count: int) -> None:
    """``out[i : i + count] += scale * x[j : j + count]``."""
    first, second = np.uint64(i), np.uint64(j)
    for n in range(np.uint64(count)):
        out[first + n] += scale * x[second + n]


@_fast
def _covariances(
    terms: StencilTerms, table: np.ndarray, noise: float, s: int, i: int, out: np.ndarray
) -> None:
    """Those of term i with the first ``len(out)`` terms."""
    window, slot, pair = terms.window[s], terms.slot[s], terms.pair[s]
    weights, span, v, a = terms.weights, terms.span, window[i], slot[i]
    for j in range(len(out)):
        w, forth, back, total = window[j], pair[a, slot[j]], pair[slot[j], a], 0.0
        for n in range(span[v, w, 0], span[v, w, 1]):
            total += weights[v, w, n] * table[forth, n]
        for n in range(span[w, v, 0], span[w, v, 1]):
            total += weights[w, v, n] * table[back, n]
        out[j] = total
    out[i] += noise / terms.lengths[v]


@_fast
def _grow(
    terms: StencilTerms,
    table: np.ndarray,
    noise: float,
    s: int,
    start: int,
    stop: int,
    inverse: np.ndarray,
    precision: np.ndarray,
) -> bool:
    """Add some terms to the inverse Cholesky factor and to the precision."""
    most, k, row = terms.window.shape[1], np.empty(stop), np.empty(stop)
    for i in range(start, stop):
        _covariances(terms, table, noise, s, i, k[: i + 1])
        row[:], left = 0.0, k[i]
        for j in range(i):
            half = _dot(inverse, j * most, k, 0, j + 1)
            _add(row, 0, -half, inverse, j * most, j + 1)
            left -= half**2
        if not left > SMALLEST_PIVOT * k[i]:
            return False
        row[i], scale = 1.0, 1 / np.sqrt(left)
        for j in range(i + 1):
            inverse[i * most + j] = row[j] = row[j] * scale
            precision[i * most + j] = precision[j * most + i] = 0.0
        for j in range(i + 1):
            _add(precision, j * most, row[j], row, 0, i + 1)
    return True


@_fast
def _factor(
    terms: StencilTerms, patterns: Patterns, table: np.ndarray, noise: float, s: int
) -> np.ndarray:
    """The Cholesky factor for a station. It is empty if there are holes, or if it fails."""
    first, last = patterns.first[s], patterns.first[s + 1]
    if patterns.first_hole[last] > patterns.first_hole[first]:
        return np.empty((0, 0))
    matrix = np.zeros((patterns.size[last - 1], patterns.size[last - 1]))
    for i in range(len(matrix)):
        _covariances(terms, table, noise, s, i, matrix[i, : i + 1])
        matrix[:i, i] = matrix[i, :i]
    try:
        factor = np.ascontiguousarray(np.linalg.cholesky(matrix))
    except Exception:  # numba can name no narrower kind
        return np.empty((0, 0))
    sound = (np.diag(factor) ** 2 > SMALLEST_PIVOT * np.diag(matrix)).all()
    return factor if sound else np.empty((0, 0))


@_fast
def _solve(factor: np.ndarray, x: np.ndarray) -> None:
    """Multiply x by the precision of the first ``len(x)`` terms."""
    flat, width = factor.ravel(), len(factor)
    for i in range(len(x)):
        x[i] = (x[i] - _dot(flat, i * width, x, 0, i)) / factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= factor[i, i]
        _add(x, 0, -x[i], flat, i * width, i)


@_fast
def _without_holes(
    precision: np.ndarray, most: int, holes: np.ndarray, x: np.ndarray, block: np.ndarray
) -> None:
    """Turn x, the precision times a vector, into the same for the terms that are no holes."""
    count = len(holes)
    width, size = count + 1, len(x)
    # Gaussian elimination in the precision among the holes, with x there as one more column.
    for i in range(count):
        for j in range(i, count):
            block[i * width + j] = precision[holes[i] * most + holes[j]]
        block[i * width + count] = x[holes[i]]
    for i in range(count):
        pivot = 1 / block[i * width + i]
        for j in range(i + 1, count):
            share = block[i * width + j] * pivot
            for n in range(np.uint64(j), np.uint64(width)):
                block[np.uint64(j * width) + n] -= share * block[np.uint64(i * width) + n]
    for i in range(count - 1, -1, -1):
        known = _dot(block, i * width + i + 1, block, count * width + i + 1, count - i - 1)
        block[count * width + i] = share = (block[i * width + count] - known) / block[i * width + i]
        _add(x, 0, -share, precision, holes[i] * most, size)
    for hole in holes:
        x[hole] = 0.0


@_fast
def regress(
    terms: StencilTerms,
    patterns: Patterns,
    table: np.ndarray,
    noise: float,
    filters: np.ndarray,
    start: int,
    stop: int,
) -> bool:
    """For these stations, each pattern's filter, which turns its terms into white noise."""
    most = terms.window.shape[1]
    inverse, precision, block = np.empty(most**2), np.empty(most**2), np.empty(most**2)
    for s in range(start, stop):
        factor = _factor(terms, patterns, table, noise, s)
        grown = len(factor)
        for p in range(patterns.first[s], patterns.first[s + 1]):
            size = patterns.size[p]
            if size > grown and not _grow(terms, table, noise, s, grown, size, inverse, precision):
                return False
            grown, u = max(grown, size), filters[p, :size]
            if len(factor):
                u[0] = 1.0
                _solve(factor, u)
            else:
                _add(u, 0, 1.0, precision, 0, size)
                holes = patterns.holes[patterns.first_hole[p] : patterns.first_hole[p + 1]]
                _without_holes(precision, most, holes, u, block)
            if not u[0] > 0:
                return False
            scale = 1 / np.sqrt(u[0])
            for i in range(size):
                u[i] *= scale
    return True


@_fast
def pull_back(
    terms: StencilTerms,
    patterns: Patterns,
    table: np.ndarray,
    noise: float,
    filters: np.ndarray,
    products: np.ndarray,
    slopes: np.ndarray,
    start: int,
    stop: int,
) -> float:
    """Add these stations' gradient in the table to `slopes`, and return that in the noise.

    `products` are those of each pattern's terms with its errors, and are zero in the holes.
    """
    most, by_noise = filters.shape[1], 0.0
    inverse, precision, block = np.empty(most**2), np.empty(most**2), np.empty(most**2)
    for s in range(start, stop):
        first, last = patterns.first[s], patterns.first[s + 1]
        sums, matrix = products[first:last], np.zeros((last - first, most))
        factor = _factor(terms, patterns, table, noise, s)
        grown, precision[:] = len(factor), 0.0
        for p in range(first, last):
            size, steps = patterns.size[p], patterns.steps[p]
            if size > grown:
                _grow(terms, table, noise, s, grown, size, inverse, precision)
                grown, end = size, first + np.searchsorted(patterns.size[first:last], size, "right")
                alike = slice(p - first, end - first)
                np.dot(sums[alike], precision.reshape(most, most), matrix[alike])
            u, y = filters[p], matrix[p - first, :size]
            if len(factor):
                _add(y, 0, 1.0, sums[p - first], 0, size)
                _solve(factor, y)
            else:
                holes = patterns.holes[patterns.first_hole[p] : patterns.first_hole[p + 1]]
                _without_holes(precision, most, holes, y, block)
            _add(y, 0, -0.5 * (_dot(u, 0, sums[p - first], 0, size) + steps), u, 0, size)
        by_noise += _scatter(terms, s, np.dot(filters[first:last].T, matrix)[:grown], slopes)
    return by_noise


@_fast
def by_station(terms: StencilTerms, patterns: Patterns, filters: np.ndarray) -> np.ndarray:
    """Each pattern's error in the columns that mark the stations' rows, by slot."""
    marks = np.zeros((len(filters), terms.near.shape[1]))
    for s in range(len(terms.number)):
        for p in range(patterns.first[s], patterns.first[s + 1]):
            for i in range(patterns.size[p]):
                marks[p, terms.slot[s, i]] += filters[p, i]
    return marks


@_fast
def _scatter(terms: StencilTerms, s: int, matrix: np.ndarray, slopes: np.ndarray) -> float:
    """The transpose of `_covariances`, for all terms."""
    window, slot, pair = terms.window[s], terms.slot[s], terms.pair[s]
    weights, span, by_noise = terms.weights, terms.span, 0.0
    for i in range(len(matrix)):
        v = window[i]
        by_noise += matrix[i, i] / terms.lengths[v]
        for j in range(len(matrix)):
            w, row, both = window[j], pair[slot[i], slot[j]], matrix[i, j] + matrix[j, i]
            for n in range(span[v, w, 0], span[v, w, 1]):
                slopes[row, n] += both * weights[v, w, n]
    return by_noise


@_fast
def choose(
    terms: StencilTerms, table: np.ndarray, noise: float, s: int, usable: np.ndarray, wanted: int
) -> np.ndarray:
    """Pick from a station's terms, each time the one that most lowers the variance of term 0.

    A term that only a share of the steps can use counts as that much of one. The station's own
    past comes first: it tells little of the next value, but much of how slowly it drifts.
    """
    count, most = terms.number[s], min(2 * wanted, terms.number[s] - 1)
    cross, left, row = np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        _covariances(terms, table, noise, s, i, row[: i + 1] if i else row)
        if not i:
            cross[:] = row
        left[i] = row[i] * (1 + 1e-8)
    floor, free, factor = 1e-8 * left, usable > 0, np.empty((most, count))
    chosen, total = np.zeros(count, np.bool_), 0.0
    chosen[0], free[0] = True, False
    for k in range(most):
        best, gain = -1, -1.0
        for i in range(count):
            # Equal gains go to the earlier term, whatever the rounding.
            own = np.inf if terms.slot[s, i] == 0 else usable[i] * cross[i] ** 2 / left[i]
            if free[i] and own > gain * (1 + 1e-8):
                best, gain = i, own
        if best < 0 or (total >= wanted and gain < np.inf):
            break
        chosen[best], free[best], total = True, False, total + usable[best]
        _covariances(terms, table, noise, s, best, factor[k])
        for j in range(k):
            _add(factor[k], 0, -factor[j, best], factor[j], 0, count)
        scale = np.sqrt(usable[best] / left[best])
        factor[k] *= scale
        _add(cross, 0, -cross[best] * scale, factor[k], 0, count)
        for i in range(count):
            left[i] = max(left[i] - factor[k, i] ** 2, floor[i])
    return chosen


@_fast
def simulate(
    terms: StencilTerms,
    filters: np.ndarray,
    pattern: np.ndarray,
    windows: np.ndarray,
    order: np.ndarray,
    field: np.ndarray,
) -> None:
    """Turn white noise (steps, stations) into a field without gaps, in place."""
    sums = np.zeros((len(field) + 1, field.shape[1]))
    for t in range(len(field)):
        for s in order:
            u = filters[pattern[t, s]]
            for i in range(1, terms.number[s]):
                if u[i]:
                    w, j = terms.window[s, i], terms.near[s, terms.slot[s, i]]
                    total = sums[t + windows[w, 1], j] - sums[t + windows[w, 0], j]
                    field[t, s] -= u[i] * total / terms.lengths[w]
            field[t, s] /= u[0]
            sums[t + 1, s] = sums[t, s] + field[t, s]
