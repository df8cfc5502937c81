"""A Gaussian process at the observed rows: from a model's variables to an engine's plan."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pmst._errors import DataError, ValidityError
from pmst._program import Program
from pmst.cov import PoweredExponential, Unweighted
from pmst.data import finite, numbered, points, singular
from pmst.engines import Draw, Engine, Plan, SingularError, lay_out, references
from pmst.gp._draws import Point
from pmst.gp._gaussian import log_density
from pmst.gp._kernel import NumericKernel, kernel_function, kernel_inputs
from pmst.gp._row_terms import RowTerms, split_gradient, without_effects
from pmst.gp._variables import function_of, initial_values, variables_behind

_log = logging.getLogger("pmst")


class Process:
    """Observations `y` at `X`, with a symbolic covariance, noise variance and mean.

    `design` holds trend columns whose standard normal coefficients are integrated out. The `pilot`
    is the point that an approximate engine is laid out for; `reason` says why that engine, if it
    was chosen before. `describe` names a row in messages. The `terms` scale the rows, and give the
    covariance of the coefficients of the design's last few columns: so many `effects`.
    """

    #: Whether the engine gets Gaussian stand-ins, and not the observations themselves.
    stand_ins = False

    def __init__(
        self,
        model: pm.Model,
        cov: Any,
        rows: tuple[Any, Any, Any, Any],
        engine: str | Engine,
        *,
        design: np.ndarray | None = None,
        pilot: Point | None = None,
        reason: str = "",
        describe: Callable[[int], str] = numbered,
        terms: RowTerms | None = None,
        effects: int = 0,
    ) -> None:
        # Not the model itself, which would travel with every Op that is pickled.
        self._variables, self.cov = model.basic_RVs, cov
        (self.X, self.y, self.noise, self.mean), self.terms = rows, terms
        self.effects = effects
        self.request, self.design, self._reason, self._describe = engine, design, reason, describe
        if variables_behind(self._variables, [self.X]):
            raise DataError("X depends on random variables. For that, use pm.gp.Marginal.")
        names = [rv.name for rv in model.free_RVs]
        self.start: Point = pilot or dict(zip(names, initial_values(model), strict=True))
        self.pilot = self.start
        self._laid_out: tuple[Plan, str] | None = None
        self._prepared: tuple[Plan, np.ndarray, Any] | None = None
        (noise,), size = function_of(self._variables, [self.noise])(self.start), len(self.points())
        if noise.ndim and len(noise) != size:
            raise DataError(
                f"X has {size} rows and sigma has {len(noise)} values. "
                "Give one sigma, or one a row."
            )

    def points(self) -> np.ndarray:
        """X as it is now."""
        return points(Program([], [self.X])()[0], "X")

    @cached_property
    def _kernel_inputs(self) -> list[Any]:
        # Kept, because finding them builds the kernel's whole graph.
        return kernel_inputs(self._variables, self.cov, self.points().shape[1])

    def parameters(self) -> list[str]:
        """The names of the random variables that the process depends on."""
        graphs = [*self._kernel_inputs, self.noise, self.mean, *self.extras()]
        return [v.name for v in variables_behind(self._variables, graphs)]

    def extras(self) -> list[Any]:
        """What the distribution depends on, beside the table, the noise, the mean and X."""
        return [self.terms.values] if self.terms else []

    def row_terms(self) -> Callable[[Point], RowTerms | None]:
        """A function from a point to the `terms`, if there are any."""
        at = function_of(self._variables, Process.extras(self))
        return lambda point: self.terms and self._terms_of(at(point))

    def _terms_of(self, inputs: list[np.ndarray]) -> RowTerms | None:
        """From numbers that end with the `extras`."""
        return self.terms and replace(self.terms, values=inputs[-1])

    def kernels(self) -> Callable[[Point], Draw]:
        """A function from a point to the kernel and the noise."""
        return kernel_function(self._variables, self.cov, self.noise, self._kernel_inputs)

    def columns(self) -> Callable[[Point], np.ndarray]:
        """A function from a point to R: y less its mean, then the trend's columns."""
        y = finite(Program([], [self.y])()[0], "y")
        if len(y) != len(self.points()):
            raise DataError(f"X has {len(self.points())} rows and y has {len(y)}. Set both.")
        residual = function_of(self._variables, [y - self.mean])
        if variables_behind(self._variables, [self.mean]):
            return lambda point: self._with_design(residual(point)[0])
        fixed = self._with_design(residual({})[0])
        return lambda _: fixed

    def _with_design(self, residual: np.ndarray) -> np.ndarray:
        return np.column_stack([residual] if self.design is None else [residual, self.design])

    @property
    def width(self) -> int:
        """The number of columns of R, without the effects."""
        return 1 if self.design is None else 1 + self.design.shape[1] - self.effects

    def plan(self, X: np.ndarray | None = None) -> Plan:
        """The plan for these points, or for X as it is now. It is kept until they change."""
        X = self.points() if X is None else X
        if self._laid_out is None or not np.array_equal(self._laid_out[0].X, X):
            X = points(X, "X")
            self._laid_out = lay_out(self.request, X, self._guide(X), self.stand_ins)
        return self._laid_out[0]

    def _guide(self, X: np.ndarray) -> Draw:
        kernel, noise = self.kernels()(self.pilot)
        try:
            kernel.check()
        except ValidityError:
            # A prior may start outside the valid region. A plain exponential then stands in.
            ranges = np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0) / 5, 1)
            marks = kernel.marks
            plain = PoweredExponential(len(ranges) - marks, ranges[marks:], 1)
            kernel = NumericKernel(Unweighted(marks, plain) if marks else plain, kernel.stationary)
        stale = noise.ndim and len(noise) != len(X)
        return Draw(kernel, np.full(len(X), noise.mean()) if stale else noise)

    @property
    def reason(self) -> str:
        """Why the plan has the engine that it has."""
        self.plan()
        assert self._laid_out
        return self._reason or self._laid_out[1]

    @property
    def follows_pilot(self) -> bool:
        """Whether the pilot matters to the likelihood's accuracy or cost."""
        return self.stand_ins or not self.plan().exact

    def guide(self, point: Point) -> None:
        """Lay the approximation out for the parameters at this point."""
        if point is not self.pilot and self._laid_out and not self._laid_out[0].exact:
            self._laid_out = None
        self.pilot = point

    def on(self, engine: Engine) -> "Process":
        """The same process on another engine."""
        other = copy.copy(self)
        other.request, other._reason, other._laid_out, other._prepared = engine, "", None, None
        return other

    def references(self, few: bool = False, X: np.ndarray | None = None) -> list[Engine]:
        """The engines to correct towards, best first, if a `few` evaluations will do or not."""
        return references(self.request, self.plan(X), few, self.stand_ins)

    def table(self, table: np.ndarray, X: np.ndarray) -> np.ndarray:
        """A covariance table from the graph, shaped as the plan takes it."""
        lags = self.plan(X).lags
        return table.reshape(np.broadcast_shapes(*(lag.shape for lag in lags))) if lags else table

    def evaluate(self, inputs: list[np.ndarray], fixed: bool) -> list[np.ndarray]:
        """The outputs of `LogDensity`. What the engine prepares from a `fixed` residual is kept."""
        (table, noise, residual, X), terms = inputs[:4], self._terms_of(inputs)
        plan, kept, found = self.plan(X), self._prepared, None
        for name, values in (("y", residual), ("sigma", noise)):
            if values.ndim and len(values) != len(X):
                raise DataError(f"X has {len(X)} rows and {name} has {len(values)}. Set both.")
        if np.isfinite(table.sum() + noise.sum() + residual.sum()):
            if terms and terms.scales:
                kept = plan, residual, self._with_design(residual)
            elif not (fixed and kept and kept[0] is plan and np.array_equal(kept[1], residual)):
                kept = plan, residual.copy(), plan.prepare(self._with_design(residual), fixed)
                self._prepared = kept if fixed else self._prepared
            found = log_density(plan, self.table(table, X), noise, kept[2], fixed, terms)
        if found is None:
            gradients = map(np.zeros_like, (*inputs[:3], *inputs[4:]))
            return [np.array(-np.inf), *gradients, np.zeros((self.width, self.width))]
        by_table, by_terms = split_gradient(found[1], table)
        return [found[0], by_table, *found[2:4], *by_terms, without_effects(found[4], self.width)]

    def simulate(self, inputs: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """One draw of the observations, from the inputs of `Simulate`."""
        (table, noise, mean, X), terms = inputs[:4], self._terms_of(inputs)
        noise, factors = (terms.inner_noise(noise), terms.factors) if terms else (noise, 1.0)
        values = mean + factors * self.plan(X).simulate(self.table(table, X), noise, rng)
        if self.design is not None:
            design = terms.standardised(self.design) if terms else self.design
            values += design @ rng.standard_normal(design.shape[1])
        return values

    def check(self, point: Point) -> None:
        """Raise an error that says why the log density is not finite at this point."""
        self.columns()
        draw, plan = self.kernels()(point), self.plan()
        draw.kernel.check()
        try:
            plan.solve_at(draw, plan.prepare(np.zeros((len(plan.X), 1))))
        except SingularError as error:
            raise singular(plan.X, error.row, self._describe) from None

    def announce(self) -> None:
        """Log the engine and the reason for it."""
        _log.info("Using %s, because %s.", self.plan().engine, self.reason)
