"""From a pool of candidates, take the one that most lowers a target's variance, again and again.

That is the rule of Huan et al. (2023, "Sparse Cholesky factorization by greedy conditional
selection"): a partial Cholesky factorisation of the pool, which pivots on the gain for its target.
A target's `state` has a row each for its candidates' covariances with it, their variances, and
their favour, which is zero once they are taken.
"""

import numpy as np

from pmst._jit import compiled
from pmst.engines._contract import Draw
from pmst.engines._neighbours import grid
from pmst.engines._neighbours.simd import LANES, load, store

# With fewer points, the kernel itself costs little more than a grid of it.
_FEW_POINTS = 2000
# As shares of the sill: what keeps pivots positive, and what a gain must exceed to count.
_JITTER, _NO_GAIN = 1e-8, 1e-20

_compiled = compiled(nogil=True, error_model="numpy", fastmath={"contract"})


class Greedy:
    """Selection among these points, under the pilot."""

    def __init__(self, points: np.ndarray, pilot: Draw) -> None:
        self._points, self._kernel = points, pilot.kernel
        self._noise = np.broadcast_to(pilot.noise, len(points))
        self._variance = pilot.kernel.variance(points)
        self._sill, self._error = float(np.median(self._variance)) or self._variance.max(), np.inf
        if pilot.kernel.isotropic and len(points) > _FEW_POINTS:
            extents = np.ptp(points, axis=0)
            reach = np.outer([np.linalg.norm(extents[:-1]), extents[-1]], [2.0**-24, 1])
            self._grid = grid.LagGrid(reach, 1 / 16, points.shape[1])
            self._table, self._error = self._grid.tabulate(pilot.kernel)
        self.interpolates = self._error < 1e-3 * self._sill

    def choose(self, targets: np.ndarray, pool: np.ndarray, count: int) -> np.ndarray:
        """`count` of each target's pool. Both are padded with -1."""
        pool = np.pad(pool, [(0, 0), (0, -pool.shape[1] % LANES)], constant_values=-1)
        if not self.interpolates:
            return self._by_kernel(targets, pool, count)
        where = np.ascontiguousarray(self._points[pool].transpose(0, 2, 1))
        jitter = max(_JITTER * self._sill, 3 * self._error)
        state = self._start(targets, pool, where.transpose(1, 0, 2), jitter)
        chosen, explained = np.full((len(pool), count), -1), np.zeros(len(pool))
        floors = jitter, _NO_GAIN * self._sill
        _by_grid(self._grid.axes, self._table, where, pool, state, floors, chosen, explained)
        # Where next to no variance is left, the grid's errors would have made the choice.
        unsure = self._sill - explained + self._noise[chosen[:, 0]] < 100 * self._error
        if unsure.any():
            chosen[unsure] = self._by_kernel(targets[unsure], pool[unsure], count)
        return chosen

    def _covariance(self, where: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return self._kernel.of_pairs(where, centres.T[..., None])

    def _start(
        self, targets: np.ndarray, pool: np.ndarray, where: np.ndarray, jitter: float
    ) -> np.ndarray:
        # Equal gains go to the later point, whatever the rounding.
        favour = (1 - 1e-8 * np.arange(pool.shape[1])) * (pool >= 0)
        left = self._variance[pool] + jitter + self._noise[pool]
        return np.ascontiguousarray(np.stack([self._covariance(where, targets), left, favour], 1))

    def _by_kernel(self, targets: np.ndarray, pool: np.ndarray, count: int) -> np.ndarray:
        where = np.array([column[pool] for column in self._points.T])
        state = self._start(targets, pool, where, _JITTER * self._sill)
        factor = np.empty((len(pool), count, pool.shape[1]))
        chosen, best = np.empty((count, len(pool)), int), np.empty(len(pool), int)
        floors = _JITTER * self._sill, _NO_GAIN * self._sill
        for k in range(count):
            _advance(factor, k, state, floors, best)
            chosen[k] = np.where(best < 0, -1, pool[np.arange(len(pool)), best])
            if k + 1 < count:
                factor[:, k] = self._covariance(where, self._points[chosen[k]])
        return chosen.T


@_compiled
def _best(state: np.ndarray, no_gain: float, gains: np.ndarray) -> int:
    """The free candidate with the largest gain, or -1."""
    for i in range(len(gains)):
        gains[i] = (state[0, i] ** 2 / state[1, i] + no_gain) * state[2, i]
    best, most = -1, 0.0
    for i in range(len(gains)):
        if gains[i] > most:
            best, most = i, gains[i]
    return best


@_compiled
def _take(factor: np.ndarray, k: int, best: int, state: np.ndarray, jitter: float) -> float:
    """Condition on `best`, whose covariances are in ``factor[k]``. Return the gain."""
    flat, width = factor.ravel(), factor.shape[1]
    pivot = 1 / np.sqrt(state[1, best])
    share = state[0, best] * pivot
    for start in range(0, width, LANES):
        total = load(flat, k * width + start)
        for j in range(k):
            total = total - load(flat, j * width + start) * factor[j, best]
        store(flat, k * width + start, total * pivot)
    step, cross, left = factor[k], state[0], state[1]
    for i in range(width):
        cross[i] -= step[i] * share
        left[i] = max(left[i] - step[i] ** 2, jitter)
    state[2, best] = 0.0
    return share**2


@_compiled
def _advance(
    factor: np.ndarray, k: int, state: np.ndarray, floors: tuple[float, float], best: np.ndarray
) -> None:
    """For each target, take the `best` of the step before, and find that of step k."""
    gains = np.empty(state.shape[2])
    for row in range(len(state)):
        if k and best[row] >= 0:
            _take(factor[row], k - 1, best[row], state[row], floors[0])
        best[row] = _best(state[row], floors[1], gains)


@_compiled
def _by_grid(
    axes: np.ndarray,
    table: np.ndarray,
    where: np.ndarray,
    pool: np.ndarray,
    state: np.ndarray,
    floors: tuple[float, float],
    chosen: np.ndarray,
    explained: np.ndarray,
) -> None:
    """All steps for one target after another, which keeps its factor in the cache."""
    columns, width = where.shape[1:]
    factor, gains = np.zeros((chosen.shape[1], width)), np.empty(width)
    squares, positions = np.empty((2, width)), np.empty((2, width), np.int32)
    for row in range(len(pool)):
        size = (pool[row] >= 0).sum()
        for k in range(len(factor)):
            best = _best(state[row], floors[1], gains)
            if best < 0:
                break
            chosen[row, k] = pool[row, best]
            squares[:] = 0.0
            for j in range(columns):
                out, column = squares[int(j == columns - 1)], where[row, j]
                centre = column[best]
                for i in range(width):
                    out[i] += (column[i] - centre) ** 2
            grid.locate(axes, squares, positions)
            grid.interpolate(table, positions, factor[k, :size])
            factor[k, size:] = 0.0
            explained[row] += _take(factor, k, best, state[row], floors[0])
