"""The posterior of the field: kriging over many draws of the parameters."""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmst import _memory
from pmst._parallel import each
from pmst._progress import progress
from pmst.data import Transform
from pmst.engines import Draw, Plan, Root, Trend, joint_errors, stacked
from pmst.gp._draws import Point
from pmst.gp._gaussian import Predictive, left_out_change, left_out_log_density
from pmst.gp._process import Process

_log = logging.getLogger("pmst")

# Targets are kriged this many at a time, or fewer where that would pass this many numbers.
_CHUNK, _NUMBERS = 20_000, 4_000_000


class Query(NamedTuple):
    """Targets, with their trend columns, and the `mean` and `noise` variance to add to the field.

    Those two have a row for each draw, and a column for each target.
    """

    X: np.ndarray
    design: np.ndarray
    mean: np.ndarray
    noise: np.ndarray

    def take(self, rows: np.ndarray) -> "Query":
        """Some of the targets."""
        return Query(self.X[rows], self.design[rows], self.mean[:, rows], self.noise[:, rows])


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


class Posterior:
    """The field given the rows of a `plan`, at `count` draws of the parameters.

    ``at(i)`` gives draw i and its R. `trends` are for a trend that was fitted to other rows.
    """

    def __init__(
        self,
        plan: Plan,
        count: int,
        at: Callable[[int], tuple[Draw, np.ndarray]],
        transform: Transform | None = None,
        trends: list[Trend] | None = None,
    ) -> None:
        self.plan, self.at, self.transform = plan, at, transform or Transform()
        self._all, self._trends = range(count), trends
        self.chunk = int(np.clip(_NUMBERS // count, 100, _CHUNK))

    @classmethod
    def of(
        cls, process: Process, points: Sequence[Point], transform: Transform | None = None
    ) -> "Posterior":
        """A process at some points, with `pm.Data` as it is now."""
        kernels, columns = process.kernels(), process.columns()
        return cls(
            process.plan(),
            len(points),
            lambda i: (kernels(points[i]), columns(points[i])),
            transform,
        )

    def __len__(self) -> int:
        return len(self._all)

    @cached_property
    def draws(self) -> list[Draw]:
        """The kernel and the noise at each draw."""
        return [self.at(i)[0] for i in self._all]

    def _each(self, task: Callable[[int, Draw, Any], Any], repeated: bool) -> Any:
        """``task(i, draw, data)`` at each draw. R is prepared once if it stays the same."""
        first = self.at(0)[1]
        prepared = self.plan.prepare(first, repeated)

        def one(i: int) -> Any:
            draw, columns = self.at(i)
            return task(i, draw, prepared if columns is first else self.plan.prepare(columns))

        return each(one, self._all)

    def trends(self) -> list[Trend]:
        """The trend's posterior at each draw."""
        if self._trends is None:
            self._trends = list(self._each(lambda _, *at: self.plan.solve_at(*at).trend, True))
        return self._trends

    def _kriging(self, query: Query, until: np.ndarray | None = None) -> Callable[[int], Any]:
        """From a draw's number to the mean, simple kriging's variance and the trend's loadings."""
        trends = self.trends() if query.design.shape[1] else None
        krige = self.plan.kriging(query.X, until)

        def one(i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            kriged, variance = krige(*self.at(i))
            simple = kriged[:, 0], query.design
            mean, loadings = trends[i].correct(kriged, query.design) if trends else simple
            return mean + query.mean[i], variance, loadings

        return one

    def predictive(self, query: Query, until: np.ndarray | None = None) -> Predictive:
        """Each target by itself, from the rows up to its time in `until` if that is given."""
        krige = self._kriging(query, until)

        def one(i: int) -> tuple[np.ndarray, np.ndarray]:
            mean, variance, loadings = krige(i)
            return mean, variance + np.square(loadings).sum(axis=1) + query.noise[i]

        return Predictive(*stacked(each(one, self._all)), self.transform)

    def joint(self, query: Query) -> Callable[[int], Joint]:
        """A function from a draw's number to the joint distribution, without noise."""
        _memory.require(
            25_000.0 * len(query.X),
            f"The joint distribution of {len(query.X):,} targets",
            "Use a coarser grid or fewer times. Means and quantiles work at any size with chunks=.",
        )
        krige, errors = self._kriging(query), joint_errors(self.plan, query.X)

        def one(i: int) -> Joint:
            mean, _, loadings = krige(i)
            return Joint(mean, errors(self.at(i)[0]), loadings)

        return one

    def average(self, query: Query, weights: np.ndarray) -> Predictive:
        """A weighted sum over the targets, on the Gaussian scale."""
        joint = self.joint(query)

        def one(i: int) -> tuple[np.ndarray, np.ndarray]:
            field, column = joint(i), weights[:, None]
            return field.mean @ column, field.covariance(column)[0] + query.noise[i] @ weights**2

        return Predictive(*stacked(each(one, self._all)), Transform())

    def sample(
        self, query: Query, count: int, rng: np.random.Generator, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Joint draws on the data's scale, or their weighted sums, spread over the posterior."""
        joint = self.joint(query)
        # From a random start, or a few joint draws would always have the same parameters.
        spaced = (np.arange(count) * len(self) + rng.integers(len(self))) // count
        numbers, counts = np.unique(spaced, return_counts=True)
        rngs = rng.spawn(len(numbers))

        def one(k: int) -> np.ndarray:
            fields = joint(numbers[k]).sample(counts[k], rngs[k])
            values = self.transform.inverse(rngs[k].normal(fields, query.noise[numbers[k]] ** 0.5))
            return values if weights is None else values @ weights

        return np.concatenate(list(each(one, range(len(numbers)))))

    def log_likelihood(self, progressbar: bool) -> np.ndarray:
        """Log p(y_i | the other rows) on the Gaussian scale, draws × rows."""
        return self._by_row(
            lambda _, *at: left_out_log_density(self.plan, *at), "Log likelihood", progressbar
        )

    def replicates(self, y: np.ndarray, rng: np.random.Generator, progressbar: bool) -> np.ndarray:
        """Each row drawn anew given the others, on the data's scale, draws × rows."""
        rngs = rng.spawn(len(self))

        def one(i: int, draw: Draw, data: Any) -> np.ndarray:
            return self.transform.inverse(y + left_out_change(self.plan, draw, data, rngs[i]))

        return self._by_row(one, "Posterior predictive", progressbar)

    def _by_row(self, task: Callable[..., np.ndarray], label: str, progressbar: bool) -> np.ndarray:
        shape = len(self), len(self.plan.X)
        _memory.require(
            32.0 * shape[0] * shape[1],
            "A result for each of {:,} draws and {:,} rows".format(*shape),
            "Thin the posterior, or use cross_validate('point').",
        )
        if (size := 8e-9 * shape[0] * shape[1]) > 0.5:
            _log.info(
                "%s: %s draws of %s rows will take %.1f GB.",
                label,
                *map("{:,}".format, shape),
                size,
            )
        rows = np.empty(shape)
        with progress(label, len(self), progressbar) as advance:
            for i, row in enumerate(self._each(task, False)):
                rows[i] = row
                advance(1)
        return rows

    def joint_log_likelihood(self) -> np.ndarray:
        """Log p(all rows) on the Gaussian scale, at each draw."""
        return np.array([trend.log_density(len(self.plan.X)) for trend in self.trends()])

    def in_chunks(
        self, work: Callable[[np.ndarray], np.ndarray], X: np.ndarray, progressbar: bool
    ) -> np.ndarray:
        """``work(rows)`` for a chunk of the targets X at a time, joined on the last axis."""
        # In time order, since engines share work within a step.
        order, parts = np.argsort(X[:, -1], stable=True), []
        with progress("Kriging", len(X), progressbar and len(X) > self.chunk) as advance:
            for start in range(0, len(X), self.chunk):
                parts.append(work(order[start : start + self.chunk]))
                advance(parts[-1].shape[-1])
        return np.concatenate(parts, axis=-1)[..., np.argsort(order)]
