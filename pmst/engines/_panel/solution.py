"""The panel likelihood and its gradient."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pmst.engines._contract import SingularError, Solution
from pmst.engines._exact import cholesky
from pmst.engines._panel.history import History, Past
from pmst.engines._panel.latent import Latent, UnknownCells
from pmst.engines._panel.means import Means
from pmst.engines._panel.windows import covariance, covariance_gradient


class PanelDesign(NamedTuple):
    """What a solution needs of its plan."""

    past: Past
    weights: np.ndarray  # from the lag table to the covariance of the window means
    cells: UnknownCells


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.tril(lapack.dtrtri(cholesky(np.array(matrix.T, order="F")), True, False, True)[0])
    except SingularError:
        raise SingularError from None  # its row is a window's, and means nothing to the caller


class Filters:
    """For each group, the matrix that turns a step and its past into white noise.

    One factorisation serves all, since a group's windows are the first of the next group's.
    """

    def __init__(self, design: PanelDesign, table: np.ndarray, noise: np.ndarray) -> None:
        """`noise` is the variance of a single cell, by window and station."""
        past = design.past
        size = past.layout.shape[1]
        matrix = covariance(design.weights, table, size)
        matrix.flat[:: len(matrix) + 1] += (noise / past.lengths[:, None]).ravel()
        self.inverse = (
            _inverse_factor(matrix[size:, size:]) if len(matrix) > size else matrix[:0, :0]
        )
        cross = self.inverse @ matrix[size:, :size]
        left, residual = matrix[:size, :size].copy(), np.eye(size, len(matrix))
        self.by_group, self.logdet = [], 0.0
        for k, count in enumerate(past.counts):
            if k:
                newest = slice((k - 1) * size, k * size)
                left -= cross[newest].T @ cross[newest]
                residual[:, size : (k + 1) * size] -= (
                    cross[newest].T @ self.inverse[newest, : k * size]
                )
            white = _inverse_factor(left)
            self.by_group.append(white @ residual[:, : (k + 1) * size])
            self.logdet -= 2 * count * np.log(white.diagonal()).sum()


class RowNoise:
    """Noise that differs by row: a level for each station, and the rest as an unknown error."""

    def __init__(self, past: Past, noise: np.ndarray, sill: float) -> None:
        self._past, layout = past, past.layout
        self._counts = layout.observed.sum(axis=0)
        grid = layout.spread(noise)
        self._least = np.where(layout.observed, grid, np.inf).argmin(axis=0), np.arange(len(grid.T))
        level = 0.5 * grid[self._least]
        recent = np.arange(len(past.lengths))[:, None] <= past.lags
        self.by_window = np.where(recent, level, grid.sum(axis=0) / self._counts)
        self._rest = np.maximum(noise - level[layout.site], 1e-10 * sill)
        self.precision = layout.spread(1 / self._rest).ravel()
        self.logdet = np.log(self._rest).sum()

    def gradient(self, by_window: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """From the gradient in `by_window`, and each cell's expected squared error."""
        layout, recent = self._past.layout, self._past.lags + 1
        rest = layout.spread(0.5 * (squares[layout.cell] / self._rest - 1) / self._rest)
        grid = rest + by_window[recent:].sum(axis=0) / self._counts
        grid[self._least] += 0.5 * (by_window[:recent].sum(axis=0) - rest.sum(axis=0))
        return grid.ravel()[layout.cell]


def noise_by_window(past: Past, noise: np.ndarray) -> np.ndarray:
    """One variance for all cells, shaped as `Filters` takes it."""
    return np.full((len(past.lengths), past.layout.shape[1]), noise)


class PanelSolution(Solution):
    """Every step's whitened error, with the unknown cells at their posterior mean."""

    def __init__(
        self, design: PanelDesign, table: np.ndarray, noise: np.ndarray, history: History
    ) -> None:
        self._design, self._history, past = design, history, design.past
        self._size = past.layout.shape[1]
        self._noise = RowNoise(past, noise, table[0, 0]) if noise.ndim else None
        by_window = self._noise.by_window if self._noise else noise_by_window(past, noise)
        self._filters = Filters(design, table, by_window)
        self._errors = self._whitened(history)
        self.logdet, self.gram, self._latent = self._filters.logdet, np.zeros(()), None
        if count := len(design.cells.time):
            precision = self._noise.precision if self._noise else np.zeros(count)
            self._latent = Latent(design.cells, self._recent, precision)
            self._unknown = self._latent.settle(self._errors, history.rows)
            self.logdet += self._latent.logdet + (self._noise.logdet if self._noise else 0)
            self.gram = (self._unknown * precision) @ self._unknown.T
        self.gram = self.gram + np.tensordot(self._errors, self._errors, ([0, 2], [0, 2]))
        whites = self._filters.by_group
        self._moments = {k: squares @ whites[k].T for k, squares in history.squares.items()}
        self.gram[0, 0] += sum(np.vdot(whites[k].T, moment) for k, moment in self._moments.items())

    def _whitened(self, history: History) -> np.ndarray:
        pairs = zip(history.groups, self._filters.by_group, strict=True)
        flat = np.vstack([values.reshape(-1, white.shape[1]) @ white.T for values, white in pairs])
        return flat.reshape(-1, history.groups[0].shape[1], self._size)

    @cached_property
    def _recent(self) -> np.ndarray:
        size, steps = self._size, self._design.past.lags + 1
        recent = np.zeros((len(self._filters.by_group), steps * size, size))
        for out, white in zip(recent, self._filters.by_group, strict=True):
            out[: white.shape[1]] = white[:, : len(out)].T
        return recent.reshape(-1, steps, size, size)

    def _by_group(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, self._history.starts[1:-1])

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        past, size, inverse = self._design.past, self._size, self._filters.inverse
        combined = square @ self._errors
        if self._latent:
            products, variances = self._latent.moments(combined, self._history.rows, self._unknown)
        matrix = np.zeros((len(inverse) + size,) * 2)
        for k, errors in enumerate(self._by_group(combined)):
            white, width = self._filters.by_group[k], (k + 1) * size
            moment, errors = self._history.groups[k].reshape(-1, width).T, errors.reshape(-1, size)
            # The moment of a few steps has a low rank, and is left as the product of these two.
            if len(errors) >= size / 2 or self._latent or k in self._moments:
                moment, errors = moment @ errors, np.eye(size)
                moment += square[0, 0] * self._moments.get(k, 0.0)
            if self._latent:
                extra = products[k].reshape(-1, size)[:width]
                moment[: len(extra)] += extra
            # The gradient in the group's covariance matrix is the symmetric part of left @ white.
            left, corner = 0.5 * white.T @ (white @ moment), inverse[: width - size, : width - size]
            left[size:] += corner.T @ (corner @ moment[size:])
            matrix[:width, :width] += (left @ errors - 0.5 * past.counts[k] * white.T) @ white
        table = covariance_gradient(self._design.weights, matrix, size)
        by_window = matrix.diagonal().reshape(-1, size) / past.lengths[:, None]
        if not (self._noise and self._latent):
            return table, np.asarray(by_window.sum())
        squares = (self._unknown * (square @ self._unknown)).sum(axis=0) + variances
        return table, self._noise.gradient(by_window, squares)

    def weigh(self, errors: np.ndarray) -> np.ndarray:
        def values(k: int, steps: slice) -> np.ndarray:
            return errors[steps].reshape(-1, self._size) @ self._filters.by_group[k]

        return self._design.past.transposed(values, errors.shape[1])

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        assert self._history.complete
        return self.weigh(combination.T @ self._errors)

    def errors(self, values: np.ndarray) -> np.ndarray:
        past, count = self._design.past, values.shape[1]
        means, errors = (
            Means.of(past.layout, values),
            np.empty((len(past.group), count, self._size)),
        )
        for k, steps in past.parts(count):
            part, white = past.summaries(means, k, steps), self._filters.by_group[k]
            errors[steps] = (part.reshape(-1, white.shape[1]) @ white.T).reshape(
                -1, count, len(white)
            )
        if self._latent:
            self._latent.settle(errors, np.arange(len(errors)))
        return errors

    def random_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        errors = rng.standard_normal((len(self._design.past.group), count, self._size))
        if latent := self._latent:
            pull = rng.normal(0, np.sqrt(latent.precision), (count, len(latent.precision)))
            latent.settle(errors, np.arange(len(errors)), pull)
        return errors

    def precision_diagonal(self) -> np.ndarray:
        past = self._design.past
        lengths = np.repeat(past.lengths, self._size)
        norms = [np.square(w).sum(axis=0) / lengths[: w.shape[1]] for w in self._filters.by_group]

        def values(k: int, steps: slice) -> np.ndarray:
            return np.tile(norms[k], steps.stop - steps.start)

        lost = self._latent.precision_lost().ravel()[past.layout.cell] if self._latent else 0.0
        return past.transposed(values, 1, filled=False)[:, 0] - lost
