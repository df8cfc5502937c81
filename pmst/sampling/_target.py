"""A PyMC model as a log density on one unconstrained vector: a costly part, and the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors

from pmst._program import Program, cut, lowered, plain, with_dims
from pmst.engines import Wanted
from pmst.gp import (
    Explorer,
    LogDensity,
    Point,
    Process,
    covariance_table,
    function_of,
    initial_values,
    prior_width,
)
from pmst.sampling._gradients import differentiable, gradient, mended

#: A surrogate has too much to learn beyond this many.
MOST_PARAMETERS = 64
# The entries of a long vector, such as a latent field, are taken to be like its first ones.
_MEASURED = 20


class Evaluation(NamedTuple):
    """The log likelihood at x. `gram` is the first process's R'QR, and `cost` counts the calls."""

    x: np.ndarray
    value: float
    slope: np.ndarray
    gram: np.ndarray
    cost: int

    @property
    def stalled(self) -> bool:
        """Whether the value is minus infinity only because an iteration did not converge."""
        return bool(np.isnan(self.gram).any())


def densities(graph: Variable) -> list[Apply]:
    """The nodes that call an engine."""
    nodes = dict.fromkeys(v.owner for v in ancestors([graph]) if v.owner)
    return [node for node in nodes if isinstance(node.op, LogDensity)]


class LogLikelihood:
    """The terms of a model that call an engine, as the engines are laid out now."""

    def __init__(self, x: Variable, total: Variable, slope: Variable | None = None) -> None:
        nodes, self.graph = densities(total), (x, total)
        #: About what one evaluation takes.
        self.milliseconds = sum(node.op.process.milliseconds for node in nodes)
        self._valued = all(node.op.process.has_value for node in nodes)
        gram = nodes[0].outputs[-1] if nodes else np.zeros((1, 1))
        # Any process that has stalled must show.
        gram = sum((0 * node.outputs[-1].sum() for node in nodes[1:]), gram)
        self._program = Program([x], [total, gradient(total, x) if slope is None else slope, gram])

    def __call__(self, x: np.ndarray) -> Evaluation:
        value, slope, gram = self._program(x)
        if not np.isfinite(value if self._valued else value + slope.sum()):
            return Evaluation(x, -np.inf, np.zeros_like(x), gram, 1)
        extra = []

        def again(x: np.ndarray) -> float:
            extra.append(x)
            return float(self._program(x)[0])

        slope = mended(slope, again, x)
        return Evaluation(x, float(value), slope, gram, 1 + len(extra))


class Target:
    """The log posterior as ``likelihood + prior``, where the prior takes in all cheap terms.

    `x` is the symbolic vector, and `costly` and `cheap` are the two parts' graphs.
    """

    def __init__(self, model: pm.Model, rng: np.random.Generator | None = None) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables. Give at least one a prior.")
        if model.discrete_value_vars:
            names = ", ".join(v.name for v in model.discrete_value_vars)
            raise ValueError(f"NUTS cannot sample the discrete {names}. Use pm.sample.")
        self.model = model
        values = initial_values(model, transformed=True, rng=rng)
        self.start = np.concatenate([value.ravel() for value in values]).astype(float)
        self.x = pt.tensor("x", dtype="float64", shape=self.start.shape)
        self._parts, self._named = {}, dict[Variable, Variable]()
        self.owners: list[Variable] = []
        for rv, value in zip(model.free_RVs, values, strict=True):
            first, v = len(self.owners), model.rvs_to_values[rv]
            self.owners += [rv] * value.size
            part = self.x[first : len(self.owners)].reshape(value.shape)
            part = pt.specify_shape(part, value.shape) if value.ndim else self.x[first]
            self._parts[v] = with_dims(plain(v).type.filter_variable(part.astype(v.dtype)), v)

        terms = self._in_x(model.logp(sum=False))
        graph = FunctionGraph(outputs=[t.sum().astype("float64") for t in terms], clone=False)
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        self._priors = dict(zip(model.free_RVs, graph.outputs, strict=False))
        zero = pt.constant(0.0, dtype="float64")
        costly = pt.add(zero, *(term for term in graph.outputs if densities(term)))
        self.costly = self._with(costly, [node.op.process for node in densities(costly)])
        self.processes: list[Process] = [node.op.process for node in densities(self.costly)]
        cheap = pt.add(zero, *(term for term in graph.outputs if not densities(term)))
        # PyMC's own stable forms. Without a compiler, since folding constants would call it.
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            self.cheap = rewrite_pregrad(cut([cheap], {self.x: self.x})[0])
        self._prior = differentiable(self.x, self.cheap[None])
        self._slope = gradient(self.costly, self.x)
        self.likelihood = LogLikelihood(self.x, self.costly, self._slope)
        reported = [*model.free_RVs, *model.deterministics]
        self._names = [v.name for v in reported]
        variables = self._in_x(model.replace_rvs_by_values(reported))
        self._report = Program([self.x], variables)
        self._free = Program([self.x], variables[: len(model.free_RVs)])

    @property
    def is_small(self) -> bool:
        """Whether the likelihood costs a few milliseconds at most."""
        return all(process.plan().route.cheap for process in self.processes)

    @property
    def iterates(self) -> bool:
        """Whether the likelihood comes from an iteration, and so has only a few exact digits."""
        return any(process.stand_ins for process in self.processes)

    def _in_x(self, outputs: Sequence[Variable]) -> list[Variable]:
        return lowered(cut([plain(v) for v in outputs], self._parts))

    def in_x(self, process: Process, graph: Any) -> Variable:
        """A graph in a process's own variables, of which this model may hold copies."""
        graph, named = plain(graph), set(process.named)
        used = [v for v in ancestors([graph], blockers=named) if v in named]
        if new := [v for v in used if v not in self._named]:
            found = self._in_x(self.model.replace_rvs_by_values([self.model[v.name] for v in new]))
            self._named.update(zip(new, map(with_dims, found, new), strict=True))
        return lowered(cut([graph], self._named))[0]

    def tilt(self, term: Variable) -> None:
        """From now on, add a term in x to the likelihood."""
        slope = self._slope + gradient(term, self.x)
        self.likelihood = LogLikelihood(self.x, self.costly + term, slope)

    def on(self, engines: Sequence[Wanted | None]) -> LogLikelihood:
        """The likelihood with another engine for some processes, laid out for the same pilot."""
        if not any(engines):
            return self.likelihood
        pairs = zip(self.processes, engines, strict=True)
        others = [process.on(engine) if engine else process for process, engine in pairs]
        return LogLikelihood(self.x, self._with(self.costly, others))

    def _with(self, costly: Variable, processes: Sequence[Process]) -> Variable:
        """The terms with these processes, or their explorers, in place of their own."""
        swaps = {}
        for node, given in zip(densities(costly), processes, strict=True):
            if (process := Explorer.of(given)) is not node.op.process:
                (X,) = Program([], [node.inputs[3]])()
                # An explorer's engine may change with the pilot.
                table = covariance_table(process, X, flat=isinstance(process, Explorer))
                inputs = self.in_x(process, table), *node.inputs[1:]
                swaps[node.outputs[0]] = LogDensity(process, node.op.fixed)(*inputs)[0]
        return cut([costly], swaps)[0]

    def unconstrained(self, points: Sequence[Point]) -> np.ndarray:
        """The x of each point."""
        pairs = ((rv, self.model.rvs_to_transforms[rv]) for rv in self.model.free_RVs)
        values = [way.forward(rv, *rv.owner.inputs) if way else rv for rv, way in pairs]
        at = function_of(self.model.basic_RVs, [value.ravel() for value in values])
        return np.array([np.concatenate(at(point)) for point in points])

    def widths(self) -> np.ndarray:
        """Each coordinate's prior sd, roughly. Logarithms and logits have no unit, and get 1."""
        widths = np.ones(len(self.start))
        for rv, term in self._priors.items():
            if self.model.rvs_to_transforms[rv] is None:
                logp = Program([self.x], [term])
                entries = [j for j, owner in enumerate(self.owners) if owner is rv]
                measured = [prior_width(logp, self.start, j) for j in entries[:_MEASURED]]
                widths[entries] = np.median(measured)
                widths[entries[:_MEASURED]] = measured
        return widths

    def bounds(self, x: np.ndarray) -> list[tuple[bool, bool]]:
        """For each coordinate, whether its variable nears a bound as it falls, and as it rises."""
        sides = []
        for sign in (-1, 1):
            here, far, farther = (self._free(x + sign * step) for step in (0, 50, 60))
            level = {
                rv: np.allclose(b, c, 1e-6, 1e-9 * abs(a).max(initial=0))
                for rv, a, b, c in zip(self.model.free_RVs, here, far, farther, strict=True)
                if self.model.rvs_to_transforms[rv] is not None
            }
            sides.append([level.get(rv, False) for rv in self.owners])
        return list(zip(*sides, strict=True))

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The cheap terms' log density and gradient."""
        values, pull = self._prior(x)
        if not np.isfinite(values[0]):
            return -np.inf, np.zeros_like(x)
        return float(values[0]), mended(pull(np.ones(1)), lambda x: self._prior(x)[0][0], x)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.posterior(self.likelihood(x))

    def posterior(self, found: Evaluation) -> tuple[float, np.ndarray]:
        """The log posterior and its gradient, from the likelihood's."""
        value, slope = self.prior(found.x)
        return value + found.value, slope + found.slope

    def point(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The model's variables, on their own scales."""
        return dict(zip(self._names, self._report(x), strict=True))

    def move_pilot(self, x: np.ndarray | None, lay_out: bool = True) -> bool:
        """As `Process.move_pilot`, to a point or the start. Return whether any follows it."""
        approximate = [p for p in self.processes if p.follows_pilot]
        for process in approximate:
            process.move_pilot(process.start if x is None else self.pilot(process, x), lay_out)
        if approximate:
            self.likelihood = LogLikelihood(self.x, self.costly, self._slope)
        return bool(approximate)

    def pilot(self, process: Process, x: np.ndarray) -> dict[str, Any]:
        """The point at x, with the variables that `pm.do` or `pm.observe` has fixed since."""
        point = self.point(x)
        fixed = [name for name in process.start if name not in point and name in self.model]
        values = self._in_x(self.model.replace_rvs_by_values([self.model[n] for n in fixed]))
        return {
            **process.start,
            **point,
            **dict(zip(fixed, Program([self.x], values)(x), strict=True)),
        }

    def refuse_start(self) -> None:
        """Raise an error that says why sampling cannot start."""
        for process in self.processes:
            process.check(self.pilot(process, self.start))
        raise pm.exceptions.SamplingError(
            f"The log density is not finite at the start, {self.point(self.start)}. "
            "Give the variables an initval, or run model.debug() to find the term."
        )
