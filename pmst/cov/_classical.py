"""The classical correlations of geostatistics: finite ranges, hole effects and the nugget."""

# ruff: noqa: RUF012 (`bounds` is declared a ClassVar in the base class)

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pmst.cov import _lags
from pmst.cov._base import Stationary
from pmst.cov._distance import Lags, coincide
from pmst.cov._parameters import Parameter
from pmst.cov._radial import Radial
from pmst.cov._validity import POSITIVE


class Spherical(Radial):
    r"""Spherical correlation, :math:`1 - 1.5 r + 0.5 r^3` for r < 1 and 0 beyond.

    The overlap of two balls of diameter `ls`, and gstat's ``"Sph"``. Valid in up to 3 dimensions.
    See `Radial` for the parameters.
    """

    max_dim = 3

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        r = pt.minimum(r, 1)
        return 1 - r * (1.5 - 0.5 * pt.square(r))


class Circular(Radial):
    r"""Circular correlation, :math:`\frac{2}{\pi}(\arccos r - r \sqrt{1 - r^2})` for r < 1.

    The overlap of two discs of diameter `ls`, and gstat's ``"Cir"``. It is unrelated to
    `pm.gp.cov.Circular`. Valid in up to 2 dimensions. See `Radial` for the parameters.
    """

    max_dim = 2

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        inside = r < 1
        r = r * inside  # Each term alone has an infinite slope at r = 1.
        return (pt.arccos(r) - r * pt.sqrt(1 - pt.square(r))) / (np.pi / 2) * inside


class Triangular(Radial):
    """Triangular correlation, 1 − r for r < 1 and 0 beyond.

    The truncated linear model of Myers, "Directional dependence and radial basis functions",
    section 4.1. Valid in 1 dimension only. See `Radial` for the parameters.
    """

    max_dim = 1

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        return 1 - pt.minimum(r, 1)


class DampedCosine(Radial):
    r"""Damped cosine correlation, :math:`\exp(-r) \cos(2 \pi \cdot distance / period)`.

    A cycle that loses its phase: the product of two covariances on the line. Valid in 1 dimension
    for period > 0. See `Radial` for the other parameters.
    """

    bounds = {"period": POSITIVE}
    max_dim = 1
    _arrays = ()
    period: Parameter

    def __init__(
        self,
        input_dim: int,
        ls: Parameter,
        period: Parameter,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, ls, active_dims, period=period)

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        return pt.exp(-r) * pt.cos(r * (2 * np.pi * self.ls / self.period))


class Sinc(Radial):
    r"""Cardinal sine correlation, :math:`\sin(r) / r`: a hole effect.

    The mean of plane waves over all directions in space. Valid in up to 3 dimensions. See
    `Radial` for the parameters.
    """

    max_dim = 3

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        near = r < 1e-3  # There the quotient's gradient cancels, and the series is exact.
        square, away = pt.square(r), r + near
        return pt.switch(near, 1 - square / 6 * (1 - square / 20), pt.sin(away) / away)


class Nugget(Stationary):
    """1 where the active coordinates are exactly equal, and 0 elsewhere.

    Unlike `pm.gp.cov.WhiteNoise`, it is shared by rows at the same place and enters predictions
    there. Valid in any dimension. See `Stationary` for the parameters.
    """

    _divisible = True

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the correlation at the lags of the active columns."""
        return coincide(lags)

    def variogram(self, h: Any, direction: Any = None) -> TensorVariable:
        """Return C(0) − C(h) at distances `h` along `direction`, the first axis by default."""
        return _lags.variogram(self, h, direction=direction)
