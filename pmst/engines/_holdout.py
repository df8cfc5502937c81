"""Predict rows without their fold, for any engine."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from pmst._parallel import each
from pmst.engines._contract import Columns, Draw, Kriging, Plan
from pmst.engines._trend import Trend

Errors = tuple[np.ndarray, np.ndarray]

# A fold that holds more than this share of what is known of some coefficient cannot be
# subtracted: the approximation's error would be a large part of what is left.
_LEVERAGE = 0.5


def stacked(results: Iterable[Errors]) -> Errors:
    """Two arrays, from the pairs of vectors that the draws gave."""
    first, second = zip(*results, strict=True)
    return np.array(first), np.array(second)


def _at_draw(columns: Columns, index: int) -> np.ndarray:
    return columns(index) if callable(columns) else columns


def each_left_out(plan: Plan, draw: Draw, data: Any) -> Errors:
    """Row i left out has variance 1 / Q_ii and error (Qr)_i / Q_ii."""
    solution = plan.solve_by_row(draw, data)
    weighted = solution.precision_times(solution.trend.combination)
    variance = 1 / (solution.precision_diagonal() - np.square(weighted[:, 1:]).sum(axis=1))
    return weighted[:, 0] * variance, variance


def by_precision(
    plan: Plan, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
) -> Errors:
    """From the folds' blocks of Q, which are inverted as dense matrices."""

    def one(index: int) -> Errors:
        solution = plan.solve_at(draws[index], plan.prepare(_at_draw(columns, index)))
        weighted = solution.precision_times(solution.trend.combination)
        error, variance = np.full((2, len(plan.X)), np.nan)
        for rows in folds:
            trend = weighted[rows, 1:]
            covariance = linalg.inv(solution.precision_block(rows) - trend @ trend.T)
            error[rows], variance[rows] = covariance @ weighted[rows, 0], covariance.diagonal()
        return error, variance

    return stacked(each(one, range(len(draws))))


def by_kriging(
    plan: Plan, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
) -> Errors:
    """Lay the engine out afresh without each fold."""

    def one(rows: np.ndarray) -> Errors:
        rest, kept = plan.without(rows)
        kriging = rest.kriging(plan.X[rows])
        results = []
        for index, draw in enumerate(draws):
            if index == 0 or callable(columns):
                known, own = (_at_draw(columns, index)[some] for some in (kept, rows))
                data = rest.prepare(known, repeated=True)
            trend = rest.solve_at(draw.take(kept), data).trend
            mean, variance = trend.predict(*kriging(draw.take(kept), known), own[:, 1:])
            results.append((own[:, 0] - mean, variance + draw.take(rows).noise))
        return stacked(results)

    error, variance = np.full((2, len(draws), len(plan.X)), np.nan)
    for rows, result in zip(folds, each(one, folds), strict=True):
        error[:, rows], variance[:, rows] = result
    return error, variance


def by_downdating(
    plan: Plan,
    folds: Sequence[np.ndarray],
    draws: Sequence[Draw],
    columns: Columns,
    krige: Kriging,
) -> Errors:
    """For an engine whose `krige` gives every row's simple kriging from outside its fold.

    The trend must forget the fold too. With E the fold's kriging errors, the fold adds E'(QR) to
    R'QR, so one factorisation serves all folds.
    """
    every, shared = columns, None if callable(columns) else plan.prepare(columns)

    def one(index: int) -> Errors:
        draw, columns = draws[index], _at_draw(every, index)
        solution = plan.solve_at(draw, plan.prepare(columns) if shared is None else shared)
        kriged, spread = krige(draw, columns)
        weighted, root = solution.precision_times(np.eye(columns.shape[1])), solution.trend.root
        error, variance = np.full((2, len(columns)), np.nan)
        for rows in folds:
            own = (columns[rows] - kriged[rows]).T @ weighted[rows]
            own = (own + own.T) / 2
            if np.abs(np.linalg.eigvalsh(root.T @ own[1:, 1:] @ root)).max(initial=0) < _LEVERAGE:
                trend = Trend(solution.gram - own)
                mean, var = trend.predict(kriged[rows], spread[rows], columns[rows, 1:])
                error[rows], variance[rows] = columns[rows, 0] - mean, var + draw.take(rows).noise
        return error, variance

    error, variance = stacked(each(one, range(len(draws))))
    if heavy := [rows for rows in folds if np.isnan(error[:, rows]).any()]:
        rows = np.concatenate(heavy)
        error[:, rows], variance[:, rows] = np.array(by_kriging(plan, heavy, draws, columns))[
            ..., rows
        ]
    return error, variance
