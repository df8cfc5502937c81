"""A small graph as a list of scalar operations, which one compiled loop runs and differentiates.

NUTS evaluates the priors and a few dozen covariances about 100,000 times a fit. As NumPy calls
that takes 0.5 ms a time, and compiling the graph takes 10 s or more. The tape takes 10 µs.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pmst._jit import compiled
from pmst._program import fold, isolated

Pull = Callable[[np.ndarray], np.ndarray]

# Beyond this many operations, NumPy's loops over arrays are as quick.
_LONGEST = 50_000
ADD, SUB, MUL, DIV, POW, LESS, AT_MOST, EQUAL, KEEP = range(9)
EXP, LOG, LOG1P, SQRT, SIN, COS, ERF, ASINH, SIGMOID, SOFTPLUS = range(9, 19)
# Ops that only move their inputs' entries about. Their integer inputs say how.
_MOVES = {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc"}
_MOVES |= {"SpecifyShape", "Join", "ScalarFromTensor", "TensorFromScalar", "ViewOp"}


class Tape:
    """A function from the vector `x` to the vector `output`. Each number has a numbered cell.

    Raises `NotImplementedError` for a graph that is too long, or holds an op that it does not know.
    """

    def __init__(self, x: Variable, output: Variable) -> None:
        graph, known = isolated([x], [output])
        self._size = self._count = int(x.type.shape[0])
        self._rows: list[np.ndarray] = [np.empty((0, 4), np.int32)]
        self._numbers: dict[float, int] = {}
        cells = {graph.inputs[0]: np.arange(self._size)}

        def value(v: Variable) -> Any:
            return v.data if isinstance(v, Constant) else known[v]

        def place(v: Variable) -> np.ndarray:
            return cells[v] if v in cells else self._constant(value(v))

        with np.errstate(all="ignore"):
            for node in graph.toposort():
                name, out = type(node.op).__name__, node.outputs[0]
                if fold(node, known):
                    continue
                if name in ("Shape", "Shape_i"):
                    shape = np.array(cells[node.inputs[0]].shape, np.int64)
                    known[out] = shape if name == "Shape" else np.array(shape[node.op.i])
                elif name in _MOVES:
                    cells[out] = _moved(node, cells, place, value)
                else:
                    cells[out] = np.asarray(self._record(node, *map(place, node.inputs)))
        self._outputs = np.asarray(place(graph.outputs[0]), np.int64)
        self._code, self._start = np.concatenate(self._rows), np.zeros(self._count)
        self._start[list(self._numbers.values())] = list(self._numbers)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, Pull]:
        """The output, and a function from weights on it to the weighted sum's gradient."""
        values, slopes = _forward(self._code, self._start, self._outputs, x)
        sizes = self._count, self._size
        return values, lambda weights: _backward(self._code, slopes, self._outputs, weights, *sizes)

    def _fresh(self, count: int) -> np.ndarray:
        self._count += count
        if self._count > _LONGEST:
            raise NotImplementedError("The graph is too long for a tape.")
        return np.arange(self._count - count, self._count)

    def _constant(self, values: Any) -> np.ndarray:
        distinct, index = np.unique(np.asarray(values, float), return_inverse=True)
        numbers = distinct.tolist()
        new = [number for number in numbers if number not in self._numbers]
        self._numbers.update(zip(new, self._fresh(len(new)).tolist(), strict=True))
        return np.array([self._numbers[n] for n in numbers], int)[index].reshape(np.shape(values))

    def _do(self, code: int, a: Any, b: Any = 0) -> np.ndarray:
        """One operation on each pair of cells. A float stands for a constant."""
        a, b = np.broadcast_arrays(*(self._constant(v) if type(v) is float else v for v in (a, b)))
        out = np.full(a.shape, -1)
        # Adding 0 and multiplying by 1 are common, and need no operation.
        if code in (ADD, MUL):
            idle = self._numbers.get(float(code == MUL))
            out = np.where(a == idle, b, np.where(b == idle, a, -1))
        needed = out < 0
        out[needed] = self._fresh(int(needed.sum()))
        rows = np.column_stack([np.full(needed.sum(), code), a[needed], b[needed], out[needed]])
        self._rows.append(rows.astype(np.int32))
        return out

    def _record(self, node: Apply, *inputs: np.ndarray) -> np.ndarray:
        op, name = node.op, type(node.op).__name__
        if name == "MakeVector":
            return np.stack(inputs)
        if name == "Dot" and inputs[0].ndim == inputs[1].ndim == 2:
            a, b = np.broadcast_arrays(inputs[0].T[..., None], inputs[1][:, None])
            products = np.full(a.shape, zero := self._constant(0.0))
            needed = (a != zero) & (b != zero)
            products[needed] = self._do(MUL, a[needed], b[needed])
            return reduce(self._rule("Add"), products)
        if isinstance(op, CAReduce) and inputs[0].size:
            axes = range(inputs[0].ndim) if op.axis is None else op.axis
            moved = np.moveaxis(inputs[0], list(axes), range(len(axes)))
            parts = moved.reshape(-1, *moved.shape[len(axes) :])
            return reduce(self._rule(type(op.scalar_op).__name__), parts)
        name = type(op.scalar_op if isinstance(op, Elemwise) else op).__name__
        rule = self._rule(name)
        if name == "Cast" and node.inputs[0].dtype[0] == "f" != node.outputs[0].dtype[0]:
            raise NotImplementedError("A tape does not round.")
        return reduce(rule, inputs) if name in ("Add", "Mul") else rule(*inputs)

    def _rule(self, name: str) -> Callable[..., np.ndarray]:
        """One of PyTensor's scalar ops, in terms of the tape's own."""
        do = self._do

        def switch(test: Any, a: Any, b: Any) -> np.ndarray:
            return do(ADD, do(KEEP, a, test), do(KEEP, b, do(EQUAL, test, 0.0)))

        def sign(a: Any) -> np.ndarray:
            return do(SUB, do(LESS, 0.0, a), do(LESS, a, 0.0))

        def larger(a: Any, b: Any) -> np.ndarray:
            return switch(do(LESS, a, b), b, a)

        def smaller(a: Any, b: Any) -> np.ndarray:
            return switch(do(LESS, b, a), b, a)

        rules: dict[str, Callable[..., np.ndarray]] = {
            "Neg": lambda a: do(MUL, a, -1.0),
            "Sqr": lambda a: do(MUL, a, a),
            "Reciprocal": lambda a: do(DIV, 1.0, a),
            "Abs": lambda a: do(MUL, a, sign(a)),
            "Sign": sign,
            "Tanh": lambda a: do(SUB, do(MUL, do(SIGMOID, do(ADD, a, a)), 2.0), 1.0),
            "GT": lambda a, b: do(LESS, b, a),
            "GE": lambda a, b: do(AT_MOST, b, a),
            "NEQ": lambda a, b: do(EQUAL, do(EQUAL, a, b), 0.0),
            "Invert": lambda a: do(EQUAL, a, 0.0),
            "IsNan": lambda a: do(EQUAL, do(EQUAL, a, a), 0.0),
            "IsInf": lambda a: do(ADD, do(EQUAL, a, np.inf), do(EQUAL, a, -np.inf)),
            "Clip": lambda a, low, high: smaller(larger(a, low), high),
            "Second": lambda a, b: np.broadcast_arrays(a, b)[1],
            "Switch": switch,
            **dict.fromkeys(["Cast", "Identity"], lambda a: a),
            **dict.fromkeys(["ScalarMaximum", "Maximum", "OR"], larger),
            **dict.fromkeys(["ScalarMinimum", "Minimum", "AND"], smaller),
        }
        if name in rules:
            return rules[name]
        if name not in _CODES:
            raise NotImplementedError(f"A tape does not know {name}.")
        return lambda *inputs: do(_CODES[name], *inputs)


_CODES = {"Add": ADD, "Sub": SUB, "Mul": MUL, "TrueDiv": DIV, "Pow": POW, "LT": LESS, "LE": AT_MOST}
_CODES |= {"EQ": EQUAL, "Exp": EXP, "Log": LOG, "Log1p": LOG1P, "Sqrt": SQRT, "Sin": SIN}
_CODES |= {"Cos": COS, "Erf": ERF, "ArcSinh": ASINH, "Sigmoid": SIGMOID, "Softplus": SOFTPLUS}


def _moved(node: Apply, cells: dict, place: Callable, value: Callable) -> np.ndarray:
    """Let the op itself move the cells' numbers about."""
    joins = type(node.op).__name__ == "Join"
    data = [v.dtype[0] == "f" if joins else not i for i, v in enumerate(node.inputs)]
    if any(v in cells and not moved for v, moved in zip(node.inputs, data, strict=True)):
        raise NotImplementedError("A tape's shapes and indices are fixed.")
    inputs = [place(v) if moved else value(v) for v, moved in zip(node.inputs, data, strict=True)]
    if not isinstance(node.outputs[0].type, pt.TensorType):
        return inputs[0]
    result: list[list[Any]] = [[None]]
    node.op.perform(node, [np.asarray(v) if np.isscalar(v) else v for v in inputs], result)
    return np.asarray(result[0][0], int)


@compiled(error_model="numpy")
def _forward(
    code: np.ndarray, start: np.ndarray, outputs: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs, and each operation's slopes in its two inputs."""
    cells, slopes = start.copy(), np.empty((len(code), 2))
    for i in range(len(x)):
        cells[i] = x[i]
    for i in range(len(code)):
        op, a, b = code[i, 0], cells[code[i, 1]], cells[code[i, 2]]
        by_a = by_b = 0.0
        if op == MUL:
            out, by_a, by_b = a * b, b, a
        elif op == ADD:
            out, by_a, by_b = a + b, 1.0, 1.0
        elif op == SUB:
            out, by_a, by_b = a - b, 1.0, -1.0
        elif op == DIV:
            out, by_a, by_b = a / b, 1 / b, -a / (b * b)
        elif op == EXP:
            out = by_a = math.exp(a)
        elif op == LOG:
            out, by_a = np.log(a), 1 / a
        elif op == KEEP:
            out, by_a = (a, 1.0) if b else (0.0, 0.0)
        elif op == LESS:
            out = 1.0 if a < b else 0.0
        elif op == AT_MOST:
            out = 1.0 if a <= b else 0.0
        elif op == EQUAL:
            out = 1.0 if a == b else 0.0
        elif op == POW:
            out, by_a = a**b, b * a ** (b - 1)
            by_b = out * np.log(a) if a > 0 else 0.0
        elif op == LOG1P:
            out, by_a = np.log1p(a), 1 / (1 + a)
        elif op == SQRT:
            out = np.sqrt(a)
            by_a = 0.5 / out
        elif op == SIN:
            out, by_a = np.sin(a), np.cos(a)
        elif op == COS:
            out, by_a = np.cos(a), -np.sin(a)
        elif op == ERF:
            out, by_a = math.erf(a), 2 / math.sqrt(math.pi) * math.exp(-a * a)
        elif op == ASINH:
            length = np.sqrt(1 + a * a)
            out, by_a = np.log(a + length) if a > 1 else np.arcsinh(a), 1 / length
        elif op == SIGMOID:
            out = 1 / (1 + math.exp(-a))
            by_a = out / (1 + math.exp(a))
        else:
            out, by_a = max(a, 0.0) + np.log1p(math.exp(-abs(a))), 1 / (1 + math.exp(-a))
        cells[code[i, 3]], slopes[i, 0], slopes[i, 1] = out, by_a, by_b
    values = np.empty(len(outputs))
    for i in range(len(outputs)):
        values[i] = cells[outputs[i]]
    return values, slopes


@compiled()
def _backward(
    code: np.ndarray,
    slopes: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray,
    cells: int,
    size: int,
) -> np.ndarray:
    pulled = np.zeros(cells)
    for i in range(len(outputs)):
        pulled[outputs[i]] += weights[i]
    for i in range(len(code) - 1, -1, -1):
        # Skipping zeros keeps the NaN of a branch that was not taken out of the gradient.
        weight = pulled[code[i, 3]]
        if weight != 0 and slopes[i, 0] != 0:
            pulled[code[i, 1]] += weight * slopes[i, 0]
        if weight != 0 and slopes[i, 1] != 0:
            pulled[code[i, 2]] += weight * slopes[i, 1]
    return pulled[:size].copy()
