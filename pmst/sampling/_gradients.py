"""Differentiate a graph in one vector: on a tape if that can take it, or else through PyTensor."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._program import Program
from pmst.sampling._tape import Pull, Tape

#: From x to a vector, and to a function from weights on that vector to their sum's gradient.
Differentiable = Callable[[np.ndarray], tuple[np.ndarray, Pull]]


def differentiable(x: Variable, output: Variable) -> Differentiable:
    """`output` as a function of `x`."""
    with suppress(NotImplementedError):
        return Tape(x, output)
    values = Program([x], [output])
    weights = output.type()
    slope = Program([x, weights], [gradient((weights * output).sum(), x)])

    def function(x: np.ndarray) -> tuple[np.ndarray, Pull]:
        def pull(weights: np.ndarray) -> np.ndarray:
            return mended(slope(x, weights)[0], lambda x: weights @ values(x)[0], x)

        return values(x)[0], pull

    return function


def gradient(cost: Variable, x: Variable) -> Variable:
    """The symbolic gradient, which is zero if `cost` does not depend on `x`."""
    return pt.grad(cost, x, disconnected_inputs="ignore")


def mended(slope: np.ndarray, value: Callable[[np.ndarray], float], x: np.ndarray) -> np.ndarray:
    """The gradient, with differences of `value` for any entry that is not finite.

    A branch that is not taken, or 0 × log 0, spoils a gradient where the density is sound.
    """
    if np.isfinite(slope.sum()) or not np.isfinite(value(x)):
        return slope
    slope = slope.copy()
    for j in np.flatnonzero(~np.isfinite(slope)):
        step = 1e-6 * (abs(x[j]) or 1.0) * (np.arange(len(x)) == j)
        change = float(value(x + step)) - float(value(x - step))
        slope[j] = change / (2 * step[j]) if np.isfinite(change) else 0.0
    return slope


def jacobian(function: Differentiable, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The function's values, and their gradients as rows."""
    values, pull = function(x)
    return values, np.array([pull(row) for row in np.eye(len(values))])
