"""Carry errors that are known on the data's scale to a transformed one."""

from typing import ClassVar

import numpy as np

from pmst.data import NO_LIMITS, Transform
from pmst.likelihoods._base import Likelihood
from pmst.likelihoods._measurement import Measurement

# A value that tells next to nothing keeps this share of the precision of all values' spread.
_WEAKEST = 1e-2


def carried(
    transform: Transform, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian values and variances, on the transformed scale, that tell what these values do.

    The transform's slope alone would give a value more weight the higher it has erred, and so bias
    every mean. These are stand-ins instead, matched once against the spread of the true values.
    """
    order = np.argsort(values, stable=True)
    # Errors that rise with the values, without exception, were computed from them.
    computed = np.ptp(errors) > 0 and (np.diff(errors[order]) >= 0).all()

    class Reading(Likelihood):
        link, _recorded = "identity", NO_LIMITS | {"error": 0.0}
        error: ClassVar[np.ndarray]

        def _log_kernel(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
            true = transform.inverse(eta)
            sd = np.interp(true, values[order], errors[order]) if computed else self.error
            return -np.square((transform.inverse(y) - true) / sd) / 2 - np.log(sd)

        def _peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            level = np.maximum(transform.inverse(y), transform.lower + self.error / 2)
            return transform.forward(level), self.error * transform.slope(level)

    y, variances = transform.forward(values), np.square(errors * transform.slope(values))
    # Values within an error of the bound would swell the spread.
    levels = np.maximum(values, transform.lower + errors)
    whole, own = transform.forward(levels).var(), np.square(errors * transform.slope(levels)).mean()
    # For small errors the slope is right, and the integrals would have too few digits.
    if whole and len(some := np.flatnonzero(variances > 1e-6 * whole)):
        mean = np.full(len(some), transform.forward(levels).mean())
        spread = np.full(len(some), max(whole - own, whole / 10))
        reading = Measurement(Reading, {"error": errors[some]})
        _, slope, curvature = reading.tilt(y[some], mean, spread)
        curvature = np.maximum(curvature, _WEAKEST / whole)
        y[some], variances[some] = mean + slope / curvature, 1 / curvature - spread
    return y, variances
