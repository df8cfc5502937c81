"""The posterior of the field: kriging over many draws of the parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pmst import _memory
from pmst._parallel import each
from pmst._progress import progress
from pmst.engines._contract import Draw, Plan
from pmst.engines._holdout import each_left_out, solved, stacked
from pmst.engines._joint import Root, joint_errors
from pmst.engines._trend import Trend
from pmst.gp._mixture import normal_log_density

# Targets are kriged this many at a time, or fewer where that would pass this many numbers.
_CHUNK, _NUMBERS = 20_000, 4_000_000


class Joint(NamedTuple):
    """The field at many targets, given one draw: ``mean + root z + loadings z'``."""

    mean: np.ndarray
    root: Root
    loadings: np.ndarray

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """An array (count, targets)."""
        field, trend = (rng.standard_normal((size, count)) for size in self.loadings.shape)
        return self.mean + (self.root.times(field) + self.loadings @ trend).T

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of the weighted sums in the columns of `weights`."""
        half = np.vstack([self.root.transposed_times(weights), self.loadings.T @ weights])
        return half.T @ half


class Field:
    """Draws of the parameters, and the data: ``columns(i)`` is R at draw i.

    `trends` holds the trend's posterior at each draw, if it was fitted to other rows.
    """

    def __init__(
        self,
        plan: Plan,
        draws: Sequence[Draw],
        columns: Callable[[int], np.ndarray],
        trends: list[Trend] | None = None,
    ) -> None:
        self.plan, self.draws, self.columns = plan, draws, columns
        self.trends = trends or []
        self.chunk = int(np.clip(_NUMBERS // len(draws), 100, _CHUNK))
        if columns(0).shape[1] > 1 and not trends:
            # Only `pmst.fit` has a trend, and its columns are the same at every draw.
            data = plan.prepare(columns(0), repeated=True)
            self.trends = list(each(lambda i: Trend(solved(plan, draws[i], data)), self._all))

    @property
    def _all(self) -> range:
        return range(len(self.draws))

    def _universal(
        self, i: int, kriged: np.ndarray, design: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        if design is None or not self.trends:
            return kriged[:, 0], kriged[:, 1:]
        return self.trends[i].correct(kriged, design)

    def marginals(
        self, X: np.ndarray, design: np.ndarray | None = None, until: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances (draws × targets), without noise."""
        krige = self.plan.kriging(X, until)

        def one(i: int) -> tuple[np.ndarray, np.ndarray]:
            kriged, variance = krige(self.draws[i], self.columns(i))
            mean, loadings = self._universal(i, kriged, design)
            return mean, variance + np.square(loadings).sum(axis=1)

        return stacked(each(one, self._all))

    def joint(self, X: np.ndarray, design: np.ndarray | None = None) -> Callable[[int], Joint]:
        """A function from a draw's number to the joint distribution at the targets."""
        _memory.require(
            25_000.0 * len(X),
            f"The joint distribution of {len(X):,} targets",
            "Use a coarser grid or fewer times. Means and quantiles work at any size with chunks=.",
        )
        krige, errors = self.plan.kriging(X), joint_errors(self.plan, X)

        def one(i: int) -> Joint:
            mean, loadings = self._universal(i, krige(self.draws[i], self.columns(i))[0], design)
            return Joint(mean, errors(self.draws[i]), loadings)

        return one

    def average(
        self, X: np.ndarray, design: np.ndarray | None, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (draws × 1) of a weighted sum over the targets."""
        joint = self.joint(X, design)

        def one(i: int) -> tuple[np.ndarray, np.ndarray]:
            field = joint(i)
            return field.mean @ weights[:, None], field.covariance(weights[:, None])[0]

        return stacked(each(one, self._all))

    def sample(
        self,
        X: np.ndarray,
        design: np.ndarray | None,
        count: int,
        rng: np.random.Generator,
        finish: Callable[[int, np.ndarray, np.random.Generator], np.ndarray],
    ) -> np.ndarray:
        """Joint draws, spread over the posterior. ``finish(i, fields, rng)`` ends each lot."""
        joint = self.joint(X, design)
        # From a random start, or a few joint draws would always have the same parameters.
        spaced = (np.arange(count) * len(self.draws) + rng.integers(len(self.draws))) // count
        numbers, counts = np.unique(spaced, return_counts=True)
        rngs = rng.spawn(len(numbers))

        def one(k: int) -> np.ndarray:
            return finish(numbers[k], joint(numbers[k]).sample(counts[k], rngs[k]), rngs[k])

        return np.concatenate(list(each(one, range(len(numbers)))))


def in_chunks(
    work: Callable[[np.ndarray], np.ndarray], order: np.ndarray, chunk: int, progressbar: bool
) -> np.ndarray:
    """``work(rows)`` for the rows in `order`, a chunk at a time, joined on the last axis."""
    results = None
    with progress("Kriging", len(order), progressbar and len(order) > chunk) as advance:
        for start in range(0, len(order), chunk):
            rows = order[start : start + chunk]
            part = work(rows)
            results = np.empty((*part.shape[:-1], len(order))) if results is None else results
            results[..., rows] = part
            advance(len(rows))
    assert results is not None
    return results


def pointwise_log_likelihood(
    plan: Plan, at: Callable[[int], tuple[Draw, np.ndarray]], count: int, progressbar: bool
) -> np.ndarray:
    """Log p(y_i | the other rows), draws × rows. ``at(i)`` gives the draw and its R."""
    _memory.require(
        32.0 * count * len(plan.X),
        f"LOO with {count:,} draws of {len(plan.X):,} rows",
        "Thin the posterior, or use cross_validate('point').",
    )

    first = at(0)[1]
    prepared = plan.prepare(first)

    def one(i: int) -> np.ndarray:
        draw, columns = at(i)
        data = prepared if np.array_equal(columns, first) else plan.prepare(columns)
        return normal_log_density(*each_left_out(plan, draw, data))

    terms = np.empty((count, len(plan.X)))
    with progress("Log likelihood", count, progressbar) as advance:
        for i, row in enumerate(each(one, range(count))):
            terms[i] = row
            advance(1)
    return terms
