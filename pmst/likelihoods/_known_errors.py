"""Carry errors that are known on the data's scale to a transformed one."""

from typing import ClassVar

import numpy as np
from scipy import stats

from pmst.data import NO_LIMITS, Transform
from pmst.likelihoods._base import Likelihood
from pmst.likelihoods._measurement import Measurement

# A value that tells next to nothing keeps this share of the precision of all values' spread.
_WEAKEST = 1e-2


def carried(transform: Transform, readings: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """Gaussian values on the transformed scale, their variances, and their log Jacobians.

    The `readings` and the `pool` each hold a row of values and one of their errors. The transform's
    slope alone would give a value more weight the higher it has erred, and so bias every mean.
    These are stand-ins instead, matched once against the spread of the pool's true values.
    """
    usual, sizes = pool[:, np.lexsort(pool[::-1])]
    # Errors that rise with the values, without exception, were computed from them.
    computed = np.ptp(sizes) > 0 and sizes[0] > 0 and (np.diff(sizes) >= 0).all()

    class Erring(Likelihood):
        link, _recorded = "identity", NO_LIMITS | {"error": 0.0}
        error: ClassVar[np.ndarray]

        def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
            true = transform.inverse(eta)
            sd = np.interp(true, usual, sizes) if computed else self.error
            return stats.norm.logpdf(transform.inverse(y), true, sd)

        def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            level = np.maximum(transform.inverse(y), transform.lower + self.error / 2)
            return transform.forward(level), self.error * transform.slope(level)

    (values, errors), slopes = readings, transform.slope(readings[0])
    found = np.array([transform.forward(values), np.square(errors * slopes), np.log(slopes)])
    # Values within an error of the bound would swell the spread.
    levels = np.maximum(usual, transform.lower + sizes)
    whole, own = transform.forward(levels).var(), np.square(sizes * transform.slope(levels)).mean()
    # For small errors the slope is right, and the integrals would have too few digits.
    if whole and len(some := np.flatnonzero(found[1] > 1e-6 * whole)):
        mean = np.full(len(some), transform.forward(levels).mean())
        spread = np.full(len(some), max(whole - own, whole / 10))
        reading = Measurement(Erring, {"error": errors[some]})
        log, slope, curvature = reading.tilt(found[0, some], mean, spread)
        total = 1 / np.maximum(curvature, _WEAKEST / whole)
        log -= stats.norm.logpdf(slope * total, scale=np.sqrt(total))
        found[:, some] = mean + slope * total, total - spread, log
    return found
