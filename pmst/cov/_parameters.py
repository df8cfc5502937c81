"""Parameters that may be numbers or tensors, and arithmetic that skips needless work on them."""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.variable import TensorVariable

#: A number, an array of numbers, or a tensor such as a random variable.
Parameter: TypeAlias = Any


def is_symbolic(value: Parameter) -> bool:
    """Whether the value is unknown until the graph runs."""
    return isinstance(value, Variable) and not isinstance(value, Constant)


def is_number(value: Parameter, number: float) -> bool:
    """Whether the parameter is known to be this very number."""
    return isinstance(value, int | float) and value == number


def as_parameter(value: Any) -> Parameter:
    """Return a float, a float64 array or a float64 tensor."""
    if isinstance(value, list | tuple):
        items = [as_parameter(item) for item in value]
        value = (
            pt.stack([tensor(item) for item in items]) if any(map(is_symbolic, items)) else items
        )
    if is_symbolic(value):
        return tensor(value)
    array = np.array(value.data if isinstance(value, Constant) else value, dtype="float64")
    return array if array.ndim else float(array)


def tensor(value: Parameter) -> TensorVariable:
    """Return a float64 tensor. Left to itself, PyMC 5 would hold 0.5 in float32."""
    if isinstance(value, Variable):
        return value if value.dtype == "float64" else value.astype("float64")
    return pt.as_tensor_variable(np.asarray(value, dtype="float64"))


def shape_of(value: Parameter) -> tuple[int, ...]:
    """Return the shape of a parameter, which decides the form of the graph."""
    if not is_symbolic(value):
        return np.shape(value)
    if None not in value.type.shape:
        return value.type.shape
    try:  # Variables declared with `dims` keep their lengths in shared variables.
        return tuple(int(n) for n in value.shape.eval(mode="FAST_COMPILE"))
    except MissingInputError:
        raise ValueError(
            f"The shape of {value} is unknown. Fix it with pytensor.tensor.specify_shape."
        ) from None


def entry(value: Parameter, index: Any) -> Parameter:
    """Return one entry or row of a parameter."""
    return as_parameter(value[index])


def scale_of(cov: Any, name: str, n_axes: int) -> Parameter:
    """Return a kernel's scale, checked against the number of axes that it is for."""
    scale = as_parameter(getattr(cov, name))
    if shape_of(scale) not in [(), (1,), (n_axes,)]:
        raise ValueError(
            f"{type(cov).__name__} needs {name} to be a scalar or one value for each of its "
            f"{n_axes} axes, got shape {shape_of(scale)}."
        )
    return scale


def by_axis(value: Parameter, n_axes: int) -> list[Parameter]:
    """Return an entry for each axis, of a parameter that may have one value for all."""
    shape = shape_of(value)
    return [entry(value, j % shape[0]) if shape else value for j in range(n_axes)]


def _smallest_first(values: Iterable[Parameter]) -> list[Parameter]:
    return sorted(values, key=lambda value: getattr(value, "broadcastable", ()).count(False))


def product(*factors: Parameter) -> Parameter:
    """Multiply, so that only the last step has the full broadcast shape."""
    if any(is_number(factor, 0) for factor in factors):
        return 0.0
    needed = _smallest_first(factor for factor in factors if not is_number(factor, 1))
    return reduce(operator.mul, needed) if needed else 1.0


def total(*terms: Parameter) -> Parameter:
    """Add, so that only the last step has the full broadcast shape."""
    needed = _smallest_first(term for term in terms if not is_number(term, 0))
    return reduce(operator.add, needed) if needed else 0.0
