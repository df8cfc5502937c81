"""Integrate out the cells whose values are not known: gaps, and rows with noise of their own.

A step's whitened error is linear in the cells of that step and the recent ones. So the precision
of the unknown cells, in time order, is banded.
"""

from typing import Any, NamedTuple

import numpy as np

from pmst.engines._contract import SingularError
from pmst.engines._panel import band


class UnknownCells(NamedTuple):
    """The unknown cells in time order."""

    time: np.ndarray
    site: np.ndarray
    first: np.ndarray  # for each step, and the end, the first cell at or after it
    lags: int
    group: np.ndarray  # for each step, which filter whitens it

    @classmethod
    def of(cls, unknown: np.ndarray, lags: int, group: np.ndarray) -> "UnknownCells":
        """From a grid that is true at the unknown cells."""
        time, site = (np.ascontiguousarray(index) for index in np.nonzero(unknown))
        return cls(time, site, np.searchsorted(time, np.arange(len(unknown) + 1)), lags, group)

    def end(self, steps: int) -> np.ndarray:
        """For each cell, the first cell that is more than `steps` later."""
        return self.first[np.minimum(self.time + steps + 1, len(self.group))]

    def touched(self) -> np.ndarray:
        """Whether each step's error involves an unknown cell."""
        return self.first[1:] > self.first[np.maximum(np.arange(len(self.group)) - self.lags, 0)]


class Latent:
    """The unknown cells' posterior, given their prior `precision`.

    `filters` is (groups, recent steps, stations, stations): what a cell adds to a step's error.
    """

    def __init__(self, cells: UnknownCells, filters: np.ndarray, precision: np.ndarray) -> None:
        self._layout, self._filters, self.precision = tuple(cells), filters, precision
        self._cells, self._end = cells, cells.end(cells.lags)
        self._factor = np.zeros((len(precision), (self._end - np.arange(len(precision))).max()))
        self._factor[:, 0] = precision
        _assemble(self._layout, filters, self._factor)
        if not band.factorise(self._factor, self._end):
            raise SingularError
        self.logdet = 2 * np.log(self._factor[:, 0]).sum()

    def settle(self, errors: np.ndarray, rows: np.ndarray, pull: Any = 0.0) -> np.ndarray:
        """The cells' mean, to which `errors` is moved in place. `rows` gives each step's row there.

        The `pull` is their prior's precision times its mean.
        """
        mean = np.zeros((errors.shape[1], len(self.precision))) + pull
        _score(self._layout, self._filters, errors, rows, mean)
        band.solve(self._factor, self._end, mean)
        _shift(self._layout, self._filters, errors, rows, mean)
        return mean

    def moments(
        self, combined: np.ndarray, rows: np.ndarray, mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells' expected products with the errors, shaped as `filters`; their variances."""
        covariance = band.invert(self._factor, self._end, self._end)
        products = np.zeros_like(self._filters)
        _products(self._layout, self._filters, combined, rows, mean, covariance, products)
        return products, covariance[:, 0]

    def precision_lost(self) -> np.ndarray:
        """How far each cell's precision falls because the unknown cells are unknown."""
        covariance = band.invert(self._factor, self._end, self._cells.end(2 * self._cells.lags))
        return _lost(self._layout, self._filters, covariance)


@band.fast
def _effects(cells: tuple, filters: np.ndarray, t: int) -> tuple[int, np.ndarray]:
    """The first unknown cell that step t's error involves, and the effect of each."""
    time, site, first, lags, group = cells
    start = first[max(t - lags, 0)]
    effects = np.empty((first[t + 1] - start, filters.shape[3]))
    for i in range(len(effects)):
        source = filters[group[t], t - time[start + i], site[start + i]]
        for s in range(len(source)):
            effects[i, s] = source[s]
    return start, effects


@band.fast
def _assemble(cells: tuple, filters: np.ndarray, matrix: np.ndarray) -> None:
    for t in range(len(cells[-1])):
        start, effects = _effects(cells, filters, t)
        if len(effects):
            inner = effects @ effects.T
            for i in range(len(effects)):
                for j in range(len(effects) - i):
                    matrix[start + i, j] += inner[i, i + j]


@band.fast
def _score(
    cells: tuple, filters: np.ndarray, errors: np.ndarray, rows: np.ndarray, score: np.ndarray
) -> None:
    for t in range(len(rows)):
        start, effects = _effects(cells, filters, t)
        if len(effects):
            score[:, start : start + len(effects)] -= errors[rows[t]] @ effects.T


@band.fast
def _shift(
    cells: tuple, filters: np.ndarray, errors: np.ndarray, rows: np.ndarray, mean: np.ndarray
) -> None:
    for t in range(len(rows)):
        start, effects = _effects(cells, filters, t)
        if len(effects):
            errors[rows[t]] += mean[:, start : start + len(effects)].copy() @ effects


@band.fast
def _products(
    cells: tuple,
    filters: np.ndarray,
    combined: np.ndarray,
    rows: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    out: np.ndarray,
) -> None:
    time, site, _, _, group = cells
    for t in range(len(rows)):
        start, effects = _effects(cells, filters, t)
        if len(effects):
            stop = start + len(effects)
            uncertain = band.block(covariance, start, stop) @ effects
            expected = mean[:, start:stop].copy().T @ combined[rows[t]]
            for i in range(len(effects)):
                target = out[group[t], t - time[start + i], site[start + i]]
                for s in range(len(target)):
                    target[s] += uncertain[i, s] + expected[i, s]


@band.fast
def _lost(cells: tuple, filters: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    _, _, first, lags, group = cells
    steps = len(group)
    lost = np.zeros((steps, filters.shape[2]))
    for t in range(steps):
        low, high = first[max(t - lags, 0)], first[min(t + lags + 1, steps)]
        if high > low:
            coupling = np.zeros((high - low, filters.shape[2]))
            for step in range(t, min(t + lags + 1, steps)):
                start, effects = _effects(cells, filters, step)
                if len(effects):
                    part = coupling[start - low : start - low + len(effects)]
                    part += effects @ filters[group[step], step - t].T
            lost[t] = (coupling * (band.block(covariance, low, high) @ coupling)).sum(axis=0)
    return lost
