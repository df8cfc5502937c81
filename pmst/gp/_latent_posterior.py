"""The posterior of a field that is seen through a likelihood.

At each draw the rows' stand-ins are found, and kriged as if they were Gaussian observations.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmst import _memory
from pmst._errors import FitWarning, warn
from pmst._parallel import each
from pmst.data import Transform
from pmst.engines import Draw, Plan, Trend, lay_out, stacked
from pmst.gp._anchors import Anchors, Miniature, choose_anchors
from pmst.gp._draws import Point
from pmst.gp._latent import STALLED, LatentProcess, Propagator, Setting
from pmst.gp._outcomes import own_transform
from pmst.gp._posterior import Posterior, parameters_at
from pmst.gp._process import Process
from pmst.gp._propagation import log_evidence
from pmst.gp._query import Query
from pmst.gp._row_terms import RowTerms
from pmst.likelihoods import Measurement, link_of

# A draw costs several factorisations here, so anchors pay from fewer rows on.
_LEAST_ROWS = 250


def posterior_of(
    process: Process, points: Sequence[Point], transform: Transform | None = None
) -> Posterior:
    """A process at some points, with `pm.Data` as it is now. `transform` is the data's."""
    if not isinstance(process, LatentProcess):
        return Posterior.of(process, points, transform)
    settings, link = process.settings(), link_of(process.kind)
    return LatentPosterior(
        process.propagator(),
        parameters_at(process, points),
        lambda i: settings(points[i]),
        link if link.name else transform,
    )


class _Found(NamedTuple):
    """The stand-ins' `noise` and `residual`, and the cavities' `mean` and `variance`."""

    noise: np.ndarray
    residual: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    trend: Trend
    evidence: float
    converged: bool


class LatentPosterior(Posterior):
    """``setting(i)`` gives draw i. The `transform` leads from the field to the expected value."""

    def __init__(
        self,
        rows: Propagator,
        parameters: np.ndarray,
        setting: Callable[[int], Setting],
        transform: Transform | None,
        fitted: Posterior | None = None,
    ) -> None:
        super().__init__(
            rows.plan, parameters, self._as_gaussian, transform, fitted, self._terms_at
        )
        self._rows, self.setting, self._found = rows, setting, dict[int, _Found]()
        # Now, so that workers inherit it.
        _ = rows.warm

    def given(
        self,
        engine: Any,
        rows: tuple[np.ndarray, np.ndarray, np.ndarray],
        setting: Callable[[int], Setting],
    ) -> "LatentPosterior":
        """The field given another X, y and design, with this posterior's parameters and trend."""
        other = Propagator(*rows, setting(self.anchors.central))
        other.plan = lay_out(engine, rows[0], other.guide, stand_ins=True)[0]
        return LatentPosterior(other, self.parameters, setting, self.transform, self)

    def _settle(self, i: int) -> _Found:
        rows, (kernel, mean, measurement, terms) = self._rows, self.setting(i)
        settled = rows.settle(rows.problem(self.plan.table(kernel), mean, measurement, terms))
        (precision, pull), cavities = settled.stand_ins, settled.cavities
        return _Found(
            *(1 / precision, pull / precision - mean, cavities.mean, settled.variance),
            cavities.solution.trend,
            log_evidence(settled, rows.warm and rows.warm[3]),
            settled.converged,
        )

    def _find(self, numbers: Sequence[int]) -> list[_Found]:
        if new := [i for i in numbers if i not in self._found]:
            _memory.require(
                32.0 * len(new) * len(self.plan.X),
                f"The stand-ins of {len(self.plan.X):,} rows at {len(new):,} draws",
                "Thin the posterior, or lower posterior_draws.",
            )
            self._found.update(zip(new, each(self._settle, new), strict=True))
            if stalled := sum(not self._found[i].converged for i in new):
                where = f"at {stalled} of {len(new)} draws, so these results may be off"
                warn(STALLED.format(where), FitWarning)
        return [self._found[i] for i in numbers]

    def _terms_at(self, i: int) -> RowTerms | None:
        terms = self._rows.pilot.terms and self.setting(i).terms
        return terms and replace(terms, known=self._find([i])[0].noise)

    def _as_gaussian(self, i: int) -> tuple[Draw, np.ndarray]:
        (found,) = self._find([i])
        columns = np.column_stack([found.residual, self._rows.design])
        return Draw(self.setting(i).kernel, found.noise), columns

    @property
    def draws(self) -> list[Draw]:
        """The kernel at each draw, with the variance of any noise that is added to the field."""
        settings = map(self.setting, self._all)
        return [
            Draw(s.kernel, s.measurement.values.get("sigma", np.zeros(())) ** 2) for s in settings
        ]

    @cached_property
    def anchors(self) -> Anchors:
        if self._fitted:
            return self._fitted.anchors
        return choose_anchors(self.plan, self._miniature, self.parameters, _LEAST_ROWS)

    def _miniature(self, rows: np.ndarray, small: Plan) -> Miniature:
        """So few rows could not tell the trend, which is held where all rows put it."""
        whole = self._rows
        start = (whole.warm[0] if whole.warm else whole.lonely)[:, rows]
        first, design = self.setting(0).terms, whole.design[rows]
        level = (first.standardised(design) if first else design) @ self._find([0])[0].trend.mean

        def one(i: int) -> tuple[np.ndarray, np.ndarray]:
            kernel, mean, measurement, terms = self.setting(i)
            scale = terms and replace(terms.take(rows), values=terms.coefficients)
            given = mean[rows] + level, measurement.take(rows), scale
            problem = whole.problem(small.table(kernel), *given)
            some = {"y": problem.y[rows], "widths": problem.widths[rows]}
            settled = replace(problem, plan=small, design=whole.design[rows, :0], **some).settle(
                start
            )
            return settled.cavities.mean, settled.variance

        return one

    def trends(self, numbers: Sequence[int] | None = None) -> list[Trend]:
        if self._fitted:
            return self._fitted.trends(numbers)
        return [found.trend for found in self._find(self._all if numbers is None else numbers)]

    def prepare(self) -> None:
        self._find(self.anchors.numbers)
        super().prepare()

    def _kriging(
        self, query: Query, numbers: Sequence[int], until: np.ndarray | None = None
    ) -> Callable[[int], Any]:
        self._find(numbers)
        return super()._kriging(query, numbers, until)

    def _at_anchors(self, folds: Sequence[np.ndarray] | None = None) -> tuple[Any, Any]:
        found = self._find(numbers := self.anchors.numbers)
        if folds is None or len(folds) == len(self.plan.X):
            return stacked((one.mean, one.variance) for one in found)
        errors, variances = self._without(folds)
        values = [
            one.residual + self.setting(i).mean for i, one in zip(numbers, found, strict=True)
        ]
        # Without its fold a row is known no better than without itself.
        least, noise = stacked((one.variance, one.noise) for one in found)
        return values - errors, np.maximum(variances - noise, least)

    def field_left_out(self, folds: Sequence[np.ndarray] | None) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean and variance (draws × rows) without a row's stand-in, or its fold's."""
        return self.anchors.spread(*self._at_anchors(folds))

    def _left_out_in_turn(self, task: Callable[..., np.ndarray]) -> Iterator[np.ndarray]:
        """``task(i, measurement, mean, variance)`` of the cavities, at each draw."""
        weights, (means, variances) = self.anchors.weights, self._at_anchors()
        sds = np.sqrt(variances)

        def one(i: int) -> np.ndarray:
            mean, sd = (a[i] if weights is None else weights[i] @ a for a in (means, sds))
            return task(i, self.setting(i).measurement, mean, sd**2)

        return each(one, self._all)

    def log_likelihood(self, progressbar: bool) -> np.ndarray:
        def one(_: int, measurement: Measurement, *cavity: np.ndarray) -> np.ndarray:
            return measurement.tilt(self._rows.y, *cavity).log

        return self._by_row(one, "Log likelihood", progressbar)

    def replicates(self, y: np.ndarray, rng: np.random.Generator, progressbar: bool) -> np.ndarray:
        rngs = rng.spawn(len(self))

        def one(i: int, measurement: Measurement, mean: np.ndarray, variance: np.ndarray) -> Any:
            values = measurement.random(rngs[i].normal(mean, np.sqrt(variance)), rngs[i])
            return own_transform(self.transform, measurement).inverse(values)

        return self._by_row(one, "Posterior predictive", progressbar)

    def joint_log_likelihood(self) -> np.ndarray:
        return np.array([found.evidence for found in self._find(self._all)])
