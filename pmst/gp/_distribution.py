"""The likelihood as PyTensor Ops, and as a PyMC distribution."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.shape import SpecifyShape

from pmst._compat import python_op
from pmst.cov import CycleMark, at_lags, is_stationary
from pmst.engines import Engine
from pmst.gp._kernel import like
from pmst.gp._process import Process


class _ProcessOp(Op):
    def __init__(self, process: Process) -> None:
        self.process = process

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        # The plan may change, and data in the graph would defeat PyTensor's cache.
        return False


@python_op
class LagTable(_ProcessOp):
    """From the points, the lags that the engine needs: one array a column."""

    def __init__(self, process: Process, X: np.ndarray, flat: bool) -> None:
        super().__init__(process)
        self.flat = flat
        outer = [like(lag).type for lag in process.plan(X).lags]
        self.types = [pt.TensorType("float64", (None, 1))] * len(outer) if flat else outer

    def make_node(self, X: Any) -> Apply:
        return Apply(self, [X], [kind() for kind in self.types])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        lags = self.process.plan(inputs[0]).lags
        if self.flat:
            lags = [lag.reshape(-1, 1) for lag in np.broadcast_arrays(*lags)]
        for output, lag in zip(outputs, lags, strict=True):
            # Compiled code may overwrite what it is given.
            output[0] = np.array(lag, order="C")


@python_op
class LogDensity(_ProcessOp):
    """The log density, its gradients in each input but X, and R'QR.

    The inputs are the table, the noise, the residual and X, and any more that the process takes.
    """

    # Equal Ops are merged, so `logp` and `dlogp` share one factorisation.
    __props__ = ("process", "fixed")

    def __init__(self, process: Process, fixed: bool) -> None:
        super().__init__(process)
        self.fixed = fixed

    def make_node(self, *inputs: Any) -> Apply:
        gradients = [v.type() for v in (*inputs[:3], *inputs[4:])]
        return Apply(self, list(inputs), [pt.dscalar(), *gradients, pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        results = self.process.evaluate(list(map(np.asarray, inputs)), self.fixed)
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        shapes, width = arguments[-1], pt.constant(self.process.width, dtype="int64")
        return [(), *shapes[:3], *shapes[4:], (width, width)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i != 3] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if any(not isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            gradients = [grad_not_implemented(self, i, v) for i, v in enumerate(inputs) if i != 3]
        else:
            gradients = [cotangents[0] * gradient for gradient in outputs[1:-1]]
        return [*gradients[:3], DisconnectedType()(), *gradients[3:]]


@python_op
class Simulate(_ProcessOp):
    """One draw of the observations, from the distribution's parameters and a seed."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        *given, seed = map(np.asarray, inputs)
        outputs[0][0] = self.process.simulate(given, np.random.default_rng(int(seed)))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(arguments[-1][3][0],)]


def _covariance_table(process: Process) -> Any:
    if not is_stationary(process.cov):
        return pt.cast(process.cov(process.X), "float64")
    # New points may need a table of another form, and one column suits them all.
    flat = not all(isinstance(v, Constant) for v in graph_inputs([process.X]))
    lags = LagTable(process, process.points(), flat)(process.X, return_list=True)
    table = at_lags(process.cov, lags)
    full = tuple(all(axis) for axis in zip(*(lag.type.broadcastable for lag in lags), strict=True))
    return table if table.type.broadcastable == full else table + 0 * sum(lags)


def table_at(density: Apply, lags: Sequence[Any], cycles: Container[float] | None = None) -> Any:
    """The covariance table that a `LogDensity` takes, at other lags; None if it has no lags.

    Given the periods of some `cycles`, those stand at 1, and all others at 0.
    """
    table = density.inputs[0]
    nodes = [v.owner for v in ancestors([table]) if v.owner and isinstance(v.owner.op, LagTable)]
    if not nodes:
        return None
    given = dict(zip(nodes[0].outputs, map(pt.as_tensor, lags), strict=True))
    copies: dict[Any, Any] = {}
    # Each node is made afresh, since these lags may broadcast in another way.
    for node in toposort([table], blockers=list(given)):
        inputs = [given.get(v, copies.get(v, v)) for v in node.inputs]
        if cycles is not None and isinstance(node.op, CycleMark):
            level = np.full((1,) * inputs[0].ndim, float(node.op.period in cycles))
            copies[node.outputs[0]] = pt.constant(level)
        elif inputs != node.inputs:
            same = isinstance(node.op, SpecifyShape)
            copies.update(
                zip(
                    node.outputs,
                    inputs if same else node.op.make_node(*inputs).outputs,
                    strict=False,
                )
            )
    return copies[table] + 0 * sum(given.values())


def on_engine(density: Apply, engine: Engine, X: np.ndarray) -> Any:
    """A `LogDensity`'s outputs under another engine, laid out for the same pilot."""
    process = density.op.process.on(engine)
    table = table_at(density, LagTable(process, X, False)(density.inputs[3], return_list=True))
    return LogDensity(process, density.op.fixed)(table, *density.inputs[1:])


def observe(name: str, process: Process, **kwargs: Any) -> pt.TensorVariable:
    """Add a process's observed variable to the model of the context."""

    def logp(value: Any, table: Any, noise: Any, mean: Any, X: Any, *extras: Any) -> Any:
        residual = pt.cast(value - mean, "float64")
        if residual.ndim > 1:
            raise NotImplementedError("pmst.gp.Marginal takes one series. Use pm.gp.Marginal.")
        fixed = all(isinstance(v, Constant | SharedVariable) for v in graph_inputs([residual]))
        rest = (mean, X, pt.cast(value, "float64")) if process.stand_ins else (residual, X)
        return LogDensity(process, fixed)(table, noise, *rest, *extras)[0]

    def dist(*parameters_and_size: Any) -> Any:
        seed = pt.cast(pm.Uniform.dist(0, np.float64(2**52)), "int64")
        return Simulate(process)(*parameters_and_size[:-1], seed)

    axes = ["n" * extra.ndim for extra in process.extras()]
    extras = "".join(f",({axis})" for axis in ([*axes[:-1], "k"] if process.terms else axes))
    return pm.CustomDist(
        name,
        *(_covariance_table(process), process.noise, process.mean, process.X, *process.extras()),
        dist=dist,
        logp=logp,
        signature=f"(a,b),({'n' * process.noise.ndim}),(n),(n,d){extras}->(n)",
        class_name="SpaceTimeLatent" if process.stand_ins else "SpaceTimeNormal",
        observed=process.y,
        **kwargs,
    )
