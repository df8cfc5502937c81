"""The Tweedie likelihood: the sum of a Poisson number of gamma amounts.

With the power p, the dispersion φ and the mean μ, there are λ = μ^(2−p) / (φ (2−p)) amounts on
average. Each has the shape α = (2−p) / (p−1) and the scale μ / (α λ). The density and the
distribution function are series over their number (Dunn and Smyth 2005).
"""

from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import ndimage, special

from pmst.cov import Interval
from pmst.likelihoods._base import Likelihood
from pmst.likelihoods._counts import poisson_draws

_TERMS = 41
# The table's axes, as (first, step, count): log λ, and a standardised logarithm of the amount.
_RATES, _AMOUNTS = (-8.0, 0.25, 81), (-5.0, 0.04, 216)


class Tweedie(Likelihood):
    """Amounts with exact zeros, and the variance ``dispersion * mean ** power``, on a log link.

    Parameters
    ----------
    tweedie_power : number, random variable or vector
        Between 1, which is like Poisson, and 2, which is gamma.
    dispersion : number, random variable or vector
        Above 0. It is ``phi`` in sdmTMB.
    censor_below, censor_above
        As in `Likelihood`.
    """

    _log_concave = True
    bounds: ClassVar = {"tweedie_power": Interval(1, 2), "dispersion": Interval(0)}
    priors: ClassVar = {
        "tweedie_power": lambda: pm.TruncatedNormal.dist(1.5, 0.25, lower=1.05, upper=1.95)
    }
    tweedie_power: Any
    dispersion: Any

    def __init__(
        self,
        tweedie_power: Any,
        dispersion: Any,
        *,
        censor_below: Any = None,
        censor_above: Any = None,
    ) -> None:
        limits = {"censor_below": censor_below, "censor_above": censor_above}
        super().__init__(tweedie_power=tweedie_power, dispersion=dispersion, **limits)

    @property
    def _shape(self) -> Any:
        return (2 - self.tweedie_power) / (self.tweedie_power - 1)

    def _log_rate(self, eta: np.ndarray) -> np.ndarray:
        rest = 2 - self.tweedie_power
        return rest * eta - np.log(self.dispersion * rest)

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return -np.exp(rate := self._log_rate(eta)) - y * self._shape * np.exp(rate - eta)

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        constant, some = np.zeros(len(y)), y > 0
        logs = np.log(np.where(some, y, 1))
        shape, rate = np.broadcast_to(self._shape, y.shape)[some], self._log_rate(logs)[some]
        count, stride = _counts(np.exp(rate), np.sqrt(np.exp(rate) / (1 + shape)))
        terms = count * ((1 + shape) * rate + shape * np.log(shape))
        terms -= special.gammaln(count + 1) + special.gammaln(count * shape)
        constant[some] = special.logsumexp(terms, axis=0) + np.log(stride) - logs[some]
        return constant

    def _tail(self, y: np.ndarray, eta: np.ndarray, upper: bool) -> np.ndarray:
        rate, ratio, shape = np.broadcast_arrays(
            np.exp(self._log_rate(eta)), y * np.exp(-eta), self._shape
        )
        tail, some = -np.expm1(-rate) if upper else np.exp(-rate), ratio > 0
        series = _series(rate[some], ratio[some], shape[some], upper)
        tail[some] = series if upper else tail[some] + series
        return tail

    def _quick_cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        if np.ptp(self._shape):
            return self._tail(y, eta, False)
        shape, logs = float(np.ravel(self._shape)[0]), self._log_rate(eta)
        zero = np.exp(-np.exp(logs))
        if not y.any():
            return zero
        centre, spread = _positive_part(np.exp(logs), shape)
        amount = np.arcsinh((np.log(np.maximum(y, 1e-300)) - eta - centre) / spread)
        where = [(logs - _RATES[0]) / _RATES[1], (amount - _AMOUNTS[0]) / _AMOUNTS[1]]
        score = ndimage.map_coordinates(_table(shape), where, order=1, mode="nearest")
        return zero + (1 - zero) * special.ndtr(score) * (y > 0)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return self.dispersion * mean**self.tweedie_power

    def _random(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        logs = self._log_rate(eta)
        total = rng.gamma(self._shape * poisson_draws(np.exp(logs), rng))
        return total * np.exp(eta - logs) / self._shape

    def _atoms(self, y: np.ndarray) -> np.ndarray:
        return y == 0

    def _support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The chance of a zero falls away where one amount is expected.
        rest = 2 - self.tweedie_power
        eta = np.where(y > 0, np.log(np.maximum(y, 1e-300)), np.log(self.dispersion * rest) / rest)
        width = np.sqrt(self.dispersion) * np.exp(-rest * eta / 2)
        return eta, np.where(y > 0, np.minimum(width, 3.0), np.minimum(1 / rest, 3.0))


def _counts(centre: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of amounts that matter, on a first axis. A broad series skips by a stride."""
    stride = np.ceil(sd / 3.5).clip(1)
    first = np.maximum(np.round(centre) - _TERMS // 2 * stride, 1)
    return first + np.arange(_TERMS).reshape(-1, *[1] * centre.ndim) * stride, stride


def _series(rate: np.ndarray, ratio: np.ndarray, shape: Any, upper: bool) -> np.ndarray:
    """The chance of a positive sum that is above, or at most, `ratio` times the mean."""
    # Far in a tail, the terms that count are those of the density there.
    centre = rate * (np.maximum if upper else np.minimum)(ratio, 1) ** (shape / (1 + shape))
    count, stride = _counts(centre, np.sqrt(centre))
    weights = stride * np.exp(special.xlogy(count, rate) - rate - special.gammaln(count + 1))
    part = special.gammaincc if upper else special.gammainc
    return (weights * part(count * shape, ratio * rate * shape)).sum(axis=0)


def _positive_part(rate: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Given a positive sum: the log of its mean over μ, and its coefficient of variation."""
    rate = rate.clip(1e-12, 1e300)
    chance = -np.expm1(-rate)
    return -np.log(chance), np.sqrt(chance * (1 + 1 / shape) / rate - np.exp(-rate))


@lru_cache(maxsize=32)
def _table(shape: float) -> np.ndarray:
    """The normal score of the distribution function, given that the sum is positive."""
    logs, amounts = (first + step * np.arange(count) for first, step, count in (_RATES, _AMOUNTS))
    rate, amount = np.meshgrid(np.exp(logs), amounts, indexing="ij")
    centre, spread = _positive_part(rate, shape)
    ratio = np.exp(np.clip(centre + spread * np.sinh(amount), -700, 50))
    share = _series(rate, ratio, shape, False) / -np.expm1(-rate)
    return special.ndtri(share.clip(1e-12, 1 - 1e-12))
