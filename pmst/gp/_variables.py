"""Numbers from a PyMC model's variables: where they start, and what follows from their values."""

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

from pmst._errors import DataError
from pmst._program import Program, cut
from pmst.gp._draws import Point


def variables_behind(variables: Sequence[Variable], outputs: Sequence[Variable]) -> list[Variable]:
    """Those of a model's random `variables` that `outputs` are computed from."""
    found = set(ancestors(outputs, blockers=variables))
    return [rv for rv in variables if rv in found]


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
            if not variables_behind(model.basic_RVs, [mu]):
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


def function_of(
    variables: Sequence[Variable], outputs: Sequence[Any]
) -> Callable[[Point], list[np.ndarray]]:
    """Symbolic outputs as a function of a point, with `pm.Data` as it is now."""
    outputs = [pt.as_tensor_variable(output) for output in outputs]
    inputs = variables_behind(variables, outputs)
    program = Program(inputs, outputs)
    return lambda point: program(*pick(point, inputs))


def at_points(model: pm.Model, outputs: Sequence[Any], points: Sequence[Point]) -> list[np.ndarray]:
    """Each of some symbolic outputs, with a first axis of points."""
    at = function_of(model.basic_RVs, outputs)
    return [np.array(column) for column in zip(*map(at, points), strict=True)]


def pick(point: Point, variables: Sequence[Variable]) -> list[Any]:
    """The point's values of these variables."""
    if missing := [v.name for v in variables if v.name not in point]:
        raise DataError(
            f"There are no values for {', '.join(map(repr, missing))}. "
            "Pass draws or a point of this model, with all its variables."
        )
    return [point[v.name] for v in variables]
