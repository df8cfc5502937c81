"""Bounds declared as data, and the one mechanism that enforces them."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as pmcov
from pytensor.tensor.variable import TensorVariable

from pmst._errors import ValidityError
from pmst.cov._parameters import Parameter, as_parameter, is_symbolic, tensor


@dataclass(frozen=True)
class Interval:
    """The values that a parameter may take.

    Parameters
    ----------
    lower, upper : float
        The ends. ``Interval(0)`` is the positive numbers.
    closed : {"neither", "left", "right", "both"}
        Which ends belong to the interval.
    """

    lower: float = -np.inf
    upper: float = np.inf
    closed: Literal["neither", "left", "right", "both"] = "neither"

    def __post_init__(self) -> None:
        if self.closed not in ("neither", "left", "right", "both"):
            raise ValueError(
                f"closed must be 'neither', 'left', 'right' or 'both', got {self.closed!r}."
            )

    @property
    def _ends(self) -> tuple[bool, bool]:
        return self.closed in ("left", "both"), self.closed in ("right", "both")

    def _contains(self, value: Parameter) -> Any:
        left, right = self._ends
        above = value >= self.lower if left else value > self.lower
        below = value <= self.upper if right else value < self.upper
        return above & below

    def _describe(self, name: str) -> str:
        left, right = ("=" if end else "" for end in self._ends)
        if np.isinf(self.upper):
            return f"a finite {name}" + (f" >{left} {self.lower:g}" * (self.lower > -np.inf))
        return f"{self.lower:g} <{left} {name} <{right} {self.upper:g}"


FINITE = Interval()
POSITIVE = Interval(0)
NON_NEGATIVE = Interval(0, closed="left")
FRACTION = Interval(0, 1, closed="both")
POWER = Interval(0, 2, closed="right")
#: Lets a bound that involves arithmetic hold with equality, whatever the rounding.
UP_TO_ROUNDING = Interval(-1e-12, closed="left")


@dataclass(frozen=True, eq=False)
class Condition:
    """The requirement that every entry of `quantity` lie in `interval`.

    Attributes
    ----------
    label : str
        The class and the parameter, such as ``"Cauchy_power"``.
    parameters : tuple
        What `quantity` is made from.
    describe : callable
        Takes the numeric parameters, and returns the fault and its cure.
    """

    label: str
    quantity: Parameter
    interval: Interval
    parameters: tuple[Parameter, ...]
    describe: Callable[..., str]

    @property
    def holds(self) -> TensorVariable:
        """A boolean scalar."""
        inside = self.interval._contains(tensor(self.quantity))
        return pt.all(inside) if inside.ndim else inside

    @property
    def values(self) -> tuple[TensorVariable, ...]:
        """The tensors whose values `message` takes."""
        return tuple(tensor(parameter) for parameter in self.parameters)

    def message(self, *values: Any) -> str:
        """Say what is wrong at these values, and what to do."""
        text = self.describe(*values)
        symbolic = [parameter for parameter in self.parameters if is_symbolic(parameter)]
        if not symbolic:
            return text
        names = " and ".join(repr(value.name) for value in symbolic if value.name) or "it"
        return f"{text} Give {names} a prior, or an initval, inside the valid region."


def show(value: Any) -> str:
    """Format a number or an array for a message."""
    digits = "{:.10g}".format
    return np.array2string(np.asarray(value, float), separator=", ", formatter={"all": digits})


def within(owner: str, name: str, value: Parameter, interval: Interval) -> Condition:
    """Return the condition that one parameter lie in an interval."""

    def describe(got: Any) -> str:
        if not np.all(np.isfinite(got)):
            cure = f"Give {name} a finite value."
        else:
            cure = f"{'Raise' if np.min(got) <= interval.lower else 'Lower'} {name}."
        return f"{owner} needs {interval._describe(name)}, got {name}={show(got)}. {cure}"

    value = as_parameter(value)
    return Condition(f"{owner}_{name}", value, interval, (value,), describe)


def enforce(condition: Condition) -> bool:
    """Raise if numbers break the condition. Return whether it is still open, being symbolic."""
    if is_symbolic(condition.quantity):
        return True
    if not np.all(condition.interval._contains(condition.quantity)):
        raise ValidityError(condition.message(*condition.parameters))
    return False


def require_dimension(owner: str, dimension: int, limit: float) -> None:
    """Refuse a kernel in more dimensions than it is valid in."""
    if dimension > limit:
        raise ValidityError(
            f"{owner} is valid in at most {limit} dimension{'s' * (limit > 1)}, got {dimension}. "
            "Select fewer columns with active_dims, or use a kernel that is valid in any "
            "dimension, such as Matern."
        )


def conditions(cov: Any) -> list[Condition]:
    """List the conditions on the symbolic parameters of any covariance and of its parts.

    Raises
    ------
    ValidityError
        If a parameter that is a number lies outside its bounds.
    """
    found: dict[tuple[Any, ...], Condition] = {}
    for condition in filter(enforce, _walk(cov)):
        key = [id(p) if is_symbolic(p) else np.asarray(p).tobytes() for p in condition.parameters]
        found.setdefault((condition.label, condition.interval, *key), condition)
    return list(found.values())


def all_hold(required: list[Condition]) -> TensorVariable:
    """Return one boolean scalar for a list of conditions."""
    return reduce(operator.and_, [condition.holds for condition in required])


def poison(required: list[Condition]) -> Parameter:
    """Return a scalar factor that is 1 where the conditions hold, and NaN elsewhere."""
    return pt.switch(all_hold(required), tensor(1), tensor(np.nan)) if required else 1.0


def parts(cov: Any) -> list[Any]:
    """List the covariances and factors that `cov` is built from."""
    if hasattr(cov, "_parts"):
        return list(cov._parts)
    if isinstance(cov, pmcov.Combination | pmcov.Kron):
        return list(cov._factor_list)
    if isinstance(cov, pmcov.Exponentiated):
        return [cov.kernel]
    if isinstance(cov, pmcov.WrappedPeriodic | pmcov.ScaledCov | pmcov.WarpedInput):
        return [cov.cov_func]
    return []


def _walk(cov: Any) -> Iterator[Condition]:
    if hasattr(cov, "_conditions"):
        yield from cov._conditions()
    elif isinstance(cov, pmcov.BaseCovariance):
        yield from _pymc_conditions(cov)
    elif np.ndim(cov) == 0:
        yield within("A covariance", "factor", cov, NON_NEGATIVE)
    for part in parts(cov):
        yield from _walk(part)


_PYMC_BOUNDS = {
    pmcov.Stationary: {"ls": POSITIVE},
    pmcov.RatQuad: {"alpha": POSITIVE},
    pmcov.Periodic: {"period": POSITIVE},
    pmcov.WrappedPeriodic: {"period": POSITIVE},
    pmcov.Circular: {"c": POSITIVE, "tau": Interval(4, closed="left")},
    pmcov.Constant: {"c": NON_NEGATIVE},
    pmcov.Exponentiated: {"power": NON_NEGATIVE},
}
_PYMC_DIVISIBLE = (pmcov.ExpQuad, pmcov.Exponential, pmcov.Matern12, pmcov.RatQuad, pmcov.Periodic)


def _pymc_conditions(cov: Any) -> Iterator[Condition]:
    owner = type(cov).__name__
    if type(cov) in (pmcov.Cosine, pmcov.Circular):
        require_dimension(owner, cov.n_dims, 1)
    for kind, bounds in _PYMC_BOUNDS.items():
        if isinstance(cov, kind):
            for name, interval in bounds.items():
                yield within(owner, name, getattr(cov, name), interval)
    if isinstance(cov, pmcov.Exponentiated) and not _has_every_power(cov.kernel):
        power = as_parameter(cov.power)
        yield Condition(
            f"{owner}_whole_power",
            power % 1,
            Interval(0, 0, closed="both"),
            (power,),
            lambda got: (
                f"Only whole powers of {type(cov.kernel).__name__} are sure to be covariances, "
                f"got power={show(got)}. Use a whole number, or a kernel such as Cauchy."
            ),
        )


def _has_every_power(cov: Any) -> bool:
    if isinstance(cov, pmcov.Prod | pmcov.Kron | pmcov.Exponentiated):
        return all(map(_has_every_power, parts(cov)))
    if isinstance(cov, pmcov.BaseCovariance):
        return type(cov) in _PYMC_DIVISIBLE or getattr(cov, "_divisible", False)
    return np.ndim(cov) == 0
