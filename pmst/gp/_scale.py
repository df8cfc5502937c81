"""A standard deviation that differs by row, on any engine.

With S the rows' factors, S K S is put to the engine as K, with the data divided by S.
"""

from typing import Any, NamedTuple

import numpy as np

from pmst.engines import Draw, Plan, Solution


class RowScale(NamedTuple):
    """Each row's factor is ``exp(design @ coefficients)``. The coefficients may be symbolic.

    `known` is the part of each row's noise variance that the factor leaves alone, or 0.
    """

    design: np.ndarray
    coefficients: Any
    known: Any = 0.0

    @property
    def factors(self) -> np.ndarray:
        """For each row."""
        return np.exp(self.design @ self.coefficients)

    def take(self, rows: Any) -> "RowScale":
        """For some of the rows."""
        known = self.known[rows] if np.ndim(self.known) else self.known
        return RowScale(self.design[rows], self.coefficients, known)

    def inner_noise(self, noise: np.ndarray) -> np.ndarray:
        """The engine's noise variance, from that of a row whose factor is 1."""
        if not np.ndim(self.known):
            return noise
        return np.maximum(noise - self.known, 0) + self.known / self.factors**2

    def inner(self, draw: Draw, columns: np.ndarray) -> tuple[Draw, np.ndarray]:
        """The parameters and R, as the engine takes them."""
        return draw._replace(noise=self.inner_noise(draw.noise)), columns / self.factors[:, None]


class ScaledSolution(Solution):
    """Its `gradient` in the table is flat, and goes on with that in the scale's coefficients.

    If the `noise` is the scale's `known` itself, all of it stays outside the factors.
    """

    def __init__(
        self, plan: Plan, table: np.ndarray, noise: np.ndarray, columns: np.ndarray, scale: RowScale
    ) -> None:
        self._scale, self._factors, self._outside = scale, scale.factors, noise is scale.known
        self._columns = columns / self._factors[:, None]
        self._inner = plan.solve(table, scale.inner_noise(noise), plan.prepare(self._columns))
        self.gram, self.logdet = self._inner.gram, self._inner.logdet
        self.logdet += 2 * np.log(self._factors).sum()

    def gradient(self, combination: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table, noise = self._inner.gradient(combination)
        weighted, outer = self._inner.precision_times(combination), noise / self._factors**2
        by_row = np.einsum("ij,ij->i", self._columns @ combination, weighted) - 1
        by_row -= 2 * self._scale.known * outer
        return np.append(table, by_row @ self._scale.design), outer if self._outside else noise

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self._inner.precision_times(combination) / self._factors[:, None]

    def precision_diagonal(self) -> np.ndarray:
        return self._inner.precision_diagonal() / self._factors**2


def split_gradient(gradient: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """A solution's gradient in the table, and in a list that in any scale's coefficients."""
    first, rest = np.split(gradient.ravel(), [table.size])
    return first.reshape(table.shape), [rest] * bool(rest.size)
