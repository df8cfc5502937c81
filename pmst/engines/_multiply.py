"""Multiply by a covariance matrix that is too large to form."""

import numpy as np
from scipy import linalg, sparse

from pmst._parallel import each
from pmst.engines._contract import Kernel, lags_between
from pmst.engines._points import Points

_CELLS, _SAMPLED, _MOST_TIMES = 400_000, 150, 5e7
# A kernel's value costs as much as so many multiplications, and the usual number of products.
_A_VALUE, _PRODUCTS = 400, 20
# The products' error, as a share of the largest covariance.
_ERROR = 1e-7


def skeleton(matrix: np.ndarray, error: float) -> np.ndarray:
    """The columns that span the others, to within an error."""
    upper, order = linalg.qr(matrix, mode="r", pivoting=True)
    return order[: max(1, (np.abs(upper.diagonal()) > error).sum())]


def covariance_times(
    kernel: Kernel, X: np.ndarray, others: np.ndarray, weights: sparse.csr_array
) -> np.ndarray:
    """``kernel.between(X, others) @ weights``, for a stationary kernel."""
    used = np.flatnonzero(np.diff(weights.indptr))
    others, weights = others[used], weights[used]
    if not len(used):
        return np.zeros((len(X), weights.shape[1]))
    first, second = _Grid(X), _Grid(others)
    (places, times), (more, later) = first.shape, second.shape
    by_product = _A_VALUE * places * more + 20 * times * later
    by_product += places * later * (more + times) * min(weights.shape[1], 4)
    if times * later < _MOST_TIMES and _PRODUCTS * by_product < _A_VALUE * len(X) * len(others):
        lags, lag = np.unique(first.times[:, None] - second.times, return_inverse=True)
        if _SAMPLED * len(lags) < len(X) * len(others) / 4:
            return _by_products(kernel, first, second, lags, lag.reshape(times, later), weights)
    parts = np.array_split(X, -(-len(X) * len(others) // _CELLS))
    parts = [part for part in parts if len(part)]
    return np.vstack(list(each(lambda part: kernel.between(part, others) @ weights, parts)))


class _Grid:
    """Points by their distinct places and times."""

    def __init__(self, X: np.ndarray) -> None:
        self.places, self.place = Points(X).places
        self.times, self.time = np.unique(X[:, -1], return_inverse=True)
        self.shape = len(self.places), len(self.times)


def _by_products(
    kernel: Kernel,
    first: _Grid,
    second: _Grid,
    lags: np.ndarray,
    lag: np.ndarray,
    weights: sparse.csr_array,
) -> np.ndarray:
    """The kernel is a short sum of its values at a few time lags, times functions of the lag."""
    rng, marks = np.random.default_rng(0), kernel.marks
    ends = [one.places[rng.integers(len(one.places), size=_SAMPLED)] for one in (first, second)]
    apart = np.array(lags_between(ends[0].T, ends[1].T, marks))
    apart[2 * marks :] *= np.r_[np.zeros(10), np.geomspace(0.02, 1.5, _SAMPLED - 10)]
    known = np.broadcast_to(kernel.at([*apart[..., None], lags[None]]), (_SAMPLED, len(lags)))
    chosen = skeleton(known, _ERROR * abs(known).max())
    series = np.linalg.lstsq(known[:, chosen], known)[0]

    columns, by_column = [], weights.tocsc()
    parts = (np.split(a, by_column.indptr[1:-1]) for a in (by_column.indices, by_column.data))
    for rows, values in zip(*parts, strict=True):
        places, place = np.unique(second.place[rows], return_inverse=True)
        times, time = np.unique(second.time[rows], return_inverse=True)
        grid = np.zeros((len(places), len(times)))
        np.add.at(grid, (place, time), values)
        columns.append((places, times, grid))
    space = lags_between(first.places.T[..., None], second.places.T[:, None], marks)
    found = np.zeros((len(columns), *first.shape))
    for u, shares in zip(lags[chosen], series, strict=True):
        table = kernel.at([*space, np.full((1, 1), u)])
        table, later = np.broadcast_to(table, (first.shape[0], second.shape[0])), shares[lag.T]
        for out, (places, times, grid) in zip(found, columns, strict=True):
            out += table[:, places] @ grid @ later[times]
    return found[:, first.place, first.time].T
