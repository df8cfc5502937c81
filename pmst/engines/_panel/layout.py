"""Rows as cells of a grid of time steps by stations."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pmst._codes import first_rows, row_codes
from pmst._errors import DataError
from pmst._jit import compiled
from pmst.engines._points import Points

# Times may miss the clock by this share of a step, which allows for rounding.
TOLERANCE = 1e-6
_REFERENCES = 4


class Layout:
    """The stations, the clock, and each row's cell.

    Rows that share a place and a step belong to as many stations there.
    """

    def __init__(self, X: np.ndarray, step: float | None = None, marks: int = 0) -> None:
        (places, place), self.marks = Points(X).places, marks
        self.start, span = X[:, -1].min(), np.ptp(X[:, -1])
        if step is None:
            step = span / round(span / np.diff(np.unique(X[:, -1])).min()) if span else 1.0
        self.step = step
        ticks = self.ticks(X[:, -1])
        if (off := np.abs(ticks - ticks.round()) > TOLERANCE).any() or ticks.max() > 1e3 * len(X):
            raise DataError(
                f"The panel engine needs a regular clock, but the times do not keep to steps of "
                f"{step:g} (see row {off.argmax()}). Use engine='vecchia'."
            )
        self.time = ticks.round().astype(np.int64)
        twin = pd.Series(place).groupby(self.time * len(places) + place).cumcount().to_numpy()
        self.site = row_codes(place, twin)
        self.sites = places[place[first_rows(self.site)]]
        self.shape = int(self.time.max()) + 1, len(self.sites)
        self.cell = self.time * len(self.sites) + self.site

    def restricted(self, kept: np.ndarray) -> "Layout":
        """The same grid, with gaps in place of all but the `kept` rows."""
        other = copy.copy(self)
        other.time, other.site, other.cell = self.time[kept], self.site[kept], self.cell[kept]
        for cached in ("observed", "gaps_before", "references"):
            vars(other).pop(cached, None)
        return other

    def ticks(self, times: np.ndarray) -> np.ndarray:
        """Times as steps from the start."""
        return (times - self.start) / self.step

    def are_stations(self, folds: Sequence[np.ndarray]) -> bool:
        """Whether each fold is all the rows of one station."""
        site, sizes = self.site, np.bincount(self.site)
        return all(not np.ptp(site[rows]) and len(rows) == sizes[site[rows[0]]] for rows in folds)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Rows as (steps, stations, ...), with zeros in the gaps."""
        grid = np.zeros((self.shape[0] * self.shape[1], *values.shape[1:]), values.dtype)
        grid[self.cell] = values
        return grid.reshape(*self.shape, *values.shape[1:])

    @cached_property
    def observed(self) -> np.ndarray:
        """Which cells hold a row."""
        return self.spread(np.ones(len(self.cell), bool))

    @cached_property
    def gaps_before(self) -> np.ndarray:
        """The number of each station's gaps before each step, and before the end."""
        return running(~self.observed)

    @cached_property
    def references(self) -> tuple[np.ndarray, np.ndarray]:
        """Weights and cells, for each cell's mean of nearby stations, at stations with gaps."""
        marks, places = np.hsplit(self.sites, [self.marks])
        distance = cdist(places, places)
        if self.marks:
            # Another variable is the last resort.
            distance += 10 * (distance.max() or 1.0) * (cdist(marks, marks) > 0)
        # Rounding must not decide between stations that are equally far.
        distance = np.round(distance / (distance.max() or 1.0), 10)
        np.fill_diagonal(distance, np.inf)
        nearest = np.argsort(distance, axis=1, stable=True)[:, :-1].copy()
        return _references(self.observed, nearest, np.maximum(distance, 1e-10) ** -2.0)


def running(grid: np.ndarray) -> np.ndarray:
    """Sums over the steps before each step, and before the end."""
    return np.concatenate([np.zeros_like(grid[:1], float), grid.cumsum(axis=0)])


@compiled()
def _references(
    observed: np.ndarray, nearest: np.ndarray, closeness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    steps, stations = observed.shape
    weights = np.zeros((steps, stations, _REFERENCES))
    cells = np.zeros((steps, stations, _REFERENCES), np.uint32)
    for s in range(stations):
        if observed[:, s].all():
            continue
        for t in range(steps):
            found = 0
            for other in nearest[s]:
                if observed[t, other] and found < _REFERENCES:
                    weights[t, s, found] = closeness[s, other]
                    cells[t, s, found] = t * stations + other
                    found += 1
            if found:
                weights[t, s] /= weights[t, s].sum()
            elif t:
                weights[t, s], cells[t, s] = weights[t - 1, s], cells[t - 1, s]
    return weights, cells
