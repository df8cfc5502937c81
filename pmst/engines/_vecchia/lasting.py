"""The part of a covariance that never decays in time, as one exact random effect a station.

A neighbour's value tells little until its station's lasting level is known, and finding that level
would use up the other neighbours. So K is split into ``rest + Z B Z'``, where Z marks each row's
station and B is the covariance at an endless lag in time. Only the rest is approximated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from pmst._errors import FitWarning, warn
from pmst.engines._contract import Kernel, Lags, SingularError, Solution
from pmst.engines._exact import cholesky
from pmst.engines._lags import places, repeats

if TYPE_CHECKING:
    from pmst.engines._vecchia.plan import VecchiaSolution

# In lengths of the record.
_ENDLESS = 1e12
# Beyond these, the dense algebra on stations would cost far more than the neighbours do.
_MOST_STATIONS, _MOST_CELLS = 1000, 3e7


@dataclass(frozen=True)
class Rest:
    """A kernel less its value at the `endless` lag in time."""

    kernel: Kernel
    endless: float
    stationary = True

    @classmethod
    def of(cls, X: np.ndarray, kernel: Kernel) -> "Rest | None":
        """None unless X is a network of stations, and the kernel settles above zero."""
        if not repeats(X):
            return None
        endless = _ENDLESS * (np.ptp(X[:, -1]) or 1.0)
        # Lags with no common period show up a kernel that oscillates for ever.
        lags = endless * np.sqrt([0, 1, 2, 3, 5, 7])
        sill, *limits = kernel.at([*np.zeros((X.shape[1] - 1, len(lags))), lags])
        if not (limits[0] > 1e-6 * sill and np.ptp(limits) < 1e-2 * limits[0]):
            return None
        count = len(places(X)[0])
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

    def between(self, X: np.ndarray, Xs: np.ndarray | None = None) -> np.ndarray:
        return self.at(list((X[:, None] - (X if Xs is None else Xs)).transpose(2, 0, 1)))

    def variance(self, X: np.ndarray) -> np.ndarray:
        return self.at(list(np.zeros_like(X.T)))


class Lasting:
    """Each row's station, and a lag table that goes on with the stations' lags at `endless`."""

    def __init__(self, X: np.ndarray, lags: Lags, endless: float) -> None:
        sites, self.site = places(X)
        self.count, self._size = len(sites), len(lags[-1])
        pairs = (sites[:, None] - sites).reshape(self.count**2, sites.shape[1])
        both = np.vstack([np.hstack(lags), np.column_stack([pairs, np.zeros(len(pairs))])])
        space, far = places(both)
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


class LastingSolution(Solution):
    """Woodbury's identity, on the rest's solution for the columns of R and then of Z."""

    def __init__(self, lasting: Lasting, rest: "VecchiaSolution", between: np.ndarray) -> None:
        self._lasting, self._rest = lasting, rest
        self._own = own = len(rest.gram) - lasting.count
        identity = np.eye(lasting.count)
        # B may be singular, so the algebra goes through the factor of Z'QZ.
        try:
            self._outer = np.tril(cholesky(rest.gram[own:, own:].copy()))
            inner = cholesky(identity + self._outer.T @ between @ self._outer)
        except SingularError:
            raise SingularError from None  # its row is a station's
        self._left = linalg.cho_solve((inner, True), identity, check_finite=False)
        back = linalg.solve_triangular(self._outer, identity, lower=True, check_finite=False)
        self._white = back @ rest.gram[own:, :own]
        self._spread = back.T @ (identity - self._left) @ back
        self._levels = self._spread @ rest.gram[own:, :own]
        self.logdet = rest.logdet + 2 * np.log(inner.diagonal()).sum()
        self.gram = rest.gram[:own, :own] - rest.gram[:own, own:] @ self._levels

    def _without_levels(self, mix: np.ndarray) -> np.ndarray:
        return np.vstack([mix, -self._levels @ mix])

    def gradient(self, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        full = self._without_levels(mix)
        square = full @ full.T
        square[self._own :, self._own :] += self._spread
        table, noise = self._rest.slopes(square)
        score = self._left @ self._white @ mix
        between = 0.5 * self._outer @ (score @ score.T - self._left) @ self._outer.T
        return self._lasting.join(table, between), noise

    def precision_times(self, mix: np.ndarray) -> np.ndarray:
        return self._rest.precision_times(self._without_levels(mix))

    @cached_property
    def _lost(self) -> tuple[np.ndarray, np.ndarray]:
        """The rest's precision exceeds Q by the product of these two."""
        weighted = self._rest.precision_times(np.eye(len(self._rest.gram))[:, self._own :])
        return weighted @ self._spread, weighted

    def precision_diagonal(self) -> np.ndarray:
        return self._rest.precision_diagonal() - np.einsum("ij,ij->i", *self._lost)

    def precision_block(self, rows: np.ndarray) -> np.ndarray:
        """Q on these rows and columns."""
        return self._rest.precision_block(rows) - self._lost[0][rows] @ self._lost[1][rows].T
