"""The sizes in the data that default priors are scaled to."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pmst._codes import first_rows, row_codes
from pmst.data import Observations


class Reach(NamedTuple):
    """A log-normal guess at a length scale: the mean and sd of its logarithm."""

    mu: float
    sigma: float

    @classmethod
    def between(cls, shortest: float, longest: float) -> "Reach":
        """Put about 95% of the mass between two lengths, or more widely if they are close."""
        low, high = np.log([shortest, longest])
        return cls(float(low + high) / 2, max(1.0, float(high - low) / 4))


class Scales(NamedTuple):
    """None of these depends on the order of the rows or on an origin, and each follows the units.

    `space` is None at a single station, and `time` and `site` at a single time. `rounding` is
    the sd of the values' rounding error if any replicates agree, and otherwise 0. The `variance`
    is what the trend leaves of the `total`.
    """

    dimensions: int
    variance: float
    space: Reach | None
    time: Reach | None
    site: Reach | None
    height: float
    sites_repeat: bool
    rounding: float
    total: float

    @classmethod
    def of(cls, observations: Observations, basis: np.ndarray, residual: np.ndarray) -> "Scales":
        """`residual` is the response less the trend's prior mean, and `basis` spans the trend."""
        X = observations.X[:, observations.marks :]
        left = residual - basis @ np.linalg.lstsq(basis, residual)[0]
        # A trend that fits perfectly must not shrink the priors to nothing.
        variance = max(left @ left / max(len(X) - basis.shape[1], 1), 1e-12 * np.mean(residual**2))
        own = row_codes(*X[:, :-1].T)
        places, times, cell = X[first_rows(own), :-1], np.unique(X[:, -1]), row_codes(own, X[:, -1])
        spreads = places.var(axis=0)
        space = time = site = None
        if len(places) > 1:
            spacing = np.median(KDTree(places).query(places, k=2)[0][:, 1])
            space = Reach.between(spacing, 6 * np.sqrt(spreads.sum()))
        if len(times) > 1:
            step = np.median(np.diff(times))
            time = Reach.between(step / 2, np.ptp(times))
            site = Reach.between(2 * step, 2 * np.ptp(times))
        flat = len(spreads) < 3 or not spreads[2] or not spreads[:2].any()
        height = 1.0 if flat else np.sqrt(spreads[2] / spreads[:2].mean())
        repeat = len(places) > 1 and cell.max() + 1 >= 2 * len(places)
        agree = row_codes(cell, observations.y).max() + 1 < len(X) and np.ptp(observations.y)
        rounding = float(np.diff(np.unique(observations.y)).min() / np.sqrt(12)) if agree else 0.0
        total = float(max(variance, residual.var()))
        return cls(
            X.shape[1] - 1,
            float(variance),
            space,
            time,
            site,
            float(height),
            repeat,
            rounding,
            total,
        )
