"""Predict rows without their fold, for any engine."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from pmst._parallel import each
from pmst.engines._contract import Draw, Plan, Solution
from pmst.engines._trend import Trend

Errors = tuple[np.ndarray, np.ndarray]


def stacked(results: Iterable[Errors]) -> Errors:
    """Two arrays, from the pairs of vectors that the draws gave."""
    first, second = zip(*results, strict=True)
    return np.array(first), np.array(second)


def solved(plan: Plan, draw: Draw, data: Any) -> Solution:
    """The plan's solution at one draw."""
    return plan.solve(plan.table(draw.kernel), draw.noise, data)


def by_point(plan: Plan, draws: Sequence[Draw], columns: np.ndarray) -> Errors:
    """Row i left out has variance 1 / Q_ii and error (Qr)_i / Q_ii."""
    data = plan.prepare(columns)

    def one(index: int) -> Errors:
        solution = solved(plan, draws[index], data)
        weighted = solution.precision_times(Trend(solution).mix)
        variance = 1 / (solution.precision_diagonal() - np.square(weighted[:, 1:]).sum(axis=1))
        return weighted[:, 0] * variance, variance

    return stacked(each(one, range(len(draws))))


def by_precision(
    plan: Plan,
    folds: Sequence[np.ndarray],
    draws: Sequence[Draw],
    columns: np.ndarray,
    block: Callable[[Any, np.ndarray], np.ndarray],
) -> Errors:
    """As `by_point`, with Q's diagonal blocks, which ``block(solution, rows)`` gives."""
    data = plan.prepare(columns)

    def one(index: int) -> Errors:
        solution = solved(plan, draws[index], data)
        weighted = solution.precision_times(Trend(solution).mix)
        error, variance = np.full((2, len(columns)), np.nan)
        for rows in folds:
            trend = weighted[rows, 1:]
            covariance = linalg.inv(block(solution, rows) - trend @ trend.T)
            error[rows], variance[rows] = covariance @ weighted[rows, 0], covariance.diagonal()
        return error, variance

    return stacked(each(one, range(len(draws))))


def by_kriging(
    plan: Plan,
    folds: Sequence[np.ndarray],
    draws: Sequence[Draw],
    columns: np.ndarray,
    kriged: Callable[[int, np.ndarray], Errors] | None = None,
) -> Errors:
    """Lay the engine out afresh without each fold.

    ``kriged(draw, rows)`` gives the fold's simple kriging, where an engine has a shortcut to it.
    """

    def one(rows: np.ndarray) -> Errors:
        rest, kept = plan.without(rows)
        known = columns[kept]
        data = rest.prepare(known, repeated=True)
        kriging = None if kriged else rest.kriging(plan.X[rows])
        results = []
        for index, draw in enumerate(draws):
            trend = Trend(solved(rest, draw.take(kept), data))
            simple = kriging(draw.take(kept), known) if kriging else kriged(index, rows)  # type: ignore[misc]
            mean, variance = trend.predict(*simple, columns[rows, 1:])
            results.append((columns[rows, 0] - mean, variance + draw.take(rows).noise))
        return stacked(results)

    error, variance = np.full((2, len(draws), len(columns)), np.nan)
    for rows, result in zip(folds, each(one, folds), strict=True):
        error[:, rows], variance[:, rows] = result
    return error, variance
