"""The base of every pmst covariance: parameters, bounds, and matrices from a formula on lags."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Covariance
from pytensor.tensor.variable import TensorVariable

from pmst.cov import _lags, _pymc
from pmst.cov._distance import Lags
from pmst.cov._parameters import Parameter, as_parameter, entry, product, shape_of, tensor
from pmst.cov._support import truncate_priors
from pmst.cov._validity import Condition, Interval, all_hold, conditions, poison, within


class Stationary(Covariance):
    """Base class of a covariance that depends on the lag ``X - Xs`` alone.

    A subclass declares `bounds` and defines `formula`. It then works in every `pm.gp` class and
    on every pmst engine.

    Parameters
    ----------
    input_dim : int
        The number of columns of ``X``.
    active_dims : sequence of int, optional
        The columns that the covariance acts on. All by default.
    **parameters
        A scalar, number or random variable, for each name in `bounds`. Each becomes an attribute.

    Attributes
    ----------
    bounds : dict of str to Interval
        The valid values of each parameter, added to those of the parent classes.

    Raises
    ------
    ValidityError
        If a number lies outside its bounds.
    """

    bounds: ClassVar[Mapping[str, Interval]] = {}
    #: Parameters that may be arrays. Every other one is a scalar.
    _arrays: ClassVar[tuple[str, ...]] = ()
    #: The covariances that this one is built from.
    _parts: Sequence[Any] = ()
    # NumPy then hands over `matrix * cov` whole, not as entries that may be negative.
    __array_ufunc__ = None

    def __init__(
        self, input_dim: int, active_dims: Sequence[int] | None = None, **parameters: Parameter
    ) -> None:
        self._check_columns(input_dim, active_dims)
        super().__init__(input_dim, active_dims)
        self._potentials: list[TensorVariable] = []
        if set(parameters) != set(self._bounds):
            raise TypeError(
                f"{self._name} takes the parameters {list(self._bounds)}, got {list(parameters)}."
            )
        for name, value in parameters.items():
            setattr(self, name, self._parameter(name, value))
        self._check_form()
        conditions(self)

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the covariance at the given lags.

        Parameters
        ----------
        lags : sequence of tensors
            One per active column. They broadcast against each other and may differ in shape,
            so use elementwise operations only.
        """
        raise NotImplementedError(f"{self._name} must define formula(lags).")

    def full(self, X: Any, Xs: Any = None) -> TensorVariable:
        """Return the covariance between the rows of `X` and those of `Xs` (or `X` again)."""
        return self._checked(X, Xs, diag=False)

    def diag(self, X: Any) -> TensorVariable:
        """Return the variance at each row of `X`."""
        return self._checked(X, None, diag=True)

    def __add__(self, other: Any) -> Any:
        return _valid(super().__add__(other))

    def __mul__(self, other: Any) -> Any:
        return _valid(super().__mul__(other))

    def __pow__(self, other: Any) -> Any:
        return _valid(super().__pow__(other))

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _bounds(self) -> dict[str, Interval]:
        declared = [vars(cls).get("bounds", {}) for cls in reversed(type(self).__mro__)]
        return {name: interval for bounds in declared for name, interval in bounds.items()}

    def _check_columns(self, input_dim: Any, active_dims: Any) -> None:
        if not isinstance(input_dim, int | np.integer) or input_dim < 1:
            raise ValueError(
                f"{self._name} needs input_dim, the number of columns of X, got {input_dim!r}."
            )
        if active_dims is not None:
            chosen = np.asarray(active_dims)
            distinct = chosen.ndim == 1 and 0 < len(set(chosen.tolist())) == len(chosen)
            if not (distinct and np.isin(chosen, np.arange(input_dim)).all()):
                raise ValueError(
                    f"{self._name} needs active_dims to list distinct columns from 0 to "
                    f"{input_dim - 1}, got {active_dims!r}."
                )

    def _parameter(self, name: str, value: Any) -> Parameter:
        if value is None:
            raise TypeError(f"{self._name} needs a value for {name}.")
        value = as_parameter(value)
        if name in self._arrays or shape_of(value) == ():
            return value
        if shape_of(value) == (1,):
            return entry(value, 0)
        raise ValueError(f"{self._name} needs a scalar {name}, got shape {shape_of(value)}.")

    def _check_form(self) -> None:
        """Refuse shapes, dimensions and parts that no parameter values can make valid."""

    def _conditions(self) -> Iterator[Condition]:
        for name, interval in self._bounds.items():
            yield within(self._name, name, getattr(self, name), interval)

    def _is_stationary(self) -> bool:
        plain = _pymc.inherits(self, Stationary, ("__call__", "full", "diag"))
        return plain and all(map(_lags.is_stationary, self._parts))

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        """Return ``scale * formula(lags)``. Families override this to scale at a small shape."""
        return product(scale, self.formula(lags))

    def _matrix(self, X: Any, Xs: Any, diag: bool, scale: Parameter) -> Parameter:
        if diag:
            return self._scaled([tensor([0.0])] * self.n_dims, scale)
        Xs = X if Xs is None else Xs
        return self._scaled([X[:, j, None] - Xs[None, :, j] for j in range(self.n_dims)], scale)

    def _checked(self, X: Any, Xs: Any, diag: bool) -> TensorVariable:
        for points in (X,) if Xs is None else (X, Xs):
            if getattr(points, "ndim", None) != 2:
                raise ValueError(
                    f"{self._name} needs an array with one row per point and {self.input_dim} "
                    "column(s). For a single column, pass x[:, None]."
                )
        X, Xs = (None if points is None else tensor(points) for points in self._slice(X, Xs))
        required = conditions(self)
        shape = [X.shape[0]] if diag else [X.shape[0], (X if Xs is None else Xs).shape[0]]
        value = tensor(self._matrix(X, Xs, diag, poison(required)))
        if value.ndim < len(shape) or any(value.broadcastable):
            value = pt.alloc(value, *shape)
        if truncated := truncate_priors(required, self._potentials):
            # The model's log density is -inf there already. White noise keeps NaN out of the sum.
            white = 1.0 if diag else pt.eye(shape[0]) if Xs is None else 0.0
            value = pt.switch(all_hold(truncated), value, white)
        return value


def _valid(cov: Any) -> Any:
    conditions(cov)
    return cov
