"""Choose η and ρ by their leave-one-out error."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize

from pmst._errors import DataError, ValidityError
from pmst.classical._basis import RadialBasis, check_eta
from pmst.classical._system import Span, monomials

# Where each search starts, and its limits. They are in decades: of a length over the points'
# spread, and of ρ over the basis's own size.
_ETA = (-1.5, -0.5, 0.5), (-3.5, 2.5)
_RHO = (-4.0, -2.0), (-10.0, 3.0)


def tune(
    error: Callable[[float, float], float],
    basis: RadialBasis,
    points: np.ndarray,
    eta: Any,
    rho: Any,
) -> tuple[float, float]:
    """Return the η and ρ of least `error`. Each is given as a number, a list or "auto"."""
    etas, rhos = _listed("eta", eta if basis.shaped else 1.0), _listed("rho", rho)
    for function, value in product(basis.shaped, etas):
        check_eta(function, value)
    if not etas and len({function.unit for function in basis.shaped}) > 1:
        raise DataError(
            "eta means different things in these terms, so one value cannot be tuned for all. "
            "Give the others their own, as (weight, basis, eta)."
        )
    if not all(0 <= value < np.inf for value in rhos):
        raise ValidityError(f"rho must be finite and at least 0, got {rho!r}.")
    if len(etas) == len(rhos) == 1:
        return etas[0], rhos[0]

    @cache
    def cost(eta: float, rho: float) -> float:
        # On a log scale the tolerance is relative, and a singular system is merely very bad.
        return float(np.log(np.clip(error(eta, rho), 1e-300, 1e300)))

    def completed(eta: float | None, rho: float | None) -> tuple[float, float]:
        """Search for whichever is None."""

        def values(decades: Sequence[float]) -> tuple[float, float]:
            shape = _eta(basis, points, decades[0]) if eta is None else eta
            return shape, 10 ** decades[-1] * _size(basis, points, shape) if rho is None else rho

        free = [axis for axis, given in ((_ETA, eta), (_RHO, rho)) if given is None]
        return values(_descend(lambda at: cost(*values(at)), free) if free else ())

    pairs = [completed(*pair) for pair in product(etas or [None], rhos or [None])]
    return min(pairs, key=lambda pair: cost(*pair))


def _listed(name: str, given: Any) -> list[Any]:
    """The values to try, of which "auto" has none."""
    if isinstance(given, str) and given == "auto":
        return []
    values = list(given) if np.ndim(given) == 1 else [given]
    if not values or not all(isinstance(value, Real) for value in values):
        raise DataError(f"{name} takes a number, a list of numbers to try, or 'auto': {given!r}.")
    return list(map(float, values))


def _descend(cost: Callable[[Any], float], axes: list[Any]) -> list[float]:
    """Nelder and Mead's search, which can follow the narrow valley in which η and ρ trade off."""
    starts, limits = zip(*axes, strict=True)
    simplex = min(product(*starts), key=cost) + np.eye(len(axes) + 1, len(axes), -1) * 0.7
    options = {"initial_simplex": simplex, "xatol": 0.2, "fatol": 1e-3, "maxfev": 60}
    found = optimize.minimize(
        cost, simplex[0], method="Nelder-Mead", bounds=limits, options=options
    )
    return found.x.tolist()


def _eta(basis: RadialBasis, points: np.ndarray, decades: float) -> float:
    if not (unit := basis.shaped[0].unit):
        return 2 / (1 + 10 ** -(decades + 0.5))
    return float((np.sqrt(points.var(axis=0).sum()) or 1.0) * 10**decades) ** unit


def _size(basis: RadialBasis, points: np.ndarray, eta: float) -> float:
    """The basis's mean eigenvalue, away from the polynomials that it needs."""
    some = points[np.lexsort(points.T)][:: 1 + len(points) // 200]
    terms = monomials((some - some.mean(axis=0)) / (np.ptp(some, axis=0).max() or 1), basis.degree)
    return float(Span(terms, True).definite(basis.gram(some, None, eta))[1].item())
