"""The likelihood as PyTensor Ops, and as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import graph_inputs

from pmst._compat import python_op
from pmst.cov import at_lags, is_stationary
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
        outer = [like(lag).type for lag in process.lags(X)]
        self.types = [pt.TensorType("float64", (None, 1))] * len(outer) if flat else outer

    def make_node(self, X: Any) -> Apply:
        return Apply(self, [X], [kind() for kind in self.types])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        lags = self.process.lags(inputs[0])
        if self.flat:
            lags = [lag.reshape(-1, 1) for lag in np.broadcast_arrays(*lags)]
        for output, lag in zip(outputs, lags, strict=True):
            # Compiled code may overwrite what it is given.
            output[0] = np.array(lag, order="C")


@python_op
class LogDensity(_ProcessOp):
    """The log density, its gradients in each input but X, and R'QR.

    The inputs are the table, the noise, the mean, X, y, and the process's `extras`.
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


def covariance_table(process: Process, X: np.ndarray, flat: bool = False) -> Any:
    """The symbolic covariance wherever the plan for X needs it. If `flat`, it is one column."""
    if not is_stationary(process.cov):
        return pt.cast(process.cov(process.X), "float64")
    lags = LagTable(process, X, flat)(process.X, return_list=True)
    table = at_lags(process.cov, lags)
    full = tuple(all(axis) for axis in zip(*(lag.type.broadcastable for lag in lags), strict=True))
    return table if table.type.broadcastable == full else table + 0 * sum(lags)


def observe(name: str, process: Process, **kwargs: Any) -> pt.TensorVariable:
    """Add a process's observed variable to the model of the context."""

    def logp(value: Any, table: Any, noise: Any, mean: Any, X: Any, *extras: Any) -> Any:
        if value.ndim > 1 or mean.ndim > 1:
            raise NotImplementedError("pmst.gp.Marginal takes one series. Use pm.gp.Marginal.")
        fixed = all(isinstance(v, Constant | SharedVariable) for v in graph_inputs([value, mean]))
        y = pt.cast(value, "float64")
        return LogDensity(process, fixed)(table, noise, mean, X, y, *extras)[0]

    def dist(*parameters_and_size: Any) -> Any:
        seed = pt.cast(pm.Uniform.dist(0, np.float64(2**52)), "int64")
        return Simulate(process)(*parameters_and_size[:-1], seed)

    # New points may need a table of another form, and one column suits them all.
    flat = not all(isinstance(v, Constant) for v in graph_inputs([process.X]))
    table, extras = covariance_table(process, process.points(), flat), process.extras.values()
    axes = "".join(f",({f'k{i}' * extra.ndim})" for i, extra in enumerate(extras))
    return pm.CustomDist(
        name,
        *(table, process.noise, process.mean, process.X, *extras),
        dist=dist,
        logp=logp,
        signature=f"(a,b),({'n' * process.noise.ndim}),(n),(n,d){axes}->(n)",
        class_name="SpaceTimeLatent" if process.stand_ins else "SpaceTimeNormal",
        observed=process.y,
        **kwargs,
    )
