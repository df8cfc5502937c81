"""Sums of stationary fields whose weights depend on *marks*: a variable's number, or a covariate.

Engines take such a covariance as a formula in both points' marks and in their lags.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as pmcov
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.shape import Shape
from pytensor.tensor.variable import TensorVariable

from pmst.cov._distance import Lags
from pmst.cov._family import Composite
from pmst.cov._lags import active, evaluate, is_stationary
from pmst.cov._parameters import Parameter, as_parameter, by_axis, product, tensor, total
from pmst.cov._validity import parts

# Ops that keep the rows of a matrix apart. A sum does so too, if it runs along each row.
_BY_ROW = {"Elemwise", "DimShuffle", "Dot", "Reshape", "SpecifyShape"}


class Marked(Composite):
    """Its formula takes one point's `marks`, then the other's, then `axes` lags."""

    def __init__(self, marks: int, axes: int, built_from: Sequence[Any]) -> None:
        self.marks = marks
        super().__init__(built_from, 2 * marks + axes, None, None)

    def _is_stationary(self) -> bool:
        return True


def marks_of(cov: Any) -> int:
    """The number of a covariance's columns that are marks."""
    return cov.marks if isinstance(cov, Marked) else 0


class Unweighted(Marked):
    """A stationary `cov` that ignores so many `marks`."""

    def __init__(self, marks: int, cov: Any) -> None:
        super().__init__(marks, cov.input_dim, [cov])

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        return evaluate(self._parts[0], lags[2 * self.marks :], scale)


class Coregionalised(Marked):
    """The sum of ``B[a, b] * cov`` over the `terms` (B, cov), for the variables a and b."""

    def __init__(self, terms: Sequence[tuple[Any, Any]], axes: int) -> None:
        self._terms = terms
        super().__init__(1, axes, [cov for _, cov in terms])

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        weights = (product(scale, _pick(matrix, *lags[:2])) for matrix, _ in self._terms)
        return total(*map(evaluate, self._parts, [lags[2:]] * len(self._parts), weights))


def _pick(matrix: Any, row: Any, column: Any) -> TensorVariable:
    return tensor(matrix)[pt.cast(row, "int64"), pt.cast(column, "int64")]


class _Needs(NamedTuple):
    """The columns that a covariance takes as `marks` and as `lags`.

    A term without lags never decays, which neighbours cannot approximate: it is not `local`.
    """

    marks: set[int]
    lags: set[int]
    local: bool


class Weighted(Marked):
    """A user's sum of stationary kernels under `ScaledCov`, `Coregion` or `Linear` weights.

    `columns` picks the marks, and then space and time, from the user's X.
    """

    def __init__(self, cov: Any, marks: list[int], lags: list[int]) -> None:
        self.columns = [*marks, *lags]
        super().__init__(len(marks), len(lags), [cov])

    @classmethod
    def of(cls, cov: Any) -> "Weighted | None":
        """None if `cov` is stationary as it is, or of no such form."""
        if is_stationary(cov) or not isinstance(cov, pmcov.Covariance):
            return None
        needs = _needs(cov, list(range(cov.input_dim)))
        if not (needs and needs.local and needs.marks):
            return None
        return cls(cov, sorted(needs.marks), sorted(needs.lags))

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        (cov,), count = self._parts, self.marks
        unused = tensor(np.zeros((1,) * lags[-1].ndim))

        def spread(columns: list[int], values: Lags) -> list[TensorVariable]:
            given = dict(zip(columns, values, strict=False))
            return [given.get(j, unused) for j in range(cov.input_dim)]

        first, second = (spread(self.columns[:count], end) for end in (lags, lags[count:]))
        return _between(cov, first, second, spread(self.columns[count:], lags[2 * count :]), scale)


def _needs(cov: Any, columns: list[int]) -> _Needs | None:
    own = [columns[j] for j in getattr(cov, "active_dims", ())]
    if is_stationary(cov):
        return _Needs(set(), set(own), bool(own))
    if type(cov) in (pmcov.Coregion, pmcov.Linear, pmcov.Polynomial):
        return _Needs(set(own), set(), False)
    if type(cov) is pmcov.ScaledCov and cov.cov_func.input_dim == len(own):
        inner, read = _needs(cov.cov_func, own), _columns_read(cov)
        if inner is None or read is None:
            return None
        return inner._replace(marks=inner.marks | {own[j] for j in read})
    if type(cov) not in (pmcov.Add, pmcov.Prod):
        return None
    each = [found for part in parts(cov) if (found := _needs(part, columns))]
    if len(each) < len(parts(cov)):
        return None
    local = [one.local for one in each if one.marks or one.lags]
    return _Needs(
        {j for one in each for j in one.marks},
        {j for one in each for j in one.lags},
        all(local) if type(cov) is pmcov.Add else any(local),
    )


def _columns_read(cov: pmcov.ScaledCov) -> set[int] | None:
    """Those that a scaling function looks at. None unless each row's scale is its own affair."""
    X = pt.tensor(dtype="float64", shape=(None, cov.n_dims))
    cells = np.arange(7.0 * cov.n_dims).reshape(7, -1)
    read: set[int] = set()
    try:
        scales = pt.as_tensor(cov.scaling_func(X, cov.args))
    except Exception:
        # It is the user's own function, which may want a NumPy array.
        return None
    behind = {X}
    for node in toposort([scales]):
        if not behind.intersection(node.inputs) or isinstance(node.op, Shape):
            continue
        behind.update(node.outputs)
        if "Subtensor" in type(node.op).__name__ and node.inputs[0] is X:
            if any(v.owner is None and not hasattr(v, "data") for v in ancestors(node.inputs[1:])):
                return None
            picked = node.outputs[0].eval({X: cells}, mode="FAST_COMPILE")
            rows, columns = np.divmod(np.atleast_1d(picked).astype(int), cov.n_dims)
            if len(rows) != len(cells) or (np.arange(len(cells)) != rows.T).any():
                return None
            read.update(columns.ravel().tolist())
        elif not _keeps_rows_apart(node, behind):
            return None
        elif X in node.inputs:
            read.update(range(cov.n_dims))
    return read if scales in behind and scales is not X else None


def _keeps_rows_apart(node: Apply, behind: set[Any]) -> bool:
    name = type(getattr(node.op, "core_op", node.op)).__name__
    if isinstance(node.op, CAReduce):
        return node.op.axis == (1,)
    if name == "Elemwise":
        # A vector of the user's, with an entry for each row, would not follow the rows.
        return all(v in behind or all(v.type.broadcastable[:1]) for v in node.inputs)
    return name in _BY_ROW and not behind.intersection(node.inputs[1:])


def _between(cov: Any, first: Lags, second: Lags, lags: Lags, scale: Parameter) -> Parameter:
    """``scale * cov``. Weights are handed down, so that they are applied at the smallest shape."""
    if is_stationary(cov):
        return evaluate(cov, lags, scale)
    if type(cov) is pmcov.Add:
        return total(*(_between(term, first, second, lags, scale) for term in parts(cov)))
    if type(cov) is pmcov.Prod:
        for part in sorted(parts(cov), key=lambda part: _needs(part, [0] * len(lags)).local):  # type: ignore[union-attr]
            scale = _between(part, first, second, lags, scale)
        return scale
    first, second = active(cov, first), active(cov, second)
    if type(cov) is pmcov.Coregion:
        return product(scale, _pick(cov.B, *first, *second))
    if type(cov) is pmcov.ScaledCov:
        scale = product(scale, _scales(cov, first), _scales(cov, second))
        return _between(cov.cov_func, first, second, active(cov, lags), scale)
    centres = by_axis(as_parameter(cov.c), len(first))
    linear = total(*((a - c) * (b - c) for a, b, c in zip(first, second, centres, strict=True)))
    return product(
        scale, (linear + cov.offset) ** cov.d if type(cov) is pmcov.Polynomial else linear
    )


def _scales(cov: pmcov.ScaledCov, columns: Lags) -> TensorVariable:
    """The scaling function takes a matrix of rows, and the marks have the table's shape."""
    zero = 0 * total(*columns)
    X = pt.stack([(column + zero).ravel() for column in columns], axis=1)
    scales = tensor(cov.scaling_func(X, cov.args)).reshape(zero.shape, ndim=zero.ndim)
    return pt.specify_shape(scales, zero.type.shape)
