"""Conditioning sets: their lag table and their factorisation."""

import numpy as np
from scipy import sparse

from pmst._parallel import over_ranges
from pmst.engines._contract import SingularError
from pmst.engines._lags import lag_table
from pmst.engines._neighbours import loops
from pmst.engines._points import Points

GRAIN = 1024
_MOST_KEPT = 10_000_000


class Sets:
    """The last ``len(neighbours)`` of `points`, each with its neighbours.

    Short sets are padded with a made-up point that has unit variance and no correlation.
    """

    def __init__(self, points: Points, neighbours: np.ndarray) -> None:
        self.size = len(points.X)
        own = np.arange(self.size - len(neighbours), self.size)
        padded = np.where(neighbours < 0, self.size, neighbours)
        self.members = np.column_stack([padded, own]).astype(np.int32)
        first, second, self.index = loops.distinct_pairs(self.members, self.size)
        # Always one column, so that new neighbours fit a graph that was built for the old ones.
        self.lags, cell = lag_table(points, first, second, outer=False)
        cell = np.append(cell, np.int32(len(self.lags[0])))
        for start in range(0, len(own), GRAIN):
            part = self.index[start : start + GRAIN]
            part[:] = cell[part]
        self._blocks = -(-len(own) // loops.LANES)

    def room(self) -> np.ndarray | None:
        """Space for `regress` to keep its factors, if they are few enough."""
        shape = self._blocks, self.index.shape[1], loops.LANES
        return np.empty(shape) if np.prod(shape) <= _MOST_KEPT else None

    def regress(
        self,
        table: np.ndarray,
        noise: np.ndarray,
        columns: np.ndarray | None = None,
        sides: np.ndarray | None = None,
        kept: np.ndarray | None = None,
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """The rows of the sparse inverse factor; the same by set; and see `loops.regress`."""
        rows, width = self.members.shape
        columns = np.empty((self.size, 0)) if columns is None else columns
        given = (
            np.append(table, 0.0),
            np.append(np.broadcast_to(noise, self.size), 1.0),
            np.vstack([columns, np.zeros(columns.shape[1])]),
        )
        count, sides = (columns.shape[1], np.empty((0, 0))) if sides is None else (1, sides)
        weights, solved = np.empty((rows, width)), np.empty((rows, count, width - 1))
        factors = np.empty((0, 0, 0)) if kept is None else kept

        def run(start: int, stop: int) -> None:
            part = slice(start * loops.LANES, stop * loops.LANES)
            by_set = sides[part], weights[part], solved[part], factors[start:stop]
            failed = loops.regress(self.members[part], self.index[part], *given, *by_set)
            if failed >= 0:
                raise SingularError(int(failed))

        over_ranges(run, self._blocks, GRAIN // loops.LANES)
        # The padding's weights are zero, so any column can hold them.
        members = np.where(self.members < self.size, self.members, self.members[:, -1:]).ravel()
        starts = np.arange(0, members.size + 1, width)
        matrix = sparse.csr_array((weights.ravel(), members, starts), shape=(rows, self.size))
        return matrix, weights, solved
