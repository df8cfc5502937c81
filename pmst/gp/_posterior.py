"""The posterior of the field: kriging over many draws of the parameters."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pmst import _memory
from pmst._errors import FitWarning, warn
from pmst._parallel import each
from pmst._progress import progress
from pmst.engines import Draw, ExactMeans, Kriging, Plan, Trend, each_left_out, stacked, widening
from pmst.gp._anchors import Anchors, Miniature, choose_anchors
from pmst.gp._draws import Point
from pmst.gp._observed import STALLED, Observed, as_gaussian
from pmst.gp._process import Process
from pmst.gp._query import Query
from pmst.gp._row_terms import RowTerms, Setting
from pmst.gp._skew import Skew

#: The means and the variances of normal distributions, each as draws × targets.
Normals = tuple[np.ndarray, np.ndarray]

# Targets are kriged this many at a time, or fewer where that would pass this many numbers.
_CHUNK, _NUMBERS = 20_000, 4_000_000


class Posterior:
    """The field given some `rows`, at draws whose `parameters` are an array's rows.

    ``setting(i)`` gives draw i. ``settle(i)``, if given, finds its stand-ins in another way than
    `Observed.stand_ins` does.
    """

    def __init__(
        self,
        rows: Observed,
        parameters: np.ndarray,
        setting: Callable[[int], Setting],
        settle: Callable[[int], tuple[Any, bool]] | None = None,
    ) -> None:
        self.rows, self.plan, self.parameters = rows, rows.plan, parameters
        self.setting = lru_cache(2)(setting)
        self._settle = settle or (lambda i: rows.stand_ins(self.setting(i)))
        self._stand_ins, self._trends = dict[int, Any](), dict[int, Trend]()
        self.chunk = int(np.clip(_NUMBERS // len(parameters), 100, _CHUNK))

    @classmethod
    def of(cls, process: Process, points: Sequence[Point]) -> "Posterior":
        """A process at some points, with `pm.Data` as it is now."""
        settings, names = process.settings(), process.parameters()
        values = [np.concatenate([[], *(np.ravel(one[n]) for n in names)]) for one in points]
        return cls(process.observed(), np.array(values), lambda i: settings(points[i]))

    def __len__(self) -> int:
        return len(self.parameters)

    def with_stand_ins(self, settle: Callable[[int], Any], anchors: Anchors) -> "Posterior":
        """The same draws and rows, with the stand-ins ``settle(i)``."""
        other = Posterior(self.rows, self.parameters, self.setting, lambda i: (settle(i), True))
        other.anchors = anchors
        return other

    def given(self, rows: Observed, kept: np.ndarray) -> "Posterior":
        """The same draws for the `rows` that are `kept` of these."""
        return Posterior(rows, self.parameters, lambda i: self.setting(i).take(kept))

    def settle(self, numbers: Sequence[int]) -> None:
        """Find any stand-ins at these draws now, on all cores."""
        new = [i for i in numbers if i not in self._stand_ins]
        if new and self.rows.pilot.measurements:
            _memory.require(
                16.0 * len(new) * len(self.plan.X),
                f"The stand-ins of {len(self.plan.X):,} rows at {len(new):,} draws",
                "Thin the posterior, or lower posterior_draws.",
            )
            self._stand_ins.update(zip(new, settled(each(self._settle, new)), strict=True))

    def gaussian(self, i: int) -> tuple[Setting, np.ndarray]:
        """Draw i, with Gaussian values for the rows."""
        self.settle([i])
        return as_gaussian(self.setting(i), self.rows.y, self._stand_ins.get(i))

    def at(self, i: int) -> tuple[Draw, np.ndarray]:
        """Draw i and its R, as the engine takes them."""
        setting, values = self.gaussian(i)
        return setting.draw, setting.terms.inner(self.rows.columns(values - setting.mean))

    def standardised(self, design: np.ndarray, i: int) -> np.ndarray:
        """Trend columns for the coefficients that `trends` describes, at draw i."""
        return self.setting(i).terms.standardised(design)

    def field(self, i: int, errors: np.ndarray, variances: np.ndarray) -> Normals:
        """The field at the rows, from the engine's errors and their variances at draw i."""
        setting, values = self.gaussian(i)
        factors, own = setting.terms.factors, variances - setting.draw.noise
        return values - errors * factors, np.maximum(own * factors**2, self.rows.least)

    def cavities(self, i: int) -> Normals:
        """The field at each row at draw i, given the other rows or their stand-ins."""
        draw, columns = self.at(i)
        return self.field(i, *each_left_out(self.plan, draw, self.plan.prepare(columns)))

    @cached_property
    def anchors(self) -> Anchors:
        """The draws at which the engine is put to work."""
        return choose_anchors(self.plan, self._miniature, self.parameters)

    def _miniature(self, rows: np.ndarray, small: Plan) -> Miniature:
        """So few rows could not tell the trend, which is held where all rows put it."""
        level = self.standardised(self.rows.design[rows], 0) @ self.trends([0])[0].mean

        def setting(i: int) -> Setting:
            own = self.setting(i).take(rows)
            terms: RowTerms = replace(own.terms, sizes=())
            return own._replace(mean=own.mean + level, terms=terms)

        some = Observed(small, self.rows.y[rows], np.empty((len(rows), 0)), setting(0))
        few = Posterior(
            some, self.parameters, setting, lambda i: (some.stand_ins(setting(i))[0], True)
        )
        return few.cavities

    def each(
        self, task: Callable[[Draw, Any], Any], numbers: Sequence[int], repeated: bool = False
    ) -> Iterator[Any]:
        """``task(draw, data)`` at some draws. R is prepared once if it stays the same."""
        self.settle(numbers)
        first = self.at(numbers[0])[1]
        prepared = self.plan.prepare(first, repeated)

        def one(i: int) -> Any:
            draw, columns = self.at(i)
            same = columns is first or i == numbers[0]
            return task(draw, prepared if same else self.plan.prepare(columns))

        return each(one, numbers)

    def trends(self, numbers: Sequence[int] | None = None) -> list[Trend]:
        """The trend's posterior at each draw, or at some."""
        numbers = range(len(self)) if numbers is None else numbers
        if new := [i for i in numbers if i not in self._trends]:
            if self.rows.design.shape[1]:
                found: Any = self.each(lambda *at: self.plan.solve_at(*at).trend, new, True)
            else:
                self.settle(new)
                found = [Trend(np.zeros((1, 1)))] * len(new)
            self._trends.update(zip(new, found, strict=True))
        return [self._trends[i] for i in numbers]

    @cached_property
    def exact_means(self) -> ExactMeans | None:
        """At the central draw. What kriging misses there, it misses at the others too."""
        return ExactMeans.of(self.plan, *self.at(self.anchors.central))

    @property
    def trend_shift(self) -> Any:
        """What the means of `trends` miss of the exact engine's, where that can be known."""
        return self.exact_means.shift if self.exact_means else 0.0

    @cached_property
    def trend_widening(self) -> np.ndarray:
        """From the right, it turns the roots of `trends` into those of their true errors."""
        return widening(self.plan, *self.at(self.anchors.central))

    @cached_property
    def skew(self) -> Skew | None:
        """At the central draw."""
        of = self.rows.pilot.measurements
        if not of or np.isinf(of.bends(self.rows.y)).all():
            return None
        cavities = self.cavities(i := self.anchors.central)
        return Skew.of(self.rows, self.setting(i), self._stand_ins[i], cavities)

    def prepare(self) -> None:
        """Do now what all later predictions share."""
        _ = self.trends(self.anchors.numbers), self.exact_means, self.skew

    def predictive(self, query: Query) -> Normals:
        """The field at each target by itself, as a mixture. A skew may repeat the draws."""
        normals = self.normals(query, krige := self.plan.kriging(query.X))
        if not self.skew:
            return normals
        (design, unseen), factor = query.columns(i := self.anchors.central), query.factor(i)
        loadings, rest = self.skew.of_field(krige, self.standardised(design, i) / factor)
        return self.skew.mixture(*normals, loadings, rest + unseen / factor[:, 0] ** 2)

    def normals(self, query: Query, krige: Kriging | None = None) -> Normals:
        """The same with one normal for each draw, and so without any skew."""
        self.trends(self.anchors.numbers)
        krige, missed, share = krige or self.plan.kriging(query.X), np.zeros(()), np.ones(())
        if exact := self.exact_means:
            at, share = self.anchors.central, exact.variance_shares(query.X)
            missed = exact.missed(query.X, krige, self.plan.kriging) * query.factor(at)[:, 0]
            missed += self.standardised(query.columns(at)[0], at) @ exact.shift

        def one(i: int, design: np.ndarray) -> Normals:
            kriged, variance = krige(*self.at(i))
            return self._trends[i].predict(kriged, variance * share, design)

        means, variances = self.mixed(query, one)
        return means + missed, variances

    def mixed(self, query: Query, krige: Callable[[int, np.ndarray], Normals]) -> Normals:
        """At all draws, from ``krige(anchor, the targets' design)`` as the engine takes it."""

        def one(i: int) -> Normals:
            (design, unseen), factor = query.columns(i), query.factor(i)
            mean, variance = krige(i, self.standardised(design, i) / factor)
            return mean * factor[:, 0], variance * factor[:, 0] ** 2 + unseen

        means, variances = self.anchors.spread(*stacked(each(one, self.anchors.numbers)))
        return means + query.mean, variances

    def joint_log_likelihood(self) -> np.ndarray:
        """Log p(all rows) on the likelihood's scale, at each draw."""
        found = each(lambda i: self.rows.log_density(self.setting(i)), range(len(self)))
        return np.array(settled(found))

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


def settled(found: Iterable[tuple[Any, bool]]) -> list[Any]:
    """Results that each come with whether their stand-ins settled. It warns if any did not."""
    results, converged = zip(*found, strict=True)
    if stalled := converged.count(False):
        where = f"at {stalled} of {len(results)} draws, so these results may be off"
        warn(STALLED.format(where), FitWarning)
    return list(results)
