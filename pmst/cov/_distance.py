"""Distances from lag columns, with finite gradients at lag zero."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pmst.cov._parameters import Parameter, entry, is_number, product, shape_of, tensor, total

#: One tensor per input column. They broadcast against each other, and have one ndim.
Lags: TypeAlias = Sequence[TensorVariable]


def safe_power(r: TensorVariable, power: Parameter) -> TensorVariable:
    """Raise a distance to a positive power, with a finite gradient at zero.

    Parameters
    ----------
    r : tensor
        Non-negative values.
    power : float or tensor
        The exponent.

    Returns
    -------
    tensor
        ``r ** power``. Where ``r`` is 0, the value and its gradient are 0.
    """
    if is_number(power, 1):
        return r
    if isinstance(distance := getattr(getattr(r, "tag", None), "distance", None), Distance):
        return distance.power(power)
    if is_number(power, 2):
        return pt.square(r)
    positive = r + pt.eq(r, 0)
    raised = pt.sqrt(positive) if is_number(power, 0.5) else pt.exp(power * pt.log(positive))
    return raised * pt.neq(r, 0)


def coincide(lags: Lags) -> TensorVariable:
    """Return 1 where every lag is exactly zero, and 0 elsewhere."""
    return tensor(reduce(operator.and_, [pt.eq(lag, 0) for lag in lags]))


def origin(lag: TensorVariable) -> TensorVariable:
    """Return a zero lag that broadcasts against `lag`."""
    return pt.constant(0.0, dtype="float64", ndim=lag.ndim)


@dataclass(frozen=True)
class Distance:
    """The distance ``sqrt(square) * exp(log_factor)``, with the two parts kept apart.

    The first part usually depends on the lags alone, so it is computed once. The second is a
    scalar, or varies with time alone. Powers are taken of each before they are multiplied.
    """

    square: TensorVariable
    log_factor: Parameter = 0.0

    @classmethod
    def of(cls, lags: Lags, ls: Parameter) -> "Distance":
        """Return the length of the lags in units of `ls`, a scalar or one value per axis."""
        squares = [pt.square(lag) for lag in lags]
        if shape_of(ls) in [(), (1,)]:
            return cls(total(*squares), -pt.log(tensor(entry(ls, 0) if shape_of(ls) else ls)))
        return cls(total(*(square * entry(ls, j) ** -2 for j, square in enumerate(squares))))

    @classmethod
    def behind(cls, r: TensorVariable) -> "Distance":
        """Return the distance whose `value` is `r`."""
        return getattr(getattr(r, "tag", None), "distance", None) or cls(pt.square(tensor(r)))

    def stretched(self, log_factor: Parameter) -> "Distance":
        """Return this distance times ``exp(log_factor)``."""
        return replace(self, log_factor=total(self.log_factor, log_factor))

    def power(self, power: Parameter, times: Parameter = 1.0) -> TensorVariable:
        """Return ``times * distance ** power``."""
        log_factor = product(power, self.log_factor)
        factor = 1.0 if is_number(log_factor, 0) else pt.exp(log_factor)
        return product(product(times, factor), safe_power(self.square, power / 2))

    @property
    def value(self) -> TensorVariable:
        """The distance itself. It remembers its parts, for the powers that a profile takes."""
        r = self.power(1.0)
        r.tag.distance = self
        return r
