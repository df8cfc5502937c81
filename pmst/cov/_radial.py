"""The base of isotropic correlations."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pmst.cov import _lags
from pmst.cov._base import Stationary
from pmst.cov._distance import Distance, Lags
from pmst.cov._parameters import Parameter, scale_of
from pmst.cov._validity import POSITIVE, Interval, require_dimension


class Radial(Stationary):
    """Base class of a correlation that depends on ``r = distance / ls`` alone.

    A subclass declares `bounds` and defines `profile`.

    Parameters
    ----------
    input_dim : int
        The number of columns of ``X``.
    ls : float, array_like or tensor
        The length scale: one value, or one per active column.
    active_dims : sequence of int, optional
        The columns that the correlation acts on. All by default.
    **parameters
        A scalar, number or random variable, for each name in `bounds`.

    Attributes
    ----------
    max_dim : int
        The highest dimension in which the profile is positive definite. Unlimited by default.
    completely_monotone : bool
        Set it if the profile is completely monotone in r², which lets it be Gneiting's `space`.
    """

    bounds: ClassVar[Mapping[str, Interval]] = {"ls": POSITIVE}
    max_dim: ClassVar[float] = np.inf
    completely_monotone: ClassVar[bool] = False
    _arrays: ClassVar[tuple[str, ...]] = ("ls",)
    #: Whether every positive power is a covariance too.
    _divisible: ClassVar[bool] = False
    ls: Parameter

    def __init__(
        self,
        input_dim: int,
        ls: Parameter,
        active_dims: Sequence[int] | None = None,
        **parameters: Parameter,
    ) -> None:
        super().__init__(input_dim, active_dims, ls=ls, **parameters)

    def __init_subclass__(cls) -> None:
        # A new profile does not inherit the theorems about its parent's.
        if "profile" in vars(cls):
            for name in {"completely_monotone", "_divisible", "_has_psi"} - set(vars(cls)):
                setattr(cls, name, False)

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`, by elementwise operations."""
        raise NotImplementedError(f"{self._name} must define profile(r).")

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the correlation at the lags of the active columns."""
        return self.profile(Distance.of(lags, self.ls).value)

    def variogram(self, h: Any, direction: Any = None) -> TensorVariable:
        """Return C(0) − C(h) at distances `h` along `direction`, the first axis by default."""
        return _lags.variogram(self, h, direction=direction)

    def _check_form(self) -> None:
        require_dimension(self._name, self.n_dims, self.max_dim)
        scale_of(self, "ls", self.n_dims)
