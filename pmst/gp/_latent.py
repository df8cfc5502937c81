"""A process that is seen through a likelihood, with the field integrated out approximately."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmst._errors import DataError, ValidityError
from pmst._parallel import blas_threads
from pmst._program import Program
from pmst.cov import tensor
from pmst.data import finite, numbered
from pmst.engines import Draw, Engine, Kernel, Plan
from pmst.gp._adjoint import Adjoint
from pmst.gp._draws import Point
from pmst.gp._process import Process
from pmst.gp._propagation import Propagation, Settled, matching
from pmst.gp._row_terms import RowTerms, split_gradient, without_effects
from pmst.gp._variables import function_of
from pmst.likelihoods import Measurement, check_each_value

STALLED = (
    "Expectation propagation, which integrates the field out, did not converge {}. That happens "
    "if the likelihood is far from what the data show, or if outliers contradict each other. "
    "Check the values, or give the likelihood's parameters tighter priors."
)


class Setting(NamedTuple):
    """One set of parameters: the field's `kernel` and `mean`, and how it is measured."""

    kernel: Kernel
    mean: np.ndarray
    measurement: Measurement
    terms: RowTerms | None = None


class Propagator:
    """Rows, with what every setting shares. All start from the `pilot`'s stand-ins.

    So a result depends on the setting alone, and not on those that came before it.
    """

    def __init__(self, X: np.ndarray, y: np.ndarray, design: np.ndarray, pilot: Setting) -> None:
        self.y, self.design, self.pilot = y, design, pilot
        self._squares = pilot.terms.factors**2 if pilot.terms else 1.0
        self._variance = self._squares * pilot.kernel.variance(X)
        self._sill, self._widths = self._variance.mean(), pilot.measurement.peak(y)[1] ** 2
        #: Approximate engines are laid out for these stand-ins.
        self.lonely = self.alone(pilot.measurement)
        self.plan: Plan

    def alone(self, measurement: Measurement) -> np.ndarray:
        """The stand-ins if no row knew of any other."""
        return self._match(measurement, self.pilot.mean, self._variance + 1e-6 * self._widths)

    def _match(self, of: Measurement, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return matching(of, self.y, mean, variance, self._widths)[1]

    @property
    def guide(self) -> Draw:
        """What to lay an engine out for."""
        return Draw(self.pilot.kernel, 1 / (self.lonely[0] * self._squares))

    def problem(
        self, table: np.ndarray, mean: np.ndarray, measurement: Measurement, terms: RowTerms | None
    ) -> Propagation:
        """The algebra for some parameters."""
        given = table, mean, self.design, measurement, self.y, self._widths, self._sill
        return Propagation(self.plan, *given, terms)

    @cached_property
    def warm(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None] | None:
        """At the pilot: the stand-ins, the cavities' means and variances, and the multipliers."""
        problem = self.problem(self.plan.table(self.pilot.kernel), *self.pilot[1:])
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (settled := problem.settle(self.lonely)).converged:
                multipliers = Adjoint(problem, settled).evidence().multipliers
                return settled.leads, settled.cavities.mean, settled.variance, multipliers
        return None

    def settle(self, problem: Propagation) -> Settled:
        """Sweep until nothing changes, or raise `LinAlgError`."""
        start = self.warm[0] if self.warm else self.lonely
        if self.warm and problem.measurement.kind.bounds:
            # The likelihood's own parameters move the stand-ins most, and need no engine to do it.
            start = self._match(problem.measurement, *self.warm[1:3])
        return problem.settle(start)


class LatentProcess(Process):
    """As `Process`, with a likelihood's class and its symbolic values in place of the noise."""

    stand_ins = True

    def __init__(
        self,
        model: pm.Model,
        cov: Any,
        rows: tuple[Any, Any, Any, Any],
        engine: str | Engine,
        **options: Any,
    ) -> None:
        X, y, (self.kind, values), mean = rows
        values = self.kind._recorded | values
        self.values = {n: tensor(values[n]) for n in (*self.kind.bounds, *self.kind._recorded)}
        self._propagator: tuple[Point, Propagator] | None = None
        super().__init__(model, cov, (X, y, pt.constant(np.float64(0)), mean), engine, **options)
        plain = self.values.get("sigma")
        if (terms := self.terms) and terms.scales and plain is not None:
            squares = pt.exp(2 * pt.dot(terms.design, terms.coefficients))
            own = pt.maximum(plain**2 - terms.known, 0) * squares
            self.values["sigma"], self.terms = pt.sqrt(own + terms.known), replace(terms, known=0.0)
        (measurement := self.settings()(self.start).measurement).check()
        check_each_value(measurement, y := self.observed(), partial(_refuse, y))
        self.noise = self._rough_noise(measurement) if plain is None else pt.square(plain)

    def _rough_noise(self, start: Measurement) -> Any:
        """The noise of the rows that tell most, as a formula. It only shapes the surrogate."""
        rows = self._fresh(self.points())
        best = rows.lonely[0] >= np.quantile(rows.lonely[0], 2 / 3)
        noise = pt.constant(usual := 1 / rows.lonely[0, best].mean())
        for name, interval in self.kind.bounds.items():
            if not self.values[name].ndim and np.isfinite(low := interval.lower):
                at = start.values[name] - low
                moved = rows.alone(start.replace(**{name: low + 0.9 * at}))[0, best].mean()
                ratio, rate = (self.values[name] - low) / at, 10 * (1 - 1 / (usual * moved))
                # A dispersion adds to the noise, and so rivals the field's finest detail.
                adds = np.isinf(interval.upper) and rate > 0
                noise *= 1 + min(rate, 1.0) * (ratio - 1) if adds else ratio**rate
        return noise

    def extras(self) -> list[Any]:
        return [*self.values.values(), *super().extras()]

    def _measurement(self, values: Any, rows: int) -> Measurement:
        named = dict(zip(self.values, values, strict=False))
        for name, value in named.items():
            _check_shape(name, value, rows)
        return Measurement(self.kind, named)

    def settings(self) -> Callable[[Point], Setting]:
        """A function from a point to its setting, with `pm.Data` as it is now."""
        kernels, size = self.kernels(), len(self.points())
        others = function_of(self._variables, [self.mean, *self.extras()])

        def setting(point: Point) -> Setting:
            mean, *values = others(point)
            measurement = self._measurement(values, size)
            return Setting(kernels(point).kernel, mean, measurement, self._terms_of(values))

        return setting

    def measurement_at(self, points: Sequence[Point], rows: int, given: Any) -> Measurement:
        """For new rows at these draws: the `given` class and values, or else this process's."""
        kind, values = given or (self.kind, dict(self.values))
        for name in [] if given else [name for name, value in values.items() if value.ndim]:
            if not name.startswith("censor_"):
                raise ValueError(
                    f"The observations' {name} is one a row. Give the new points' with "
                    "likelihood=, or pass noise=False."
                )
            del values[name]
        at, found = function_of(self._variables, list(map(tensor, values.values()))), {}
        for name, each in zip(values, zip(*map(at, points), strict=True), strict=True):
            _check_shape(name, each[0], rows)
            found[name] = np.reshape(each, (len(points), -1)) if name in kind.bounds else each[0]
        return Measurement(kind, found)

    def observed(self) -> np.ndarray:
        """Y as it is now."""
        self.columns()
        return finite(Program([], [self.y])()[0], "y")

    def _fresh(self, X: np.ndarray) -> Propagator:
        pilot = self.settings()(self.pilot)._replace(kernel=super()._guide(X).kernel)
        design = np.empty((len(X), 0)) if self.design is None else self.design
        return Propagator(X, self.observed(), design, pilot)

    def _guide(self, X: np.ndarray) -> Draw:
        if len(X) != len(self.points()) or len(X) != len(Program([], [self.y])()[0]):
            # New points, as yet without values, can still be simulated.
            return super()._guide(X)
        return self._fresh(X).guide

    def propagator(self, X: np.ndarray | None = None, y: np.ndarray | None = None) -> Propagator:
        """For these rows, or for those of now. It is kept until they or the pilot change."""
        plan, kept = self.plan(X), self._propagator
        y = self.observed() if y is None else y
        same = kept and kept[0] is self.pilot and kept[1].plan is plan
        if not (kept and same and np.array_equal(kept[1].y, y)):
            first = self._fresh(plan.X)
            kept = self.pilot, Propagator(plan.X, np.array(y), first.design, first.pilot)
            kept[1].plan, self._propagator = plan, kept
        return kept[1]

    def evaluate(self, inputs: list[np.ndarray], fixed: bool) -> list[np.ndarray]:
        """With the mean for the residual, and then y. A stalled iteration gives NaN for R'QR."""
        table, _, mean, X, y, *values = inputs
        if len(y) != len(X):
            raise DataError(f"X has {len(X)} rows and y has {len(y)}. Set both.")
        measurement, rows = self._measurement(values, len(X)), self.propagator(X, y)
        gradients = [np.zeros_like(v) for v in (*inputs[:3], y, *values)]
        gram = np.zeros((self.width, self.width))
        threads = nullcontext() if rows.plan.exact else blas_threads(1)
        with suppress(np.linalg.LinAlgError, ValidityError), np.errstate(all="ignore"), threads:
            measurement.check()
            if not np.isfinite(table.sum() + mean.sum()):
                raise np.linalg.LinAlgError
            problem = rows.problem(self.table(table, X), mean, measurement, self._terms_of(values))
            if not (settled := rows.settle(problem)).converged:
                return [np.array(-np.inf), *gradients, gram + np.nan]
            found = Adjoint(problem, settled).evidence(rows.warm and rows.warm[3])
            if np.isfinite(found.value):
                gradients[0], by_terms = split_gradient(found.table, table)
                gradients[2], gradients[4 + len(self.values) :] = found.mean, by_terms
                for i, slope in enumerate(found.parameters.values()):
                    gradients[4 + i] = slope if values[i].ndim else np.array(slope.sum())
                gram = without_effects(settled.cavities.solution.gram, self.width)
                return [np.array(found.value), *gradients, gram]
        return [np.array(-np.inf), *gradients, gram]

    def simulate(self, inputs: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        table, _, mean, X, *values = inputs
        # Rows that share a place and time have one value of the field.
        field = super().simulate([table, np.array(1e-9 * abs(table).max()), mean, X, *values], rng)
        return self._measurement(values, len(X)).random(field, rng)

    def check(self, point: Point) -> None:
        setting = self.settings()(point)
        setting.kernel.check()
        setting.measurement.check()
        rows = self.propagator()
        if not rows.settle(rows.problem(rows.plan.table(setting.kernel), *setting[1:])).converged:
            raise DataError(STALLED.format("at the starting values"))


def _check_shape(name: str, value: np.ndarray, rows: int) -> None:
    if value.ndim and value.shape != (rows,):
        raise DataError(
            f"There are {rows} rows, and {name} has shape {value.shape}. Give one value, or one a "
            "row."
        )
    if name.startswith("censor_") and np.isnan(value).any():
        raise DataError(f"{name} has missing values. For no limit, use -inf below and inf above.")


def _refuse(y: np.ndarray, bad: np.ndarray, what: str, cure: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"y has {bad.sum():,} value(s) {what} (first: {y[row]:g} in {numbered(row)}). {cure}"
        )
