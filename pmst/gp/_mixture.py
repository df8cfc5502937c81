"""Summaries of a prediction: an equal mixture of Gaussians, one a posterior draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import elementwise
from scipy.special import logsumexp, ndtr, ndtri

from pmst.data import Transform

# Each result: its leading dimensions, and an array whose last axis is the targets.
Results = dict[str, tuple[tuple[str, ...], Any]]


@dataclass(frozen=True)
class Mixture:
    """Means and variances (draws × targets) on the Gaussian scale, and the way back."""

    means: np.ndarray
    variances: np.ndarray
    transform: Transform

    @property
    def _sds(self) -> np.ndarray:
        # At a noiseless observation the variance is zero, and the distribution a step.
        return np.maximum(np.sqrt(self.variances), 1e-15 * np.abs(self.means) + 1e-150)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd on the data's scale."""
        means, variances = self.transform.moments(self.means, self.variances)
        return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))

    def above(self, z: Any) -> np.ndarray:
        """The probability of exceeding `z`, on the Gaussian scale."""
        return ndtr((self.means - z) / self._sds).mean(axis=0)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The log density on the Gaussian scale."""
        terms = normal_log_density(z - self.means, self._sds**2)
        return logsumexp(terms, axis=0) - np.log(len(terms))

    def crps(self, z: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score on the data's scale, by quadrature."""
        sds, transform = self._sds, self.transform
        floor = transform.threshold(transform.lower)
        low = np.maximum((self.means - 7 * sds).min(axis=0), floor)
        high = np.maximum((self.means + 7 * sds).max(axis=0), low)
        # The integrand jumps at the observation, so each side gets a rule of its own.
        middle = np.clip(z, low, high)
        total = np.abs(transform.inverse(z) - transform.inverse(middle))
        for side, end in ((1, low), (-1, high)):
            for node, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
                at = middle + (end - middle) * (node + 1) / 2
                tail = ndtr(side * (at - self.means) / sds).mean(axis=0)
                width = weight * np.abs(end - middle) / 2 / transform.slope(transform.inverse(at))
                total += width * tail**2
        return total

    def quantile(self, level: float) -> np.ndarray:
        """One quantile on the data's scale."""
        means, sds = self.means.T.copy(), self._sds.T.copy()
        each = means + ndtri(level) * sds
        low, width = each.min(axis=1), np.ptp(each, axis=1)

        def miss(share: np.ndarray, rows: np.ndarray) -> np.ndarray:
            z = (low[rows] + share * width[rows])[:, None]
            return ndtr((z - means[rows]) / sds[rows]).mean(axis=1) - level

        found = elementwise.find_root(
            miss, (0.0, 1.0), args=(np.arange(len(low)),), tolerances={"xatol": 1e-12}
        )
        # Where the draws all agree there is no bracket, and nothing to find.
        return self.transform.inverse(low + np.nan_to_num(found.x, nan=0.5) * width)


@dataclass(frozen=True)
class Request:
    """The summaries that were asked for."""

    quantiles: tuple[float, ...]
    exceed: np.ndarray | None

    @classmethod
    def of(
        cls, quantiles: float | Sequence[float] | None, exceed: Any, draws: int = 0
    ) -> "Request":
        """Check the user's arguments."""
        if not isinstance(draws, int | np.integer) or draws < 0:
            raise ValueError(f"draws must be a whole number of at least 0, got {draws!r}.")
        levels = np.atleast_1d(np.asarray(() if quantiles is None else quantiles, float))
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"quantiles must lie between 0 and 1, such as 0.95; got {quantiles}.")
        exceed = None if exceed is None else np.asarray(exceed, float)
        if exceed is not None and (exceed.ndim > 1 or not np.isfinite(exceed).all()):
            raise ValueError(f"exceed must be a finite number or a list of them, got {exceed}.")
        return cls(tuple(levels.tolist()), exceed)

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the leading dimensions."""
        coords: dict[str, Any] = {"quantile": list(self.quantiles)} if self.quantiles else {}
        return coords if self.exceed is None else coords | {"threshold": self.exceed}

    @property
    def size(self) -> int:
        """The number of results for each target."""
        return 2 + len(self.quantiles) + (0 if self.exceed is None else self.exceed.size)

    def stack(self, mixture: Mixture) -> np.ndarray:
        """All results, as the rows of one array."""
        rows = [*mixture.moments(), *map(mixture.quantile, self.quantiles)]
        if self.exceed is not None:
            rows += map(mixture.above, mixture.transform.threshold(self.exceed.ravel()))
        return np.array(rows)

    def of_sample(self, values: np.ndarray) -> np.ndarray:
        """As `stack`, for one quantity that is known by its draws."""
        rows = [values.mean(), values.std(ddof=1), *np.quantile(values, self.quantiles)]
        if self.exceed is not None:
            rows += [np.mean(values > threshold) for threshold in self.exceed.ravel()]
        return np.array(rows)[:, None]

    def name(self, rows: Any) -> Results:
        """Split what `stack` gave."""
        results: Results = {"mean": ((), rows[0]), "sd": ((), rows[1])}
        end = 2 + len(self.quantiles)
        if self.quantiles:
            results["quantiles"] = (("quantile",), rows[2:end])
        if self.exceed is not None:
            several = self.exceed.ndim > 0
            results["exceedance"] = (("threshold",), rows[end:]) if several else ((), rows[end])
        return results


def normal_log_density(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Elementwise."""
    return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
