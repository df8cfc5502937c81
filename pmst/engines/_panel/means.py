"""Each station's means of some columns over windows of time, and the transpose of that map.

A window is a range of steps ``[low, high)`` counted from the present one.
"""

from typing import NamedTuple

import numpy as np

from pmst._jit import compiled
from pmst.engines._panel.layout import Layout

_fast = compiled(nogil=True, error_model="numpy", fastmath={"contract"})


class Means(NamedTuple):
    """The `grid` (steps, stations, columns), with its running `sums` and the `gaps` in those.

    In a mean, a gap stands in as the nearby stations' value at that step, plus the station's usual
    offset from them so far. That is linear in earlier rows, so the density stays a proper one.
    Without any gap, there are no `offsets`.
    """

    grid: np.ndarray
    sums: np.ndarray
    offsets: np.ndarray
    gaps: np.ndarray

    @classmethod
    def zeros(cls, layout: Layout, columns: int, filled: bool = True) -> "Means":
        """Room for so many columns, or for their gradient. Gaps stay empty unless `filled`."""
        (steps, stations), gaps = layout.shape, layout.gaps_before
        lengths = steps, steps + 1, (steps + 1) * (filled and gaps[-1].any())
        grid, sums, offsets = (np.zeros((length, stations, columns)) for length in lengths)
        return cls(grid, sums, offsets, gaps)

    @classmethod
    def of(cls, layout: Layout, columns: np.ndarray, multiple: int = 1) -> "Means":
        """The columns are padded with zeros to a `multiple`."""
        means = cls.zeros(layout, -(-columns.shape[1] // multiple) * multiple)
        means.grid.reshape(-1, means.grid.shape[2])[layout.cell, : columns.shape[1]] = columns
        _accumulate(means, *layout.references)
        return means

    def transposed(self, layout: Layout) -> np.ndarray:
        """From a gradient in the parts, which it uses up, to that in the columns."""
        _spread_back(self, *layout.references)
        return self.grid.reshape(-1, self.grid.shape[2]).take(layout.cell, axis=0)

    def total(self, low: np.ndarray, high: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Sums over steps ``[low, high)``, with the offsets as known before step `known`."""
        total = self.sums[high] - self.sums[low]
        if len(self.offsets):
            total += (self.gaps[high] - self.gaps[low])[..., None] * self.offsets[known]
        return total


@_fast
def _accumulate(means: Means, weights: np.ndarray, cells: np.ndarray) -> None:
    grid, sums, offsets, gaps = means
    steps, stations, columns = grid.shape
    flat, apart = grid.reshape(-1, columns), np.zeros((stations, columns))
    for t in range(steps):
        for s in range(stations):
            for c in range(columns):
                sums[t + 1, s, c] = sums[t, s, c] + grid[t, s, c]
            if not (len(offsets) and gaps[steps, s]):
                continue
            # One more than the rows so far, which shrinks a new station's offset towards zero.
            share = 1 / (t + 2 - gaps[t + 1, s])
            for c in range(columns):
                nearby = 0.0
                for k in range(cells.shape[2]):
                    nearby += weights[t, s, k] * flat[cells[t, s, k], c]
                if gaps[t + 1, s] > gaps[t, s]:
                    sums[t + 1, s, c] += nearby
                else:
                    apart[s, c] += grid[t, s, c] - nearby
                offsets[t + 1, s, c] = share * apart[s, c]


@_fast
def _spread_back(means: Means, weights: np.ndarray, cells: np.ndarray) -> None:
    grid, sums, offsets, gaps = means
    steps, stations, columns = grid.shape
    flat, (later, apart) = grid.reshape(-1, columns), np.zeros((2, stations, columns))
    for t in range(steps - 1, -1, -1):
        for s in range(stations):
            for c in range(columns):
                later[s, c] += sums[t + 1, s, c]
                grid[t, s, c] += later[s, c]
            if not (len(offsets) and gaps[steps, s]):
                continue
            share = 1 / (t + 2 - gaps[t + 1, s])
            for c in range(columns):
                apart[s, c] += share * offsets[t + 1, s, c]
                grid[t, s, c] += apart[s, c]
                nearby = later[s, c] if gaps[t + 1, s] > gaps[t, s] else -apart[s, c]
                for k in range(cells.shape[2]):
                    flat[cells[t, s, k], c] += weights[t, s, k] * nearby
