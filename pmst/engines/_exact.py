"""The exact engine: one dense Cholesky factorisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from pmst import _memory
from pmst._jit import compiled
from pmst.engines._contract import (
    SMALLEST_PIVOT,
    Columns,
    Draw,
    Engine,
    Kernel,
    Kriging,
    Plan,
    SingularError,
    Solution,
    lags_between,
)
from pmst.engines._holdout import Errors, by_precision
from pmst.engines._lags import grid_table, lag_table
from pmst.engines._points import Points

# Cross-covariances are made this many at a time, to stay near the cache.
_CELLS = 500_000


@dataclass(frozen=True)
class Exact(Engine):
    """Dense Cholesky: any kernel and no approximation, for up to a few thousand points."""

    name = "exact"

    def _plan(self, X: np.ndarray, pilot: Draw) -> "ExactPlan":
        return ExactPlan(self, X, pilot)

    def _richer(self) -> "Exact":
        return self


def _require(bytes_a_pair: float, rows: int) -> None:
    _memory.require(
        bytes_a_pair * rows**2,
        f"The exact engine on {rows:,} points",
        "Use engine='panel' for fixed stations on a regular clock, or engine='vecchia'.",
    )


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor of a matrix's lower triangle, which is overwritten if column-major."""
    scale = matrix.diagonal().copy()
    factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise SingularError(failed - 1)
    if not (sound := factor.diagonal() ** 2 > SMALLEST_PIVOT * scale).all():
        raise SingularError(int(sound.argmin()))
    return factor


def whiten(factor: np.ndarray, columns: np.ndarray, back: bool = False) -> np.ndarray:
    """``factor⁻¹ columns``, or ``factor'⁻¹ columns`` if `back`."""
    return blas.dtrsm(1.0, factor, columns, lower=True, trans_a=back)


@compiled(nogil=True)
def _positions(site: np.ndarray, time: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Where each pair of rows lies in a `grid_table`, with its lag pointing forward in time."""
    index, position = np.empty(len(site) * (len(site) + 1) // 2, np.int32), 0
    sites, steps = site.max() + 1, step.max() + 1
    for i in range(len(site)):
        for j in range(i, len(site)):
            later, earlier = (site[j], site[i]) if time[i] < time[j] else (site[i], site[j])
            index[position] = (later * sites + earlier) * steps + step[time[i], time[j]]
            position += 1
    return index


@compiled(nogil=True)
def _gather(table: np.ndarray, index: np.ndarray, matrix: np.ndarray) -> None:
    position = 0
    for i in range(len(matrix)):
        for j in range(i, len(matrix)):
            matrix[i, j] = table[index[position]]
            position += 1


@compiled(nogil=True)
def _scatter(matrix: np.ndarray, index: np.ndarray, table: np.ndarray) -> None:
    position = 0
    for i in range(len(matrix)):
        table[index[position]] += 0.5 * matrix[i, i]
        for j in range(i + 1, len(matrix)):
            table[index[position + j - i]] += matrix[i, j]
        position += len(matrix) - i


class ExactPlan(Plan):
    """Every pair of points. A kernel that is not stationary gives its full matrix as the table."""

    exact = True

    def __init__(self, engine: Exact, X: np.ndarray, pilot: Draw) -> None:
        self.engine, self.X, self.pilot = engine, X, pilot
        self._points = Points(X, pilot.kernel.marks)
        # What a gradient needs, if the table of lags is small.
        _require(18.0, len(X))
        if pilot.kernel.stationary and (grid := grid_table(self._points)):
            self.lags, time, step = grid
            self.index = _positions(self._points.places[1], time, step)
            return
        _require(60.0, len(X))
        first, second = np.triu_indices(len(X))
        if pilot.kernel.stationary:
            self.lags, self.index = lag_table(self._points, first, second)
        else:
            self.lags, self.index = (), (first * len(X) + second).astype(np.int32)

    def table(self, kernel: Kernel) -> np.ndarray:
        return kernel.at(self.lags) if kernel.stationary else kernel.between(self.X)

    def factor(self, table: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor of K, with zeros above."""
        matrix = np.zeros((len(self.X), len(self.X)))
        _gather(np.require(table, float, ["C", "W"]).ravel(), self.index, matrix)
        matrix.flat[:: len(matrix) + 1] += noise
        return cholesky(matrix.T)

    def solve(self, table: np.ndarray, noise: np.ndarray, data: np.ndarray) -> "ExactSolution":
        return ExactSolution(self, table, noise, data)

    def simulate(
        self, table: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self.factor(table, noise) @ rng.standard_normal(len(self.X))

    def cross(self, kernel: Kernel, targets: np.ndarray) -> np.ndarray:
        """The covariance of the rows with the targets, column-major."""
        sites, times, cell = self._cells
        if not kernel.stationary or len(sites) * len(times) > 2 * len(self.X):
            return kernel.between(targets, self.X).T
        space = lags_between(targets.T[:-1, :, None, None], sites.T[:, None, :, None], kernel.marks)
        when = targets[:1, -1] if np.ptp(targets[:, -1]) == 0 else targets[:, -1]
        table = kernel.at([*space, when[:, None, None] - times])
        table = np.broadcast_to(table, (len(targets), len(sites), len(times)))
        return table.reshape(len(targets), -1).take(cell, axis=1).T

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sites, site = self._points.places
        times, time = np.unique(self.X[:, -1], return_inverse=True)
        return sites, times, site * len(times) + time

    def kriging(self, targets: np.ndarray, until: np.ndarray | None = None) -> Kriging:
        # In time order, the factor of the early rows is a corner of the factor of all.
        order = np.arange(len(self.X)) if until is None else np.argsort(self.X[:, -1], stable=True)
        plan = self if until is None else ExactPlan(Exact(), self.X[order], self.pilot)
        size = max(64, _CELLS // len(self.X))

        def krige(draw: Draw, columns: np.ndarray) -> Errors:
            factor = plan.factor(plan.table(draw.kernel), draw.take(order).noise)
            white = whiten(factor, columns[order])
            kriged = np.empty((len(targets), columns.shape[1]))
            variance = np.array(draw.kernel.variance(targets))
            for start in range(0, len(targets), size):
                part = slice(start, start + size)
                weights = whiten(factor, plan.cross(draw.kernel, targets[part]))
                if until is not None:
                    weights *= plan.X[:, -1:] <= until[part]
                kriged[part] = weights.T @ white
                variance[part] -= np.einsum("ij,ij->j", weights, weights)
            return kriged, np.maximum(variance, 0)

        return krige

    def leave_out(
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
    ) -> Errors:
        return by_precision(self, folds, draws, columns)


class ExactSolution(Solution):
    """A dense factor, and the inverse once it is asked for."""

    def __init__(
        self, plan: ExactPlan, table: np.ndarray, noise: np.ndarray, columns: np.ndarray
    ) -> None:
        self._index, self._shape, self._by_row = plan.index, table.shape, noise.ndim > 0
        self._factor = plan.factor(table, noise)
        white = whiten(self._factor, columns)
        self._weighted = whiten(self._factor, white, back=True)
        self.logdet = 2 * np.log(self._factor.diagonal()).sum()
        self.gram = white.T @ white

    @cached_property
    def _precision(self) -> np.ndarray:
        return lapack.dpotri(self._factor, lower=True, overwrite_c=True)[0]

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pair = self._weighted @ square, self._weighted
        twice = blas.dsyr2k(0.5, *pair, -1.0, self._precision, lower=True)
        table = np.zeros(self._shape)
        _scatter(twice.T, self._index, table.ravel())
        noise = 0.5 * twice.diagonal()
        return table, noise if self._by_row else noise.sum()

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self._weighted @ combination

    def precision_diagonal(self) -> np.ndarray:
        return self._precision.diagonal().copy()

    def precision_block(self, rows: np.ndarray) -> np.ndarray:
        return self._precision[np.maximum.outer(rows, rows), np.minimum.outer(rows, rows)]
