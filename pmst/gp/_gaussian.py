"""Predictions that are mixtures of normal distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import elementwise
from scipy.special import log_expit, logsumexp, ndtr, ndtri

from pmst.data import Transform

# With so little skew and kurtosis, a mixture's CRPS is its matching normal's to four digits.
_NORMAL = 2e-3
_RULE = np.column_stack(np.polynomial.legendre.leggauss(40))
# The normals in a product's mixture.
_PRODUCTS = 300


@dataclass(frozen=True)
class Predictive:
    """An equal mixture of normals (draws × targets), and the way back to the data's scale."""

    means: np.ndarray
    variances: np.ndarray
    transform: Transform

    @property
    def sds(self) -> np.ndarray:
        """Never quite zero."""
        # At a noiseless observation the variance is zero, and the distribution a step.
        return np.maximum(np.sqrt(self.variances), 1e-15 * np.abs(self.means) + 1e-150)

    def take(self, some: Any) -> "Predictive":
        """At some of the targets."""
        return Predictive(self.means[:, some], self.variances[:, some], self.transform)

    def along(self, values: np.ndarray) -> np.ndarray:
        """A row for each normal, from one for each draw. A skew may have repeated the draws."""
        return (
            values
            if len(values) == len(self.means)
            else np.resize(values, (len(self.means), *values.shape[1:]))
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd on the data's scale."""
        means, variances = self.transform.moments(self.means, self.variances)
        return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))

    def times_chance(self, chance: "Predictive") -> "Predictive":
        """Under a logarithm: the product with an independent `chance`, which is under a logit."""
        count = max(_PRODUCTS, len(self.means))
        scores = ndtri((np.arange(count) + 0.5) / count)[:, None]
        # Steps of the golden ratio pair each normal with chances from all over their range.
        ranks = np.argsort(np.argsort(np.arange(count) * 0.618034 % 1))
        own, other = (np.arange(count) * len(one.means) // count for one in (self, chance))
        logs = np.sort(log_expit(chance.means[other] + chance.sds[other] * scores[ranks]), axis=0)
        means, variances = self.means[own] + logs[ranks], self.variances[own]
        exact = logsumexp(self.means + self.variances / 2, axis=0, b=1 / len(self.means))
        exact += np.log(chance.moments()[0] + 1e-300)
        missed = exact - logsumexp(means + variances / 2, axis=0, b=1 / count)
        return Predictive(means + missed, variances, self.transform)

    def mean_misleads(self) -> np.ndarray:
        """Where the mean lies above the 90% quantile."""
        if not self.transform.explosive:
            return np.zeros(self.means.shape[1], bool)
        logs, count = self.means + self.variances / 2, len(self.means)
        return self.above(logsumexp(logs, axis=0) - np.log(count)) < 0.1

    def above(self, z: Any) -> np.ndarray:
        """The probability of exceeding `z`, on the Gaussian scale."""
        return ndtr((self.means - z) / self.sds).mean(axis=0)

    def pit(self, z: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The distribution function. A square root's jump at zero is entered by its share."""
        at_bound = z == self.transform.threshold(self.transform.lower)
        return (1 - self.above(z)) * np.where(at_bound, shares, 1)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The log density on the Gaussian scale."""
        terms = normal_log_density(z - self.means, self.sds**2)
        return logsumexp(terms, axis=0) - np.log(len(terms))

    def crps(self, z: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score on the data's scale, by quadrature."""
        single = self._as_one_normal()
        normal, scores = np.isfinite(single.variances[0]), np.empty(len(z))
        for some, of in ((normal, single), (~normal, self)):
            scores[some] = of.take(some)._crps(z[some])
        return scores

    def _as_one_normal(self) -> "Predictive":
        """With much data the draws all but agree. Where they do not, the variance is NaN."""
        mean = self.means.mean(axis=0, keepdims=True)
        shifts = self.means - mean
        squares = shifts**2
        variance = (self.variances + squares).mean(axis=0, keepdims=True)
        with np.errstate(all="ignore"):
            own, squares = self.variances / variance, squares / variance
            skew = (shifts * (squares + 3 * own)).mean(axis=0) / np.sqrt(variance)
            kurtosis = (squares * (squares + 6 * own) + 3 * own**2).mean(axis=0) - 3
        normal = (abs(skew) + abs(kurtosis) < _NORMAL) & (squares.mean(axis=0) < 0.1)
        return Predictive(mean, np.where(normal, variance, np.nan), self.transform)

    def _crps(self, z: np.ndarray) -> np.ndarray:
        sds, transform = self.sds, self.transform
        floor = transform.threshold(transform.lower)
        low = np.maximum((self.means - 7 * sds).min(axis=0), floor)
        high = np.maximum((self.means + 7 * sds).max(axis=0), low)
        # The integrand jumps at the observation, so each side gets a rule of its own.
        middle = np.clip(z, low, high)
        total = np.abs(transform.inverse(z) - transform.inverse(middle))
        for side, end in ((1, low), (-1, high)):
            for node, weight in _RULE:
                at = middle + (end - middle) * (node + 1) / 2
                tail = ndtr(side * (at - self.means) / sds).mean(axis=0)
                width = weight * np.abs(end - middle) / 2 / transform.slope(transform.inverse(at))
                total += width * tail**2
        return total

    def quantile(self, level: float) -> np.ndarray:
        """One quantile on the data's scale."""
        means, sds = self.means.T.copy(), self.sds.T.copy()

        def miss(z: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return ndtr((z[:, None] - means[rows]) / sds[rows]).mean(axis=1) - level

        return self.transform.inverse(root_among((means + ndtri(level) * sds).T, miss, 1e-12))


def root_among(each: np.ndarray, miss: Callable[..., np.ndarray], tolerance: float) -> np.ndarray:
    """A mixture's quantile: the root of ``miss(z, targets)``, among `each` draw's own quantile."""
    low, width = each.min(axis=0), np.ptp(each, axis=0)
    found = elementwise.find_root(
        lambda share, rows: miss(low[rows] + share * width[rows], rows),
        (0.0, 1.0),
        args=(np.arange(len(low)),),
        tolerances={"xatol": tolerance},
    )
    # Where the draws all agree there is no bracket, and nothing to find.
    return low + np.nan_to_num(found.x, nan=0.5) * width


def normal_log_density(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of an error with mean zero."""
    return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
