"""A coefficient's field in space, held by its values at some of the places: its knots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

from pmst.engines import Draw, Kernel, Lags, Ordering, Points, distinct, far_apart_first

# The knots × rows of all fields, which set the cost; and the least and most knots of one field.
_BUDGET, _LEAST, _MOST = 1_400_000, 30, 250
_NEIGHBOURS = 30


def matern(r: Any) -> Any:
    """Matérn's correlation of order 3/2, at distances over the range."""
    return (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)


class Knots:
    """As many of the places in X as so many `fields` can afford, spread evenly."""

    def __init__(self, X: np.ndarray, fields: int) -> None:
        self.places, self.place = Points(X).places
        count = int(np.clip(_BUDGET // (len(X) * max(fields, 1)), _LEAST, _MOST))
        #: Whether every place is a knot, so that nothing is approximated.
        self.whole = len(self.places) <= count
        self.points = self.places[
            slice(None) if self.whole else far_apart_first(self.places, count)
        ]
        self.apart = cdist(self.points, self.points)
        self.spacing = float(np.median(np.sort(self.apart)[:, :2].max(axis=1)))

    @cached_property
    def interpolation(self) -> np.ndarray:
        """Weights at the `places`. They hardly depend on the range, so one serves for all."""
        return self.given(self.places, self.apart.max() / 2)[0]

    def given(self, places: np.ndarray, ls: float) -> tuple[np.ndarray, np.ndarray]:
        """The knots' kriging weights at some places, and the share of the variance that is left."""
        apart, left = cdist(places, self.points), np.zeros(len(places))
        weights = (apart == 0).astype(float)
        if (new := ~weights.any(axis=1)).any():
            known, cross = matern(self.apart / ls), matern(apart[new] / ls)
            known += 1e-10 * np.eye(len(known))
            weights[new] = linalg.cho_solve(linalg.cho_factor(known), cross.T).T
            left[new] = np.maximum(1 - (weights[new] * cross).sum(axis=1), 0)
        return weights, left


@dataclass(frozen=True)
class _Correlation(Kernel):
    """A coefficient's, in space."""

    ls: float
    stationary: bool = True

    def at(self, lags: Lags) -> np.ndarray:
        return matern(np.sqrt(sum(lag**2 for lag in lags)) / self.ls)


class Unseen:
    """What the `knots` leave of a field at some `places`. It is correlated between those."""

    def __init__(self, knots: np.ndarray, places: np.ndarray) -> None:
        self._knots, self._places = knots, places

    @cached_property
    def _layout(self) -> tuple[Ordering, np.ndarray]:
        both = np.pad(np.vstack([self._knots, self._places]), [(0, 0), (0, 1)])
        points, node, known = distinct(both, len(self._knots))
        guide = Draw(_Correlation(np.ptp(points, axis=0).max() / 5), np.zeros(()))
        ordering = Ordering(points, known, guide, _NEIGHBOURS)
        return ordering, ordering.rank[node[len(self._knots) :]]

    def root(self, ls: float) -> LinearOperator:
        """Places × white noise, which is zero at the knots."""
        ordering, node = self._layout
        factor = ordering.factor(_Correlation(ls).at(ordering.lags))
        factor.sds[: ordering.head] = 0
        pick = sparse.eye_array(len(factor.sds), format="csr")[node]

        def times(white: np.ndarray) -> np.ndarray:
            return pick @ factor.times(white.copy())

        def transposed(values: np.ndarray) -> np.ndarray:
            return factor.transposed_times(pick.T @ values)

        return LinearOperator(pick.shape, times, transposed, times, float, transposed)
