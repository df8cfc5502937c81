"""A Gaussian process at the observed rows: from a model's variables to numbers for an engine."""

import copy
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmst import _memory
from pmst._errors import DataError, ValidityError
from pmst._parallel import blas_threads
from pmst._program import Program
from pmst.cov import PoweredExponential, Unweighted, tensor
from pmst.data import finite, numbered, points, singular
from pmst.engines import ITERATIVE, Draw, Lags, Network, Plan, SingularError, Wanted, lay_out
from pmst.gp._adjoint import Evidence
from pmst.gp._arguments import check_shape, refuse_values
from pmst.gp._draws import Point
from pmst.gp._iterative import exact_evidence
from pmst.gp._kernel import NumericKernel, kernel_function, kernel_inputs
from pmst.gp._ladder import Bands
from pmst.gp._observed import STALLED, Observed, engine_pilot
from pmst.gp._row_terms import RowTerms, Setting
from pmst.gp._variables import function_of, initial_values, variables_behind
from pmst.likelihoods import Likelihood, Measurement, Measurements, check_each_value

_log = logging.getLogger("pmst")
_PLAIN = RowTerms()


class Process:
    """Observations `y` at `X`, with a symbolic covariance, `mean`, and `noise` variance.

    In place of the noise there may be `likelihoods`: a class and its symbolic values, for each
    variable. `design` holds the trend's columns, whose coefficients are standard normal, and then
    those of the `terms`' effects. The `pilot` is the point that an approximate engine is laid out
    for, and `describe` names a row in messages.

    `noise_logs` are those of any factors for each row's noise sd.

    For the sampler, `bands` are those of any terms that the `broadband` covariance leaves out.
    """

    def __init__(
        self,
        model: pm.Model,
        cov: Any,
        rows: tuple[Any, Any, Any],
        engine: Wanted,
        *,
        noise: Any = 0.0,
        noise_logs: Any = None,
        likelihoods: Sequence[tuple[type[Likelihood], Mapping[str, Any]]] = (),
        design: np.ndarray | None = None,
        terms: RowTerms = _PLAIN,
        pilot: Point | None = None,
        describe: Callable[[int], str] = numbered,
        bands: Sequence[Bands] = (),
        broadband: Any = None,
    ) -> None:
        # Not the model itself, which would travel with every Op that is pickled.
        self._variables, self.named = model.basic_RVs, list(model.named_vars.values())
        self.cov, self.broadband, self.bands = cov, broadband or cov, bands
        (self.X, self.y, self.mean), self._noise_logs = rows, noise_logs
        self.noise = self.usual_noise = tensor(noise)
        if noise_logs is not None and not likelihoods:
            self.noise = self.noise * pt.exp(2 * noise_logs)
        self.wanted, self.design, self.terms, self._describe = engine, design, terms, describe
        if variables_behind(self._variables, [self.X]):
            raise DataError("X depends on random variables. For that, use pm.gp.Marginal.")
        self.likelihoods = [
            (kind, {name: tensor(value) for name, value in {**kind._recorded, **values}.items()})
            for kind, values in likelihoods
        ]
        #: What the distribution depends on, beside the table, the noise, the mean and X.
        self.extras: dict[Any, Any] = {
            (v, name): self._scaled(value) if name == "sigma" else value
            for v, (_, values) in enumerate(self.likelihoods)
            for name, value in values.items()
        } | terms.inputs
        names = [rv.name for rv in model.free_RVs]
        self.start: Point = pilot or dict(zip(names, initial_values(model), strict=True))
        self.pilot = self.start
        self._plan: Plan | None = None
        self._observed: Observed | None = None
        self._network: Network | None = None
        self._check_start()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plan": None, "_observed": None}

    def _scaled(self, sigma: Any) -> Any:
        """A likelihood's sigma is noise too: the factors scale it, and known errors add to it."""
        if self._noise_logs is not None:
            sigma = sigma * pt.exp(self._noise_logs)
        if self.terms.scales:
            sigma = sigma * pt.exp(pt.dot(self.terms.design, self.terms.coefficients))
        return pt.sqrt(sigma**2 + self.terms.known) if np.ndim(self.terms.known) else sigma

    def _check_start(self) -> None:
        y, setting = self.values(), self.settings()(self.start)
        if setting.noise.ndim and len(setting.noise) != len(y):
            raise DataError(
                f"X has {len(y)} rows and sigma has {len(setting.noise)} values. "
                "Give one sigma, or one a row."
            )
        if of := setting.measurements:
            of.check()
            if len(of.parts) == 1:
                check_each_value(of.parts[0], y, partial(refuse_values, y))

    @property
    def stand_ins(self) -> bool:
        """Whether the engine gets Gaussian stand-ins, and not the observations themselves."""
        return bool(self.likelihoods)

    @property
    def width(self) -> int:
        """The number of columns of R, without the effects."""
        return 1 if self.design is None else 1 + self.design.shape[1] - sum(self.terms.sizes)

    def points(self) -> np.ndarray:
        """X as it is now."""
        return points(Program([], [self.X])()[0], "X")

    def values(self) -> np.ndarray:
        """Y as it is now."""
        y, rows = finite(Program([], [self.y])()[0], "y"), len(self.points())
        if len(y) != rows:
            raise DataError(f"X has {rows} rows and y has {len(y)}. Set both.")
        return y

    @cached_property
    def _kernel_inputs(self) -> list[Any]:
        # Kept, because finding them builds the kernel's whole graph.
        return kernel_inputs(self._variables, self.cov, self.points().shape[1])

    def parameters(self) -> list[str]:
        """The names of the random variables that the process depends on."""
        graphs = [*self._kernel_inputs, self.noise, self.mean, *self.extras.values()]
        return [v.name for v in variables_behind(self._variables, graphs)]

    def kernels(self) -> Callable[[Point], Draw]:
        """A function from a point to the kernel and the noise."""
        return kernel_function(self._variables, self.cov, self.noise, self._kernel_inputs)

    def settings(self) -> Callable[[Point], Setting]:
        """A function from a point to its setting, with `pm.Data` as it is now."""
        kernels, X = self.kernels(), self.points()
        others = function_of(self._variables, [self.mean, *self.extras.values()])
        return lambda point: self._setting(X, *kernels(point), *others(point))

    def _setting(self, X: np.ndarray, kernel: Any, noise: Any, mean: Any, *extras: Any) -> Setting:
        given, parts = dict(zip(self.extras, extras, strict=True)), []
        terms = replace(self.terms, **{name: given[name] for name in self.terms.inputs})
        if not self.likelihoods:
            return Setting(kernel, noise, mean, terms)
        for v, (kind, names) in enumerate(self.likelihoods):
            parts.append(Measurement(kind, {n: check_shape(n, given[v, n], len(X)) for n in names}))
        variable = X[:, 0].astype(int) if len(parts) > 1 else np.zeros(len(X), int)
        return Setting(
            kernel, noise, mean, replace(terms, known=0.0), Measurements(parts, variable)
        )

    def _pilot_kernel(self, X: np.ndarray) -> Draw:
        kernel, noise = self.kernels()(self.pilot)
        try:
            kernel.check()
        except ValidityError:
            # A prior may start outside the valid region. A plain exponential then takes its place.
            ranges = np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0) / 5, 1)
            marks = kernel.marks
            plain = PoweredExponential(len(ranges) - marks, ranges[marks:], 1)
            kernel = NumericKernel(Unweighted(marks, plain) if marks else plain, kernel.stationary)
        return Draw(kernel, noise)

    def _pilot_setting(self, X: np.ndarray) -> Setting:
        return self.settings()(self.pilot)._replace(kernel=self._pilot_kernel(X).kernel)

    def plan(self, X: np.ndarray | None = None) -> Plan:
        """The plan for these points, or for X as it is now. It is kept until they change."""
        X = self.points() if X is None else X
        if self._plan is None or not np.array_equal(self._plan.X, X):
            X, y = points(X, "X"), Program([], [self.y])()[0]
            pilot = self._pilot_kernel(X)
            if pilot.noise.ndim and len(pilot.noise) != len(X):
                pilot = pilot._replace(noise=np.full(len(X), pilot.noise.mean()))
            # New points, as yet without values, can still be simulated.
            elif len(X) == len(y) == len(self.points()):
                pilot = engine_pilot(self._pilot_setting(X), X, y)
            concave = all(kind._log_concave for kind, _ in self.likelihoods)
            self._plan = lay_out(self.wanted, X, pilot, self.stand_ins, concave)
        return self._plan

    def observed(self, X: np.ndarray | None = None, y: np.ndarray | None = None) -> Observed:
        """These rows, or those of now. They are kept until they or the pilot change."""
        plan, kept, y = self.plan(X), self._observed, self.values() if y is None else y
        if not (kept and kept.plan is plan and np.array_equal(kept.y, y)):
            design = np.empty((len(y), 0)) if self.design is None else self.design
            kept = self._observed = Observed(plan, np.array(y), design, self._pilot_setting(plan.X))
        return kept

    @property
    def follows_pilot(self) -> bool:
        """Whether the pilot matters to the likelihood's accuracy or cost."""
        return self.stand_ins or not self.plan().exact

    def move_pilot(self, point: Point, lay_out: bool = True) -> None:
        """Start any stand-ins from this point, and `lay_out` the approximation for it."""
        if point is not self.pilot:
            self.pilot, self._observed = point, None
            self._plan = self._plan if self._plan and (self._plan.exact or not lay_out) else None

    def share_plan(self, other: "Process") -> None:
        """Until the pilot moves, take the layout and cavities of a like process at these rows."""
        self._plan, self._observed = other.plan(), other.observed()

    def on(self, engine: Wanted) -> "Process":
        """The same process on another engine. If that is `ITERATIVE`, it has only a gradient."""
        other = copy.copy(self)
        if engine == ITERATIVE:
            other._plan = plan = self.plan()
            other._network = network = Network(plan.X, plan.pilot)
            _memory.require(
                100.0 * np.broadcast(*network.lags).size,
                "The kernel at every lag of the network",
                "Use an isotropic family, or a shorter record.",
            )
        else:
            other.wanted = engine
        return other

    @property
    def has_value(self) -> bool:
        """Whether the density is known, and not only its gradient."""
        return not self._network

    @property
    def milliseconds(self) -> float:
        """About what one evaluation takes. Solving by iteration takes dozens of passes."""
        return (self.plan().route.milliseconds or 0.0) * (30 if self._network else 1)

    def lags(self, X: np.ndarray) -> Lags:
        """Those of the plan for X. With a network's after them, they are one column."""
        if not self._network:
            return self.plan(X).lags
        both = (np.broadcast_arrays(*one.lags) for one in (self.plan(X), self._network))
        return [np.append(*pair)[:, None] for pair in zip(*both, strict=True)]

    def _table(self, table: np.ndarray, X: np.ndarray) -> np.ndarray:
        """A covariance table from the graph, shaped as the plan takes it."""
        if not (lags := self.plan(X).lags):
            return table
        shape = np.broadcast_shapes(*(lag.shape for lag in lags))
        return table.ravel()[: math.prod(shape)].reshape(shape)

    def _evidence(
        self, rows: Observed, table: np.ndarray, setting: Setting, fixed: bool
    ) -> Evidence | None:
        own = self._table(table, rows.plan.X)
        if self._network:
            return exact_evidence(rows, self._network.from_table(table[own.size :]), own, setting)
        return rows.evidence(own, setting, fixed)

    def evaluate(self, inputs: list[np.ndarray], fixed: bool) -> list[np.ndarray]:
        """The outputs of `LogDensity`. An iteration that stalls gives NaN for R'QR."""
        table, noise, mean, X, y, *extras = inputs
        for name, values in (("y", y), ("sigma", noise)):
            if values.ndim and len(values) != len(X):
                raise DataError(f"X has {len(X)} rows and {name} has {len(values)}. Set both.")
        setting, rows = self._setting(X, None, noise, mean, *extras), self.observed(X, y)
        gram = np.zeros((self.width, self.width))
        # The approximations make many small BLAS calls, which a second thread slows twofold.
        threads = nullcontext() if rows.plan.exact else blas_threads(1)
        with suppress(np.linalg.LinAlgError, ValidityError), np.errstate(all="ignore"), threads:
            if setting.measurements:
                setting.measurements.check()
            if not np.isfinite(table.sum() + noise.sum() + mean.sum()):
                raise np.linalg.LinAlgError
            if not (found := self._evidence(rows, table, setting, fixed)):
                gram += np.nan
            elif np.isfinite(found.value):
                ends = np.cumsum([table.size, *map(np.size, setting.terms.inputs.values())])
                by_table, *by_terms, _ = np.split(found.table.ravel(), ends)
                slopes = found.parameters | dict(zip(self.terms.inputs, by_terms, strict=True))
                by_y = 0 * y if self.stand_ins else -found.mean
                gradients = [by_table.reshape(table.shape), found.noise, found.mean, by_y]
                gradients += map(slopes.get, self.extras, map(np.zeros_like, extras))
                pairs = zip(gradients, [table, noise, mean, y, *extras], strict=True)
                gradients = [np.asarray(g if v.ndim else np.sum(g), float) for g, v in pairs]
                return [np.array(found.value), *gradients, found.gram.copy()]
        return [np.array(-np.inf), *map(np.zeros_like, (table, noise, mean, y, *extras)), gram]

    def simulate(self, inputs: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """One draw of the observations, from the inputs of `Simulate`."""
        table, noise, mean, X, *extras = inputs
        setting = self._setting(X, None, noise, mean, *extras)
        # Rows that share a place and time have one value of the field.
        noise = np.array(1e-9 * abs(table).max()) if self.stand_ins else setting.draw.noise
        field = self.plan(X).simulate(self._table(table, X), noise, rng)
        values = mean + setting.terms.factors * field
        if self.design is not None:
            design = setting.terms.standardised(self.design)
            values += design @ rng.standard_normal(design.shape[1])
        return setting.random(values, rng) if self.stand_ins else values

    def check(self, point: Point) -> None:
        """Raise an error that says why the log density is not finite at this point."""
        rows, setting = self.observed(), self.settings()(point)
        setting.kernel.check()
        if setting.measurements:
            setting.measurements.check()
        try:
            if not rows.log_density(setting)[1]:
                raise DataError(STALLED.format("at the starting values"))
        except SingularError as error:
            raise singular(rows.plan.X, error.row, self._describe) from None

    def announce(self) -> None:
        """Log the engine and the reason for it."""
        _log.info("Using %s, because %s.", self.plan().engine, self.plan().route.reason)
