"""A cycle in time, and how to find the periods in a covariance."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pmst.cov._base import Stationary
from pmst.cov._distance import Lags
from pmst.cov._parameters import Parameter
from pmst.cov._validity import POSITIVE, Interval, parts


class Cycle(Stationary):
    """A cycle of any shape with mean zero, which drifts over the time `memory`.

    Harmonic k has the share ``(1 - overtones) * overtones ** (k - 1)`` of the variance. Their sum
    is Poisson's kernel, less its constant.
    """

    bounds = {"overtones": Interval(0, 1, closed="left"), "memory": POSITIVE}  # noqa: RUF012
    overtones: Parameter
    memory: Parameter

    def __init__(self, period: float, overtones: Parameter, memory: Parameter) -> None:
        self.period = period
        super().__init__(1, overtones=overtones, memory=memory)

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the correlation at the time lags."""
        wave, r = pt.cos(lags[0] * (2 * np.pi / self.period)), self.overtones
        drift = pt.exp(-pt.abs(lags[0]) / self.memory)
        return drift * (1 - r) * (wave - r) / (1 - 2 * r * wave + r * r)


def periods(cov: Any) -> tuple[float, ...]:
    """Those of the cycles in a covariance, shortest first."""
    if isinstance(cov, Cycle):
        return (cov.period,)
    return tuple(sorted({period for part in parts(cov) for period in periods(part)}))
