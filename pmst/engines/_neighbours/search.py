"""Choose the points that each point is conditioned on.

Trees propose candidates: the nearest in a metric that matches the pilot's ranges, the nearest at
the same time and at the same place, and a few far ones, for terms that never decay or that come
round again. `Greedy` chooses among them.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pmst._parallel import cores, each
from pmst.engines._contract import Draw, Kernel
from pmst.engines._neighbours.greedy import Greedy
from pmst.engines._points import shuffle

_CELLS = 2_000_000
# A cycle's candidates lie so many whole periods away.
_TURNS = np.array([1, 2, 3, 4, 5, 6, 8, 11])


class _Tree(NamedTuple):
    """A tree of one point in `thinning`. Stretching an axis makes it look along the other first."""

    space: float
    time: float
    thinning: int = 1
    marks: float = 0.0


_SAME_TIME, _SAME_PLACE = _Tree(1, 300), _Tree(300, 1)
# The candidates from each tree, for each neighbour that is wanted.
_USUAL = {_Tree(1, 1): 1.5, _SAME_TIME: 1, _SAME_PLACE: 0.5}
# A target away from the data is not screened by its nearest points, which may all lie in one
# cluster. There the pool limits accuracy, and not the number of neighbours.
_WIDE = _USUAL | {_Tree(8, 1): 2, _Tree(8, 1, 4): 2, _Tree(1, 1, 16): 1}
# Those trees are blind to marks, so the rows of a dense variable would crowd out a sparse one's.
_ALIKE = {_Tree(1, 1, marks=10): 0.75, _Tree(1, 300, marks=10): 0.5}


def ranges(X: np.ndarray, kernel: Kernel) -> np.ndarray:
    """For each column, the lag over which the variogram makes half its rise, or a mark's span."""
    extents = np.ptp(X, axis=0)
    extents[extents == 0] = 1.0
    # A fixed ladder makes the choice immune to rounding, and so the same on every machine.
    ladder = 2.0 ** np.arange(-24, 0.1, 0.25)
    found = list(extents[: kernel.marks])
    for column, extent in list(enumerate(extents))[kernel.marks :]:
        values = kernel.around(X[0], [ladder * extent * (j == column) for j in range(len(extents))])
        fall = values[0] - values
        found.append(extent * ladder[np.argmax(fall >= 0.5 * fall.max())])
    return np.array(found)


def choose_neighbours(
    points: np.ndarray,
    pilot: Draw,
    targets: np.ndarray,
    limits: np.ndarray,
    count: int,
    wide: bool = False,
    ends: np.ndarray | None = None,
) -> np.ndarray:
    """For each target, `count` of the first `limits` points, padded with -1.

    A `wide` search weighs over twice as many candidates, if the kernel can be interpolated. Each
    target's trees hold the points up to its `ends`, of which it should be able to use about half.
    """
    count = max(1, min(count, int(limits.max())))
    chosen = np.where(np.arange(count) < limits[:, None], np.arange(count), -1)
    scale, greedy = ranges(points, pilot.kernel), Greedy(points, pilot)
    shares = _WIDE if wide and greedy.interpolates else _USUAL
    shares = shares | _ALIKE if pilot.kernel.marks else shares
    ends = 2 ** np.ceil(np.log2(np.maximum(limits, 1))) if ends is None else ends
    level = np.where(limits > count, ends, -1).astype(int)
    size = max(16, _CELLS // (4 * count**2))
    parts = []
    for end in np.unique(level[level >= 0]):
        search = _Candidates(points[:end], scale, shares, pilot.kernel)
        rows = np.flatnonzero(level == end)
        parts += [(search, rows[start : start + size]) for start in range(0, len(rows), size)]

    def select(part: int) -> np.ndarray:
        search, rows = parts[part]
        pool = search.candidates(targets[rows], limits[rows], count)
        return greedy.choose(targets[rows], pool, count)

    for (_, rows), result in zip(parts, each(select, range(len(parts))), strict=True):
        chosen[rows] = result
    return chosen


class _Candidates:
    def __init__(
        self,
        points: np.ndarray,
        scale: np.ndarray,
        shares: dict[_Tree, float],
        kernel: Kernel,
    ) -> None:
        self.periods, self.marks = kernel.periods, kernel.marks
        self.size, self.extent, self.shares = len(points), np.ptp(points, axis=0), shares
        counts = self.marks, points.shape[1] - self.marks - 1, 1
        self.metrics = {t: np.repeat([t.marks, t.space, t.time], counts) / scale for t in shares}
        self.origin = points.min(axis=0)
        # Regular layouts are full of ties. A small shake settles them, where rounding would.
        shake = 1e-9 * np.random.default_rng(0).random(points.shape) * self.extent
        moved = points - self.origin + shake
        mixed = shuffle(self.size)
        self.rows = {tree: np.sort(mixed[:: tree.thinning]) for tree in shares}
        self.trees = {tree: KDTree(moved[self.rows[tree]] * self.metrics[tree]) for tree in shares}
        self.latest = np.maximum.accumulate(points[:, -1])

    def nearest(self, tree: _Tree, at: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        asked = min(len(self.rows[tree]), count if limits.min() >= self.size else 2 * count + 2)
        where = (at - self.origin) * self.metrics[tree]
        found = self.trees[tree].query(where, asked, workers=cores())[1].reshape(len(at), -1)
        found = self.rows[tree][found]
        found[found >= limits[:, None]] = -1
        first = np.argsort(found < 0, axis=1, stable=True)[:, :count]
        return np.take_along_axis(found, first, axis=1)

    def candidates(self, targets: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        at = targets.copy()
        at[:, -1] = np.minimum(at[:, -1], self.latest[limits - 1])
        found = [
            self.nearest(tree, at, limits, max(1, int(share * count)))
            for tree, share in self.shares.items()
        ]
        axes = np.eye(at.shape[1]) * self.extent
        for sign in (-1, 1):
            for share in (0.02, 0.05, 0.1, 0.2, 0.4):
                found.append(self.nearest(_SAME_PLACE, at + sign * share * axes[-1], limits, 1))
            for axis in axes[self.marks : -1]:
                found.append(self.nearest(_SAME_TIME, at + sign * 0.5 * axis, limits, 1))
        for period in self.periods:
            # A target beyond the record first goes back into it by whole periods.
            back = np.floor((targets[:, -1] - at[:, -1]) / period)
            for turn in (*-_TURNS, *_TURNS):
                same = np.column_stack([at[:, :-1], targets[:, -1] + (turn - back) * period])
                found.append(self.nearest(_SAME_PLACE, same, limits, 1))
        pool = np.sort(np.hstack(found), axis=1)
        pool[:, 1:][pool[:, 1:] == pool[:, :-1]] = -1
        pool = -np.sort(-pool, axis=1)
        return pool[:, : max(1, (pool >= 0).sum(axis=1).max())]
