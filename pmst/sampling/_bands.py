"""The variances of a process in bands of frequency, from its covariance at a ladder of lags.

By Whittle's approximation, a Gaussian log likelihood is a sum over such bands. One with the log
variance f, in which the data have n contrasts, adds ``-n (f + c exp(-f)) / 2``.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from scipy import linalg, special
from scipy.spatial import KDTree

from pmst._program import Program
from pmst.cov import CycleMark
from pmst.engines import Points
from pmst.gp import table_at
from pmst.sampling._target import Target, densities

_RUNGS, _FARTHEST = 5, 2000
# A field is smooth if its differences of this order have so small a share of the first's variance.
_ORDER, _SMOOTH = 5, 0.15


class Bands(NamedTuple):
    """The bands' `variances` along one direction, and the `counts` of the data's contrasts."""

    variances: Variable
    counts: np.ndarray


class Ladder(NamedTuple):
    """Lags, the map from covariances there to bands, and the bands' shares of the contrasts."""

    lags: np.ndarray
    to_bands: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray) -> "Ladder":
        """Along one axis, from zero to the data's width.

        A band holds the variance between two lags, and what averaging leaves of the finer variance.
        """
        points = np.unique(columns, axis=0) if columns.size else columns[:1]
        if len(points) < 2:
            return cls(np.zeros(1), np.ones((1, 1)), np.ones(1))
        tree, some = KDTree(points), points[:: max(1, len(points) // 200)]
        spacing = np.median(tree.query(some, k=2)[0][:, 1])
        width = max(2 * np.sqrt(points.var(axis=0).sum()), 2 * spacing)
        lags = np.r_[0, np.geomspace(spacing, width, min(_RUNGS, len(points)))]
        within = [tree.query_ball_point(some, lag, return_length=True).mean() for lag in lags]
        return cls._between(lags, np.array(within))

    @classmethod
    def _between(cls, lags: np.ndarray, within: np.ndarray) -> "Ladder":
        same = np.eye(len(lags))
        steps = same - np.eye(len(lags), k=1)
        return cls(lags, steps + (same[0] - same) / within[:, None], steps @ (1 / within))

    @classmethod
    def through_neighbours(cls, X: np.ndarray, space: "Ladder", time: "Ladder") -> "Ladder":
        """For scattered points: the distances and time lags of ever farther neighbours.

        Which points are neighbours depends on what a unit of time counts for, so several are tried.
        """
        ranks = np.unique(np.geomspace(2, min(len(X), _FARTHEST), _RUNGS).astype(int))
        some, parts = X[:: max(1, len(X) // 200)], []
        for speed in np.geomspace(
            space.lags[1] / time.lags[-1], space.lags[-1] / time.lags[1], _RUNGS
        ):
            scale = np.r_[np.ones(X.shape[1] - 1), speed]
            apart = X[KDTree(X * scale).query(some * scale, [1, *ranks])[1]] - some[:, None]
            lags = np.median([np.linalg.norm(apart[..., :-1], axis=2), abs(apart[..., -1])], axis=1)
            parts.append(cls._between(np.maximum.accumulate(lags.T), np.r_[1, ranks]))
        lags, to_bands, shares = zip(*parts, strict=True)
        return cls(
            np.vstack(lags), linalg.block_diag(*to_bands), np.concatenate(shares) / len(parts)
        )

    def finer(self) -> "Ladder":
        """With differences of higher order, in which a smooth field's long waves cancel."""
        size, orders = len(self.lags), np.arange(2, _ORDER + 1)
        if size <= _RUNGS:
            return self
        k, j = orders[:, None], np.arange(_ORDER + 1)
        weights = (-1) ** j * (1 + (j > 0)) * special.comb(2 * k, k + j) / special.comb(2 * k, k)
        to_bands = linalg.block_diag(self.to_bands, weights[:, 2:])
        to_bands[size:, :2] = weights[:, :2]
        share = self.shares[0] / _ORDER
        shares = np.r_[share, self.shares[1:], np.full(len(orders), share)]
        return Ladder(np.r_[self.lags, orders * self.lags[1]], to_bands, shares)


def bands(target: Target, at: np.ndarray, fine: bool = False) -> list[Bands]:
    """Those of each process. The `fine` ones are also there if the field is smooth `at` a point."""
    nodes = densities(target.costly)
    found = [one for node in nodes for one in _bands(node, target.x, at, fine)]
    found += [one for node in nodes if found for one in _of_cycles(node)]
    more = (one for node in nodes for one in (*_of_likelihood(node), *_of_scale(node)))
    return [*found, *more] if fine and found else found


def _of_cycles(density: Apply) -> list[Bands]:
    """A cycle is a few sharp lines, which a ladder of lags would mistake for broad bands.

    So the other bands leave it out, and it gets its own: its wave, its overtones and its drift.
    """
    owners = (v.owner for v in ancestors([density.inputs[0]]) if v.owner)
    marks = {node.op.period: node for node in owners if isinstance(node.op, CycleMark)}
    if not marks:
        return []
    X, found = density.op.process.points(), []
    space, places = Ladder.of(X[:, :-1]), len(Points(X).places[0])
    record = np.ptp(X[:, -1])
    lags = [space.lags[:, None] * (j == 0) for j in range(X.shape[1])]
    for period, node in sorted(marks.items()):
        _, overtones, memory = node.inputs
        own = table_at(density, lags, [period]) - table_at(density, lags, ())
        shares = pt.stack(
            [1 - overtones, overtones * (1 - overtones), 0.2 * record / (memory + record / 3)]
        )
        # The rest of the field has some variance at those frequencies too, and hides a weak cycle.
        waves = period / np.array([[1, 2, 1]])
        times = np.c_[0, waves / 5]
        rest = table_at(density, [*lags[:-1], times], ())
        hidden = (rest[:, :1] - rest[:, 1:]) * waves / (2 * record)
        variances = pt.dot(space.to_bands, own * shares[None] + hidden)
        found.append(
            Bands(variances.ravel(), 2 * min(places, len(X) / 20) * space.shares.repeat(3))
        )
    return found


def _of_scale(density: Apply) -> list[Bands]:
    """A scale's variances at a few made-up rows, which are spread as the real ones are."""
    if not (scale := density.op.process.scale):
        return []
    rows, count = scale.design.shape
    axes = np.linalg.qr(scale.design, mode="r") * np.sqrt(count / rows)
    logs = pt.dot(np.vstack([axes, -axes]), density.inputs[-1][:, None])
    return [Bands(pt.exp(2 * logs).ravel(), np.full(2 * count, rows / (2 * count)))]


def _of_likelihood(density: Apply) -> list[Bands]:
    """A likelihood's parameter acts much as one more variance, which many of the rows inform."""
    process, found = density.op.process, []
    bounds = process.kind.bounds if process.stand_ins else {}
    for (name, interval), value in zip(bounds.items(), density.inputs[5:], strict=False):
        if name != "sigma" and not value.ndim and np.isfinite(interval.lower):
            found.append(
                Bands((value - interval.lower)[None], np.array([len(process.points()) / 4]))
            )
    return found


def _bands(density: Apply, x: Variable, at: np.ndarray, fine: bool) -> list[Bands]:
    X = Program([], [density.inputs[3]])()[0]
    if table_at(density, [np.zeros((1, 1))] * X.shape[1]) is None:
        return []
    noise = density.inputs[1]
    if noise.ndim:
        noise = noise[np.linspace(0, len(X) - 1, 9).astype(int)].sum() / 9
    rough = Ladder.of(X[:, :-1]), Ladder.of(X[:, -1:])
    directions = _directions(density, x, at, X, rough[1].lags[:2].max())

    def table(direction: np.ndarray, distances: np.ndarray, times: np.ndarray) -> Variable:
        origin = ((distances == 0) & (times == 0)).astype(float)
        lags = [*(step * distances for step in direction), times]
        return table_at(density, lags, ()) + noise * origin

    def product(direction: np.ndarray, space: Ladder, time: Ladder) -> Variable:
        both = table(direction, space.lags[:, None], time.lags[None])
        return pt.dot(pt.dot(space.to_bands, both), time.to_bands.T)

    each = len(X) / len(directions)
    if min(len(ladder.lags) for ladder in rough) > 1 and not Points(X).are_stations:
        lags, to_bands, shares = Ladder.through_neighbours(X, *rough)
        tables = [table(one, lags[:, :1], lags[:, 1:]) for one in directions]
        return [Bands(pt.dot(to_bands, one).ravel(), each * shares) for one in tables]
    space, time = (ladder.finer() for ladder in rough)
    if not fine:
        (known,) = Program([x], [product(directions[0], space, time)])(at)
        space, time = (
            finer if along[-1, 0] < _SMOOTH * along[0, 0] else ladder
            for finer, ladder, along in zip((space, time), rough, (known, known.T), strict=True)
        )
    counts = each * np.outer(space.shares, time.shares).ravel()
    return [Bands(product(one, space, time).ravel(), counts) for one in directions]


def _directions(
    density: Apply, x: Variable, at: np.ndarray, X: np.ndarray, step: float
) -> np.ndarray:
    """One direction for an isotropic kernel. Otherwise, those along which it differs."""
    axes = np.eye(X.shape[1] - 1)
    if not len(axes):
        return np.zeros((1, 0))
    diagonals = [(a + b) / np.sqrt(2) for a, b in combinations(axes[:2], 2)]
    directions = np.array([*axes, *diagonals, *-axes])
    spreads = X.std(axis=0)
    distances = np.repeat(np.array([0.03, 0.5]) * np.linalg.norm(spreads[:-1]), 2)
    lags = [*(column[:, None] * distances for column in directions.T), np.tile([[0, step]], 2)]
    # Unequal shifts, or the two parts of a velocity that starts at zero would stay equal.
    rows = Program([x], [table_at(density, lags, ())])(at + np.linspace(0.01, 0.02, len(at)))[0]
    same = np.isclose(rows[:, None], rows, rtol=1e-9, atol=0).all(axis=2)
    directions = directions[same.argmax(axis=1) == np.arange(len(rows))]
    # Columns may differ in their units.
    return directions * (spreads[:-1] / (spreads[:-1].max() or 1) if len(directions) > 1 else 1)
