"""Coordinates in which a Gaussian log likelihood is nearly quadratic.

By Whittle's approximation, it is a sum over bands of frequency of a function of each band's log
variance. A ridge of the posterior is where those variances stay the same, however it curves in the
parameters. So the features are the log variances of bands, from a ladder of lags in space and time.
"""

from itertools import combinations

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from scipy.spatial import KDTree

from pmst._program import Program
from pmst.gp import table_at
from pmst.sampling._gradients import differentiable
from pmst.sampling._target import Target, densities

_RUNGS = 5
# Features are logarithms down to these shares of their size at the mode, and linear below,
# where a further fall changes little.
_BAND_FLOOR, _PARAMETER_FLOOR = 0.05, 0.3


class Features:
    """A `function` from x to the log prior and the features: the `bands`, then the parameters."""

    def __init__(self, target: Target, mode: np.ndarray, root: np.ndarray) -> None:
        x = target.x
        variances = [v.ravel() for node in densities(target.costly) for v in _bands(node, x, mode)]
        program = Program([x], variances)
        shocks = 2 * np.random.default_rng(0).standard_normal((64, len(mode)))
        around = zip(*map(program, [mode, *(mode + shocks @ root.T)]), strict=True)
        floors = [_floors(np.array(values)) for values in around]
        logs = [pt.arcsinh(v / floor) for v, floor in zip(variances, floors, strict=True)]
        self.bands = sum(map(len, floors))
        parts = [target.cheap[None], *logs, _parameters(target, mode)]
        self.function = differentiable(x, pt.concatenate(parts), mode)

    def rows(self, points: np.ndarray) -> np.ndarray:
        """The function's values at each point."""
        return np.array([self.function(x)[0] for x in points])


def _floors(variances: np.ndarray) -> np.ndarray:
    """Where each band turns linear, from its variance at the mode and then at points round it."""
    size = np.abs(variances[0])
    # A contrast that is not a true variance may change its sign. It is linear throughout.
    reach = np.nanmax(np.abs(variances), axis=0)
    return (
        np.where((variances < 0).any(axis=0), reach, _BAND_FLOOR * size)
        + 1e-12 * size.max()
        + 1e-300
    )


def _parameters(target: Target, mode: np.ndarray) -> Variable:
    """x, but levelling off towards a parameter's bound, as the likelihood does."""
    parts = []
    for j, (below, above) in enumerate(target.bounds(mode)):
        x, centre = target.x[j], mode[j]
        if below and above:
            rise, fall = (pt.sigmoid(s * x) * (1 + np.exp(-s * centre)) for s in (1, -1))
            x = pt.arcsinh(rise / _PARAMETER_FLOOR) - pt.arcsinh(fall / _PARAMETER_FLOOR)
        elif below:
            x = pt.arcsinh(pt.exp(x - centre) / _PARAMETER_FLOOR)
        parts.append(x)
    return pt.stack(parts)


def _bands(density: Apply, x: Variable, mode: np.ndarray) -> list[Variable]:
    """The variances (space × time) along each direction that the kernel tells from the others."""
    X = Program([], [density.inputs[3]])()[0]
    if table_at(density, [np.zeros((1, 1))] * X.shape[1]) is None:
        return []
    noise = density.inputs[1]
    if noise.ndim:
        noise = noise[np.linspace(0, len(X) - 1, 9).astype(int)].sum() / 9
    times, over_time = _ladder(X[:, -1:])
    distances, over_space = _ladder(X[:, :-1])
    variances = []
    for direction in _directions(density, x, mode, X):
        lags = [*(step * distances[:, None] for step in direction), times[None]]
        origin = np.outer(distances == 0, times == 0).astype(float)
        table = table_at(density, lags) + noise * origin
        variances.append(pt.dot(pt.dot(over_space, table), over_time.T))
    return variances


def _ladder(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lags from zero to the data's width, and the map from covariances there to bands' variances.

    A band holds the variance between two lags, and what averaging leaves of the finer variance.
    """
    points = np.unique(columns, axis=0) if columns.size else columns[:1]
    if len(points) < 2:
        return np.zeros(1), np.ones((1, 1))
    tree, some = KDTree(points), points[:: max(1, len(points) // 200)]
    spacing = np.median(tree.query(some, k=2)[0][:, 1])
    width = max(2 * np.sqrt(points.var(axis=0).sum()), 2 * spacing)
    lags = np.r_[0, np.geomspace(spacing, width, min(_RUNGS, len(points)))]
    counts = [tree.query_ball_point(some, lag, return_length=True).mean() for lag in lags]
    same = np.eye(len(lags))
    return lags, same - np.eye(len(lags), k=1) + (same[0] - same) / np.array(counts)[:, None]


def _directions(density: Apply, x: Variable, mode: np.ndarray, X: np.ndarray) -> np.ndarray:
    """One direction for an isotropic kernel. Otherwise, those along which it differs."""
    axes = np.eye(X.shape[1] - 1)
    if not len(axes):
        return np.zeros((1, 0))
    diagonals = [(a + b) / np.sqrt(2) for a, b in combinations(axes[:2], 2)]
    directions = np.array([*axes, *diagonals, *-axes])
    spreads = X.std(axis=0)
    distances = np.repeat(np.array([0.03, 0.5]) * np.linalg.norm(spreads[:-1]), 2)
    times = np.tile([0, _ladder(X[:, -1:])[0][:2].max()], 2)
    lags = [*(column[:, None] * distances for column in directions.T), times[None]]
    rows = Program([x], [table_at(density, lags)])(mode + 0.01)[0]
    same = np.isclose(rows[:, None], rows, rtol=1e-9, atol=0).all(axis=2)
    directions = directions[same.argmax(axis=1) == np.arange(len(rows))]
    # Columns may differ in their units.
    return directions * (spreads[:-1] / (spreads[:-1].max() or 1) if len(directions) > 1 else 1)
