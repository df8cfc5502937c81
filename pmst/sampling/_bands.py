"""The variances of a process in bands of frequency, from its covariance at a ladder of lags.

By Whittle's approximation, a Gaussian log likelihood is a sum over such bands. One with the log
variance f, in which the data have n contrasts, adds ``-n (f + c exp(-f)) / 2``.
"""

from collections.abc import Callable, Container, Sequence
from functools import partial
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pmst._codes import row_codes
from pmst._program import Program
from pmst.cov import Annotation, CycleMark, is_stationary, marks_of
from pmst.engines import Points
from pmst.gp import table_at
from pmst.sampling._ladder import Ladder
from pmst.sampling._target import Target, densities

# A field is smooth if its highest differences have so small a share of the first's variance.
_SMOOTH = 0.15


class Bands(NamedTuple):
    """The bands' `variances` along one direction, and the `counts` of the data's contrasts."""

    variances: Variable
    counts: np.ndarray


def bands(target: Target, at: np.ndarray, fine: bool = False) -> list[Bands]:
    """Those of each process. The `fine` ones are also there if the field is smooth `at` a point."""
    nodes = densities(target.costly)
    found = [one for node in nodes for one in _bands(node, target.x, at, fine)]
    found += [one for node in nodes if found for one in (*_of_cycles(node), *_of_effects(node))]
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
    X, kinds = _without_marks(density)
    found = []
    space, places = Ladder.of(X[:, :-1]), len(Points(X).places[0])
    record = np.ptp(X[:, -1])
    lags = [space.lags[:, None] * (j == 0) for j in range(X.shape[1])]
    for (period, node), kind in product(sorted(marks.items()), kinds):
        _, overtones, memory = node.inputs
        table = partial(_between, density, kind, kind)
        own = table(lags, [period]) - table(lags)
        shares = pt.stack(
            [1 - overtones, overtones * (1 - overtones), 0.2 * record / (memory + record / 3)]
        )
        # The rest of the field has some variance at those frequencies too, and hides a weak cycle.
        waves = period / np.array([[1, 2, 1]])
        times = np.c_[0, waves / 5]
        rest = table([*lags[:-1], times])
        hidden = (rest[:, :1] - rest[:, 1:]) * waves / (2 * record)
        variances = pt.dot(space.to_bands, own * shares[None] + hidden)
        found.append(
            Bands(variances.ravel(), 2 * min(places, len(X) / 20) * space.shares.repeat(3))
        )
    return found


def _beside_effects(density: Apply) -> list[Variable]:
    """The scale's coefficients, and the effects' bands. Their covariance is too long for a tape."""
    owners = (v.owner for v in ancestors([density.inputs[-1]]) if v.owner)
    return next(node for node in owners if type(node.op) is Annotation).inputs[1:]


def _of_effects(density: Apply) -> list[Bands]:
    if not density.op.process.effects:
        return []
    _, variances, counts = _beside_effects(density)
    return [Bands(variances, Program([], [counts])()[0])]


def _of_scale(density: Apply) -> list[Bands]:
    """A scale's variances at a few made-up rows, which are spread as the real ones are."""
    process = density.op.process
    if not (process.terms and process.terms.scales):
        return []
    # What differs between variables is in their own bands.
    X = process.points()
    groups = row_codes(np.zeros(len(X)), *X.T[: marks_of(process.cov)])
    design = pd.DataFrame(process.terms.design)
    design = (design - design.groupby(groups).transform("mean")).to_numpy()
    sizes, axes = np.linalg.svd(design, full_matrices=False)[1:]
    rows, count = len(X), int((sizes > 1e-9 * sizes[0]).sum())
    if not count:
        return []
    axes = (sizes[:, None] * axes)[:count] * np.sqrt(count / rows)
    logs = pt.dot(np.vstack([axes, -axes]), _scale_coefficients(density)[:, None])
    return [Bands(pt.exp(2 * logs).ravel(), np.full(2 * count, rows / (2 * count)))]


def _scale_coefficients(density: Apply) -> Variable:
    return _beside_effects(density)[0] if density.op.process.effects else density.inputs[-1]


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


class _Kind(NamedTuple):
    """Rows that have these `marks`, and any scale's `factor` there."""

    marks: np.ndarray
    factor: Any


def _without_marks(density: Apply) -> tuple[np.ndarray, list[_Kind]]:
    """The points' places and times; and each kind of row, or a few if there are many."""
    process = density.op.process
    whole, count = Program([], [density.inputs[3]])()[0], marks_of(process.cov)
    marks, X = whole[:, :count], whole[:, count:]
    if not marks.size:
        return X, [_Kind(np.empty(0), 1.0)]
    distinct, kinds = np.unique(marks, axis=0), []
    for one in (
        distinct[[len(distinct) // 6, -1 - len(distinct) // 6]] if len(distinct) > 5 else distinct
    ):
        factor = 1.0
        if process.terms:
            typical = process.terms.design[(marks == one).all(axis=1)].mean(axis=0)
            factor = pt.exp((typical * _scale_coefficients(density)).sum())
        kinds.append(_Kind(one, factor))
    return np.unique(X, axis=0), kinds


def _between(
    density: Apply, a: _Kind, b: _Kind, lags: Sequence[np.ndarray], cycles: Container[float] = ()
) -> Variable:
    """The covariance of two kinds of row. Only the given `cycles` count."""
    marks = [np.full((1, 1), mark) for mark in (*a.marks, *b.marks)]
    return table_at(density, [*marks, *lags], cycles) * (a.factor * b.factor)


def _bands(density: Apply, x: Variable, at: np.ndarray, fine: bool) -> list[Bands]:
    """Those of each kind of row, and of the sum and the difference of each two."""
    X, kinds = _without_marks(density)
    if not is_stationary(density.op.process.cov):
        return []
    found = _of_pair(density, x, at, fine, X, kinds)
    own = [found(kind, kind) for kind in kinds]
    if len(kinds) == 1:
        return own[0]
    flat = [pt.concatenate([one.variances for one in bands]) for bands in own]
    sds = np.sqrt(np.abs(Program([x], flat)(at)) + 1e-300)
    counts = np.concatenate([one.counts for one in own[0]]) / len(kinds)
    result = [Bands(variances, counts) for variances in flat]
    for a, b in combinations(range(len(kinds)), 2):
        cross = pt.concatenate([one.variances for one in found(kinds[a], kinds[b])])
        both = flat[a] / sds[a] ** 2 + flat[b] / sds[b] ** 2
        result += [Bands(both + sign * cross / (sds[a] * sds[b]), counts) for sign in (2, -2)]
    return result


def _of_pair(
    density: Apply, x: Variable, at: np.ndarray, fine: bool, X: np.ndarray, kinds: list[_Kind]
) -> Callable[[_Kind, _Kind], list[Bands]]:
    """From two kinds of row to their covariance in each band, by direction."""
    noise = density.inputs[1]
    if noise.ndim:
        noise = noise[np.linspace(0, len(X) - 1, 9).astype(int)].sum() / 9
    rough = Ladder.of(X[:, :-1]), Ladder.of(X[:, -1:])
    first = kinds[0], kinds[0]
    directions = _directions(partial(_between, density, *first), x, at, X, rough[1].lags[:2].max())

    def table(pair: Any, direction: np.ndarray, distances: np.ndarray, times: np.ndarray) -> Any:
        origin = ((distances == 0) & (times == 0)) * float(pair[0] is pair[1])
        lags = [*(step * distances for step in direction), times]
        return _between(density, pair[0], pair[1], lags) + noise * pair[0].factor ** 2 * origin

    def outer(pair: Any, direction: np.ndarray, space: Ladder, time: Ladder) -> Variable:
        both = table(pair, direction, space.lags[:, None], time.lags[None])
        return pt.dot(pt.dot(space.to_bands, both), time.to_bands.T)

    each = len(X) / len(directions)
    if min(len(ladder.lags) for ladder in rough) > 1 and not Points(X).are_stations:
        lags, to_bands, shares = Ladder.through_neighbours(X, *rough)
        return lambda *pair: [
            Bands(
                pt.dot(to_bands, table(pair, one, lags[:, :1], lags[:, 1:])).ravel(), each * shares
            )
            for one in directions
        ]
    space, time = (ladder.finer() for ladder in rough)
    # Several kinds multiply the bands, and the tape has no room for finer ones as well.
    if not fine or len(kinds) > 1:
        (known,) = Program([x], [outer(first, directions[0], space, time)])(at)
        space, time = (
            finer if along[-1, 0] < _SMOOTH * along[0, 0] else ladder
            for finer, ladder, along in zip((space, time), rough, (known, known.T), strict=True)
        )
    counts = each * np.outer(space.shares, time.shares).ravel()
    return lambda *pair: [
        Bands(outer(pair, one, space, time).ravel(), counts) for one in directions
    ]


def _directions(
    table: Callable[..., Variable], x: Variable, at: np.ndarray, X: np.ndarray, step: float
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
    rows = Program([x], [table(lags)])(at + np.linspace(0.01, 0.02, len(at)))[0]
    same = np.isclose(rows[:, None], rows, rtol=1e-9, atol=0).all(axis=2)
    directions = directions[same.argmax(axis=1) == np.arange(len(rows))]
    # Columns may differ in their units.
    return directions * (spreads[:-1] / (spreads[:-1].max() or 1) if len(directions) > 1 else 1)
