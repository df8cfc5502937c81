"""Likelihoods for whole numbers."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pmst.cov import Interval
from pmst.data import NO_LIMITS
from pmst.likelihoods._base import Likelihood, softplus

# Beyond this mean NumPy refuses to draw a count, and a count is its mean to seven digits.
_HUGE = 1e15


def poisson_draws(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts with any mean, as floats."""
    return np.where(mean < _HUGE, rng.poisson(np.minimum(mean, _HUGE)), np.round(mean))


class Poisson(Likelihood):
    """Counts whose variance is their mean, on a log link.

    Parameters
    ----------
    censor_below, censor_above
        As in `Likelihood`.
    """

    law, _log_concave = stats.poisson, True

    def __init__(self, *, censor_below: Any = None, censor_above: Any = None) -> None:
        super().__init__(censor_below=censor_below, censor_above=censor_above)

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return {"mu": mean}

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        # Measured from the top, or a large count would leave no digits for the shape.
        ratio = eta - np.log(top := np.maximum(y, 1))
        return y * ratio - top * np.expm1(ratio)

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        stirling = -np.log(2 * np.pi * y) / 2 - 1 / (12 * y)
        plain = special.xlogy(y, y) - np.maximum(y, 1) - special.gammaln(y + 1)
        return np.where(y < 1e4, plain, stirling)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def _random(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return poisson_draws(np.exp(eta), rng)


class NegativeBinomial(Likelihood):
    """Counts with the variance ``mean + dispersion * mean ** 2``, on a log link.

    Parameters
    ----------
    dispersion : number, random variable or vector
        Above 0. It is 1 / ``alpha`` in PyMC, and 1 / ``phi`` in sdmTMB's ``nbinom2``.
    censor_below, censor_above
        As in `Likelihood`.
    """

    law, _log_concave = stats.nbinom, True
    bounds: ClassVar = {"dispersion": Interval(0)}
    priors: ClassVar = {"dispersion": lambda: pm.LogNormal.dist(-1.0, 1.25)}
    dispersion: Any

    def __init__(
        self, dispersion: Any, *, censor_below: Any = None, censor_above: Any = None
    ) -> None:
        super().__init__(
            dispersion=dispersion, censor_below=censor_below, censor_above=censor_above
        )

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return {"n": 1 / self.dispersion, "p": 1 / (1 + self.dispersion * mean)}

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        odds = eta + np.log(self.dispersion)
        # In this form nothing large is subtracted, however large the count.
        rest = np.log1p(np.exp(-np.abs(odds)))
        return y * (np.minimum(odds, 0) - rest) - (np.maximum(odds, 0) + rest) / self.dispersion

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        size = 1 / self.dispersion
        return -np.log(y + size) - special.betaln(size, y + 1)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 + self.dispersion * mean)

    def _random(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return poisson_draws(rng.gamma(1 / self.dispersion, self.dispersion * np.exp(eta)), rng)


class Binomial(Likelihood):
    """Successes in a number of trials, or presence and absence, on a logit link.

    Parameters
    ----------
    trials : int or vector
        Once, or for each row.
    censor_below, censor_above
        As in `Likelihood`.
    """

    law, link, _log_concave = stats.binom, "logit", True
    _recorded: ClassVar = NO_LIMITS | {"trials": 1.0}
    trials: Any

    def __init__(
        self, trials: Any = 1, *, censor_below: Any = None, censor_above: Any = None
    ) -> None:
        super().__init__(trials=trials, censor_below=censor_below, censor_above=censor_above)

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return {"n": np.asarray(self.trials).astype(np.int64), "p": mean}

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return y * eta - self.trials * softplus(eta)

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        # The binomial coefficient, in a form that keeps its digits for many trials.
        return -np.log1p(self.trials) - special.betaln(self.trials - y + 1, y + 1)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return self.trials * mean * (1 - mean)

    def _size(self) -> Any:
        return self.trials
