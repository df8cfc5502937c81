"""The covariance of station means over windows of time.

A window is a range of steps ``[low, high)`` counted from the present one.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from pmst.engines._contract import Draw, Lags, lags_between
from pmst.engines._lags import all_pairs
from pmst.engines._panel.layout import Layout, running

# A station's mean over a window is of use if at most this share of it is gaps.
MOST_GAPS = 1 / 3


class Windows:
    """Windows that do not overlap: the present first, and single steps up to `lags` away."""

    def __init__(self, layout: Layout, lags: int, windows: np.ndarray) -> None:
        self.layout, self.lags, self.windows = layout, lags, windows
        self.lengths = windows[:, 1] - windows[:, 0]


class Nodes:
    """The lags in time at which the kernel is evaluated.

    These are all short lags, and a ladder of long ones between which a spline in the log lag
    stands in. Long lags enter only through means over windows. The ladder is as fine as the pilot
    needs, down to every lag for a periodic kernel. It spans the record, or `span` steps if longer.
    """

    def __init__(
        self, layout: Layout, pilot: Draw, dense: int, coarsest: float, span: int = 0
    ) -> None:
        self.layout, steps = layout, max(layout.shape[0], span)
        for ratio in (r for r in (1.5, 1.25, 1.1, 1.03, 1.0) if r <= coarsest):
            self.lags = np.arange(steps)
            if ratio == 1 or steps <= dense + 8:
                self._basis = None
                break
            count = max(4, int(np.ceil(np.log((steps - 1) / dense) / np.log(ratio))) + 1)
            ladder = np.geomspace(dense, steps - 1, count).round().astype(int)
            self.lags = np.union1d(np.arange(dense + 1), ladder)
            self._basis = CubicSpline(np.log(self.lags[1:]), np.eye(len(self.lags))[1:])
            if self._follows(pilot):
                break

    def _follows(self, pilot: Draw) -> bool:
        sites, steps = self.layout.sites, self.lags[-1] + 1
        probes = np.union1d(np.arange(1, min(steps, 200)), np.geomspace(1, steps - 1, 200).round())
        # Both directions, from a few stations to all the others.
        few = sites[:: max(1, len(sites) // 4)]
        ends = few.repeat(len(sites), axis=0), np.tile(sites, (len(few), 1))
        first, second = np.vstack(ends).T[:, None], np.vstack(ends[::-1]).T[:, None]
        space = lags_between(first, second, self.layout.marks)
        true, known = (
            pilot.kernel.at([*space, self.layout.step * lags[:, None]])
            for lags in (probes, self.lags)
        )
        change = known[0, 0] - known[1, 0] + pilot.noise.min()
        return bool(np.abs(self.interpolation(probes) @ known - true).max() < 1e-3 * change)

    def interpolation(self, lags: np.ndarray) -> Any:
        """Weights from the kernel at the nodes to the kernel at these lags."""
        if self._basis is None:
            return sparse.eye_array(len(self.lags), format="csr")[lags]
        weights = self._basis(np.log(np.maximum(lags, 1)))
        return np.where(lags[:, None] > 0, weights, np.eye(1, len(self.lags)))

    def table_lags(self) -> Lags:
        """The lag table's axes: the nodes, by every ordered pair of stations."""
        space = [lag[None] for lag in all_pairs(self.layout.sites, self.layout.marks)]
        return [*space, self.layout.step * self.lags[:, None].astype(float)]

    def ramp(self, ends: np.ndarray, power: int) -> np.ndarray:
        """Weights on the nodes for the sum of ``(end - lag)^power C(lag)`` over 0 <= lag < end.

        Lag zero counts half, since it is shared with the lags that point backward.
        """
        ends = np.maximum(ends, 0)
        if self._basis is None:
            reach = ends[..., None] - self.lags
            return np.where(reach > 0, reach**power, 0) * np.where(self.lags, 1.0, 0.5)
        if not hasattr(self, "_ramps"):
            each = self.interpolation(np.arange(self.lags[-1] + 1))
            each[0, 0] = 0.5
            self._ramps = running(each), running(each).cumsum(axis=0)
        return self._ramps[power][ends]

    def between(self, windows: np.ndarray) -> np.ndarray:
        """Weights (windows, windows, nodes) for the forward half of the sums' covariance."""
        edges, index = np.unique(windows, return_inverse=True)
        low, high = index.reshape(windows.shape).T
        ramp = self.ramp(edges[:, None] - edges, 1)
        rise = ramp[high] - ramp[low]
        return rise[:, low] - rise[:, high]

    def towards(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights (windows, nodes) for the present against each sum's earlier and later steps."""
        low, high = windows.T
        return self.ramp(1 - low, 0) - self.ramp(1 - high, 0), self.ramp(high, 0) - self.ramp(
            low, 0
        )


def covariance(weights: np.ndarray, table: np.ndarray, stations: int) -> np.ndarray:
    """The covariance matrix of window means, ordered by window and then station."""
    count = len(weights)
    half = (weights.reshape(count**2, -1) @ table).reshape(count, count, stations, stations)
    matrix = np.empty((count, stations, count, stations))
    np.add(half.transpose(0, 2, 1, 3), half.transpose(1, 3, 0, 2), out=matrix)
    return matrix.reshape(count * stations, -1)


def covariance_gradient(weights: np.ndarray, matrix: np.ndarray, stations: int) -> np.ndarray:
    """The transpose of `covariance`."""
    count = len(weights)
    blocks = matrix.reshape(count, stations, count, stations)
    half = np.empty((count, count, stations, stations))
    np.add(blocks.transpose(0, 2, 1, 3), blocks.transpose(2, 0, 3, 1), out=half)
    return weights.reshape(count**2, -1).T @ half.reshape(count**2, -1)
