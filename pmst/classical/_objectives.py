"""What least squares minimises: Cressie's sum over a variogram, or Gneiting's eq. 22."""

from itertools import product

import numpy as np

from pmst._errors import DataError
from pmst.classical._variogram import Variogram
from pmst.engines import Draw, Kernel


class Objective:
    """The sum over some lags of ``(weight * (observed / model - 1)) ** 2``.

    Both are semivariances, or if `sill` is given, shares of the sill: one less a correlation.
    """

    def __init__(
        self, lags: np.ndarray, observed: np.ndarray, weights: np.ndarray, sill: float | None = None
    ) -> None:
        self.size, self._observed, self._weights, self._sill = len(lags), observed, weights, sill
        self._columns = list(np.vstack([lags, np.zeros(lags.shape[1])]).T.copy())
        self.same_place = ~lags[:, :-1].any(axis=1)

    def residuals(self, draw: Draw) -> np.ndarray:
        """One for each lag, and a last one for the sill."""
        table = draw.kernel.at(self._columns)
        sill = table[-1] + draw.noise
        with np.errstate(all="ignore"):
            model = (sill - table[:-1]) / (sill if self._sill else 1)
            # Correlations leave the sill free, so this term can be met at no cost to the others.
            last = np.log(sill / self._sill) if self._sill else 0.0
            return np.append(self._weights * (self._observed / model - 1), last)


def cressie(sample: Variogram, probe: Draw) -> tuple[Objective, np.ndarray]:
    """Weigh each cell by its pairs over the squared model. Also say which cells are at lag 0.

    The cells are split by direction if the covariance at `probe` depends on it.
    """
    d = sample._observations.schema.n_space
    compass = np.array([step for step in product((1, 0, -1), repeat=d) if any(step)], float)
    compass /= np.linalg.norm(compass, axis=1, keepdims=True)
    directed = _depends_on_direction(probe.kernel, compass, sample)
    cells = sample._cells(compass, signed=True) if directed else sample._cells()
    # Without noise, no model has a semivariance between replicates.
    used = (cells.pairs > 0) & ((cells.distance > 0) | (cells.lag > 0) | (probe.noise > 0))
    heading = cells.heading[used] if directed else np.eye(1, d)
    unit = heading / np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 1e-300)
    lags = np.c_[unit * cells.distance[used, None], cells.lag[used]]
    objective = Objective(lags, cells.gamma[used], np.sqrt(cells.pairs[used]))
    return objective, sample._classes.lags[np.nonzero(used)[1]] == 0


def gneiting(sample: Variogram, probe: Draw) -> tuple[Objective, np.ndarray]:
    """Eq. 22, over ordered pairs of stations at every time lag. Also say which are at lag 0."""
    rows, correlation = sample._observations, sample.correlations()["correlation"].to_numpy()
    places = rows.X[np.unique(rows.station, return_index=True)[1], :-1]
    step, earlier, later = np.nonzero(np.isfinite(correlation))
    lags = np.c_[places[later] - places[earlier], sample._classes.lags[step]]
    used = lags.any(axis=1)
    # Like the correlations, this variance is blind to the stations' means.
    means = np.bincount(rows.station, sample._residuals) / np.bincount(rows.station)
    variance = float(np.mean((sample._residuals - means[rows.station]) ** 2))
    observed = 1 - correlation[step, earlier, later][used]
    return Objective(lags[used], observed, np.ones(used.sum()), variance), lags[used, -1] == 0


def on_marginals(objective: Objective, same_time: np.ndarray) -> np.ndarray:
    """Which residuals belong to the two marginals."""
    if not (same_time & ~objective.same_place).any():
        raise DataError(
            "marginals_first needs pairs of places at time lag 0, and the sample has none. Add 0 "
            "to time_lags, or fit all lags at once."
        )
    if not (objective.same_place & ~same_time).any():
        raise DataError(
            "marginals_first needs places that are measured at several times, and the sample has "
            "no such pairs. Fit all lags at once."
        )
    return np.append(same_time | objective.same_place, True)


def _depends_on_direction(kernel: Kernel, compass: np.ndarray, sample: Variogram) -> bool:
    distances, lags = sample._classes.edges[1:, None], sample._classes.lags
    table = kernel.at([*(axis[:, None, None] * distances for axis in compass.T), lags[None, None]])
    return bool(np.ptp(table, axis=0).max() > 1e-10 * abs(table).max())
