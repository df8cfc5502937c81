"""The lag table: the distinct lags among pairs of points."""

import numpy as np
import pandas as pd

from pmst.engines._contract import Lags, lags_between
from pmst.engines._points import Points


def lag_table(
    points: Points, first: np.ndarray, second: np.ndarray, outer: bool = True
) -> tuple[Lags, np.ndarray]:
    """The lags of these pairs of rows, and each pair's flat position in their table.

    Where most lags in space meet most lags in time the table may be their `outer` product, so that
    a kernel's work on one of the two alone stays small. Otherwise it is one column.
    """
    X, (sites, site) = points.X, points.places
    time = X[first, -1] - X[second, -1]
    # A covariance is even, so each lag can point forward in time.
    if len(sites) == len(X) and not outer:
        # No lag can repeat, and looking for repeats would take most of the memory.
        first, second = np.where(time < 0, (second, first), (first, second))
        marks = [column[end] for end in (first, second) for column in X.T[: points.marks]]
        lags = [*marks, *(column[first] - column[second] for column in X.T[points.marks :])]
        return [lag[:, None] for lag in lags], np.arange(len(first), dtype=np.int32)
    later, earlier = np.where(time < 0, (site[second], site[first]), (site[first], site[second]))
    alike = (later == earlier) & (not points.marks)
    pair, pairs = pd.factorize(np.where(alike, 0, later * len(sites) + earlier))
    del later, earlier
    step, steps = pd.factorize(np.abs(time))
    cell = pair * len(steps) + step
    del pair, step, time
    space = lags_between(sites[pairs // len(sites)].T, sites[pairs % len(sites)].T, points.marks)
    index, cells = pd.factorize(cell)
    if outer and len(pairs) * len(steps) <= 2 * len(cells):
        return [*(lag[:, None] for lag in space), steps[None, :]], cell.astype(np.int32)
    lags = [*(lag[cells // len(steps)] for lag in space), steps[cells % len(steps)]]
    return [lag[:, None] for lag in lags], index.astype(np.int32)


def grid_table(points: Points) -> tuple[Lags, np.ndarray, np.ndarray] | None:
    """Every pair of places by every time lag, if that is small beside the pairs of rows.

    With it come each row's time, and for each pair of times, the position of their lag.
    """
    times, time = np.unique(points.X[:, -1], return_inverse=True)
    sites, rows = points.places[0], len(time)
    if len(sites) * len(times) > 4 * rows or len(times) > rows / 4:
        return None
    steps, step = np.unique(np.abs(times[:, None] - times), return_inverse=True)
    if len(sites) ** 2 * len(steps) > rows**2 / 4:
        return None
    return [*(lag[:, None] for lag in all_pairs(sites, points.marks)), steps[None]], time, step


def all_pairs(sites: np.ndarray, marks: int) -> list[np.ndarray]:
    """The lags in space of every ordered pair of places, flat."""
    return [lag.ravel() for lag in lags_between(sites.T[..., None], sites.T[:, None], marks)]
