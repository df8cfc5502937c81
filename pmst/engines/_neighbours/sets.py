"""Conditioning sets: their lag table and their factorisation."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pmst._parallel import over_ranges
from pmst.engines._contract import Draw, Lags, SingularError
from pmst.engines._lags import lag_table
from pmst.engines._neighbours import grid, loops
from pmst.engines._neighbours.simd import LANES
from pmst.engines._points import Points

_GRAIN = 1024 // LANES
_MOST_KEPT = 10_000_000
# Up to this many lags, the kernel costs too little to be worth interpolating.
_FEW_LAGS = 200_000
# Interpolation may err by this share of a conditional variance, even if the noise variance turns
# out to be only `_QUIET` times the pilot's.
_TOLERANCE, _QUIET = 1e-3, 0.01
_PAIRS = 1 << 16


class Sets:
    """The last ``len(neighbours)`` of `points`, each with its neighbours.

    Short sets are padded with a made-up point that has unit variance and no correlation. Given a
    `pilot`, the `lags` may be the nodes of a `grid`. They are always one column, so that new
    neighbours fit a graph that was built for the old ones.
    """

    def __init__(self, points: Points, neighbours: np.ndarray, pilot: Draw | None = None) -> None:
        self.size = len(points.X)
        own = np.arange(self.size - len(neighbours), self.size)
        padded = np.sort(np.where(neighbours < 0, self.size, neighbours), axis=1)
        self.members = np.column_stack([padded, own]).astype(np.int32)
        width = self.members.shape[1]
        # The padding's weights are zero, so any column of the sparse factor can hold them.
        columns = np.where(self.members < self.size, self.members, self.members[:, -1:]).ravel()
        self._layout = columns, np.arange(0, columns.size + 1, width, dtype=np.int32)
        self.index = np.zeros((-(-len(own) // LANES), width * (width + 1) // 2, LANES), np.int32)
        # Room for the worst case. Only the pages that are written take memory.
        first, second = (np.empty(self.index.size + 1, np.int32) for _ in range(2))
        given = first, second, self.index, not points.marks
        self._cells = loops.distinct_pairs(self.members, self.size, *given)
        first, second = first[: self._cells], second[: self._cells]
        self.grid: grid.LagGrid | None = None
        self._positions: list[np.ndarray] = []
        # Stations on a clock repeat their lags, and may have far fewer than pairs.
        clock = len(points.places[0]) ** 2 * len(np.unique(points.X[:, -1])) <= 100 * self._cells
        plain = lag_table(points, first, second, outer=False) if clock else None
        count = len(plain[0][0]) if plain else self._cells
        if pilot and pilot.kernel.isotropic and count > _FEW_LAGS:
            self._try_grids(np.ascontiguousarray(points.X), first, second, pilot, count)
        if self.grid:
            self.lags: Lags = self.grid.lags()
            return
        self.lags, cell = plain or lag_table(points, first, second, outer=False)
        self._cells, cell = len(self.lags[0]), np.append(np.int32(0), cell + 1)
        for start in range(0, len(self.index), _GRAIN):
            part = self.index[start : start + _GRAIN]
            part[:] = cell[part]

    def _try_grids(
        self, X: np.ndarray, first: np.ndarray, second: np.ndarray, pilot: Draw, lags: int
    ) -> None:
        """Take the coarsest grid that is accurate, if it is much smaller than the plain table."""

        def squares() -> Iterator[np.ndarray]:
            for start in range(0, len(first), _PAIRS):
                part = slice(start, start + _PAIRS)
                yield grid.squared_lags(X, first[part], second[part])

        ends = np.array([(np.where(s > 0, s, np.inf).min(1), s.max(1)) for s in squares()])
        reach = np.sqrt(np.column_stack([ends[:, 0].min(0), ends[:, 1].max(0)]))
        for step in (1 / 16, 1 / 32, 1 / 64):
            self.grid = nodes = grid.LagGrid(reach, step, X.shape[1])
            if np.prod(nodes.shape) > lags / 3 or max(nodes.shape) > grid.MOST_NODES:
                break
            self._positions = []
            for part in squares():
                self._positions.append(np.empty(part.shape, np.int32))
                grid.locate(nodes.axes, part, self._positions[-1])
            table, error = nodes.tabulate(pilot.kernel)
            try:
                own = self.regress(table, _QUIET * pilot.noise)[1][:, -1]
            except SingularError:
                continue
            # Not the very least: the closest pairs of a rough field have the least errors too.
            if error <= _TOLERANCE * np.quantile(own**-2, 0.01):
                return
        self.grid, self._positions = None, []

    def by_cell(self, table: np.ndarray) -> np.ndarray:
        """What the index points into: a zero for the padding, and then the covariances."""
        if not self.grid:
            return np.append(0.0, table)
        nodes, values = np.array(table).reshape(self.grid.shape), np.empty(self._cells + 1)
        values[0] = 0

        def run(start: int, stop: int) -> None:
            for i in range(start, stop):
                grid.interpolate(nodes, self._positions[i], values[1 + i * _PAIRS :][:_PAIRS])

        over_ranges(run, len(self._positions), 4)
        return values

    def _by_lag(self, slopes: np.ndarray) -> np.ndarray:
        """The transpose of `by_cell`."""
        if not self.grid:
            return slopes[1:]
        table = np.zeros(self.grid.shape)
        for i, positions in enumerate(self._positions):
            grid.spread(slopes[1 + i * _PAIRS :][:_PAIRS], positions, table)
        return table.ravel()

    def room(self) -> np.ndarray | None:
        """Space for `regress` to keep its factors, if they are few enough."""
        return np.empty(self.index.shape) if self.index.size <= _MOST_KEPT else None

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
            self.by_cell(table),
            np.append(np.broadcast_to(noise, self.size), 1.0),
            np.ascontiguousarray(np.pad(columns.T, [(0, 0), (0, 1)])),
        )
        count, sides = (columns.shape[1], np.empty((0, 0))) if sides is None else (1, sides)
        weights, solved = np.empty((rows, width)), np.empty((rows, count, width - 1))
        factors = np.empty((0, 0, 0)) if kept is None else kept

        def run(start: int, stop: int) -> None:
            part = slice(start * LANES, stop * LANES)
            by_set = sides[part], weights[part], solved[part], factors[start:stop]
            failed = loops.regress(self.members[part], self.index[start:stop], *given, *by_set)
            if failed >= 0:
                raise SingularError(int(failed))

        over_ranges(run, len(self.index), _GRAIN)
        matrix = sparse.csr_array((weights.ravel(), *self._layout), shape=(rows, self.size))
        return matrix, weights, solved

    def pull_back(
        self, weights: np.ndarray, solved: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the flat table and in each point's noise: see `loops.pull_back`."""

        def run(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            part = slice(start * LANES, stop * LANES)
            cells, noise = np.zeros(self._cells + 1), np.zeros(self.size + 1)
            by_set = weights[part], solved[part], squares[part]
            loops.pull_back(self.members[part], self.index[start:stop], *by_set, cells, noise)
            return self._by_lag(cells), noise[:-1]

        (table, noise), *others = over_ranges(run, len(self.index), _GRAIN)
        for more_table, more_noise in others:
            table += more_table
            noise += more_noise
        return table, noise
