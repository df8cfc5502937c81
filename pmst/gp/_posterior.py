"""The posterior of the field: kriging over many draws of the parameters."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmst import _memory
from pmst._parallel import each
from pmst._progress import progress
from pmst.data import Transform
from pmst.engines import (
    Draw,
    ExactMeans,
    Plan,
    Trend,
    each_left_out,
    stacked,
)
from pmst.gp._anchors import Anchors, Miniature, choose_anchors
from pmst.gp._draws import Point
from pmst.gp._gaussian import Predictive, normal_log_density
from pmst.gp._process import Process
from pmst.gp._query import Query
from pmst.gp._row_terms import RowTerms

_log = logging.getLogger("pmst")

# Targets are kriged this many at a time, or fewer where that would pass this many numbers.
_CHUNK, _NUMBERS = 20_000, 4_000_000


def parameters_at(process: Process, points: Sequence[Point]) -> np.ndarray:
    """The values that a process depends on, with a row for each point."""
    names = process.parameters()
    return np.array([np.concatenate([[], *(np.ravel(one[n]) for n in names)]) for one in points])


class Posterior:
    """The field given the rows of a `plan`, at draws whose `parameters` are an array's rows.

    ``at(i)`` gives draw i and its R, and ``terms(i)`` any more. The trend is that of the posterior
    `fitted`, if one is given.
    """

    def __init__(
        self,
        plan: Plan,
        parameters: np.ndarray,
        at: Callable[[int], tuple[Draw, np.ndarray]],
        transform: Transform | None = None,
        fitted: "Posterior | None" = None,
        terms: Callable[[int], RowTerms | None] = lambda _: None,
    ) -> None:
        self.plan, self.parameters, self._unscaled, self._terms = plan, parameters, at, terms
        self.transform, self._fitted = transform or Transform(), fitted
        self._all, self._trends = range(len(parameters)), dict[int, Trend]()
        self.chunk = int(np.clip(_NUMBERS // len(parameters), 100, _CHUNK))

    @classmethod
    def of(
        cls, process: Process, points: Sequence[Point], transform: Transform | None = None
    ) -> "Posterior":
        """A process at some points, with `pm.Data` as it is now."""
        kernels, columns, terms = process.kernels(), process.columns(), process.row_terms()
        return cls(
            process.plan(),
            parameters_at(process, points),
            lambda i: (kernels(points[i]), columns(points[i])),
            transform,
            terms=lambda i: terms(points[i]),
        )

    def __len__(self) -> int:
        return len(self._all)

    def at(self, i: int) -> tuple[Draw, np.ndarray]:
        """Draw i and its R, as the engine takes them."""
        terms = self._terms(i)
        return terms.inner(*self._unscaled(i)) if terms else self._unscaled(i)

    def standardised(self, design: np.ndarray, i: int) -> np.ndarray:
        """Trend columns for the coefficients that `trends` describes, at draw i."""
        return terms.standardised(design) if (terms := self._terms(i)) else design

    def _scaled_back(self, i: int, errors: Any, rows: Any = slice(None)) -> tuple[Any, Any]:
        """From the engine's errors and variances at some rows, to the data's."""
        factors = terms.take(rows).factors if (terms := self._terms(i)) else 1.0
        return errors[0] * factors, errors[1] * factors**2

    @property
    def draws(self) -> list[Draw]:
        """The kernel and the noise at each draw."""
        return [self._unscaled(i)[0] for i in self._all]

    @cached_property
    def anchors(self) -> Anchors:
        """The draws at which the engine is put to work."""
        if self._fitted:
            return self._fitted.anchors
        return choose_anchors(self.plan, self._miniature, self.parameters)

    def _miniature(self, rows: np.ndarray, small: Plan) -> Miniature:
        def one(i: int) -> tuple[np.ndarray, np.ndarray]:
            draw, columns = self.at(i)
            return self._scaled_back(i, each_left_out(small, draw.take(rows), columns[rows]), rows)

        return one

    def _each(
        self, task: Callable[[Draw, Any], Any], numbers: Sequence[int], repeated: bool = False
    ) -> Iterator[Any]:
        """``task(draw, data)`` at some draws. R is prepared once if it stays the same."""
        first = self.at(0)[1]
        prepared = self.plan.prepare(first, repeated)

        def one(i: int) -> Any:
            draw, columns = self.at(i)
            return task(draw, prepared if columns is first else self.plan.prepare(columns))

        return each(one, numbers)

    def trends(self, numbers: Sequence[int] | None = None) -> list[Trend]:
        """The trend's posterior at each draw, or at some."""
        if self._fitted:
            return self._fitted.trends(numbers)
        numbers = self._all if numbers is None else numbers
        if new := [i for i in numbers if i not in self._trends]:
            found = self._each(lambda *at: self.plan.solve_at(*at).trend, new, True)
            self._trends.update(zip(new, found, strict=True))
        return [self._trends[i] for i in numbers]

    @cached_property
    def exact_means(self) -> ExactMeans | None:
        """At the central draw. What kriging misses there, it misses at the others too."""
        return ExactMeans.of(self.plan, *self.at(self.anchors.central))

    @property
    def trend_shift(self) -> Any:
        """What the means of `trends` miss of the exact engine's, where that can be known."""
        return self.exact_means.shift if self.exact_means else None

    def prepare(self) -> None:
        """Do now what all later predictions share."""
        if self.at(self.anchors.central)[1].shape[1] > 1:
            self.trends(self.anchors.numbers)
        _ = self.anchors, self.exact_means

    def _kriging(
        self, query: Query, numbers: Sequence[int], until: np.ndarray | None = None
    ) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
        """From one of these draws' `numbers` to the mean, less the query's, and the variance."""
        has_trend = self.at(numbers[0])[1].shape[1] > 1 or query.design.shape[1]
        trends = dict(zip(numbers, self.trends(numbers), strict=True)) if has_trend else {}
        krige, exact = (
            self.plan.kriging(query.X, until),
            self.exact_means if until is None else None,
        )
        missed: Any = 0.0
        if exact:
            at = self.anchors.central
            missed = exact.missed(query.X, krige, self.plan.kriging) * query.factor(at)[:, 0]
            missed += self.standardised(query.columns(at)[0], at) @ exact.shift

        def one(i: int) -> tuple[np.ndarray, np.ndarray]:
            (kriged, variance), (design, unseen) = krige(*self.at(i)), query.columns(i)
            design, mean = self.standardised(design, i) / (factor := query.factor(i)), kriged[:, 0]
            if trends:
                mean, variance = trends[i].predict(kriged, variance, design)
            return mean * factor[:, 0] + missed, variance * factor[:, 0] ** 2 + unseen

        return one

    def predictive(self, query: Query, until: np.ndarray | None = None) -> Predictive:
        """Each target by itself, from the rows up to its time in `until` if that is given."""
        krige = self._kriging(query, numbers := self.anchors.numbers, until)
        means, variances = self.anchors.spread(*stacked(each(krige, numbers)))
        return Predictive(means + query.mean, variances + query.noise, self.transform)

    def left_out(self, folds: Sequence[np.ndarray] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's error and variance (draws × rows) when it is left out, or its fold is."""
        each_row = folds is None or len(folds) == len(self.plan.X)
        found = stacked(self._each_left_out()) if each_row else self._without(folds)
        return self.anchors.spread(*found)

    def _each_left_out(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows' errors and variances, at each anchor."""
        numbers = self.anchors.numbers
        found = self._each(partial(each_left_out, self.plan), numbers)
        return map(self._scaled_back, numbers, found)

    def _without(self, folds: Any) -> tuple[np.ndarray, np.ndarray]:
        """The same without each row's fold, as arrays (anchors × rows)."""
        numbers = self.anchors.numbers
        draws, first = [self.at(i)[0] for i in numbers], self.at(numbers[0])[1]
        shared = self.at(numbers[-1])[1] is first
        found = self.plan.leave_out(
            folds, draws, first if shared else lambda k: self.at(numbers[k])[1]
        )
        return stacked(map(self._scaled_back, numbers, zip(*found, strict=True)))

    def log_likelihood(self, progressbar: bool) -> np.ndarray:
        """Log p(y_i | the other rows) on the Gaussian scale, draws × rows."""
        return self._by_row(normal_log_density, "Log likelihood", progressbar)

    def replicates(self, y: np.ndarray, rng: np.random.Generator, progressbar: bool) -> np.ndarray:
        """Each row drawn anew given the others, on the data's scale, draws × rows."""
        rngs = iter(rng.spawn(len(self)))

        def one(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
            return self.transform.inverse(y + next(rngs).normal(-error, np.sqrt(variance)))

        return self._by_row(one, "Posterior predictive", progressbar)

    def _by_row(self, task: Callable[..., np.ndarray], label: str, progressbar: bool) -> np.ndarray:
        """The results of `_left_out_in_turn`, draws × rows."""
        shape = len(self), len(self.plan.X)
        _memory.require(
            16.0 * shape[0] * shape[1],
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
            for i, result in enumerate(self._left_out_in_turn(task)):
                rows[i] = result
                advance(1)
        return rows

    def _left_out_in_turn(self, task: Callable[..., np.ndarray]) -> Iterator[np.ndarray]:
        """``task(error, variance)`` of the rows when each is left out, at each draw."""
        found = self._each_left_out()
        if self.anchors.weights is not None:
            found = self.anchors.one_by_one(*stacked(found))
        return (task(*pair) for pair in found)

    def joint_log_likelihood(self) -> np.ndarray:
        """Log p(all rows) on the Gaussian scale, at each draw."""
        inner = np.array([trend.log_density(len(self.plan.X)) for trend in self.trends()])
        return inner - [np.log(s.factors).sum() if s else 0 for s in map(self._terms, self._all)]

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
