"""Likelihoods that have a density everywhere."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special, stats

from pmst.cov import Interval
from pmst.likelihoods._base import Likelihood
from pmst.likelihoods._quadrature import Tilted


class Normal(Likelihood):
    """Gaussian noise. In `pmst.gp.Marginal` it is needed only for its limits.

    Parameters
    ----------
    sigma : number, random variable or vector
        The standard deviation, above 0.
    censor_below, censor_above
        As in `Likelihood`.
    """

    law, link, _log_concave = stats.norm, "identity", True
    bounds: ClassVar = {"sigma": Interval(0)}
    sigma: Any

    def __init__(self, sigma: Any, *, censor_below: Any = None, censor_above: Any = None) -> None:
        super().__init__(sigma=sigma, censor_below=censor_below, censor_above=censor_above)

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return {"loc": mean, "scale": self.sigma}

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return self.sigma**2 + 0 * mean

    def _closed_tilt(
        self, y: np.ndarray, side: int, mean: np.ndarray, variance: np.ndarray
    ) -> Tilted:
        sd = np.sqrt(total := variance + self.sigma**2)
        z = (y - mean) / sd
        if not side:
            return Tilted(-0.5 * (z**2 + np.log(2 * np.pi * total)), z / sd, 1 / total)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(side * z / np.sqrt(2))
        return Tilted(
            special.log_ndtr(-side * z), side * hazard / sd, hazard * (hazard - side * z) / total
        )


class StudentT(Likelihood):
    """Noise with heavy tails, so that a gross outlier does not bend the map.

    Parameters
    ----------
    df : number, random variable or vector
        The degrees of freedom, above 0. It is ``nu`` in PyMC.
    sigma : number, random variable or vector
        The scale, above 0.
    censor_below, censor_above
        As in `Likelihood`.
    """

    law, link = stats.t, "identity"
    bounds: ClassVar = {"df": Interval(0), "sigma": Interval(0)}
    priors: ClassVar = {"df": lambda: pm.LogNormal.dist(np.log(8.0), 1.0)}
    df: Any
    sigma: Any

    def __init__(
        self, df: Any, sigma: Any, *, censor_below: Any = None, censor_above: Any = None
    ) -> None:
        super().__init__(df=df, sigma=sigma, censor_below=censor_below, censor_above=censor_above)

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return {"df": self.df, "loc": mean, "scale": self.sigma}

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return -(self.df + 1) / 2 * np.log1p(np.square(y - eta) / (self.df * self.sigma**2))

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        return -special.betaln(self.df / 2, 0.5) - np.log(self.sigma * np.sqrt(self.df))

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.sigma**2 * self.df / np.maximum(self.df - 2, 0) + 0 * mean

    def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return y, self.sigma + 0 * y


class Gamma(Likelihood):
    """Amounts above zero, with the variance ``dispersion * mean ** 2``, on a log link.

    Parameters
    ----------
    dispersion : number, random variable or vector
        The squared coefficient of variation, above 0. It is 1 / ``alpha`` in PyMC.
    censor_below, censor_above
        As in `Likelihood`.
    """

    law, _log_concave = stats.gamma, True
    bounds: ClassVar = {"dispersion": Interval(0)}
    priors: ClassVar = {"dispersion": lambda: pm.LogNormal.dist(-1.5, 1.5)}
    dispersion: Any

    def __init__(
        self, dispersion: Any, *, censor_below: Any = None, censor_above: Any = None
    ) -> None:
        super().__init__(
            dispersion=dispersion, censor_below=censor_below, censor_above=censor_above
        )

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return {"a": 1 / self.dispersion, "scale": mean * self.dispersion}

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        ratio = np.log(y) - eta
        return (ratio - np.expm1(ratio)) / self.dispersion

    def _log_constant(self, y: np.ndarray) -> np.ndarray:
        shape = 1 / self.dispersion
        return shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return self.dispersion * mean**2


class Beta(Likelihood):
    """Shares between 0 and 1, such as ground cover, on a logit link.

    Parameters
    ----------
    dispersion : number, random variable or vector
        Above 0. It is 1 / ``nu`` in PyMC, and 1 / ``phi`` in sdmTMB.
    censor_below, censor_above
        As in `Likelihood`.
    """

    law, link = stats.beta, "logit"
    bounds: ClassVar = {"dispersion": Interval(0)}
    priors: ClassVar = {"dispersion": lambda: pm.LogNormal.dist(-3.0, 1.5)}
    dispersion: Any

    def __init__(self, dispersion: Any, **limits: Any) -> None:
        super().__init__(dispersion=dispersion, **limits)

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        return self._at(special.logit(mean))

    def _at(self, eta: np.ndarray) -> dict[str, Any]:
        # Not from the mean, which far out rounds to 1.
        a, b = (special.expit(side * np.clip(eta, -600, 600)) for side in (1, -1))
        return {"a": a / self.dispersion, "b": b / self.dispersion}

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        a, b = self._at(eta).values()
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean) * self.dispersion / (1 + self.dispersion)

    def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A mean near an end gives values that are far nearer still.
        a, b = y / self.dispersion - 1 / np.log(y), (1 - y) / self.dispersion - 1 / np.log1p(-y)
        a, b = (np.clip(one, 1e-3, 1 / self.dispersion) for one in (a, b))
        return np.log(a / b), np.sqrt(1 / (a + 1) + 1 / (b + 1))
