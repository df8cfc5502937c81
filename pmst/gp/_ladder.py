"""Ladders of lags, and how the covariances there give the variances in bands of frequency."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial import KDTree

_RUNGS, _FARTHEST = 5, 2000
# The highest order of differences.
_ORDER = 5


class Bands(NamedTuple):
    """Some symbolic `variances` that the data tell of, and the `counts` of their contrasts."""

    variances: Any
    counts: np.ndarray


class Ladder(NamedTuple):
    """Lags, the map from covariances there to bands, and the bands' shares of the contrasts."""

    lags: np.ndarray
    to_bands: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, alone: bool = False) -> "Ladder":
        """Along one axis, from zero to the data's width.

        A band holds the variance between two lags, and what averaging leaves of the finer variance.
        An axis that is `alone` has no other to multiply its bands, and so gets more rungs.
        """
        points = np.unique(columns, axis=0) if columns.size else columns[:1]
        if len(points) < 2:
            return cls(np.zeros(1), np.ones((1, 1)), np.ones(1))
        tree, some = KDTree(points), points[:: max(1, len(points) // 200)]
        spacing = np.median(tree.query(some, k=2)[0][:, 1])
        width = max(2 * np.sqrt(points.var(axis=0).sum()), 2 * spacing)
        lags = np.r_[0, np.geomspace(spacing, width, min(_RUNGS * (1 + 2 * alone), len(points)))]
        within = [tree.query_ball_point(some, lag, return_length=True).mean() for lag in lags]
        return cls._between(lags, np.array(within))

    @classmethod
    def _between(cls, lags: np.ndarray, within: np.ndarray) -> "Ladder":
        same = np.eye(len(lags))
        steps = same - np.eye(len(lags), k=1)
        return cls(lags, steps + (same[0] - same) / within[:, None], steps @ (1 / within))

    @classmethod
    def through_neighbours(cls, X: np.ndarray, space: "Ladder", time: "Ladder") -> "Ladder":
        """For scattered points: the distances and time lags of ever farther neighbours.

        Which points are neighbours depends on what a unit of time counts for, so several are tried.
        """
        ranks = np.unique(np.geomspace(2, min(len(X), _FARTHEST), _RUNGS).astype(int))
        some, parts = X[:: max(1, len(X) // 200)], []
        for speed in np.geomspace(
            space.lags[1] / time.lags[-1], space.lags[-1] / time.lags[1], _RUNGS
        ):
            scale = np.r_[np.ones(X.shape[1] - 1), speed]
            apart = X[KDTree(X * scale).query(some * scale, [1, *ranks])[1]] - some[:, None]
            lags = np.median([np.linalg.norm(apart[..., :-1], axis=2), abs(apart[..., -1])], axis=1)
            parts.append(cls._between(np.maximum.accumulate(lags.T), np.r_[1, ranks]))
        lags, to_bands, shares = zip(*parts, strict=True)
        return cls(
            np.vstack(lags), linalg.block_diag(*to_bands), np.concatenate(shares) / len(parts)
        )

    def finer(self) -> "Ladder":
        """With differences of higher order, in which a smooth field's long waves cancel."""
        size, orders = len(self.lags), np.arange(2, _ORDER + 1)
        if size <= _RUNGS:
            return self
        k, j = orders[:, None], np.arange(_ORDER + 1)
        weights = (-1) ** j * (1 + (j > 0)) * special.comb(2 * k, k + j) / special.comb(2 * k, k)
        to_bands = linalg.block_diag(self.to_bands, weights[:, 2:])
        to_bands[size:, :2] = weights[:, :2]
        share = self.shares[0] / _ORDER
        shares = np.r_[share, self.shares[1:], np.full(len(orders), share)]
        return Ladder(np.r_[self.lags, orders * self.lags[1]], to_bands, shares)
