"""Rows at which the field is taken as known, so that it can be given values that are not normal."""

import numpy as np
from scipy import linalg

from pmst.engines import Draw, Plan


class Pinned:
    """An engine's system at one `draw`, with so little `noise` at some `rows` that they pin it.

    The `trend` is given the field there. Under the rows' own noise, that field would have the
    covariance ``root @ root.T``, and a change in it moves the trend by `coefficients` times it.
    """

    def __init__(
        self, plan: Plan, draw: Draw, columns: np.ndarray, rows: np.ndarray, noise: np.ndarray
    ) -> None:
        self.rows, self._size, each = rows, len(columns), draw.noise.copy()
        each[rows] = noise
        self.draw = draw._replace(noise=each)
        solution = plan.solve_at(self.draw, plan.prepare(columns))
        self.trend = solution.trend
        lost = solution.precision_times(self.trend.combination)[rows, 1:]
        self.coefficients = self.trend.root @ lost.T
        # Under an approximate engine this is still positive definite, as a covariance would not be.
        precision = solution.precision_block(rows) - lost @ lost.T + np.diag(1 / draw.noise[rows])
        self.root = linalg.lapack.dtrtri(linalg.cholesky(precision))[0]

    @property
    def sds(self) -> np.ndarray:
        """The field's at each of the rows, as a column."""
        return np.linalg.norm(self.root, axis=1, keepdims=True)

    def columns(self, changes: np.ndarray) -> np.ndarray:
        """For all rows, with these `changes` at the pins and zero elsewhere."""
        columns = np.zeros((self._size, changes.shape[1]))
        columns[self.rows] = changes
        return columns
