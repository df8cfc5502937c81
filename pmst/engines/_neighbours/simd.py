"""Vectors of floats for numba, which stay in the processor's registers.

numba's own vectoriser sends every partial sum through memory, and gives up on loops as short as
these. Nothing here checks bounds. numba's cache does not notice a change to this file.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

# Four AVX registers: enough independent sums to hide the latency of a multiplication.
LANES = 16
_INT = ir.IntType(32)


class FloatVector(types.Type):
    """The numba type. It takes ``+``, ``-`` and ``*``, also with a float, and ``vector[i]``."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"FloatVector({width})")


@register_model(FloatVector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: FloatVector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    if signature.args[0].ndim == 1:
        return builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [arguments[1]])


def _holds_floats(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C"


def _loader(kind: FloatVector) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = context.get_value_type(kind)
            return builder.load(_address(context, builder, signature, arguments, vector), align=8)

        return (kind(array, types.intp), emit) if _holds_floats(array) else None

    return intrinsic(load)


# ``load(array, i)`` starts at ``array[i]``. The rows of a matrix must be as wide as the vector.
load, load_four = _loader(FloatVector(LANES)), _loader(FloatVector(4))


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        where = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], where, align=8)

    return (types.none(array, types.intp, vector), emit) if _holds_floats(array) else None


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a, b = arguments
            if operation is operator.getitem:
                return builder.extract_element(a, b)
            if right != left:
                first = builder.insert_element(a, b, _INT(0))
                b = builder.shuffle_vector(first, first, ir.VectorType(_INT, left.width)(None))
            return getattr(builder, instruction)(a, b, flags=["contract"])

        if operation is operator.getitem:
            return types.float64(left, types.intp), emit
        return left(left, left if right == left else types.float64), emit

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda left, right: apply(left, right)) if isinstance(left, FloatVector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.getitem, "")
