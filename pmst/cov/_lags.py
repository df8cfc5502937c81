"""Any stationary covariance as a function of lag columns."""

from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as pmcov
from pytensor.tensor.variable import TensorVariable

from pmst.cov import _pymc
from pmst.cov._distance import Lags, origin
from pmst.cov._parameters import Parameter, as_parameter, product, tensor, total
from pmst.cov._validity import conditions, parts, poison

_COMPOSITES = (pmcov.Add, pmcov.Prod, pmcov.Exponentiated, pmcov.Kron)


def is_stationary(cov: Any) -> bool:
    """Whether `cov` is known to depend on the lag alone, so that `at_lags` can take it."""
    if hasattr(cov, "_is_stationary"):
        return cov._is_stationary()
    if type(cov) in _COMPOSITES:
        return all(map(is_stationary, parts(cov)))
    if type(cov) is pmcov.Constant:
        return np.ndim(cov.c) == 0
    if isinstance(cov, pmcov.BaseCovariance):
        return _pymc.is_known(cov)
    return np.ndim(cov) == 0


def at_lags(cov: Any, columns: Lags) -> TensorVariable:
    """Evaluate a stationary covariance at the lags ``X - Xs``.

    Parameters
    ----------
    cov : Covariance
        One for which `is_stationary` is true.
    columns : sequence of tensors or arrays
        One per input column, of one ndim, and broadcastable against each other.

    Returns
    -------
    tensor
        Of that ndim, and broadcastable against the columns. It is NaN throughout when a symbolic
        parameter lies outside the valid region.
    """
    if not is_stationary(cov):
        raise TypeError(f"This {type(cov).__name__} is not stationary: call it on X and Xs.")
    if len(columns) != getattr(cov, "input_dim", len(columns)):
        raise ValueError(f"The covariance takes {cov.input_dim} columns, got {len(columns)}.")
    columns = [tensor(column) for column in columns]
    value = tensor(evaluate(cov, columns, poison(conditions(cov))))
    missing = max(column.ndim for column in columns) - value.ndim
    return pt.shape_padleft(value, missing) if missing else value


def active(cov: Any, columns: Lags) -> list[TensorVariable]:
    """Select the columns that a kernel acts on."""
    return [columns[j] for j in cov.active_dims]


def evaluate(cov: Any, columns: Lags, scale: Parameter = 1.0) -> Parameter:
    """Return ``scale * cov`` at the lags, unchecked.

    The scalar is handed down so that it can be multiplied in at the smallest shape.
    """
    if hasattr(cov, "_scaled"):
        return cov._scaled(active(cov, columns), scale)
    if type(cov) is pmcov.Add:
        return total(*(evaluate(term, columns, scale) for term in parts(cov)))
    if type(cov) is pmcov.Prod:
        kernels = [part for part in parts(cov) if isinstance(part, pmcov.Covariance)]
        scalars = [part for part in parts(cov) if not isinstance(part, pmcov.Covariance)]
        # No shortcut for a factor of 0, which would drop a NaN that marks invalid parameters.
        values = [evaluate(part, columns) for part in scalars]
        scale = product(
            scale, *(tensor(v) if isinstance(v, float) and not v else v for v in values)
        )
        if len(kernels) == 1:
            return evaluate(kernels[0], columns, scale)
        return product(scale, *(evaluate(kernel, columns) for kernel in kernels))
    if type(cov) is pmcov.Kron:
        blocks = zip(parts(cov), accumulate(cov.input_dims), strict=True)
        return product(scale, *(evaluate(k, columns[end - k.input_dim : end]) for k, end in blocks))
    if type(cov) is pmcov.Exponentiated:
        return product(scale, evaluate(cov.kernel, columns) ** as_parameter(cov.power))
    if type(cov) is pmcov.Constant:
        return product(scale, as_parameter(cov.c))
    if isinstance(cov, pmcov.BaseCovariance):
        return product(scale, _pymc.evaluate(cov, active(cov, columns)))
    return product(scale, as_parameter(cov))


def axes(cov: Any) -> tuple[list[int], list[int]]:
    """Return the input columns that are space and those that are time.

    A family knows its own. Otherwise time is the last column.
    """
    found = _family_axes(cov)
    last = cov.input_dim - 1
    return found or (list(range(last)), [last])


def _family_axes(cov: Any) -> tuple[list[int], list[int]] | None:
    if hasattr(cov, "_axes"):
        space, time = cov._axes()
        return list(cov.active_dims[space]), list(cov.active_dims[time])
    if type(cov) in (pmcov.Add, pmcov.Prod, pmcov.Exponentiated):
        return next(filter(None, map(_family_axes, parts(cov))), None)
    return None


def along(
    cov: Any, where: tuple[list[int], list[int]], h: Any, u: Any, direction: Any
) -> TensorVariable:
    """Evaluate the covariance a distance `h` along `direction` and `u` along time."""
    space, time = where
    if not space:
        raise ValueError("This covariance has a single column, so give distances and no time lags.")
    h, u = pt.broadcast_arrays(tensor(h), tensor(u))
    unit = np.eye(len(space))[0] if direction is None else np.asarray(direction, float)
    if unit.shape != (len(space),) or not 0 < np.linalg.norm(unit) < np.inf:
        raise ValueError(f"direction must be a non-zero vector of length {len(space)}: {unit}.")
    columns = [origin(h)] * cov.input_dim
    for j, component in zip(space, unit / np.linalg.norm(unit), strict=True):
        columns[j] = h * component
    if time:
        columns[time[0]] = u
    return at_lags(cov, columns) + pt.zeros_like(h)


def variogram(cov: Any, h: Any, u: Any = None, direction: Any = None) -> TensorVariable:
    """Return C(0, 0) − C(h, u). Without `u`, every active column counts as space."""
    where = (list(cov.active_dims), []) if u is None else axes(cov)
    sill = along(cov, where, 0.0, 0.0, direction)
    return sill - along(cov, where, h, 0.0 if u is None else u, direction)
