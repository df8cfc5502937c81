"""Families that are polynomials in a spatial and a temporal covariance."""

# ruff: noqa: RUF012 (`bounds` is declared a ClassVar in the base class)

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Covariance

from pmst.cov._distance import Lags
from pmst.cov._family import Pair
from pmst.cov._lags import evaluate, is_stationary
from pmst.cov._parameters import (
    Parameter,
    as_parameter,
    entry,
    is_symbolic,
    product,
    shape_of,
    total,
)
from pmst.cov._validity import (
    NON_NEGATIVE,
    POSITIVE,
    UP_TO_ROUNDING,
    Condition,
    enforce,
    show,
    within,
)

#: Without k1, the sum of a spatial and a temporal covariance is only semi-definite.
COEFFICIENTS = {"k1": POSITIVE, "k2": NON_NEGATIVE, "k3": NON_NEGATIVE}


class _Polynomial(Pair):
    """These need only the values of their marginals, which so need not be stationary."""

    def _coefficients(self) -> Sequence[Sequence[Parameter]]:
        """A row for each power of `time`, with an entry for each power of `space`."""
        raise NotImplementedError

    def _combine(self, space: Parameter, time: Parameter, scale: Parameter) -> Parameter:
        rows = [[product(scale, k) for k in row] for row in self._coefficients()]
        return _horner([_horner(row, space) for row in rows], time)

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        h, u = self._split(lags)
        return self._combine(evaluate(self.space, h), evaluate(self.time, u), scale)

    def _matrix(self, X: Any, Xs: Any, diag: bool, scale: Parameter) -> Parameter:
        if is_stationary(self.space) and is_stationary(self.time):
            return super()._matrix(X, Xs, diag, scale)
        d = self.space.input_dim
        space = self.space(X[:, :d], None if Xs is None else Xs[:, :d], diag)
        time = self.time(X[:, d:], None if Xs is None else Xs[:, d:], diag)
        return self._combine(space, time, scale)


class Separable(_Polynomial):
    """The product Cs(h) Ct(u) (Myers et al. 2002, eq. 5). Valid for any two covariances.

    Parameters
    ----------
    space, time : Covariance
        Each of its own columns: `space` takes the first, and `time` the rest.
    input_dim : int, optional
        The number of columns of ``X``, if it has more than the two marginals take.
    active_dims : sequence of int, optional
        The columns to hand to `space`, followed by those for `time`.
    """

    def __init__(
        self,
        space: Covariance,
        time: Covariance,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(space, time, input_dim, active_dims)

    def _coefficients(self) -> Sequence[Sequence[Parameter]]:
        return [[0, 0], [0, 1]]


class ProductSum(_Polynomial):
    """The product-sum k1 Cs(h) Ct(u) + k2 Cs(h) + k3 Ct(u) (Myers et al. 2002, eq. 10).

    Parameters
    ----------
    space, time, input_dim, active_dims
        As in `Separable`. With horizontal and vertical marginals, this is zonal anisotropy.
    k1 : float or tensor
        The variance of the interaction, k1 > 0.
    k2, k3 : float or tensor
        The variances of the purely spatial and the purely temporal part, both ≥ 0.
    """

    bounds = COEFFICIENTS
    _sill_conditions: Sequence[Condition] = ()
    k1: Parameter
    k2: Parameter
    k3: Parameter

    def __init__(
        self,
        space: Covariance,
        time: Covariance,
        k1: Parameter,
        k2: Parameter,
        k3: Parameter,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(space, time, input_dim, active_dims, k1=k1, k2=k2, k3=k3)

    @classmethod
    def from_sills(
        cls,
        space: Covariance,
        time: Covariance,
        sill_space: Parameter,
        sill_time: Parameter,
        k: Parameter,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> Self:
        """Build the product-sum whose variogram is γs + γt − k γs γt (Myers, directional, eq. 8).

        Parameters
        ----------
        space, time : Covariance
            Correlations, so that γs = sill_space · (1 − space), and likewise γt.
        sill_space, sill_time : float or tensor
            The sills of the two marginal variograms, both positive.
        k : float or tensor
            The interaction, 0 < k ≤ 1 / max(sill_space, sill_time).
        input_dim, active_dims
            As in `Separable`.
        """
        s, t, k = values = tuple(map(as_parameter, (sill_space, sill_time, k)))
        names = ("sill_space", "sill_time", "k")
        maximum = pt.maximum if any(map(is_symbolic, values)) else np.maximum
        required = [
            within(cls.__name__, *pair, POSITIVE) for pair in zip(names, values, strict=True)
        ]
        required.append(
            Condition(
                f"{cls.__name__}_k_and_sills",
                1 - k * maximum(s, t),
                UP_TO_ROUNDING,
                values,
                lambda s, t, k: (
                    f"{cls.__name__} needs k <= 1 / max(sill_space, sill_time) = "
                    f"{show(1 / max(s, t))}, got k={show(k)}. Lower k."
                ),
            )
        )
        required = list(filter(enforce, required))
        # At the bound, rounding could leave a coefficient just below zero.
        k2, k3 = s * maximum(1 - k * t, 0), t * maximum(1 - k * s, 0)
        cov = cls(space, time, k * s * t, k2, k3, input_dim=input_dim, active_dims=active_dims)
        cov._sill_conditions = required
        return cov

    def _conditions(self) -> Iterator[Condition]:
        yield from self._sill_conditions
        yield from super()._conditions()

    def _coefficients(self) -> Sequence[Sequence[Parameter]]:
        return [[0, self.k2], [self.k3, self.k1]]


class PowerMixture(_Polynomial):
    """The mixture Σ p_ij Cs(h)^i Ct(u)^j (Myers, directional, eq. 9).

    Parameters
    ----------
    space, time, input_dim, active_dims
        As in `Separable`.
    weights : matrix
        ``weights[i, j]`` is p_ij, with i and j counted from 0. None may be negative, and one with
        i, j ≥ 1 must be positive. Their sum is the variance.
    """

    bounds = {"weights": NON_NEGATIVE}
    _arrays = ("weights",)
    weights: Parameter

    def __init__(
        self,
        space: Covariance,
        time: Covariance,
        weights: Parameter,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(space, time, input_dim, active_dims, weights=weights)

    def _check_form(self) -> None:
        if len(shape := shape_of(self.weights)) != 2:
            raise ValueError(f"{self._name} needs a matrix of weights, got shape {shape}.")

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition(
            f"{self._name}_interaction",
            self.weights[1:, 1:].sum(),
            POSITIVE,
            (self.weights,),
            lambda got: (
                f"{self._name} is only semi-definite without a product term, got "
                f"weights={show(got)}. Powers count from 0: raise a weight such as weights[1, 1]."
            ),
        )

    def _coefficients(self) -> Sequence[Sequence[Parameter]]:
        rows, columns = shape_of(self.weights)
        return [[entry(self.weights, (i, j)) for i in range(rows)] for j in range(columns)]


def _horner(coefficients: Sequence[Parameter], x: Parameter) -> Parameter:
    value: Parameter = 0.0
    for coefficient in reversed(coefficients):
        value = total(product(value, x), coefficient)
    return value
