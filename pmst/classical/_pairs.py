"""Sums over the pairs of observations that are close in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmst._jit import compiled
from pmst._parallel import over_ranges

_GRAIN = 4096


class Classes(NamedTuple):
    """The edges of the distance bins, and the time lags with the half-width of each."""

    edges: np.ndarray
    lags: np.ndarray
    tolerance: float


class LagCells(NamedTuple):
    """Means by direction, time lag and distance, where the first distance is zero itself.

    `heading` has a last axis, and is the mean vector from the earlier place to the later.
    """

    pairs: np.ndarray
    gamma: np.ndarray
    distance: np.ndarray
    lag: np.ndarray
    heading: np.ndarray


def binned(
    X: np.ndarray, values: np.ndarray, classes: Classes, axes: np.ndarray, signed: bool = False
) -> LagCells:
    """Give each pair to the nearest of the unit vectors `axes`, or also of their opposites.

    Pairs at one place have no direction, and go to the first.
    """
    shape = (len(axes), len(classes.lags), len(classes.edges), 3 + X.shape[1])
    sums = _over_pairs(_bin, shape, X, classes, [values], classes.edges, axes, signed)
    with np.errstate(invalid="ignore"):
        means = sums / sums[..., :1]
    pairs = sums[..., 0].astype(np.int64)
    return LagCells(pairs, means[..., 1] / 2, means[..., 2], means[..., 3], means[..., 4:])


def correlated(
    X: np.ndarray, values: np.ndarray, station: np.ndarray, classes: Classes
) -> tuple[np.ndarray, np.ndarray]:
    """Pearson's correlation and its number of pairs, by time lag, earlier and later station."""
    count = station.max() + 1
    # Centring keeps the sums of squares from cancelling.
    values = values - (np.bincount(station, values) / np.bincount(station))[station]
    shape = (len(classes.lags), count, count, 6)
    sums = _over_pairs(_cross, shape, X, classes, [values, station])
    if classes.lags[0] == 0:
        # Neither of a simultaneous pair is the earlier, and a row is simultaneous with itself.
        sums[0] += sums[0].transpose(1, 0, 2)[..., [0, 2, 1, 4, 3, 5]]
        own = [np.bincount(station, values**power) for power in (0, 1, 1, 2, 2, 2)]
        sums[0, np.arange(count), np.arange(count)] = np.transpose(own)
    with np.errstate(invalid="ignore", divide="ignore"):
        a, b, aa, bb, ab = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
        spread = (aa - a * a) * (bb - b * b)
        correlation = np.clip((ab - a * b) / np.sqrt(spread), -1, 1)
    pairs = sums[..., 0].astype(np.int64)
    return np.where((pairs > 2) & (spread > 1e-12 * aa * bb), correlation, np.nan), pairs


def _over_pairs(
    loop: Callable[..., None],
    shape: tuple[int, ...],
    X: np.ndarray,
    classes: Classes,
    by_row: list[np.ndarray],
    *settings: Any,
) -> np.ndarray:
    """Run ``loop`` for each time lag, on each row's run of partners at that lag."""
    order = np.lexsort(X.T)
    X, by_row = X[order], [array[order] for array in by_row]
    times = X[:, -1]

    def run(start: int, stop: int) -> np.ndarray:
        sums, rows = np.zeros(shape), np.arange(start, stop)
        for k, lag in enumerate(classes.lags):
            # Half-open, so that classes which touch share no pair.
            first, last = (
                np.searchsorted(times, times[rows] + (lag + side * classes.tolerance), "right")
                for side in (-1, 1)
            )
            loop(X, *by_row, *settings, k, rows, np.maximum(first, rows + 1), last, sums)
        return sums

    return np.sum(over_ranges(run, len(X), _GRAIN), axis=0)


@compiled(nogil=True)
def _bin(
    X: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    axes: np.ndarray,
    signed: bool,
    k: int,
    rows: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    sums: np.ndarray,
) -> None:
    d = X.shape[1] - 1
    lag = np.empty(d)
    # A pair on an edge stays in the lower bin, whatever the rounding of its coordinates.
    edges = edges * (1 + 1e-11)
    # Most pairs find their bin at the first try, from the width that even bins would have.
    density = (len(edges) - 1) / edges[-1]
    for n in range(len(rows)):
        i = rows[n]
        for j in range(first[n], last[n]):
            square = 0.0
            for c in range(d):
                lag[c] = X[j, c] - X[i, c]
                square += lag[c] ** 2
            distance = np.sqrt(square)
            if distance > edges[-1] or 0 < distance <= edges[0]:
                continue
            ring = int(distance * density)
            while distance > edges[ring]:
                ring += 1
            while ring and distance <= edges[ring - 1]:
                ring -= 1
            sector, best = 0, -np.inf
            for a in range(len(axes) if len(axes) > 1 else 0):
                along = 0.0
                for c in range(d):
                    along += axes[a, c] * lag[c]
                if not signed:
                    along = abs(along)
                if along > best:
                    sector, best = a, along
            sums[sector, k, ring, 0] += 1
            sums[sector, k, ring, 1] += (values[j] - values[i]) ** 2
            sums[sector, k, ring, 2] += distance
            sums[sector, k, ring, 3] += X[j, d] - X[i, d]
            for c in range(d):
                sums[sector, k, ring, 4 + c] += lag[c]


@compiled(nogil=True)
def _cross(
    X: np.ndarray,
    values: np.ndarray,
    station: np.ndarray,
    k: int,
    rows: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    sums: np.ndarray,
) -> None:
    for n in range(len(rows)):
        i = rows[n]
        for j in range(first[n], last[n]):
            a, b = values[i], values[j]
            for c, term in enumerate((1.0, a, b, a * a, b * b, a * b)):
                sums[k, station[i], station[j], c] += term
