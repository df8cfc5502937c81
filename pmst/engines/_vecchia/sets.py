"""Conditioning sets: their lag table, their factorisation, and kriging with them."""

import numpy as np
from scipy import sparse

from pmst import _memory
from pmst._parallel import over_ranges
from pmst.engines._contract import Draw, Kriging, SingularError
from pmst.engines._lags import lag_table
from pmst.engines._vecchia import loops
from pmst.engines._vecchia.neighbours import choose

GRAIN = 1024
_DENSE_ROWS = 1500
_MOST_KEPT = 10_000_000
# A target on a noiseless point has no variance left. This share keeps its pivot positive.
NUDGE = 1e-11


class Sets:
    """The last ``len(neighbours)`` of `points`, each with its neighbours.

    Short sets are padded with a made-up point that has unit variance and no correlation.
    """

    def __init__(self, points: np.ndarray, neighbours: np.ndarray) -> None:
        self.size = len(points)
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
        weights, pulled = np.empty((rows, width)), np.empty((rows, count, width - 1))
        factors = np.empty((0, 0, 0)) if kept is None else kept

        def run(start: int, stop: int) -> None:
            part = slice(start * loops.LANES, stop * loops.LANES)
            by_set = sides[part], weights[part], pulled[part], factors[start:stop]
            failed = loops.regress(self.members[part], self.index[part], *given, *by_set)
            if failed >= 0:
                raise SingularError(int(failed))

        over_ranges(run, self._blocks, GRAIN // loops.LANES)
        # The padding's weights are zero, so any column can hold them.
        members = np.where(self.members < self.size, self.members, self.members[:, -1:]).ravel()
        starts = np.arange(0, members.size + 1, width)
        matrix = sparse.csr_array((weights.ravel(), members, starts), shape=(rows, self.size))
        return matrix, weights, pulled


def with_targets(draw: Draw, X: np.ndarray, targets: int, nudge: float = NUDGE) -> np.ndarray:
    """The noise of the observed points, then a little for each target."""
    little = nudge * draw.kernel.variance(X[:1])[0]
    return np.concatenate([np.broadcast_to(draw.noise, len(X)), np.full(targets, little)])


def in_time_order(X: np.ndarray) -> np.ndarray:
    """The rows by time and then place, which does not depend on the order they came in."""
    return np.lexsort(X.T)


def neighbour_kriging(
    X: np.ndarray, pilot: Draw, targets: np.ndarray, until: np.ndarray | None, count: int
) -> Kriging:
    """Krige each target from its own `count` neighbours."""
    order = in_time_order(X)
    points = X[order]
    limits = np.full(len(targets), len(X))
    if until is not None:
        limits = np.searchsorted(points[:, -1], until, side="right")
    neighbours = choose(points, pilot.take(order), targets, limits, count)
    used, local = np.unique(np.append(neighbours, 0).clip(0), return_inverse=True)
    local = np.where(neighbours < 0, -1, local[:-1].reshape(neighbours.shape))
    rows = order[used]
    sets = Sets(np.vstack([X[rows], targets]), local)

    def krige(draw: Draw, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        noise = with_targets(draw.take(rows), X[rows], len(targets))
        matrix, weights, _ = sets.regress(draw.kernel.at(sets.lags), noise)
        known = np.vstack([columns[rows], np.zeros((len(targets), columns.shape[1]))])
        own = weights[:, -1]
        return -(matrix @ known) / own[:, None], np.maximum(own**-2 - noise[-1], 0)

    return krige


def nearby_rows(X: np.ndarray, pilot: Draw, targets: np.ndarray) -> np.ndarray:
    """The rows that matter for these targets: as many as dense algebra takes in its stride."""
    if len(X) <= _DENSE_ROWS:
        return np.arange(len(X))
    order, count = in_time_order(X), int(np.clip(4 * _DENSE_ROWS // len(targets), 50, 200))
    chosen = choose(X[order], pilot.take(order), targets, np.full(len(targets), len(X)), count)
    rows = order[np.unique(chosen[chosen >= 0])]
    _memory.require(
        60.0 * (len(rows) + len(targets)) ** 2,
        f"The joint conditional of {len(targets):,} points",
        "Use krige, which works in chunks.",
    )
    return rows
