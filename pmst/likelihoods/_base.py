"""What a likelihood declares, and the defaults that follow from it."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats

from pmst.cov import Interval
from pmst.data import NO_LIMITS, Log, Logit, Transform
from pmst.likelihoods._quadrature import Tilted

LINKS = {"identity": Transform(), "log": Log(), "logit": Logit()}


class Likelihood:
    """The distribution of an observation, given the field. Subclass it to declare your own.

    A subclass sets `law` and defines `arguments`. The rest is optional.

    Parameters
    ----------
    censor_below, censor_above : number or vector, optional
        A value at or past a limit is known only to be past it.
    **parameters
        One for each name in `bounds`: a number, a random variable, or a vector with one a row.

    Attributes
    ----------
    law : scipy.stats distribution
        Such as ``scipy.stats.poisson``, not frozen.
    link : {"log", "logit", "identity"}
        The field, with the trend, is this function of the mean.
    bounds : dict
        From each parameter's name to its `pmst.cov.Interval`.
    priors : dict
        From a parameter's name to a function that returns its default prior in `pmst.fit`.

    Examples
    --------
    >>> class InverseGaussian(pmst.likelihoods.Likelihood):
    ...     law, bounds = scipy.stats.invgauss, {"spread": pmst.cov.Interval(0)}
    ...     priors = {"spread": lambda: pm.LogNormal.dist(-1, 1)}
    ...
    ...     def arguments(self, mean):
    ...         return {"mu": self.spread, "scale": mean / self.spread}
    """

    law: ClassVar[Any] = None
    link: ClassVar[str] = "log"
    bounds: ClassVar[dict[str, Interval]] = {}
    priors: ClassVar[dict[str, Callable[[], Any]]] = {}
    _log_concave: ClassVar[bool] = False
    # What a row may have beside the parameters, with its default.
    _recorded: ClassVar[dict[str, float]] = NO_LIMITS

    def __init__(
        self, *, censor_below: Any = None, censor_above: Any = None, **parameters: Any
    ) -> None:
        name, wanted = type(self).__name__, {*self.bounds, *self._recorded} - set(NO_LIMITS)
        if self.link not in LINKS:
            raise ValueError(f"{name}.link must be one of {list(LINKS)}, got {self.link!r}.")
        if set(parameters) != wanted:
            raise TypeError(f"{name} takes the parameters {sorted(wanted)}: got {[*parameters]}.")
        self.censor_below = -np.inf if censor_below is None else censor_below
        self.censor_above = np.inf if censor_above is None else censor_above
        vars(self).update(parameters)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.bounds)})"

    def arguments(self, mean: np.ndarray) -> dict[str, Any]:
        """Return the keywords with which `law` has this mean. The parameters are arrays here."""
        raise NotImplementedError(f"{type(self).__name__} must set law and define arguments.")

    # The built-in likelihoods replace some of what follows, for speed or for want of a `law`.

    @classmethod
    def _is_discrete(cls) -> bool:
        return isinstance(cls.law, stats.rv_discrete)

    @classmethod
    def _holding(cls, values: Mapping[str, Any]) -> Self:
        """An instance with these attributes, whatever its constructor takes."""
        vars(one := cls.__new__(cls)).update(values)
        return one

    @classmethod
    def _telling(cls, y: np.ndarray) -> np.ndarray:
        """Which values say anything of the field."""
        return np.ones(np.shape(y), bool)

    def _at(self, eta: np.ndarray) -> dict[str, Any]:
        return self.arguments(LINKS[self.link].inverse(eta))

    def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log density or mass, but for `_log_constant`."""
        return (self.law.logpmf if self._is_discrete() else self.law.logpdf)(y, **self._at(eta))

    def _log_constant(self, y: np.ndarray) -> Any:
        return 0.0

    def _tail(self, y: np.ndarray, eta: np.ndarray, upper: bool) -> np.ndarray:
        """P(Y > y), or P(Y ≤ y)."""
        return (self.law.sf if upper else self.law.cdf)(y, **self._at(eta))

    def _quick_cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """P(Y ≤ y), to three decimals at least."""
        return self._tail(y, eta, False)

    def _variance(self, mean: np.ndarray) -> np.ndarray:
        return self.law.var(**self.arguments(mean))

    def _random(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.law.rvs(**self._at(eta), size=eta.shape, random_state=rng)

    def _size(self) -> Any:
        """An observation's expected value, over the inverse link of the field."""
        return 1.0

    def _atoms(self, y: np.ndarray) -> np.ndarray:
        """Which values have a probability, and not a density."""
        return np.full(np.shape(y), self._is_discrete())

    def _support(self) -> tuple[Any, Any]:
        return self.law.support(**self._at(np.zeros(())))

    def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly where, and within what width, the likelihood of y changes with the field."""
        half, link = 0.5 * self._is_discrete(), LINKS[self.link]
        mean = (y + half) / (self._size() + 2 * half * (self.link == "logit"))
        width = np.sqrt(self._variance(mean)) / self._size() * link.slope(mean)
        return link.forward(mean), np.minimum(width, 3.0) if link.name else width

    def _closed_tilt(
        self, y: np.ndarray, side: int, mean: np.ndarray, variance: np.ndarray
    ) -> Tilted | None:
        """The integral over a normal field, if it has a closed form."""
        return None


def softplus(x: np.ndarray) -> np.ndarray:
    """``log(1 + exp(x))``, three times as fast as `numpy.logaddexp`."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
