"""A sparse root of a covariance matrix: each point follows from a few that come before it.

The points go from coarse to fine. So the early ones carry the correlation at long distances, and
the late ones that at short distances (Guinness 2018; Schäfer, Katzfuss and Owhadi 2021).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmst import _memory
from pmst._codes import first_rows, row_codes
from pmst._jit import compiled
from pmst.engines._contract import Draw
from pmst.engines._neighbours.search import choose_neighbours, ranges
from pmst.engines._neighbours.sets import Sets
from pmst.engines._neighbours.simd import LANES
from pmst.engines._points import Points

# This share of the variance is added as white noise, since a smooth field's points are collinear.
_JITTER = 1e-7
# A level of fewer points is searched together with the next.
_LEAST_LEVEL = 16

_compiled = compiled(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


class Factor(NamedTuple):
    """Each point is the sum of `weights` × its `neighbours`, plus its `sd` × white noise."""

    neighbours: np.ndarray
    weights: np.ndarray
    sds: np.ndarray

    def times(self, white: np.ndarray) -> np.ndarray:
        """The first points' values, from their noise (points × anything), which is overwritten."""
        _forward(*self, white.reshape(len(white), -1))
        return white

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `times`."""
        _backward(*self, values.reshape(len(values), -1))
        return values

    def inverse(self) -> sparse.csr_array:
        """From the values to the noise."""
        size, width = self.weights.shape
        layout = self.neighbours.ravel(), width * np.arange(size + 1)
        earlier = sparse.csr_array((self.weights.ravel(), *layout), (size, size))
        return sparse.diags_array(1 / self.sds) @ (sparse.eye_array(size) - earlier)


class Ordering:
    """The points X in an `order`, each with `count` earlier neighbours that suit the `guide`.

    X starts with some `known` points, whose values follow from the first `head` in the order.
    `lags` are those at which a covariance is needed.
    """

    def __init__(self, X: np.ndarray, known: int, guide: Draw, count: int) -> None:
        _memory.require(
            12.0 * count**2 * len(X),
            f"Simulating {len(X):,} points",
            "Use a coarser grid or fewer times.",
        )
        scaled, spans = X / ranges(X, guide.kernel), np.ptp(X[:, guide.kernel.marks :], axis=0) > 0
        # In space and time together, neighbours screen so poorly that points which all came after
        # the known ones would drift away from them.
        ahead = 0 if spans[-1] and spans[:-1].any() else known
        (first, early), (rest, late) = map(_coarse_to_fine, np.split(scaled, [ahead]))
        order, chosen = np.r_[first, ahead + rest], np.empty((len(X), 0), int)
        sill = guide.kernel.variance(X[:: 1 + len(X) // 50]).mean()
        guide = Draw(guide.kernel, np.asarray(guide.noise + 1e-5 * sill))
        if count:
            turns, ends = np.arange(len(X)), np.r_[early, ahead + late]
            chosen = choose_neighbours(
                X[order], guide.take(order), X[order], turns, count, ends=ends
            )
        needed = _with_ancestors(order < known, chosen)
        turn = np.argsort(~needed, stable=True)
        self.order, self.head = order[turn], int(needed.sum())
        self.rank, self.points = np.argsort(self.order), X[self.order]
        chosen = np.where(chosen < 0, -1, np.argsort(turn)[chosen])[turn]
        self._sets = Sets(Points(self.points, guide.kernel.marks), chosen, guide.take(self.order))
        self.lags, members = self._sets.lags, self._sets.members[:, :-1]
        # The padding gets no weight, so any point can stand for it.
        self.neighbours = np.where(members < len(X), members, 0)

    def factor(self, table: np.ndarray, noise: Any = 0.0) -> Factor:
        """From the covariance at the `lags`, which may be complex, and each point's own noise."""
        values, sets = self._sets.by_cell(table), self._sets
        noise = np.append(np.broadcast_to(noise, len(self.order))[self.order], 0.0)
        return Factor(self.neighbours, *_regress(sets.members, sets.index, values, noise))


def _coarse_to_fine(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order, and for each position in it the end of its level.

    A level gives a point to each cell of a grid that has none yet, and has twice the last's cells.
    """
    if len(X) < 2 or not (spans := np.ptp(X, axis=0)).any():
        return np.arange(len(X)), np.full(len(X), len(X))
    X = (X - X.min(axis=0))[:, spans > 0] / spans.max()
    order, ends, taken, width = [], [0], np.zeros(len(X), bool), 1.001
    while width > 1e-7 and not taken.all():
        corners, within = np.divmod(X / width, 1)
        cell = row_codes(*corners.T)
        free = np.flatnonzero(np.bincount(cell, taken)[cell] == 0)
        free = free[np.argsort(np.square(within[free] - 0.5).sum(axis=1).round(9), stable=True)]
        order.append(free[np.unique(cell[free], return_index=True)[1]])
        taken[order[-1]] = True
        if taken.sum() >= ends[-1] + _LEAST_LEVEL:
            ends.append(taken.sum())
        width /= 2 ** (1 / max(1, (spans / spans.max() > width / 2).sum()))
    ends.append(len(X))
    return np.concatenate([*order, np.flatnonzero(~taken)]), np.repeat(ends[1:], np.diff(ends))


def distinct(X: np.ndarray, known: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The distinct points; each row's number among them; and how many the `known` rows have.

    Those come first.
    """
    codes = row_codes(*(X + 0.0).T)
    firsts = first_rows(codes)
    order = np.argsort(firsts >= known, stable=True)
    return X[firsts[order]], np.argsort(order)[codes], int((firsts < known).sum())


@_compiled
def _with_ancestors(marked: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    for i in range(len(marked) - 1, -1, -1):
        if marked[i]:
            for j in neighbours[i]:
                marked[max(j, 0)] = True
    return marked


@_compiled
def _regress(
    members: np.ndarray, index: np.ndarray, table: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A Cholesky factorisation of each set, which passes over neighbours that add nothing."""
    rows, width = members.shape
    weights, sds = np.zeros((rows, width - 1), table.dtype), np.empty(rows)
    factor, scales = np.zeros((width, width), table.dtype), np.empty(width)
    for row in range(rows):
        cells, entry = index[row // LANES, :, row % LANES], 0
        for i in range(width):
            own, explained = factor[i], 0.0
            for j in range(i):
                total, other = table[cells[entry + j]], factor[j]
                for k in range(j):
                    total -= own[k] * np.conj(other[k])
                own[j] = total * scales[j]
                explained += (own[j] * np.conj(own[j])).real
            variance = table[cells[entry + i]].real + noise[members[row, i]]
            floor = _JITTER * abs(variance)
            left = variance + floor - explained
            scales[i] = 1 / np.sqrt(left) if left > floor / 2 else 0.0
            sds[row] = np.sqrt(max(left, floor))
            entry += i + 1
        out = weights[row]
        for j in range(width - 2, -1, -1):
            out[j] = own[j] * scales[j]
            for k in range(j):
                own[k] -= out[j] * factor[j, k]
    return weights, sds


@_compiled
def _forward(neighbours: np.ndarray, weights: np.ndarray, sds: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        own = x[i]
        for c in range(len(own)):
            own[c] *= sds[i]
        for k in range(weights.shape[1]):
            other, weight = x[neighbours[i, k]], weights[i, k]
            for c in range(len(own)):
                own[c] += weight * other[c]


@_compiled
def _backward(neighbours: np.ndarray, weights: np.ndarray, sds: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x) - 1, -1, -1):
        own = x[i]
        for k in range(weights.shape[1]):
            other, weight = x[neighbours[i, k]], np.conj(weights[i, k])
            for c in range(len(own)):
                other[c] += weight * own[c]
        for c in range(len(own)):
            own[c] *= sds[i]
