"""The likelihood as PyTensor Ops, and as a PyMC distribution."""

from collections.abc import Sequence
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
from pmst.cov._lags import at_lags
from pmst.engines._contract import Engine
from pmst.gp._kernel import like
from pmst.gp._likelihood import Likelihood


class _LikelihoodOp(Op):
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        # The plan may change, and data in the graph would defeat PyTensor's cache.
        return False


@python_op
class LagTable(_LikelihoodOp):
    """From the points, the lags that the engine needs: one array a column."""

    def __init__(self, likelihood: Likelihood, X: np.ndarray, flat: bool) -> None:
        super().__init__(likelihood)
        self.flat = flat
        outer = [like(lag).type for lag in likelihood.lags(X, False)]
        self.types = [pt.TensorType("float64", (None, 1))] * len(outer) if flat else outer

    def make_node(self, X: Any) -> Apply:
        return Apply(self, [X], [kind() for kind in self.types])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        for output, lag in zip(outputs, self.likelihood.lags(inputs[0], self.flat), strict=True):
            # Compiled code may overwrite what it is given.
            output[0] = np.array(lag, order="C")


@python_op
class LogDensity(_LikelihoodOp):
    """The log density, its gradients in the table, the noise and the residual, and R'QR."""

    # Equal Ops are merged, so `logp` and `dlogp` share one factorisation.
    __props__ = ("likelihood", "fixed")

    def __init__(self, likelihood: Likelihood, fixed: bool) -> None:
        super().__init__(likelihood)
        self.fixed = fixed

    def make_node(self, *inputs: Any) -> Apply:
        gradients = [v.type() for v in inputs[:3]]
        return Apply(self, list(inputs), [pt.dscalar(), *gradients, pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        table, noise, residual, X = map(np.asarray, inputs)
        results = self.likelihood.evaluate(table, noise, residual, X, self.fixed)
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), *arguments[-1][:3], (pt.constant(self.likelihood.width, dtype="int64"),) * 2]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 5] * 3 + [[False] * 5]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if any(not isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            gradients = [grad_not_implemented(self, i, v) for i, v in enumerate(inputs[:3])]
        else:
            gradients = [cotangents[0] * gradient for gradient in outputs[1:4]]
        return [*gradients, DisconnectedType()()]


@python_op
class Simulate(_LikelihoodOp):
    """One draw of the residual, from a seed."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        table, noise, X, seed = map(np.asarray, inputs)
        outputs[0][0] = self.likelihood.simulate(table, noise, X, int(seed))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(arguments[-1][2][0],)]


def covariance_table(likelihood: Likelihood, cov: Any, X: Any, now: np.ndarray, flat: bool) -> Any:
    """The symbolic table for points that are `now` at present."""
    if not likelihood.pilot.kernel.stationary:
        return pt.cast(cov(X), "float64")
    lags = LagTable(likelihood, now, flat)(X, return_list=True)
    table = at_lags(cov, lags)
    full = tuple(all(axis) for axis in zip(*(lag.type.broadcastable for lag in lags), strict=True))
    return table if table.type.broadcastable == full else table + 0 * sum(lags)


def table_at(density: Apply, lags: Sequence[Any]) -> Any:
    """The covariance table that a `LogDensity` takes, at other lags; None if it has no lags."""
    table = density.inputs[0]
    nodes = [v.owner for v in ancestors([table]) if v.owner and isinstance(v.owner.op, LagTable)]
    if not nodes:
        return None
    given = dict(zip(nodes[0].outputs, map(pt.as_tensor, lags), strict=True))
    copies: dict[Any, Any] = {}
    # Each node is made afresh, since these lags may broadcast in another way.
    for node in toposort([table], blockers=list(given)):
        inputs = [given.get(v, copies.get(v, v)) for v in node.inputs]
        if inputs != node.inputs:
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
    old = density.op.likelihood
    likelihood = Likelihood(engine, old.pilot, old.design)
    table = table_at(density, LagTable(likelihood, X, False)(density.inputs[3], return_list=True))
    return LogDensity(likelihood, density.op.fixed)(table, *density.inputs[1:])


def observe(
    name: str, likelihood: Likelihood, y: Any, parameters: tuple[Any, ...], **kwargs: Any
) -> Any:
    """Add the observed variable. `parameters` are the table, the noise, the mean and X."""
    by_row = parameters[1].ndim > 0

    def logp(value: Any, table: Any, noise: Any, mean: Any, X: Any) -> Any:
        residual = pt.cast(value - mean, "float64")
        if residual.ndim > 1:
            raise NotImplementedError("pmst.gp.Marginal takes one series. Use pm.gp.Marginal.")
        fixed = all(isinstance(v, Constant | SharedVariable) for v in graph_inputs([residual]))
        return LogDensity(likelihood, fixed)(table, noise, residual, X)[0]

    def dist(table: Any, noise: Any, mean: Any, X: Any, size: Any) -> Any:
        seed = pt.cast(pm.Uniform.dist(0, np.float64(2**52)), "int64")
        return mean + Simulate(likelihood)(table, noise, X, seed)

    return pm.CustomDist(
        name,
        *parameters,
        dist=dist,
        logp=logp,
        signature=f"(a,b),({'n' * by_row}),(n),(n,d)->(n)",
        class_name="SpaceTimeNormal",
        observed=y,
        **kwargs,
    )
