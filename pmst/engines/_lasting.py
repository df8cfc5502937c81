"""The part of a covariance that never decays in time, as one exact random effect a station.

A neighbour's value tells little until its station's lasting level is known, and finding that level
would use up the other neighbours. So K is split into ``rest + Z B Z'``, where Z marks each row's
station and B is the covariance at an endless lag in time. Only the rest is approximated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from pmst.engines._contract import Kernel, Lags, SingularError, Solution
from pmst.engines._exact import cholesky

# In lengths of the record.
_ENDLESS = 1e12


def what_lasts(X: np.ndarray, kernel: Kernel) -> tuple[float, np.ndarray]:
    """An endless lag in time, and the correlation there and at a few still longer lags."""
    endless = _ENDLESS * (np.ptp(X[:, -1]) or 1.0)
    # Lags with no common period show up a kernel that oscillates for ever.
    lags = endless * np.sqrt([0, 1, 2, 3, 5, 7])
    values = kernel.around(X[0], [*np.zeros((X.shape[1] - 1, len(lags))), lags])
    return endless, values[1:] / (values[0] or 1)


@dataclass(frozen=True)
class DecayingPart(Kernel):
    """A kernel less its value at the `endless` lag in time. `share` of the variance is left out."""

    kernel: Kernel
    endless: float
    share: float
    stationary: bool = True

    @classmethod
    def of(cls, X: np.ndarray, kernel: Kernel) -> "DecayingPart | None":
        """None unless the kernel settles above zero."""
        endless, shares = what_lasts(X, kernel)
        settles = shares[0] > 1e-6 and np.ptp(shares) < 1e-2 * shares[0]
        return cls(kernel, endless, shares[0]) if settles else None

    @property
    def marks(self) -> int:
        return self.kernel.marks

    @property
    def isotropic(self) -> bool:
        return self.kernel.isotropic

    @property
    def periods(self) -> tuple[float, ...]:
        return self.kernel.periods

    def at(self, lags: Lags) -> np.ndarray:
        far = np.full((1,) * np.ndim(lags[-1]), self.endless)
        return self.kernel.at(lags) - self.kernel.at([*lags[:-1], far])


class LastingSolution(Solution):
    """Woodbury's identity, on the rest's solution for the columns of R and then of Z.

    `rest` also has ``slopes(square)``: the gradient, from the square of the columns' combination;
    and ``precision_times_marks()``, which is Q Z.
    ``join(rest's table, B)`` is the transpose of the split.
    """

    def __init__(self, rest: Any, between: np.ndarray, join: Callable[..., np.ndarray]) -> None:
        self._rest, self._join = rest, join
        self._own = own = len(rest.gram) - len(between)
        identity = np.eye(len(between))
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

    def _without_levels(self, combination: np.ndarray) -> np.ndarray:
        return np.vstack([combination, -self._levels @ combination])

    def gradient(self, combination: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        full = self._without_levels(combination)
        square = full @ full.T
        square[self._own :, self._own :] += self._spread
        table, noise = self._rest.slopes(square)
        score = self._left @ self._white @ combination
        between = 0.5 * self._outer @ (score @ score.T - self._left) @ self._outer.T
        return self._join(table, between), noise

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self._rest.precision_times(self._without_levels(combination))

    @cached_property
    def _lost(self) -> tuple[np.ndarray, np.ndarray]:
        """The rest's precision exceeds Q by the product of these two."""
        weighted = self._rest.precision_times_marks()
        return weighted @ self._spread, weighted

    def precision_diagonal(self) -> np.ndarray:
        return self._rest.precision_diagonal() - np.einsum("ij,ij->i", *self._lost)

    def precision_block(self, rows: np.ndarray) -> np.ndarray:
        """Q on these rows and columns."""
        return self._rest.precision_block(rows) - self._lost[0][rows] @ self._lost[1][rows].T
