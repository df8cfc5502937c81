"""A likelihood together with the model's variables that it depends on."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import optimize

from pmst._errors import DataError, ValidityError
from pmst._program import Program, cut
from pmst.cov._lags import at_lags, is_stationary
from pmst.engines._contract import Draw, Engine, Plan
from pmst.gp._draws import Point
from pmst.gp._kernel import Formula
from pmst.gp._likelihood import Likelihood, finite, points

_log = logging.getLogger("pmst")


def variables_behind(model: pm.Model, outputs: Sequence[Variable]) -> list[Variable]:
    """The model's random variables that `outputs` are computed from."""
    found = set(ancestors(outputs, blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in found]


def initial_values(
    model: pm.Model, transformed: bool = False, rng: np.random.Generator | None = None
) -> list[np.ndarray]:
    """Where sampling starts, for each free variable. `rng` draws any ``initval="prior"``."""
    if not model.free_RVs:
        return []
    strategies = dict(model.rvs_to_initial_values)
    for rv in model.free_RVs:
        # PyMC starts at the mean, which for a wide log-normal lies far out in the tail.
        if strategies.get(rv) is None and isinstance(rv.owner.op, pm.LogNormal):
            mu = rv.owner.op.dist_params(rv.owner)[0]
            if not variables_behind(model, [mu]):
                strategies[rv] = np.exp(Program([], [pt.broadcast_to(mu, rv.shape)])()[0])
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=strategies,
        return_transformed=transformed,
    )
    seeds = [v for v in graph_inputs(expressions) if isinstance(v.type, RandomType)]
    streams = np.random.default_rng(rng or 0).spawn(len(seeds))
    fresh = {v: pytensor.shared(stream) for v, stream in zip(seeds, streams, strict=True)}
    return Program([], cut(expressions, fresh))()


def prior_width(logp: Callable[[np.ndarray], Any], x: np.ndarray, j: int) -> float:
    """How far entry j must move for the log prior to fall by a half: the sd, for a normal.

    `logp` returns the density in a list, as a `Program` does. A flat prior gets 1.
    """
    top, axis = logp(x)[0], np.arange(len(x)) == j

    def fall(power: float) -> float:
        ends = [logp(x + sign * 2.0**power * axis)[0] for sign in (-1, 1)]
        return float(min(top - max(ends) - 0.5, 1.0))

    return 2 ** optimize.brentq(fall, -60, 60, xtol=1e-6) if fall(60) > 0 > fall(-60) else 1.0


class Function:
    """Symbolic outputs as a function of a point: values of random variables, by name."""

    def __init__(self, model: pm.Model, outputs: Sequence[Any]) -> None:
        outputs = [pt.as_tensor_variable(output) for output in outputs]
        self.inputs = variables_behind(model, outputs)
        self._program = Program(self.inputs, outputs)

    def __call__(self, point: Point) -> list[np.ndarray]:
        return self._program(*pick(point, self.inputs))


def pick(point: Point, variables: Sequence[Variable]) -> list[Any]:
    """The point's values of these variables."""
    if missing := [v.name for v in variables if v.name not in point]:
        raise DataError(
            f"There are no values for {', '.join(map(repr, missing))}. "
            "Pass draws or a point of this model, with all its variables."
        )
    return [point[v.name] for v in variables]


class Kernels:
    """From a point to the engine's `Draw`, with `pm.Data` as it is now."""

    def __init__(self, model: pm.Model, cov: Any, noise: Any, columns: int) -> None:
        probe = pt.tensor(dtype="float64", shape=(None, columns))
        # Calling the kernel would add its validity checks to the model a second time.
        value = (
            at_lags(cov, [probe[:, j] for j in range(columns)])
            if is_stationary(cov)
            else cov(probe)
        )
        self.formula = Formula(cov, variables_behind(model, [value]))
        self._noise = Function(model, [noise])

    def __call__(self, point: Point) -> Draw:
        return Draw(self.formula.bind(pick(point, self.formula.inputs)), self._noise(point)[0])


class Process:
    """Observations `y` at `X`, with a symbolic covariance, noise variance and mean."""

    def __init__(
        self,
        model: pm.Model,
        cov: Any,
        rows: tuple[Any, Any, Any, Any],
        engine: str | Engine,
        design: np.ndarray | None = None,
        pilot: Point | None = None,
    ) -> None:
        self.model, self.cov = model, cov
        self.X, self.y, self.noise, self.mean = rows
        if variables_behind(model, [self.X]):
            raise DataError("X depends on random variables. For that, use pm.gp.Marginal.")
        names = [rv.name for rv in model.free_RVs]
        self.start: Point = pilot or dict(zip(names, initial_values(model), strict=True))
        self.pilot = self.start
        draw = self.kernels()(self.start)
        if draw.noise.ndim and len(draw.noise) != len(self.points()):
            raise DataError(
                f"X has {len(self.points())} rows and sigma has {len(draw.noise)} values. "
                "Give one sigma, or one a row."
            )
        self.likelihood = Likelihood(engine, draw, design)
        self.invalid: ValidityError | None = None
        try:
            draw.kernel.check()  # type: ignore[attr-defined]
        except ValidityError as error:
            self.invalid = error
            self.likelihood.pilot = draw._replace(kernel=_StandIn(self.points(), draw))

    def points(self) -> np.ndarray:
        """X as it is now."""
        return points(Program([], [self.X])()[0], "X")

    def plan(self) -> Plan:
        """The engine's plan for X as it is now."""
        return self.likelihood.plan(self.points())

    def kernels(self) -> Kernels:
        """A function from a point to the kernel and the noise."""
        return Kernels(self.model, self.cov, self.noise, self.points().shape[1])

    def residuals(self) -> Function:
        """A function from a point to y less its mean."""
        y = finite(Program([], [self.y])()[0], "y")
        if len(y) != len(self.points()):
            raise DataError(f"X has {len(self.points())} rows and y has {len(y)}. Set both.")
        return Function(self.model, [y - self.mean])

    def guide(self, point: Point) -> None:
        """Lay the approximation out for the parameters at this point."""
        if point is not self.pilot:
            self.pilot = point
            self.likelihood.guide(self.kernels()(point))

    def check(self, point: Point) -> None:
        """Raise an error that says why the log density is not finite at this point."""
        self.residuals()
        draw = self.kernels()(point)
        draw.kernel.check()  # type: ignore[attr-defined]
        self.likelihood.check(self.points(), draw)

    def announce(self) -> None:
        """Log the engine and the reason for it."""
        _log.info("Using %s, because %s.", self.plan().engine, self.likelihood.reason)


class _StandIn:
    """A plain exponential, to guide the engine when the prior starts outside the valid region."""

    def __init__(self, X: np.ndarray, draw: Draw) -> None:
        self.stationary = draw.kernel.stationary
        self._ranges = np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0) / 5, 1)

    def at(self, lags: Any) -> np.ndarray:
        scaled = (np.square(lag / scale) for lag, scale in zip(lags, self._ranges, strict=True))
        return np.exp(-np.sqrt(sum(scaled)))

    def between(self, X: np.ndarray, Xs: np.ndarray | None = None) -> np.ndarray:
        raise NotImplementedError

    def variance(self, X: np.ndarray) -> np.ndarray:
        return np.ones(len(X))
