"""The loops over a panel's stencils, in numba.

A stencil lists *terms*, each a station's mean over a window. Term 0 is the cell to be explained,
and the others follow from the newest window to the oldest. A *pattern* is the terms that some steps
can use: the first `size` of them, but for some `holes`. The inverse covariance of the first terms
grows a term at a time, and holes are taken out of it, so one factorisation serves all patterns.
"""

from typing import NamedTuple

import numpy as np

from pmst._jit import compiled
from pmst.engines._contract import SMALLEST_PIVOT

_fast = compiled(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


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
    """Station s has the patterns ``first[s]`` up to ``first[s + 1]``; likewise holes and runs."""

    first: np.ndarray
    size: np.ndarray
    first_hole: np.ndarray
    holes: np.ndarray
    first_run: np.ndarray
    runs: np.ndarray  # (runs, 2): consecutive steps, from and up to


@_fast
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@_fast
def _add(out: np.ndarray, scale: float, x: np.ndarray) -> None:
    for i in range(len(x)):
        out[i] += scale * x[i]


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
    terms: StencilTerms, table: np.ndarray, noise: float, s: int, i: int, work: np.ndarray
) -> bool:
    """Add term i to the inverse Cholesky factor ``work[0]`` and the precision ``work[1]``."""
    inverse, precision, k, half = work[0], work[1], work[2, 0, : i + 1], work[2, 1, :i]
    _covariances(terms, table, noise, s, i, k)
    row = inverse[i, : i + 1]
    row[:] = 0.0
    for j in range(i):
        half[j] = _dot(inverse[j, : j + 1], k)
        _add(row, -half[j], inverse[j, : j + 1])
    left = k[i] - _dot(half, half)
    if not left > SMALLEST_PIVOT * k[i]:
        return False
    row[i] = 1.0
    row *= 1 / np.sqrt(left)
    precision[i, : i + 1] = 0.0
    for j in range(i + 1):
        precision[j, i] = 0.0
        _add(precision[j], row[j], row)
    return True


@_fast
def _factorise_holes(precision: np.ndarray, holes: np.ndarray, factor: np.ndarray) -> None:
    """The Cholesky factor of the precision among the holes, with its diagonal inverted."""
    for i in range(len(holes)):
        row, source = factor[i], precision[holes[i]]
        for j in range(i + 1):
            total, other = source[holes[j]], factor[j]
            for n in range(j):
                total -= row[n] * other[n]
            row[j] = total * other[j] if j < i else 1 / np.sqrt(total)


@_fast
def _without_holes(
    precision: np.ndarray, holes: np.ndarray, factor: np.ndarray, x: np.ndarray, spare: np.ndarray
) -> None:
    """Turn x, the precision times a vector, into the same for the terms that are no holes."""
    for i in range(len(holes)):
        spare[i] = (x[holes[i]] - _dot(factor[i, :i], spare)) * factor[i, i]
    for i in range(len(holes) - 1, -1, -1):
        share = spare[i] * factor[i, i]
        _add(spare, -share, factor[i, :i])
        _add(x, -share, precision[holes[i], : len(x)])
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
    work = np.zeros((4, filters.shape[1], filters.shape[1]))
    for s in range(start, stop):
        grown = 0
        for p in range(patterns.first[s], patterns.first[s + 1]):
            size = patterns.size[p]
            for i in range(grown, size):
                if not _grow(terms, table, noise, s, i, work):
                    return False
            grown, u = size, filters[p, :size]
            holes = patterns.holes[patterns.first_hole[p] : patterns.first_hole[p + 1]]
            _factorise_holes(work[1], holes, work[3])
            u[:] = work[1, 0, :size]
            _without_holes(work[1], holes, work[3], u, work[2, 0])
            if not u[0] > 0:
                return False
            u *= 1 / np.sqrt(u[0])
    return True


@_fast
def apply(
    terms: StencilTerms,
    patterns: Patterns,
    filters: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
    transposed: bool,
    start: int,
    stop: int,
) -> None:
    """Add the filtered `means` (windows, stations, steps, columns) to `errors`, or the reverse."""
    width = errors.shape[2]
    means, errors = means.reshape(*means.shape[:2], -1), errors.reshape(len(errors), -1)
    for s in range(start, stop):
        window, station = terms.window[s], terms.near[s][terms.slot[s]]
        for p in range(patterns.first[s], patterns.first[s + 1]):
            for run in range(patterns.first_run[p], patterns.first_run[p + 1]):
                low, high = patterns.runs[run, 0] * width, patterns.runs[run, 1] * width
                own = errors[s, low:high]
                for i in range(patterns.size[p]):
                    if not filters[p, i]:
                        continue
                    if transposed:
                        _add(means[window[i], station[i], low:high], filters[p, i], own)
                    else:
                        _add(own, filters[p, i], means[window[i], station[i], low:high])


@_fast
def pull_back(
    terms: StencilTerms,
    patterns: Patterns,
    table: np.ndarray,
    noise: float,
    filters: np.ndarray,
    means: np.ndarray,
    combined: np.ndarray,
    offsets: np.ndarray,
    slopes: np.ndarray,
    start: int,
    stop: int,
) -> float:
    """Add these stations' gradient in the table to `slopes`, and return that in the noise.

    `combined` is the errors, times the square of the columns' combination. If `offsets` has rows,
    they hold its sums over each pattern for the columns that mark the stations, by slot.
    """
    width, most, by_noise = combined.shape[2], filters.shape[1], 0.0
    means, combined = means.reshape(*means.shape[:2], -1), combined.reshape(len(combined), -1)
    work, matrix, vectors = np.zeros((4, most, most)), np.empty((most, most)), np.empty((2, most))
    for s in range(start, stop):
        window, station, grown = terms.window[s], terms.near[s][terms.slot[s]], 0
        matrix[:] = 0.0
        for p in range(patterns.first[s], patterns.first[s + 1]):
            size = patterns.size[p]
            for i in range(grown, size):
                _grow(terms, table, noise, s, i, work)
            grown, steps, u, z, y = size, 0, filters[p, :size], vectors[0, :size], vectors[1, :size]
            z[:], y[:] = 0.0, 0.0
            for run in range(patterns.first_run[p], patterns.first_run[p + 1]):
                steps += patterns.runs[run, 1] - patterns.runs[run, 0]
                low, high = patterns.runs[run, 0] * width, patterns.runs[run, 1] * width
                own = combined[s, low:high]
                for i in range(size):
                    if u[i]:
                        z[i] += _dot(own, means[window[i], station[i], low:high])
            for i in range(size):
                if u[i]:
                    z[i] += offsets[p, terms.slot[s, i]] if len(offsets) else 0.0
                    _add(y, z[i], work[1, i, :size])
            holes = patterns.holes[patterns.first_hole[p] : patterns.first_hole[p + 1]]
            _factorise_holes(work[1], holes, work[3])
            _without_holes(work[1], holes, work[3], y, work[2, 0])
            _add(y, -0.5 * (_dot(u, z) + steps), u)
            for i in range(size):
                if u[i]:
                    _add(matrix[i], u[i], y)
        by_noise += _scatter(terms, s, matrix[:grown], slopes)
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
            _add(factor[k], -factor[j, best], factor[j])
        scale = np.sqrt(usable[best] / left[best])
        factor[k] *= scale
        _add(cross, -cross[best] * scale, factor[k])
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
