"""Evaluate a PyTensor graph with NumPy, without compiling it.

pmst's graphs are a few hundred array operations around one factorisation. Compiling them takes
10 to 40 s and saves little, and a compiled function cannot be shared between threads.
"""

import operator
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.special
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.link.vm import VMLinker
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

Step = Callable[..., Any]

# Most steps are a prior's scalar arithmetic, where an operator costs a twentieth of a ufunc.
_OPERATORS: dict[type, Step] = {
    ps.Add: operator.add,
    ps.Sub: operator.sub,
    ps.Mul: operator.mul,
    ps.TrueDiv: operator.truediv,
    ps.Neg: operator.neg,
    ps.GT: operator.gt,
    ps.LT: operator.lt,
    ps.GE: operator.ge,
    ps.LE: operator.le,
    ps.NEQ: operator.ne,
    ps.AND: operator.and_,
}


class Program:
    """A graph as a list of NumPy calls.

    Whatever does not depend on `inputs` is computed once, here. That includes shared variables,
    so a program must be built again to see new `pm.Data`. PyTensor's own interpreter takes any
    graph that cannot be walked in order.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Any]) -> None:
        graph, known = isolated(inputs, outputs)
        self._dtypes = [v.dtype for v in inputs]
        self._whole: Step | None = None
        if any(map(_is_foreign, graph.apply_nodes)):
            self._whole = _by_pytensor(graph, list(known.values()))
            return
        with np.errstate(all="ignore"):
            nodes = [node for node in graph.toposort() if not fold(node, known)]

        slots = {v: i for i, v in enumerate(graph.inputs[: len(inputs)])}
        for v in [v for node in nodes for v in (*node.inputs, *node.outputs)] + graph.outputs:
            slots.setdefault(v, len(slots))
        fixed = (v.data if isinstance(v, Constant) else known.get(v) for v in slots)
        self._start = [x[()] if isinstance(x, np.ndarray) and not x.ndim else x for x in fixed]
        self._outputs = [slots[v] for v in graph.outputs]

        uses = Counter([v for node in nodes for v in node.inputs] + graph.outputs)
        self._steps = []
        for node in nodes:
            uses.subtract(node.inputs)
            dead = [v for v in node.inputs if not uses[v] and v not in known]
            self._steps.append(
                (
                    _translate(node, _spare_input(graph, node, dead)),
                    [slots[v] for v in node.inputs],
                    [slots[v] for v in node.outputs],
                    [slots[v] for v in dead],
                )
            )

    def __call__(self, *values: Any) -> list[np.ndarray]:
        """Return the outputs' values."""
        arrays = [np.asarray(v, t)[()] for v, t in zip(values, self._dtypes, strict=True)]
        if self._whole:
            return self._whole(*arrays)
        cells = self._start.copy()
        cells[: len(values)] = arrays
        read = cells.__getitem__
        # As in compiled code, the branch of a switch that is not taken may overflow.
        with np.errstate(all="ignore"):
            for step, reads, writes, dead in self._steps:
                result = step(*map(read, reads))
                for i in dead:
                    cells[i] = None
                if len(writes) == 1:
                    cells[writes[0]] = result
                else:
                    for i, value in zip(writes, result, strict=True):
                        cells[i] = value
        return [np.asarray(cells[i]) for i in self._outputs]


def isolated(
    inputs: Sequence[Variable], outputs: Sequence[Any]
) -> tuple[FunctionGraph, dict[Variable, Any]]:
    """A copy of the graph in plain tensors, and the values of the inputs that follow `inputs`."""
    outputs = [plain(output) for output in outputs]
    shared = [v for v in graph_inputs(outputs, inputs) if isinstance(v, SharedVariable)]
    shared = [v for v in shared if v not in inputs]
    # An input may be the output of a node, such as a random variable: cut the graph there.
    roots = {v: plain(v).type() if _has_dims(v) else v.type() for v in [*inputs, *shared]}
    copies = cut(outputs, {v: with_dims(root, v) for v, root in roots.items()})
    graph = FunctionGraph(list(roots.values()), lowered(copies), clone=False)
    MergeOptimizer().rewrite(graph)
    return graph, {roots[v]: v.get_value(borrow=True) for v in shared}


def _has_dims(v: Any) -> bool:
    return isinstance(v, Variable) and hasattr(v.type, "dims")


def plain(value: Any) -> Variable:
    """A tensor, from a number or a variable of `pymc.dims`."""
    return value.values if _has_dims(value) else pt.as_tensor_variable(value)


def with_dims(tensor: Variable, v: Variable) -> Variable:
    """A tensor with the named dimensions of `v`, if that has any."""
    if not _has_dims(v):
        return tensor
    # Not at the top: importing it warns that it is experimental.
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=v.type.dims)


def lowered(outputs: list[Variable]) -> list[Variable]:
    """The graph with plain operations in place of those on named dimensions."""
    if not any(map(_has_dims, ancestors(outputs))):
        return outputs
    return list(rewrite_graph(outputs, include=("lower_xtensor",), clone=False))


def _is_foreign(node: Apply) -> bool:
    """Whether only PyTensor can run it, as it must an `ifelse`, which skips a branch."""
    performs = not getattr(type(node.op).perform, "__isabstractmethod__", False)
    return type(node.op).__name__ == "IfElse" or not (performs or hasattr(node.op, "inner_outputs"))


def _by_pytensor(graph: FunctionGraph, shared: list[Any]) -> Step:
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False, lazy=True), "merge")
    function = pytensor.function(graph.inputs, graph.outputs, mode=mode, on_unused_input="ignore")
    lock = threading.Lock()

    def run(*values: Any) -> list[np.ndarray]:
        with lock, np.errstate(all="ignore"):
            return [np.array(result) for result in function(*values, *shared)]

    return run


def cut(outputs: list[Variable], roots: dict[Variable, Variable]) -> list[Variable]:
    """Copy the graph, with `roots` in place of its inputs."""
    copies = dict(roots)
    pending = list(outputs)
    while pending:
        v = pending[-1]
        if v in copies or v.owner is None:
            copies.setdefault(pending.pop(), v)
        elif missing := [i for i in v.owner.inputs if i not in copies]:
            pending += missing
        else:
            fresh = [o.clone() for o in v.owner.outputs]
            Apply(v.owner.op, [copies[i] for i in v.owner.inputs], fresh)
            for old, new in zip(v.owner.outputs, fresh, strict=True):
                copies.setdefault(old, new)
    return [copies[v] for v in outputs]


def fold(node: Apply, known: dict[Variable, Any]) -> bool:
    """Evaluate `node` into `known` if its inputs are all known."""
    if not all(isinstance(v, Constant) or v in known for v in node.inputs):
        return False
    result = _translate(node)(
        *[v.data if isinstance(v, Constant) else known[v] for v in node.inputs]
    )
    known.update(zip(node.outputs, [result] if len(node.outputs) == 1 else result, strict=True))
    return True


def _ufunc(node: Apply | None) -> np.ufunc | None:
    """The NumPy or SciPy ufunc that does what `node` does, if there is one."""
    if node is None or not isinstance(node.op, Elemwise) or len(node.outputs) != 1:
        return None
    name = (getattr(node.op.scalar_op, "nfunc_spec", None) or [""])[0]
    found = getattr(scipy.special if "scipy" in name else np, name.rpartition(".")[2], None)
    return found if isinstance(found, np.ufunc) and found.nin == len(node.inputs) else None


def _spare_input(graph: FunctionGraph, node: Apply, dead: list[Variable]) -> int | None:
    """The position of an input whose memory can take the output: fresh pages are slow."""
    wanted = node.outputs[0].type
    if _ufunc(node) is None or all(wanted.broadcastable):
        return None
    for v in dead:
        fits = v.type.dtype == wanted.dtype and v.type.broadcastable == wanted.broadcastable
        unaliased = all(_ufunc(user) or isinstance(user.op, Sum) for user, _ in graph.clients[v])
        if fits and unaliased and _ufunc(v.owner):
            return int(node.inputs.index(v))
    return None


def _translate(node: Apply, spare: int | None = None) -> Step:
    op = node.op
    if isinstance(op, Elemwise) and (step := _scalar(node) or _elementwise(node, spare)):
        return step
    if isinstance(op, pt.basic.ScalarFromTensor | pt.basic.TensorFromScalar):
        return lambda x: x[()]
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: x[index]
    if type(op) is Sum:
        dtype = node.outputs[0].dtype
        return lambda x: np.add.reduce(x, axis=op.axis, dtype=dtype)
    return _performed(node)


def _scalar(node: Apply) -> Step | None:
    """Operators on NumPy scalars, where these are sure to give the node's own type."""
    kind, dtype = type(node.op.scalar_op), node.outputs[0].dtype
    types = [v.dtype for v in node.inputs]
    if node.outputs[0].ndim or len(node.outputs) > 1:
        return None
    if kind is ps.Switch and dtype == "float64":
        return lambda test, x, y: np.float64(x if test else y)
    if kind not in _OPERATORS or (dtype != "bool" and types[:2].count("float64") == 0):
        return None
    pair = _OPERATORS[kind]
    return pair if len(types) == 2 or kind is ps.Neg else lambda *xs: reduce(pair, xs)


def _elementwise(node: Apply, spare: int | None) -> Step | None:
    scalar, dtype = node.op.scalar_op, np.dtype(node.outputs[0].dtype)
    if ufunc := _ufunc(node):
        if dtype.kind == "f" and any(v.dtype != dtype for v in node.inputs):
            return lambda *xs: ufunc(*[np.asarray(x, dtype) for x in xs])
        if spare is not None:
            return lambda *xs: ufunc(*xs, out=xs[spare])
        return ufunc
    if isinstance(scalar, ps.Add | ps.Mul):
        pair = np.add if isinstance(scalar, ps.Add) else np.multiply
        # Smallest first, so that few operations are at the full size.
        order = np.argsort([v.type.broadcastable.count(False) for v in node.inputs], stable=True)
        first, *rest = order.tolist()
        return lambda *xs: reduce(pair, [xs[i] for i in rest], np.asarray(xs[first], dtype))
    if isinstance(scalar, ps.Second):
        return lambda x, y: y if x.shape == y.shape else np.broadcast_arrays(x, y)[1]
    if isinstance(scalar, ps.Switch):
        return lambda test, x, y: np.asarray(np.where(test, x, y), dtype)
    if isinstance(scalar, ps.Cast | ps.Identity):
        return lambda x: np.asarray(x, dtype)
    if isinstance(scalar, ps.Clip):
        return lambda x, low, high: np.minimum(np.maximum(x, low), high).astype(dtype, copy=False)
    if isinstance(scalar, ps.Softplus):
        return lambda x: np.logaddexp(x, 0, dtype=dtype)
    return None


def _performed(node: Apply) -> Step:
    arrays = [isinstance(v.type, pt.TensorType) for v in node.inputs]

    def step(*values: Any) -> Any:
        cells = [[np.asarray(v) if array else v] for v, array in zip(values, arrays, strict=True)]
        results: list[list[Any]] = [[None] for _ in node.outputs]
        if hasattr(node.op, "inner_outputs"):
            storage = dict(zip([*node.inputs, *node.outputs], cells + results, strict=True))
            node.op.make_thunk(node, storage, {v: [True] for v in storage}, [], impl="py")()
        else:
            node.op.perform(node, [cell[0] for cell in cells], results)
        return results[0][0] if len(results) == 1 else [cell[0] for cell in results]

    return step
