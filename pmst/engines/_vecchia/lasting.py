"""The part of a covariance that never decays in time, as one exact random effect a station.

A neighbour's value tells little until its station's lasting level is known, and finding that level
would use up the other neighbours. So K is split into ``rest + Z B Z'``, where Z marks each row's
station and B is the covariance at an endless lag in time. Only the rest is approximated.
"""

from dataclasses import dataclass

import numpy as np

from pmst._errors import FitWarning, warn
from pmst.engines._contract import Kernel, Lags
from pmst.engines._points import Points

# In lengths of the record.
_ENDLESS = 1e12
# Beyond these, the dense algebra on stations would cost far more than the neighbours do.
_MOST_STATIONS, _MOST_CELLS = 1000, 3e7


@dataclass(frozen=True)
class DecayingPart(Kernel):
    """A kernel less its value at the `endless` lag in time."""

    kernel: Kernel
    endless: float
    stationary: bool = True

    @classmethod
    def of(cls, points: Points, kernel: Kernel) -> "DecayingPart | None":
        """None unless the points are a network of stations, and the kernel settles above zero."""
        X = points.X
        if not points.are_stations:
            return None
        endless = _ENDLESS * (np.ptp(X[:, -1]) or 1.0)
        # Lags with no common period show up a kernel that oscillates for ever.
        lags = endless * np.sqrt([0, 1, 2, 3, 5, 7])
        sill, *limits = kernel.at([*np.zeros((X.shape[1] - 1, len(lags))), lags])
        if not (limits[0] > 1e-6 * sill and np.ptp(limits) < 1e-2 * limits[0]):
            return None
        count = len(points.places[0])
        if count <= _MOST_STATIONS and count * len(X) <= _MOST_CELLS:
            return cls(kernel, endless)
        if limits[0] > 0.1 * sill:
            warn(
                f"Much of this covariance never decays in time, and {count:,} stations with "
                f"{len(X):,} rows are too many to treat that part exactly. Its parameters may be "
                "biased: run check_approximation, or fit a smaller region or period.",
                FitWarning,
            )
        return None

    def at(self, lags: Lags) -> np.ndarray:
        far = np.full((1,) * np.ndim(lags[-1]), self.endless)
        return self.kernel.at(lags) - self.kernel.at([*lags[:-1], far])


class LastingPart:
    """Each row's station, and a lag table that goes on with the stations' lags at `endless`."""

    def __init__(self, points: Points, lags: Lags, endless: float) -> None:
        sites, self.site = points.places
        self.count, self._size = len(sites), len(lags[-1])
        pairs = (sites[:, None] - sites).reshape(self.count**2, sites.shape[1])
        both = np.vstack([np.hstack(lags), np.column_stack([pairs, np.zeros(len(pairs))])])
        space, far = Points(both).places
        self._of_lag, self._of_pair = np.split(far + self._size, [self._size])
        extra = np.column_stack([space, np.full(len(space), endless)])
        self.lags = [np.append(lag, more)[:, None] for lag, more in zip(lags, extra.T, strict=True)]

    def split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rest's table, and B."""
        between = table[self._of_pair].reshape(self.count, self.count)
        return table[: self._size] - table[self._of_lag], (between + between.T) / 2

    def join(self, rest: np.ndarray, between: np.ndarray) -> np.ndarray:
        """The transpose of `split`, for a symmetric `between`."""
        size = len(self.lags[0])
        table = np.bincount(self._of_pair, between.ravel(), size)
        table -= np.bincount(self._of_lag, rest.ravel(), size)
        table[: self._size] = rest.ravel()
        return table[:, None]
