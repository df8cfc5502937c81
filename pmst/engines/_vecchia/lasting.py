"""The part of a covariance that never decays in time, as one exact random effect a station.

A neighbour's value tells little until its station's lasting level is known, and finding that level
would use up the other neighbours. So K is split into ``rest + Z B Z'``, where Z marks each row's
station and B is the covariance at an endless lag in time. Only the rest is approximated.
"""

import numpy as np

from pmst._errors import FitWarning, warn
from pmst._jit import compiled
from pmst.engines._contract import Kernel, Lags
from pmst.engines._lags import all_pairs
from pmst.engines._parts import Part, fading, far_shares
from pmst.engines._points import Points

# Up to here, an array of rows × stations takes no more memory than the neighbours' layout did.
_MOST_STATIONS = 1000


def decaying_part(points: Points, kernel: Kernel) -> Part | None:
    """None unless the points are a network that is small enough, and some covariance lasts."""
    if not points.are_stations:
        return None
    shares = far_shares(points.X, Part.of(points.X, kernel), "time").mean(axis=1)
    if not (rest := fading(points.X, kernel)):
        if shares.mean() > 0.1 and (np.diff(shares) > 0).any():
            warn(
                "This covariance has a cycle that never fades, so Vecchia cannot treat the "
                "stations' lasting levels exactly, and the parameters may be biased. Multiply the "
                "cycle by a slow decay, as season= does, or use another engine.",
                FitWarning,
            )
        return None
    if (count := len(points.places[0])) <= _MOST_STATIONS:
        return rest
    if shares[0] > 0.1:
        warn(
            f"Much of this covariance never decays in time, and {count:,} stations are too many "
            "to treat that part exactly. Its parameters may be biased: run check_approximation, "
            "or fit a smaller region.",
            FitWarning,
        )
    return None


class LastingPart:
    """Each row's station, and a lag table that goes on with the stations' lags at `endless`."""

    def __init__(self, points: Points, lags: Lags, endless: float) -> None:
        sites, self.site = points.places
        self.count, self._size = len(sites), len(lags[-1])
        pairs = np.column_stack([*all_pairs(sites, points.marks), np.zeros(self.count**2)])
        both = np.vstack([np.hstack(lags), pairs])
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


@compiled(nogil=True)
def marked_gram(sites: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """M'M, where each row of the sparse M has these `weights` at these `sites`."""
    half = np.zeros((count, count))
    for row in range(len(sites)):
        site, weight = sites[row], weights[row]
        for i in range(len(site)):
            out = half[site[i]]
            for j in range(i):
                out[site[j]] += weight[i] * weight[j]
            out[site[i]] += weight[i] ** 2 / 2
    return half + half.T


@compiled(nogil=True, fastmath={"contract"})
def marked_precision(
    members: np.ndarray, rows: np.ndarray, sites: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """U'M, where U has the same weights at the sets' `members`. Point i goes to ``rows[i]``."""
    product, marks = np.zeros((len(rows), count)), np.zeros(count)
    # With few stations a whole row of M, added in vector registers, beats its scattered entries.
    whole = count <= 6 * sites.shape[1]
    for row in range(len(sites)):
        site, weight = sites[row], weights[row]
        if whole:
            marks[:] = 0
            for j in range(len(site)):
                marks[site[j]] += weight[j]
        for i in range(len(site)):
            if members[row, i] < len(rows):
                out, share = product[rows[members[row, i]]], weight[i]
                if whole:
                    for j in range(count):
                        out[j] += share * marks[j]
                else:
                    for j in range(len(site)):
                        out[np.uint32(site[j])] += share * weight[j]
    return product


@compiled(nogil=True, fastmath={"reassoc"})
def marked_sides(
    sites: np.ndarray, weights: np.ndarray, errors: np.ndarray, square: np.ndarray
) -> np.ndarray:
    """``[errors, M] @ square.T``, at each row's own `sites` alone."""
    sides, own = np.empty(sites.shape), errors.shape[1]
    for row in range(len(sites)):
        site, weight = sites[row], weights[row]
        for i in range(len(site)):
            shares, total = square[site[i]], 0.0
            for c in range(own):
                total += shares[c] * errors[row, c]
            for j in range(len(site)):
                total += shares[np.uint32(own + site[j])] * weight[j]
            sides[row, i] = total
    return sides
