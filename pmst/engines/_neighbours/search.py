"""Choose the points that each point is conditioned on.

Trees propose candidates: the nearest in a metric that matches the pilot's ranges, the nearest at
the same time and at the same place, and a few far ones, for terms that never decay. `Greedy`
chooses among them.
"""

import numpy as np
from scipy.spatial import KDTree

from pmst._parallel import cores, each
from pmst.engines._contract import Draw, Kernel
from pmst.engines._neighbours.greedy import Greedy

# Stretching an axis this much makes a tree look along the others first.
_STRETCH = 300.0
_CELLS = 2_000_000


def ranges(X: np.ndarray, kernel: Kernel) -> np.ndarray:
    """For each column, the lag over which the variogram makes half of its rise."""
    extents = np.ptp(X, axis=0)
    extents[extents == 0] = 1.0
    # A fixed ladder makes the choice immune to rounding, and so the same on every machine.
    ladder = 2.0 ** np.arange(-24, 0.1, 0.25)
    found = []
    for column, extent in enumerate(extents):
        lags = [ladder * extent * (j == column) for j in range(len(extents))]
        fall = kernel.at(lags)[0] - kernel.at(lags)
        found.append(extent * ladder[np.argmax(fall >= 0.5 * fall.max())])
    return np.array(found)


def choose_neighbours(
    points: np.ndarray, pilot: Draw, targets: np.ndarray, limits: np.ndarray, count: int
) -> np.ndarray:
    """For each target, `count` of the first `limits` points, padded with -1."""
    count = max(1, min(count, int(limits.max())))
    chosen = np.where(np.arange(count) < limits[:, None], np.arange(count), -1)
    scale, greedy = ranges(points, pilot.kernel), Greedy(points, pilot)
    # Each level's trees hold at most twice the points that its targets may use.
    level = np.where(limits > count, np.ceil(np.log2(np.maximum(limits, 1))), -1).astype(int)
    size = max(16, _CELLS // (4 * count**2))
    parts = []
    for bits in np.unique(level[level >= 0]):
        search = _Candidates(points[: 2**bits], scale)
        rows = np.flatnonzero(level == bits)
        parts += [(search, rows[start : start + size]) for start in range(0, len(rows), size)]

    def select(part: int) -> np.ndarray:
        search, rows = parts[part]
        pool = search.candidates(targets[rows], limits[rows], count)
        return greedy.choose(targets[rows], pool, count)

    for (_, rows), result in zip(parts, each(select, range(len(parts))), strict=True):
        chosen[rows] = result
    return chosen


class _Candidates:
    def __init__(self, points: np.ndarray, scale: np.ndarray) -> None:
        self.size, self.extent = len(points), np.ptp(points, axis=0)
        is_time = np.arange(points.shape[1]) == points.shape[1] - 1
        self.metrics = {
            "near": 1 / scale,
            "same time": np.where(is_time, _STRETCH, 1) / scale,
            "same place": np.where(is_time, 1, _STRETCH) / scale,
        }
        self.origin = points.min(axis=0)
        # Regular layouts are full of ties. A small shake settles them, where rounding would.
        shake = 1e-9 * np.random.default_rng(0).random(points.shape) * self.extent
        moved = points - self.origin + shake
        self.trees = {name: KDTree(moved * metric) for name, metric in self.metrics.items()}
        self.latest = np.maximum.accumulate(points[:, -1])

    def nearest(self, name: str, at: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        asked = min(self.size, count if limits.min() >= self.size else 2 * count + 2)
        where = (at - self.origin) * self.metrics[name]
        found = self.trees[name].query(where, asked, workers=cores())[1].reshape(len(at), -1)
        found[found >= limits[:, None]] = -1
        first = np.argsort(found < 0, axis=1, stable=True)[:, :count]
        return np.take_along_axis(found, first, axis=1)

    def candidates(self, targets: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        at = targets.copy()
        at[:, -1] = np.minimum(at[:, -1], self.latest[limits - 1])
        found = [
            self.nearest("near", at, limits, 3 * count // 2),
            self.nearest("same time", at, limits, count),
            self.nearest("same place", at, limits, max(1, count // 2)),
        ]
        axes = np.eye(at.shape[1]) * self.extent
        for sign in (-1, 1):
            for share in (0.02, 0.05, 0.1, 0.2, 0.4):
                found.append(self.nearest("same place", at + sign * share * axes[-1], limits, 1))
            for axis in axes[:-1]:
                found.append(self.nearest("same time", at + sign * 0.5 * axis, limits, 1))
        pool = np.sort(np.hstack(found), axis=1)
        pool[:, 1:][pool[:, 1:] == pool[:, :-1]] = -1
        pool = -np.sort(-pool, axis=1)
        return pool[:, : max(1, (pool >= 0).sum(axis=1).max())]
