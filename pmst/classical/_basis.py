"""Radial functions, signed so that each is (conditionally) positive definite."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import special

from pmst._errors import DataError, ValidityError
from pmst.cov import is_stationary
from pmst.gp import NumericKernel

# Near zero the splines' terms cancel, so they are summed as series there.
_ORDERS = np.arange(1, 13)
_FACTORIALS = special.factorial(_ORDERS)


def _series(x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return x * np.polyval(coefficients[::-1], x)


def _regularised(distance: np.ndarray, eta: float) -> np.ndarray:
    z = (eta * distance / 2) ** 2
    value, far = _series(-np.minimum(z, 0.3), 1 / (_ORDERS * _FACTORIALS)), z > 0.3
    value[far] = -(np.log(z[far]) + special.exp1(z[far]) + np.euler_gamma)
    return value


def _tension(distance: np.ndarray, eta: float) -> np.ndarray:
    half = eta * distance / 2
    log = np.log(np.where(half > 0, half, 1)) + np.euler_gamma
    square, terms = np.minimum(half, 1) ** 2, _FACTORIALS**-2
    value = log * _series(square, terms) - _series(square, np.cumsum(1 / _ORDERS) * terms)
    far = half > 1
    value[far] = -(log[far] + special.k0(2 * half[far]))
    return value


class RadialFunction(NamedTuple):
    """A function of distance and η.

    `degree` is the least that the polynomial trend may have, and η is a length to the `unit`.
    """

    profile: Callable[[np.ndarray, float], np.ndarray]
    degree: int
    unit: int


FUNCTIONS = {
    "exponential": RadialFunction(lambda d, eta: np.exp(-eta * d), -1, -1),
    "gaussian": RadialFunction(lambda d, eta: np.exp(-eta * d**2), -1, -2),
    "multiquadric": RadialFunction(lambda d, eta: -np.hypot(eta, d), 0, 1),
    "inverse_multiquadric": RadialFunction(lambda d, eta: 1 / np.hypot(eta, d), -1, 1),
    "thin_plate_spline": RadialFunction(
        lambda d, eta: special.xlogy((eta * d) ** 2, eta * d), 1, -1
    ),
    "completely_regularized_spline": RadialFunction(_regularised, 0, -1),
    "spline_with_tension": RadialFunction(_tension, 0, -1),
    "power": RadialFunction(lambda d, eta: -(d**eta), 0, 0),
}
_COLUMNS = {"joint": slice(None), "space": slice(-1), "time": slice(-1, None)}


def numeric(cov: Any, columns: int) -> NumericKernel:
    """Return a covariance whose parameters are numbers as a NumPy function."""
    if not isinstance(cov, BaseCovariance):
        raise DataError(
            f"Expected a covariance, such as pmst.cov.Matern({columns}, ls=1, nu=1.5), got "
            f"{type(cov).__name__}."
        )
    if (wanted := getattr(cov, "input_dim", columns)) != columns:
        raise DataError(
            f"The covariance takes {wanted} columns, and the points have {columns}. Give the "
            "columns of space, then that of time."
        )
    kernel = NumericKernel(cov, is_stationary(cov))
    probe = pt.as_tensor_variable(cov(np.zeros((1, columns))))
    if any(isinstance(v.type, RandomType) for v in graph_inputs([probe])):
        raise DataError(
            "The covariance has random parameters. Give it numbers, or krige over their "
            "posterior with pmst.gp.Marginal."
        )
    kernel.check()
    return kernel


class Summand(NamedTuple):
    """One function of some columns. Without an `eta` of its own it takes the estimator's."""

    columns: slice
    weight: float
    function: RadialFunction | NumericKernel
    eta: float | None = None

    def gram(self, a: np.ndarray, b: np.ndarray | None, eta: float) -> np.ndarray:
        a, b = a[..., self.columns], None if b is None else b[..., self.columns]
        if isinstance(self.function, NumericKernel) and not self.function.stationary:
            if a.ndim == 2:
                return self.function.between(a, b)
            others = [None] * len(a) if b is None else b
            return np.array(list(map(self.function.between, a, others)))
        axes = range(a.shape[-1])
        if b is not None:
            return self._at([a[..., :, None, j] - b[..., None, :, j] for j in axes], eta)
        size = a.shape[-2]
        first, second = np.triu_indices(size)
        matrix = np.empty((*a.shape[:-1], size))
        values = self._at([a[..., first, j] - a[..., second, j] for j in axes], eta)
        matrix[..., first, second] = matrix[..., second, first] = values
        return matrix

    def _at(self, lags: Sequence[np.ndarray], eta: float) -> np.ndarray:
        if isinstance(self.function, NumericKernel):
            return self.function.at(lags)
        distance = np.sqrt(np.asarray(sum(lag**2 for lag in lags)))
        return self.function.profile(distance, self.eta or eta)


class RadialBasis:
    """A name, a covariance, or Myers's sum of such terms, on points with `columns` columns."""

    def __init__(self, basis: Any, columns: int) -> None:
        self._arguments = basis, columns
        given = basis if isinstance(basis, Mapping) else {"joint": basis}
        if "joint" not in given:
            raise ValidityError(
                "A function of space plus one of time is only semi-definite. Add a 'joint' term."
            )
        if set(given) - set(_COLUMNS) or (len(given) > 1 and columns < 2):
            raise DataError(
                "A sum of bases takes the keys 'joint', 'space' and 'time', and coordinates with "
                f"space first and time last. Got {list(given)} on {columns} column(s)."
            )
        self.terms = [_term(where, term, columns) for where, term in given.items()]
        named = [(t.function, t.eta) for t in self.terms if isinstance(t.function, RadialFunction)]
        self.degree = max((function.degree for function, _ in named), default=-1)
        #: The functions that take the estimator's η.
        self.shaped = [function for function, eta in named if eta is None]

    def __reduce__(self) -> tuple[Any, ...]:
        # The terms hold functions that do not pickle.
        return RadialBasis, self._arguments

    def gram(self, a: np.ndarray, b: np.ndarray | None, eta: float) -> np.ndarray:
        """A fresh matrix of the basis between the rows of `a` and of `b`, or of `a` again."""
        return np.asarray(sum(term.weight * term.gram(a, b, eta) for term in self.terms))


def check_eta(function: RadialFunction, eta: Any) -> None:
    """Refuse an η at which the function is no basis."""
    limit = np.inf if function.unit else 2
    if not (isinstance(eta, Real) and 0 < float(eta) < limit):
        bound = "a finite eta > 0" if function.unit else "0 < eta < 2, its exponent"
        raise ValidityError(f"This basis needs {bound}, got eta={eta!r}.")


def _term(where: str, given: Any, columns: int) -> Summand:
    given = given if isinstance(given, tuple | list) else (1.0, given)
    if len(given) not in (2, 3) or not isinstance(given[0], Real):
        raise DataError(
            "A term is a basis, (weight, basis) or (weight, basis, eta), such as "
            f"(0.5, 'power', 1.0). Got {given!r:.80}."
        )
    weight, function, *eta = given
    if not 0 <= weight < np.inf or (where == "joint" and weight == 0):
        raise ValidityError(
            f"The 'joint' weight must be positive and the others at least 0, got {weight} for "
            f"{where!r}."
        )
    if not isinstance(function, str):
        width = len(range(columns)[_COLUMNS[where]])
        return Summand(_COLUMNS[where], weight, numeric(function, width))
    if function not in FUNCTIONS:
        raise DataError(f"Unknown basis {function!r}. Use a covariance, or one of {[*FUNCTIONS]}.")
    if eta:
        check_eta(FUNCTIONS[function], *eta)
    return Summand(_COLUMNS[where], weight, FUNCTIONS[function], *eta)
