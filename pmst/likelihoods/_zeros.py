"""Likelihoods that are zero with some chance, and otherwise follow another."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import stats

from pmst.cov import Interval
from pmst.data import NO_LIMITS
from pmst.likelihoods._amounts import Gamma
from pmst.likelihoods._base import Likelihood
from pmst.likelihoods._counts import NegativeBinomial, Poisson


class _WithZeros(Likelihood):
    """The other values are of the kind `_of`, whose field is `_lift` above this one's."""

    _of: ClassVar[type[Likelihood]]
    zero_probability: Any

    @classmethod
    def _is_discrete(cls) -> bool:
        return cls._of._is_discrete()

    @property
    def _rest(self) -> Likelihood:
        return self._of._holding(vars(self))

    @property
    def _lift(self) -> Any:
        return 0.0

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        return (y > 0) * (np.log1p(-self.zero_probability) + self._rest._log_constant(y + (y == 0)))

    def _tail(self, y: np.ndarray, eta: np.ndarray, upper: bool) -> np.ndarray:
        rest = (1 - self.zero_probability) * self._rest._tail(y, eta + self._lift, upper)
        return rest + self.zero_probability * ((y < 0) == upper)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        zero, mean = self.zero_probability, mean * np.exp(self._lift)
        return (1 - zero) * (self._rest._variance(mean) + zero * mean**2)

    def _random(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        kept = rng.random(eta.shape) >= self.zero_probability
        return kept * self._rest._random(eta + self._lift, rng)

    def _atoms(self, y: np.ndarray) -> np.ndarray:
        return (y == 0) | self._is_discrete()

    def _support(self) -> tuple[float, float]:
        return 0.0, np.inf


class _Inflated(_WithZeros):
    """The field is the log of the mean of all values, as in Long et al. (2014)."""

    @property
    def _lift(self) -> Any:
        return -np.log1p(-self.zero_probability)

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        rest = self._rest._log_kernel(y, eta + self._lift)
        counted = rest + self._rest._log_constant(0 * y) - self._lift
        return np.where(y > 0, rest, np.logaddexp(np.log(self.zero_probability), counted))

    def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        peak, width = self._rest._peak(y)
        return peak - self._lift, width


class ZeroInflatedPoisson(_Inflated):
    """Poisson counts, some of which are replaced by zeros. The log link is to the mean of all.

    Parameters
    ----------
    zero_probability : number, random variable or vector
        The chance of such a zero, between 0 and 1. It is 1 - ``psi`` in PyMC.
    censor_below, censor_above
        As in `Likelihood`.
    """

    _of = Poisson
    bounds: ClassVar = {"zero_probability": Interval(0, 1)}
    priors: ClassVar = {"zero_probability": lambda: pm.Beta.dist(1.5, 3.5)}

    def __init__(self, zero_probability: Any, **limits: Any) -> None:
        super().__init__(zero_probability=zero_probability, **limits)


class ZeroInflatedNegativeBinomial(_Inflated):
    """As `ZeroInflatedPoisson`, for counts that clump.

    Parameters
    ----------
    zero_probability, censor_below, censor_above
        As in `ZeroInflatedPoisson`.
    dispersion
        As in `NegativeBinomial`, for the counts before any is replaced.
    """

    _of = NegativeBinomial
    bounds: ClassVar = ZeroInflatedPoisson.bounds | NegativeBinomial.bounds
    priors: ClassVar = ZeroInflatedPoisson.priors | NegativeBinomial.priors

    def __init__(self, zero_probability: Any, dispersion: Any, **limits: Any) -> None:
        super().__init__(zero_probability=zero_probability, dispersion=dispersion, **limits)


class Hurdle(_WithZeros):
    """The field is the log of the mean amount where there is any, and a zero says nothing of it.

    Another model gives the `zero_probability`. Without that, these are the amounts alone.
    """

    _log_concave, bounds, priors = True, Gamma.bounds, Gamma.priors
    _recorded: ClassVar = NO_LIMITS | {"zero_probability": 0.0}

    @classmethod
    def _telling(cls, y: np.ndarray) -> np.ndarray:
        return y > 0

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.where(y > 0, self._rest._log_kernel(y + (y == 0), eta), 0.0)

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        zero = self.zero_probability
        return super()._log_constant(y) + (y == 0) * np.log(zero + (zero == 0))

    def _size(self) -> Any:
        return 1 - self.zero_probability

    def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        peak, width = self._rest._peak(y + (y == 0))
        return peak, np.where(y > 0, width, 3.0)


class _LogNormal(Likelihood):
    """Its mean and variance are those of `Gamma`."""

    law = stats.lognorm
    dispersion: Any

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return {"s": np.log1p(self.dispersion) ** 0.5, "scale": mean / np.sqrt(1 + self.dispersion)}

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        variance = np.log1p(self.dispersion)
        return -np.square(np.log(y) - eta + variance / 2) / (2 * variance)

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        return -np.log(2 * np.pi * np.log1p(self.dispersion)) / 2 - np.log(y)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return self.dispersion * mean**2


class HurdleGamma(Hurdle):
    """With gamma amounts."""

    _of = Gamma


class HurdleLogNormal(Hurdle):
    """With log-normal amounts."""

    _of = _LogNormal
