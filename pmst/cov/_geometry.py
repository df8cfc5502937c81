"""Covariances of linearly transformed lags: metric, transported and anisotropic.

A linear map keeps a covariance valid, provided that it was valid in all of its own columns. So
each inner kernel is built with every column that it is to see, and checks its own dimension.
"""

# ruff: noqa: RUF012 (`bounds` is declared a ClassVar in the base class)

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Covariance
from pytensor.tensor.variable import TensorVariable

from pmst._errors import ValidityError
from pmst.cov._distance import Lags, origin
from pmst.cov._family import Composite, Family, Pair
from pmst.cov._lags import evaluate, variogram
from pmst.cov._mixtures import WeightedSum
from pmst.cov._parameters import (
    Parameter,
    as_parameter,
    entry,
    is_symbolic,
    product,
    shape_of,
    tensor,
    total,
)
from pmst.cov._validity import FINITE, POSITIVE, Interval


class Metric(Composite, Family):
    r"""One isotropic covariance of space and time, :math:`C_j(\sqrt{h^2 + speed^2 u^2})`.

    Valid when `joint` is valid in d + 1 dimensions (Myers et al. 2002, section 3.1).

    Parameters
    ----------
    joint : Covariance
        A stationary covariance of all the columns, time included: ``input_dim`` is d + 1.
    speed : float or tensor
        The distance that one unit of time counts for, > 0. It is gstat's ``stAni``.
    input_dim, active_dims
        As in `Separable`.
    """

    bounds = {"speed": POSITIVE}
    speed: Parameter

    def __init__(
        self,
        joint: Covariance,
        speed: Parameter,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        self.joint = joint
        width = self._stationary_width("joint", joint)
        super().__init__([joint], width, input_dim, active_dims, speed=speed)

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        return evaluate(self.joint, [*lags[:-1], product(self.speed, lags[-1])], scale)


class Frozen(Composite, Family):
    """A field that never changes, with the spatial shape of `cov`: C(h, 0) at every time lag."""

    def __init__(self, cov: Covariance) -> None:
        super().__init__([cov], self._width("cov", cov), None, None)

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        return evaluate(self._parts[0], [*lags[:-1], origin(lags[-1])], scale)


class SumMetric(Pair):
    """The sum Cs(h) + Ct(u) + Metric(joint, speed), as in gstat's ``"sumMetric"``.

    Parameters
    ----------
    space, time, input_dim, active_dims
        As in `Separable`. Both marginals are stationary, and carry their own variances.
    joint, speed
        As in `Metric`.
    """

    def __init__(
        self,
        space: Covariance,
        time: Covariance,
        joint: Covariance,
        speed: Parameter,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        self._metric = Metric(joint, speed)
        self.joint, self.speed = joint, self._metric.speed
        super().__init__(space, time, input_dim, active_dims, others=[self._metric])

    def _check_form(self) -> None:
        width = self._stationary_width("space", self.space)
        if self.joint.input_dim != width + self._stationary_width("time", self.time):
            raise ValidityError(
                f"{self._name} needs joint to cover space and time, with input_dim={self.n_dims}, "
                f"got {self.joint.input_dim}."
            )

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        columns = (*self._split(lags), lags)
        return total(*(evaluate(*pair, scale) for pair in zip(self._parts, columns, strict=True)))


class Lagrangian(WeightedSum):
    """A field carried along at a velocity v: C(h − v u, u), or Cs(h − v u).

    Valid for any velocity (Gneiting 2002, eq. 25). It is not symmetric in time: a point is most
    like the one downstream of it later.

    Parameters
    ----------
    cov : Covariance
        A stationary covariance of space and time, or of space alone for a frozen field.
    velocity : vector or matrix
        One component per space column, in distance per unit of time. The rows of a matrix make
        a mixture.
    weights : vector, optional
        One non-negative weight per velocity. By default they are equal and sum to 1.
    input_dim, active_dims
        As in `Separable`.
    """

    bounds = {"velocity": FINITE}
    _arrays = ("velocity", "weights")
    velocity: Parameter

    def __init__(
        self,
        cov: Covariance,
        velocity: Parameter,
        weights: Parameter = None,
        *,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        self.cov = cov
        velocity = as_parameter(velocity)
        shape = shape_of(velocity)
        count, d = (1, 1, *shape)[-2:]
        if len(shape) > 2 or 0 in shape or self._stationary_width("cov", cov) not in (d, d + 1):
            raise ValueError(
                f"{self._name} needs one velocity component per space column, got shape {shape} "
                f"for a covariance of {cov.input_dim} columns."
            )
        if weights is None:
            weights = np.full(count, 1 / count)
        parts = [cov] * count
        super().__init__(parts, d + 1, input_dim, active_dims, velocity=velocity, weights=weights)

    def _term_lags(self, i: int, lags: Lags) -> Lags:
        *h, u = lags
        ndim = np.ndim(self.velocity)
        v = [entry(self.velocity, (i, j)[-ndim:]) if ndim else self.velocity for j in range(len(h))]
        moved = [total(lag, product(-each, u)) for lag, each in zip(h, v, strict=True)]
        # On the path itself only rounding is left, which a rough kernel would take for a distance.
        moved = [
            pt.switch(abs(m) < 1e-12 * abs(lag), 0, m) for m, lag in zip(moved, h, strict=True)
        ]
        return [*moved, u][: self.cov.input_dim]


class Anisotropic(Composite):
    """A covariance on rotated and stretched coordinates (Myers, directional, section 3.2).

    It is valid wherever `cov` is, and may take its place in any family.

    Parameters
    ----------
    cov : Covariance
        A stationary covariance. Its range holds along the direction `angle`.
    angle : float or tensor
        In radians, anticlockwise from the first column's axis towards the second's.
    ratio : float or tensor
        The range across that direction over the range along it, > 0.
    matrix : square matrix, optional
        In place of `angle` and `ratio`: `cov` is evaluated at ``matrix @ lag``. Columns beyond
        the first two, or beyond the size of the matrix, pass unchanged.
    input_dim, active_dims
        As in `Separable`.
    """

    _arrays = ("matrix",)
    angle: Parameter = None
    ratio: Parameter = None
    matrix: Parameter = None

    def __init__(
        self,
        cov: Covariance,
        angle: Parameter = None,
        ratio: Parameter = None,
        *,
        matrix: Parameter = None,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        self.cov = cov
        self._rotates = matrix is None
        if not (angle is None) == (ratio is None) == (matrix is not None):
            raise TypeError(f"{self._name} takes both angle and ratio, or matrix alone.")
        given = {"angle": angle, "ratio": ratio} if self._rotates else {"matrix": matrix}
        super().__init__([cov], self._stationary_width("cov", cov), input_dim, active_dims, **given)

    def variogram(self, h: Any, u: Any = None, direction: Any = None) -> TensorVariable:
        """Return the semivariance at distances `h` along `direction`, the first axis by default.

        Give the time lags `u` if the last column of `cov` is time.
        """
        return variogram(self, h, u, direction)

    @property
    def _bounds(self) -> dict[str, Interval]:
        return {"angle": FINITE, "ratio": POSITIVE} if self._rotates else {"matrix": FINITE}

    def _check_form(self) -> None:
        shape = (2, 2) if self._rotates else shape_of(self.matrix)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{self._name} needs a square matrix, got shape {shape}.")
        if shape[0] > self.n_dims:
            raise ValidityError(
                f"{self._name} transforms {shape[0]} columns, but {type(self.cov).__name__} has "
                f"{self.n_dims}. Use a kernel that is valid with input_dim={shape[0]}."
            )
        known = (
            not self._rotates and not is_symbolic(self.matrix) and np.isfinite(self.matrix).all()
        )
        if known and np.linalg.matrix_rank(self.matrix) < shape[0]:
            raise ValidityError(
                f"{self._name} got a singular matrix, which makes distinct points coincide. "
                "To ignore a column, use active_dims."
            )

    def _transform(self, lags: Lags) -> Lags:
        if self._rotates:
            cos, sin = pt.cos(tensor(self.angle)), pt.sin(tensor(self.angle))
            rows = [[cos, sin], [-sin / self.ratio, cos / self.ratio]]
        else:
            size = range(shape_of(self.matrix)[0])
            rows = [[entry(self.matrix, (i, j)) for j in size] for i in size]
        return [*(total(*map(product, row, lags)) for row in rows), *lags[len(rows) :]]

    def _scaled(self, lags: Lags, scale: Parameter) -> Parameter:
        return evaluate(self.cov, self._transform(lags), scale)
