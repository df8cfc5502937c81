"""Choose η and ρ by their leave-one-out error."""

from collections.abc import Callable
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pmst._errors import DataError, ValidityError
from pmst.classical._basis import Basis, check_eta
from pmst.classical._system import Span, monomials

# In decades: of a length over the points' spread, and of ρ over the basis's own size.
_ETA_STARTS, _ETA_LIMITS = (-1.5, -0.5, 0.5), (-3.5, 2.5)
_RHO_STARTS, _RHO_LIMITS = (-4.0, -2.0), (-10.0, 3.0)
_STEPS = (1.0, 0.5, 0.25)


class _Axis(NamedTuple):
    """Values to try. With `limits` they are decades, from which the search may move on."""

    starts: tuple[float, ...]
    limits: tuple[float, float] | None = None


def tune(
    error: Callable[[float, float], float], basis: Basis, points: np.ndarray, eta: Any, rho: Any
) -> tuple[float, float]:
    """Return the η and ρ of least `error`. Each is given as a number, a list or "auto"."""
    if not basis.shaped:
        eta = 1.0
    axes = _axis("eta", eta, _ETA_STARTS, _ETA_LIMITS), _axis("rho", rho, _RHO_STARTS, _RHO_LIMITS)
    if not axes[0].limits:
        for function, value in product(basis.shaped, axes[0].starts):
            check_eta(function, value)
    elif len({function.unit for function in basis.shaped}) > 1:
        raise DataError(
            "eta means different things in these terms, so one value cannot be tuned for all. "
            "Give the others their own, as (weight, basis, eta)."
        )
    if not axes[1].limits and not all(0 <= value < np.inf for value in axes[1].starts):
        raise ValidityError(f"rho must be finite and at least 0, got {rho!r}.")

    def values(at: tuple[float, ...]) -> tuple[float, float]:
        eta = _eta(basis, points, at[0]) if axes[0].limits else at[0]
        return eta, 10 ** at[1] * _size(basis, points, eta) if axes[1].limits else at[1]

    starts = list(product(*(axis.starts for axis in axes)))
    if len(starts) == 1:
        return values(starts[0])
    tried = {at: error(*values(at)) for at in starts}
    best = min(tried, key=tried.__getitem__)
    for step in _STEPS:
        while True:
            for at in _around(best, axes, step):
                if at not in tried:
                    tried[at] = error(*values(at))
                    if tried[at] < tried[best] * (1 - 1e-4):
                        best = at
                        break
            else:
                break
    return values(best)


def _axis(name: str, given: Any, starts: tuple[float, ...], limits: tuple[float, float]) -> _Axis:
    if isinstance(given, str) and given == "auto":
        return _Axis(starts, limits)
    values = list(given) if np.ndim(given) == 1 else [given]
    if not values or not all(isinstance(value, Real) for value in values):
        raise DataError(f"{name} takes a number, a list of numbers to try, or 'auto': {given!r}.")
    return _Axis(tuple(map(float, values)))


def _around(at: tuple[float, ...], axes: tuple[_Axis, ...], step: float) -> list[Any]:
    """The neighbours on a grid. A flatter basis wants less ρ, so the valley runs diagonally."""
    moves = [
        [x for x in (here + step, here, here - step) if axis.limits[0] <= x <= axis.limits[1]]
        if axis.limits
        else [here]
        for here, axis in zip(at, axes, strict=True)
    ]
    return list(product(*moves))


def _eta(basis: Basis, points: np.ndarray, decades: float) -> float:
    if not (unit := basis.shaped[0].unit):
        return 2 / (1 + 10 ** -(decades + 0.5))
    return float((np.sqrt(points.var(axis=0).sum()) or 1.0) * 10**decades) ** unit


def _size(basis: Basis, points: np.ndarray, eta: float) -> float:
    """The basis's mean eigenvalue, away from the polynomials that it needs."""
    some = points[np.lexsort(points.T)][:: 1 + len(points) // 200]
    terms = monomials((some - some.mean(axis=0)) / (np.ptp(some, axis=0).max() or 1), basis.degree)
    return float(Span(terms, True).definite(basis.gram(some, None, eta))[1].item())
