"""Take the rows one after another in time, so that none sees a later one."""

import numpy as np
from scipy import linalg

from pmst.engines._contract import Draw, Kriging, Plan
from pmst.engines._exact import Exact, whiten
from pmst.engines._neighbours.kriging import KRIGING_NEIGHBOURS, as_kriging, neighbour_weights
from pmst.engines._points import in_time_order

_BLOCK = 64


class RowSequence:
    """A plan's rows in time `order`, each kriged from those before it. `rank` is its position."""

    def __init__(self, plan: Plan) -> None:
        self.order = order = in_time_order(plan.X)
        self.rank, self._times = np.argsort(order), plan.X[order, -1]
        self.krige: Kriging = self._exactly
        if plan.exact:
            self._plan = Exact()._plan(plan.X[order], plan.pilot.take(order))
        else:
            near = plan.X, plan.pilot, plan.X, self.rank, KRIGING_NEIGHBOURS
            self.krige = as_kriging(neighbour_weights(*near, wide=False))

    def _exactly(self, draw: Draw, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = self._plan.factor(self._plan.table(draw.kernel), draw.take(self.order).noise)
        earlier = np.tril(factor, -1)
        kriged = earlier @ whiten(factor, columns[self.order])
        variance = draw.kernel.variance(self._plan.X) - np.einsum("ij,ij->i", earlier, earlier)
        return kriged[self.rank], np.maximum(variance, 0)[self.rank]

    def until(self, times: np.ndarray) -> np.ndarray:
        """The number of rows up to each of these times."""
        return np.searchsorted(self._times, times, side="right")

    def effects(
        self, white: np.ndarray, loads: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Krige sums of standard normal effects, each from so many `counts` of the first rows.

        `white` holds R's kriging errors over their sds. Its last columns are the effects', and each
        row of `loads` weighs those. The result is for the other columns: a Kalman filter.
        """
        data, design = np.hsplit(white[self.order], [-loads.shape[1]])
        mean, spread = np.zeros((loads.shape[1], data.shape[1])), np.eye(loads.shape[1])
        kriged, variance = np.empty((len(loads), data.shape[1])), np.empty(len(loads))
        for start in range(0, counts.max() + 1, _BLOCK):
            rows, some = slice(start, start + _BLOCK), counts // _BLOCK == start // _BLOCK
            cross = design[rows] @ spread
            factor = np.linalg.cholesky(np.eye(len(cross)) + cross @ design[rows].T)
            gain, surprise = (
                linalg.solve_triangular(factor, one, lower=True)
                for one in (cross, data[rows] - design[rows] @ mean)
            )
            weights = loads[some] @ gain.T * (start + np.arange(len(gain)) < counts[some, None])
            kriged[some] = loads[some] @ mean + weights @ surprise
            variance[some] = (loads[some] @ spread * loads[some]).sum(1) - (weights**2).sum(1)
            mean, spread = mean + gain.T @ surprise, spread - gain.T @ gain
        return kriged, np.maximum(variance, 0)
