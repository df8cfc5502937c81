"""The lag table: the distinct lags among pairs of points."""

import numpy as np
import pandas as pd

from pmst.engines._contract import Lags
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
        sign = np.where(time < 0, -1.0, 1.0)
        lags = [(sign * (column[first] - column[second]))[:, None] for column in X.T]
        return lags, np.arange(len(first), dtype=np.int32)
    later, earlier = np.where(time < 0, (site[second], site[first]), (site[first], site[second]))
    pair, pairs = pd.factorize(np.where(later == earlier, 0, later * len(sites) + earlier))
    del later, earlier
    step, steps = pd.factorize(np.abs(time))
    cell = pair * len(steps) + step
    del pair, step, time
    space = [column[pairs // len(sites)] - column[pairs % len(sites)] for column in sites.T]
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
    return [*((a[:, None] - a).reshape(-1, 1) for a in sites.T), steps[None]], time, step
