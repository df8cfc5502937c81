"""Choose η and ρ by their leave-one-out error."""

from collections.abc import Callable
from functools import cache
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from pmst._errors import DataError, ValidityError
from pmst.classical._basis import RadialBasis, check_eta
from pmst.classical._system import Span, monomials

# In decades: of a length over the points' spread, and of ρ over the basis's own size.
_ETA_STARTS, _ETA_LIMITS = (-1.5, -0.5, 0.5), (-3.5, 2.5)
_RHO_STARTS, _RHO_LIMITS = (-4.0, -2.0), (-10.0, 3.0)


class _Axis(NamedTuple):
    """Values to try. With `limits` they are decades, from which the search may move on."""

    starts: tuple[float, ...]
    limits: tuple[float, float] | None = None


def tune(
    error: Callable[[float, float], float],
    basis: RadialBasis,
    points: np.ndarray,
    eta: Any,
    rho: Any,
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
    # On a log scale the tolerance is relative, and a singular system is merely very bad.
    cost = cache(lambda at: float(np.log(np.clip(error(*values(at)), 1e-300, 1e300))))
    groups: dict[tuple[float, ...], list[tuple[float, ...]]] = {}
    for at in starts:
        listed = tuple(x for x, axis in zip(at, axes, strict=True) if not axis.limits)
        groups.setdefault(listed, []).append(at)
    ends = [_descend(cost, min(group, key=cost), axes) for group in groups.values()]
    return values(min(ends, key=cost))


def _axis(name: str, given: Any, starts: tuple[float, ...], limits: tuple[float, float]) -> _Axis:
    if isinstance(given, str) and given == "auto":
        return _Axis(starts, limits)
    values = list(given) if np.ndim(given) == 1 else [given]
    if not values or not all(isinstance(value, Real) for value in values):
        raise DataError(f"{name} takes a number, a list of numbers to try, or 'auto': {given!r}.")
    return _Axis(tuple(map(float, values)))


def _descend(
    cost: Callable[[tuple[float, ...]], float], start: tuple[float, ...], axes: tuple[_Axis, ...]
) -> tuple[float, ...]:
    """Nelder and Mead's search, which can follow the narrow valley in which η and ρ trade off."""
    free = [j for j, axis in enumerate(axes) if axis.limits]
    if not free:
        return start

    def moved(x: np.ndarray) -> tuple[float, ...]:
        at = np.array(start)
        at[free] = x
        return tuple(at.tolist())

    simplex = np.array(start)[free] + np.eye(len(free) + 1, len(free), -1) * 0.7
    found = optimize.minimize(
        lambda x: cost(moved(x)),
        simplex[0],
        method="Nelder-Mead",
        bounds=[axes[j].limits for j in free],
        options={"initial_simplex": simplex, "xatol": 0.2, "fatol": 1e-3, "maxfev": 60},
    )
    return moved(found.x)


def _eta(basis: RadialBasis, points: np.ndarray, decades: float) -> float:
    if not (unit := basis.shaped[0].unit):
        return 2 / (1 + 10 ** -(decades + 0.5))
    return float((np.sqrt(points.var(axis=0).sum()) or 1.0) * 10**decades) ** unit


def _size(basis: RadialBasis, points: np.ndarray, eta: float) -> float:
    """The basis's mean eigenvalue, away from the polynomials that it needs."""
    some = points[np.lexsort(points.T)][:: 1 + len(points) // 200]
    terms = monomials((some - some.mean(axis=0)) / (np.ptp(some, axis=0).max() or 1), basis.degree)
    return float(Span(terms, True).definite(basis.gram(some, None, eta))[1].item())
