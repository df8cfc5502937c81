"""A family's parameters: the user's priors, or else defaults that are scaled to the data."""

import copy
import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pmst._errors import DataError, ValidityError
from pmst._program import Program
from pmst.cov import FINITE, FRACTION, NON_NEGATIVE, POSITIVE, Interval
from pmst.model._scales import Reach, Scales

BELOW_ONE, CORRELATION = Interval(0, 1, "left"), Interval(-1, 1, "both")
_WORDS = {POSITIVE: "above 0", NON_NEGATIVE: "at least 0"}
_WORDS |= {FRACTION: "a share, from 0 to 1", BELOW_ONE: "a share, from 0 to below 1"}
_WORDS |= {CORRELATION: "between -1 and 1"}


def check_prior(name: str, prior: Any) -> Any:
    """Return a number as an array, or an unnamed distribution as it is."""
    problem = DataError(
        f"The prior for {name!r} must be a finite number or an unnamed continuous distribution, "
        f"such as pm.LogNormal.dist(0, 1); got {prior!r}."
    )
    try:
        if not isinstance(prior, Variable):
            number = np.array(prior, float)
            if isinstance(prior, str) or not np.isfinite(number).all():
                raise problem
            return number
        check_dist_not_registered(prior)
    except (TypeError, ValueError):
        raise problem from None
    op = prior.owner and prior.owner.op
    if not isinstance(op, RandomVariable | SymbolicRandomVariable) or "float" not in prior.dtype:
        raise problem
    return prior


def unknown(kind: str, name: Any, known: Iterable[str], meant: str | None = None) -> DataError:
    """An error that offers the name that was `meant`, or else the nearest known one."""
    known = list(known)
    near = [meant] if meant else difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return DataError(f"Unknown {kind} {name!r}.{hint} Choose from {', '.join(known)}.")


class Parameters:
    """Adds parameters to the model of the context, and remembers the prior that each got.

    The defaults suit the `scales` of all rows, or those of `each` variable.
    `blind` maps "space" or "time" to a length scale that neither the data nor the user gave.
    `units` maps a name to what it measures: "space", "time", "speed", "sd" or "variance".
    """

    def __init__(
        self,
        scales: Scales,
        each: Sequence[Scales],
        given: Mapping[str, Any],
        kept: Mapping[str, Any],
    ) -> None:
        self.scales, self.each, self.given, self._kept = scales, each, given, kept
        #: Where the default prior of the field's smoothness in space is cut.
        self.roughest = 0.0
        #: Whether any variable's field is a logarithm.
        self.explosive = False
        #: The sd of the error in the log of the data's variance.
        self.doubt = 0.0
        #: Where the default prior of the noise's sd is cut, once it is added.
        self.least_sigma: Any = 0.0
        #: What each name gets at its end, and the share of each variance that one structure has.
        self.suffix, self._share = "", 1.0
        self.priors: dict[str, Any] = {}
        #: The latest structure's ranges, and the factors from those to the next one's.
        self.lengths, self.stretches = dict[str, Any](), dict[str, Any]()
        self.blind: dict[str, str] = {}
        self.units: dict[str, str | None] = {}

    def of_structure(self, number: int, count: int) -> "Parameters":
        """For one of so many nested structures, from 1 on. What it adds is remembered here too."""
        other = copy.copy(self)
        other.suffix, other._share = f"_{number}" * (number > 1), 1 / count
        return other

    def add(
        self,
        name: str,
        default: Callable[[], Any] | float,
        size: int | None = None,
        floor: Any = 0,
        unit: str | None = None,
        labels: tuple[str, list[str]] | None = None,
        bounds: Interval = FINITE,
    ) -> Any:
        """The variable, or the number within `bounds` that it is fixed at.

        A default prior is cut at `floor`. `labels` gives a vector's dimension and its names.
        """
        name += self.suffix
        if labels and name in pm.modelcontext(None).named_vars:
            raise DataError(f"pmst.fit adds {name!r} itself. Rename it in the family function.")
        prior = self.given.get(name, self._kept.get(name))
        if prior is None:
            prior = default() if callable(default) else np.array(default, float)
        self.priors[name], self.units[name] = prior, unit
        shape = () if size is None else (size,)
        random = isinstance(prior, Variable)
        got = tuple(Program([], [prior.shape])()[0].tolist()) if random else prior.shape
        if got not in ((), shape):
            raise DataError(f"The prior for {name!r} must have shape {shape}, got {got}.")
        if random:
            # A copy, so that one distribution can serve several names and fits.
            own = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
            # PyMC gives this one no transform, and NUTS would run into its bounds.
            bounded = type(prior.owner.op).__name__ == "LogitNormal"
            extra = {"default_transform": pm.distributions.transforms.logodds} if bounded else {}
            if np.any(floor) and name not in self.given:
                above = pm.distributions.transforms.Interval(
                    bounds_fn=lambda *_: (pt.constant(np.asarray(floor, own.dtype)), None)
                )
                extra = {"default_transform": above}
            if labels:
                pm.modelcontext(None).add_coord(*labels)
                extra["dims"] = labels[:1]
            return pm.modelcontext(None).register_rv(own, name, **extra)
        if not np.all(bounds._contains(prior)):
            words = _WORDS.get(bounds, bounds)
            raise ValidityError(f"{name} must be {words}, got {prior}. Change its value.")
        return np.broadcast_to(prior, shape).copy() if shape else float(prior)

    def fix(self, **values: float) -> None:
        """Make numbers the defaults of some parameters that are yet to be added."""
        own = {name + self.suffix: np.array(value, float) for name, value in values.items()}
        self._kept = own | dict(self._kept)

    def refuse_without_sites(self, name: str, term: str) -> None:
        """A term that needs places to repeat may be asked for only with a size of 0."""
        if name in self.given and not is_zero(self.add(name, 0.0)):
            raise DataError(
                f"{name!r} belongs to the {term}, which needs several places that are each "
                "observed at several times. Leave it out: 'sigma' takes all the noise here."
            )

    def positive(self, name: str, median: Any, spread: float, **options: Any) -> Any:
        """A log-normal parameter. Unless told otherwise, it may be fixed at 0."""
        mu, options = np.log(np.float64(median)), {"bounds": NON_NEGATIVE} | options
        return self.add(name, lambda: pm.LogNormal.dist(mu, np.float64(spread)), **options)

    def length(self, name: str, axis: str) -> Any:
        """A length scale in "space", "time" or the "site" term's time."""
        reach: Reach | None = getattr(self.scales, axis)
        unit, own = "space" if axis == "space" else "time", name + self.suffix
        if reach is None:
            if own not in self.given:
                self.blind.setdefault(axis, own)
            return self.add(name, 1.0, bounds=POSITIVE)
        if name in self.stretches:
            self.units[own], found = unit, self.lengths[name] * self.stretches[name]
            found = report(own, found)
        else:
            # The first of several structures is the finest.
            median = np.exp(reach.mu - reach.sigma * (1 - self._share) * (not self.suffix))
            found = self.positive(name, median, reach.sigma, unit=unit, bounds=POSITIVE)
        self.lengths[name] = found
        return found

    def follow(self) -> None:
        """Make this structure's ranges multiples of the last one's, with a product above 1.

        Otherwise the two could swap roles, and make a second mode.
        """
        axes = {f"ls_{axis}": getattr(self.scales, axis) for axis in ("space", "time")}
        names = [name for name, reach in axes.items() if reach]
        if any(name + self.suffix in self.given for name in axes):
            return
        growth = self.add("growth", lambda: pm.Gamma.dist(3.0, 1.5), bounds=NON_NEGATIVE)
        lean = self.add("lean", lambda: pm.Normal.dist(0.0, 1.0)) if len(names) > 1 else 0.0
        self.stretches = {
            n: np.exp(growth + s * lean) for n, s in zip(names, (1, -1), strict=False)
        }

    def power(self, name: str) -> Any:
        """A smoothness, kept from 0, where the field could not be told from noise."""
        # Near 0 a time kernel is a spike on a constant, and rivals the lasting field: two modes.
        least = 0.25 if name == "power_time" else self.roughest
        return self.add(name, lambda: pm.TruncatedNormal.dist(1.25, 0.5, lower=least, upper=2.0))

    @property
    def site_discount(self) -> float:
        """What divides the sites' usual shares of the variance.

        A few wells cannot tell those, and under a logarithm they multiply every total.
        """
        return max(1.0, self.scales.variance**0.5) if self.explosive else 1.0

    def variance(
        self,
        name: str = "variance",
        share: float = 1.0,
        spread: float = 1.0,
        light: tuple[float, float] = (0.7, 2.0),
    ) -> Any:
        """A variance, whose prior median is a `share` of the data's.

        Under a logarithm a mean goes with exp(variance / 2), so a generous prior inflates it, and a
        log-normal's tail makes it infinite. There it is Weibull, with the share and shape `light`.
        """
        whole = self._share * self.scales.variance
        if self.explosive:
            share, shape = light
            # The sd of a Weibull's logarithm is 1.28 over its shape.
            shape = 1 / np.hypot(1 / shape, self.doubt / 1.28)
            scale = share * whole / np.log(2) ** (1 / shape)
            prior = partial(pm.Weibull.dist, shape, scale)
            return self.add(name, prior, unit="variance", bounds=NON_NEGATIVE)
        return self.positive(name, share * whole, spread, unit="variance")

    def sigma(self, each: Sequence[Scales] = (), labels: Any = None) -> Any:
        """The noise's sd, or that of `each` variable.

        Data without noise would take it to where the matrix is singular.
        """
        scales = [(one.variance, one.rounding) for one in each or [self.scales]]
        variance, rounding = np.transpose(scales) if each else scales[0]
        median, self.least_sigma = 0.2 * np.sqrt(variance), 1e-4 * np.sqrt(variance)
        # Replicates that agree show only that the noise is no larger than the rounding.
        floor = np.maximum(self.least_sigma, np.minimum(rounding, median / 2))
        # Several variables are each divided by their own.
        own = {"size": len(each), "labels": labels, "bounds": POSITIVE} if each else {}
        return self.positive("sigma", median, 1.0, floor=floor, unit="sd", **own)

    def coefficients(self) -> tuple[Any, ...]:
        """The three parts of the variance: k1, k2 and k3."""
        joint = self.variance("k1", 0.5, 1.25, (0.5, 2.0))
        return joint, *(self.variance(name, 0.2, 1.25, (0.15, 1.2)) for name in ("k2", "k3"))


def is_zero(value: Any) -> bool:
    """Whether a parameter is fixed at 0."""
    return not isinstance(value, Variable) and bool(value == 0)


def report(name: str, value: Any) -> Any:
    """Show a value that follows from the parameters in the posterior, unless it is fixed."""
    return pm.Deterministic(name, value) if isinstance(value, Variable) else value
