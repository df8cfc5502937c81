"""Correlations that are valid in every dimension: the φ and ψ of Gneiting's family.

References are to Gneiting (2002), "Nonseparable, stationary covariance functions for space-time
data".
"""

# ruff: noqa: RUF012 (`bounds` is declared a ClassVar in the base class)

from collections.abc import Sequence

import pytensor.tensor as pt
from pymc.gp import cov as pmcov
from pytensor.tensor.variable import TensorVariable

from pmst.cov import _pymc
from pmst.cov._bessel import matern
from pmst.cov._distance import Distance, safe_power
from pmst.cov._parameters import Parameter, is_number, tensor
from pmst.cov._radial import Radial
from pmst.cov._validity import POSITIVE, POWER, Interval

_HALF_INTEGERS = {0.5: pmcov.Matern12, 1.5: pmcov.Matern32, 2.5: pmcov.Matern52}


class PoweredExponential(Radial):
    r"""Powered exponential correlation, :math:`\exp(-r^p)`, from rough to Gaussian.

    Valid in any dimension for 0 < power ≤ 2 (Gneiting 2002, table 1). See `Radial` for the other
    parameters.
    """

    bounds = {"power": POWER}
    completely_monotone = _divisible = True
    power: Parameter

    def __init__(
        self,
        input_dim: int,
        ls: Parameter,
        power: Parameter,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, ls, active_dims, power=power)

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        return pt.exp(Distance.behind(r).power(self.power, times=-1.0))


class Matern(Radial):
    r"""Matérn correlation, :math:`2^{1-\nu} z^\nu K_\nu(z) / \Gamma(\nu)`, :math:`z=\sqrt{2\nu}r`.

    Valid in any dimension for nu > 0 (Gneiting 2002, eq. 10). `nu` may be a random variable. At
    1/2, 3/2 and 5/2 it equals PyMC's kernels. See `Radial` for the other parameters.
    """

    bounds = {"nu": POSITIVE}
    completely_monotone = True
    nu: Parameter

    def __init__(
        self, input_dim: int, ls: Parameter, nu: Parameter, active_dims: Sequence[int] | None = None
    ) -> None:
        super().__init__(input_dim, ls, active_dims, nu=nu)

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        for nu, closed_form in _HALF_INTEGERS.items():
            if is_number(self.nu, nu):
                return _pymc.profile(closed_form(1, ls=1), Distance.behind(r))
        return matern(tensor(r), self.nu)


class Sech(Radial):
    r"""Hyperbolic secant correlation, :math:`\cosh(r)^{-\nu}`: smooth, with exponential tails.

    Valid in any dimension for nu > 0 (Gneiting 2002, table 1). See `Radial` for the other
    parameters.
    """

    bounds = {"nu": POSITIVE}
    completely_monotone = _divisible = True
    nu: Parameter

    def __init__(
        self, input_dim: int, ls: Parameter, nu: Parameter, active_dims: Sequence[int] | None = None
    ) -> None:
        super().__init__(input_dim, ls, active_dims, nu=nu)

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation, by way of a log cosh that cannot overflow."""
        return pt.exp(-self.nu * (r + pt.log1p(0.5 * pt.expm1(-2 * r))))


class _Psi(Radial):
    """A correlation ψ^−decay, where ψ is a Bernstein function of r² and ψ(0) = 1."""

    bounds = {"power": POWER}
    _divisible = _has_psi = True
    power: Parameter
    decay: Parameter = 1.0

    def _psi(self, r: TensorVariable) -> TensorVariable:
        raise NotImplementedError

    def profile(self, r: TensorVariable) -> TensorVariable:
        """Return the correlation at the scaled distance `r`."""
        if is_number(self.decay, 1):
            return 1 / self._psi(r)
        return pt.exp(-self.decay * pt.log(self._psi(r)))


class Cauchy(_Psi):
    r"""Generalised Cauchy correlation, :math:`(1 + r^p)^{-\tau}`: long memory, rough or smooth.

    Valid in any dimension for 0 < power ≤ 2 and decay > 0 (Gneiting 2002, tables 1 and 2). As
    Gneiting's `time` it has :math:`\psi = 1 + r^p`. See `Radial` for the other parameters.
    """

    bounds = {"decay": POSITIVE}
    completely_monotone = True

    def __init__(
        self,
        input_dim: int,
        ls: Parameter,
        power: Parameter,
        decay: Parameter = 1.0,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, ls, active_dims, power=power, decay=decay)

    def _psi(self, r: TensorVariable) -> TensorVariable:
        return 1 + safe_power(r, self.power)


class Logarithmic(_Psi):
    r"""Logarithmic correlation, :math:`\ln b / \ln(b + r^p)`: slower to decay than any power.

    Valid in any dimension for 0 < power ≤ 2 and base > 1 (Gneiting 2002, table 2). As Gneiting's
    `time`, ψ is its reciprocal. See `Radial` for the other parameters.
    """

    bounds = {"base": Interval(1)}
    base: Parameter

    def __init__(
        self,
        input_dim: int,
        ls: Parameter,
        power: Parameter,
        base: Parameter,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, ls, active_dims, power=power, base=base)

    def _psi(self, r: TensorVariable) -> TensorVariable:
        return 1 + pt.log1p(safe_power(r, self.power) / self.base) / pt.log(tensor(self.base))


class Rational(_Psi):
    r"""Rational correlation, :math:`f (1 + r^p) / (f + r^p)`, which levels off at the floor f.

    Valid in any dimension for 0 < power ≤ 2 and 0 < floor ≤ 1 (Gneiting 2002, table 2). As
    Gneiting's `time`, ψ is its reciprocal. See `Radial` for the other parameters.
    """

    bounds = {"floor": Interval(0, 1, closed="right")}
    floor: Parameter

    def __init__(
        self,
        input_dim: int,
        ls: Parameter,
        power: Parameter,
        floor: Parameter,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, ls, active_dims, power=power, floor=floor)

    def _psi(self, r: TensorVariable) -> TensorVariable:
        raised = safe_power(r, self.power)
        return (1 + raised / self.floor) / (1 + raised)
