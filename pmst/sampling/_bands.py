"""The variances of a process in bands of frequency, from its covariance at a ladder of lags.

By Whittle's approximation, a Gaussian log likelihood is a sum over such bands. One with the log
variance f, in which the data have n contrasts, adds ``-n (f + c exp(-f)) / 2``.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._program import Program
from pmst.cov import at_lags, is_stationary, marks_of
from pmst.engines import Points
from pmst.gp import Bands, Ladder, Process, likelihood_bands, usual_noise
from pmst.sampling._target import Target

# A field is smooth if its highest differences have so small a share of the first's variance.
_SMOOTH = 0.15


class _Kind(NamedTuple):
    """Rows that have these `marks`, with their usual `factor`, and their `noise` before that."""

    marks: np.ndarray
    factor: Any
    noise: Any


#: The covariance of two kinds of row, at some lags.
_Between = Callable[[_Kind, _Kind, Sequence[np.ndarray]], Variable]


def bands(target: Target, at: np.ndarray, fine: bool = False) -> list[Bands]:
    """Those of each process. The `fine` ones are also there if the field is smooth `at` a point."""
    found = []
    for process in target.processes:
        if is_stationary(process.cov):
            found += _broad(target, process, at, fine)
            own = *process.bands, *likelihood_bands(process)
            found += [Bands(target.in_x(process, one.variances), one.counts) for one in own]
    return found


def _kinds(target: Target, process: Process) -> tuple[np.ndarray, list[_Kind]]:
    """The points' places and times; and each kind of row, or a few if there are many."""
    marks, X = np.hsplit(process.points(), [marks_of(process.cov)])
    distinct, kinds, terms = (
        np.unique(marks, axis=0) if marks.size else marks[:1],
        [],
        process.terms,
    )
    if len(distinct) > 5:
        distinct = distinct[[len(distinct) // 6, -1 - len(distinct) // 6]]
    for one in distinct:
        rows, factor = np.flatnonzero((marks == one).all(axis=1)), 1.0
        if terms.scales and marks.size:
            factor = pt.exp((terms.design[rows].mean(axis=0) * terms.coefficients).sum())
        own = (target.in_x(process, graph) for graph in (factor, usual_noise(process, rows)))
        kinds.append(_Kind(one, *own))
    return np.unique(X, axis=0) if marks.size else X, kinds


def _broad(target: Target, process: Process, at: np.ndarray, fine: bool) -> list[Bands]:
    """Those of each kind of row, and of the sum and the difference of each two."""

    def between(a: _Kind, b: _Kind, lags: Sequence[np.ndarray]) -> Variable:
        marks = [np.full((1, 1), mark) for mark in (*a.marks, *b.marks)]
        table = target.in_x(process, at_lags(process.broadband, [*marks, *lags]))
        return table * (a.factor * b.factor) + 0 * sum(lags)

    x, (X, kinds) = target.x, _kinds(target, process)
    found = _of_pair(between, x, at, fine, X, kinds)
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
    between: _Between, x: Variable, at: np.ndarray, fine: bool, X: np.ndarray, kinds: list[_Kind]
) -> Callable[[_Kind, _Kind], list[Bands]]:
    """From two kinds of row to their covariance in each band, by direction."""
    axes = X[:, :-1], X[:, -1:]
    alone = len(kinds) == 1 and not all(np.ptp(one, axis=0).any() for one in axes)
    rough = Ladder.of(axes[0], alone), Ladder.of(axes[1], alone)
    first = kinds[0], kinds[0]
    directions = _directions(partial(between, *first), x, at, X, rough[1].lags[:2].max())

    def table(pair: Any, direction: np.ndarray, distances: np.ndarray, times: np.ndarray) -> Any:
        origin = ((distances == 0) & (times == 0)) * float(pair[0] is pair[1])
        lags = [*(step * distances for step in direction), times]
        return between(pair[0], pair[1], lags) + pair[0].noise * pair[0].factor ** 2 * origin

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
