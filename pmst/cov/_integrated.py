"""Families with a closed form in the scaled distance and the scaled time lag.

References are to De Iaco, Myers and Posa (2002), "Nonseparable space-time covariance models: some
parametric families".
"""

# ruff: noqa: RUF012 (`bounds` is declared a ClassVar in the base class)

from collections.abc import Mapping, Sequence
from typing import ClassVar

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pmst.cov._distance import Distance, Lags, safe_power
from pmst.cov._family import Family
from pmst.cov._parameters import Parameter, product, scale_of, shape_of
from pmst.cov._validity import POSITIVE, POWER, Interval


class SpaceTime(Family):
    """Base class of a family that depends on ``h / ls_space`` and ``|u| / ls_time`` alone.

    A subclass declares `bounds` and defines `profile`.

    Parameters
    ----------
    input_dim : int
        The number of columns of ``X``. Of the active ones, the last is time.
    ls_space : float, array_like or tensor
        The length scale in space: one value, or one per axis.
    ls_time : float or tensor
        The length scale in time.
    active_dims : sequence of int, optional
        The columns that the family acts on. All by default.
    **parameters
        A scalar, number or random variable, for each name in `bounds`.
    """

    bounds: ClassVar[Mapping[str, Interval]] = {"ls_space": POSITIVE, "ls_time": POSITIVE}
    _arrays: ClassVar[tuple[str, ...]] = ("ls_space",)
    ls_space: Parameter
    ls_time: Parameter

    def __init__(
        self,
        input_dim: int,
        ls_space: Parameter,
        ls_time: Parameter,
        active_dims: Sequence[int] | None = None,
        **parameters: Parameter,
    ) -> None:
        super().__init__(input_dim, active_dims, ls_space=ls_space, ls_time=ls_time, **parameters)

    def profile(self, h: TensorVariable, u: TensorVariable) -> TensorVariable:
        """Return the covariance at scaled distances in space and time, elementwise."""
        raise NotImplementedError(f"{self._name} must define profile(h, u).")

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the covariance at the lags of the active columns."""
        return self.profile(*self._distances(lags))

    def _distances(self, lags: Lags) -> tuple[TensorVariable, TensorVariable]:
        space, time = Distance.of(lags[:-1], self.ls_space), Distance.of(lags[-1:], self.ls_time)
        return space.value, time.value

    def _check_form(self) -> None:
        super()._check_form()
        for name in self._arrays:
            scale_of(self, name, self.n_dims - 1)


class CressieHuang(SpaceTime):
    r"""Cressie and Huang's family, :math:`A^{-d} (1 + (h / ls_s)^2 / A^2)^{-(d+1)/2}`.

    Here :math:`A = 1 + (u / ls_t)^p`. Valid in any dimension d for 0 < power_time ≤ 2 (Myers et
    al. 2002, example 4; for d = 1, De Iaco, eq. 19). See `SpaceTime` for the other parameters.
    """

    bounds = {"power_time": POWER}
    power_time: Parameter

    def __init__(
        self,
        input_dim: int,
        ls_space: Parameter,
        ls_time: Parameter,
        power_time: Parameter = 2.0,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, ls_space, ls_time, active_dims, power_time=power_time)

    def profile(self, h: TensorVariable, u: TensorVariable) -> TensorVariable:
        """Return the covariance at scaled distances in space and time."""
        a = 1 + safe_power(u, self.power_time)
        return a * pt.exp(-(self.n_dims / 2) * pt.log(pt.square(a) + safe_power(h, 2)))


class _PowerSum(SpaceTime):
    """A function of B = 1 + (h / ls_space)^power_space + (u / ls_time)^power_time."""

    bounds = {"power_space": POWER, "power_time": POWER}
    power_space: Parameter
    power_time: Parameter

    def _base(self, h: TensorVariable, u: TensorVariable) -> TensorVariable:
        return safe_power(h, self.power_space) + (1 + safe_power(u, self.power_time))


class GammaMixture(_PowerSum):
    r"""A gamma mixture of separable powered exponentials, :math:`B^{-shape}`.

    Here :math:`B = 1 + (h / ls_s)^{p_s} + (u / ls_t)^{p_t}`. Valid in any dimension for powers in
    (0, 2] and shape > 0 (De Iaco, eqs. 15, 17). See `SpaceTime` for the other parameters.
    """

    bounds = {"shape": POSITIVE}
    shape: Parameter

    def __init__(
        self,
        input_dim: int,
        ls_space: Parameter,
        ls_time: Parameter,
        power_space: Parameter,
        power_time: Parameter,
        shape: Parameter,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        own = {"power_space": power_space, "power_time": power_time, "shape": shape}
        super().__init__(input_dim, ls_space, ls_time, active_dims, **own)

    def profile(self, h: TensorVariable, u: TensorVariable) -> TensorVariable:
        """Return the covariance at scaled distances in space and time."""
        return pt.exp(product(-self.shape, pt.log(self._base(h, u))))


class HalfNormalMixture(_PowerSum):
    r"""A half-normal mixture, :math:`B^{-1/2} \exp(-2 \sqrt{B (h / rough_s + u / rough_t)})`.

    B is that of `GammaMixture`. Valid in any dimension for powers in (0, 2] and positive
    `rough_space` and `rough_time`, the ranges of a rough exponential factor (De Iaco, eq. 23).
    See `SpaceTime` for the other parameters.
    """

    bounds = {"rough_space": POSITIVE, "rough_time": POSITIVE}
    _arrays = ("ls_space", "rough_space")
    rough_space: Parameter
    rough_time: Parameter

    def __init__(
        self,
        input_dim: int,
        ls_space: Parameter,
        ls_time: Parameter,
        power_space: Parameter,
        power_time: Parameter,
        rough_space: Parameter,
        rough_time: Parameter,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        powers = {"power_space": power_space, "power_time": power_time}
        rough = {"rough_space": rough_space, "rough_time": rough_time}
        super().__init__(input_dim, ls_space, ls_time, active_dims, **powers, **rough)

    def profile(self, h: TensorVariable, u: TensorVariable) -> TensorVariable:
        """Return the covariance at scaled distances in space and time."""
        if self._differs_by_axis:
            raise ValueError(
                "With a range for each axis, HalfNormalMixture depends on the direction too. "
                "Call it on points, or use formula(lags)."
            )
        return self._mixture(h, u, h * (self.ls_space / self.rough_space))

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the covariance at the lags of the active columns."""
        if not self._differs_by_axis:
            return super().formula(lags)
        return self._mixture(*self._distances(lags), Distance.of(lags[:-1], self.rough_space).value)

    @property
    def _differs_by_axis(self) -> bool:
        return bool(shape_of(self.ls_space) or shape_of(self.rough_space))

    def _mixture(
        self, h: TensorVariable, u: TensorVariable, rough: TensorVariable
    ) -> TensorVariable:
        root, time = pt.sqrt(self._base(h, u)), u * (self.ls_time / self.rough_time)
        return pt.exp(-2 * root * safe_power(rough + time, 0.5)) / root
