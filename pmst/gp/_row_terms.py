"""What a model adds to a covariance without the engine's knowledge, and so on any engine.

With S the rows' factors, S K S is put to the engine as K, with the data divided by S. Random
effects are further columns of the trend, whose prior covariance depends on the parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np

from pmst.engines import Draw, Plan, Solution


@dataclass(frozen=True, eq=False)
class RowTerms:
    """Each row's factor is ``exp(design @ coefficients)``, and R's last columns have `effects`.

    `values`, which may be symbolic, holds the coefficients and then the effects' flat covariance.
    `known` is the part of each row's noise variance that the factor leaves alone, or 0.
    """

    design: np.ndarray
    values: Any
    known: Any = 0.0

    @property
    def scales(self) -> bool:
        """Whether any factor may differ from 1."""
        return self.design.shape[1] > 0

    @property
    def coefficients(self) -> Any:
        """Those of the factors' logarithm."""
        return self.values[: self.design.shape[1]]

    @cached_property
    def factors(self) -> np.ndarray:
        """For each row."""
        return np.exp(self.design @ self.coefficients)

    @cached_property
    def effects(self) -> np.ndarray:
        """The lower Cholesky factor of the random effects' covariance, which may be empty."""
        flat = self.values[self.design.shape[1] :]
        matrix = flat.reshape(size := isqrt(len(flat)), size)
        return np.linalg.cholesky(matrix + np.diag(1e-10 * matrix.diagonal() + 1e-300))

    def take(self, rows: Any) -> "RowTerms":
        """For some of the rows."""
        known = self.known[rows] if np.ndim(self.known) else self.known
        return replace(self, design=self.design[rows], known=known)

    def inner_noise(self, noise: np.ndarray) -> np.ndarray:
        """The engine's noise variance, from that of a row whose factor is 1."""
        if not np.ndim(self.known) or not self.scales:
            return noise
        return np.maximum(noise - self.known, 0) + self.known / self.factors**2

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        """The columns for coefficients that are all standard normal."""
        fixed = columns.shape[1] - len(self.effects)
        if not self.effects.size:
            return columns
        return np.hstack([columns[:, :fixed], columns[:, fixed:] @ self.effects])

    def inner(self, draw: Draw, columns: np.ndarray) -> tuple[Draw, np.ndarray]:
        """The parameters and R, as the engine takes them."""
        columns = self.standardised(columns) / self.factors[:, None]
        return draw._replace(noise=self.inner_noise(draw.noise)), columns


def solved(
    plan: Plan, table: np.ndarray, noise: np.ndarray, data: Any, terms: RowTerms | None
) -> Solution:
    """With `terms`, the `gradient` in the table is flat, and goes on with that in their `values`.

    The `data` are plain columns under a scale, and prepared ones otherwise.
    """
    if terms and terms.scales:
        solution: Solution = _Scaled(plan, table, noise, data, terms)
    else:
        solution = plan.solve(table, noise, data)
    return _WithEffects(solution, terms.effects) if terms and terms.effects.size else solution


class _Scaled(Solution):
    """If the `noise` is the terms' `known` itself, all of it stays outside the factors."""

    def __init__(
        self, plan: Plan, table: np.ndarray, noise: np.ndarray, columns: np.ndarray, terms: RowTerms
    ) -> None:
        self._terms, self._factors, self._outside = terms, terms.factors, noise is terms.known
        self._columns = columns / self._factors[:, None]
        self._inner = plan.solve(table, terms.inner_noise(noise), plan.prepare(self._columns))
        self.gram, self.logdet = self._inner.gram, self._inner.logdet
        self.logdet += 2 * np.log(self._factors).sum()

    def gradient(self, combination: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table, noise = self._inner.gradient(combination)
        weighted, outer = self._inner.precision_times(combination), noise / self._factors**2
        by_row = np.einsum("ij,ij->i", self._columns @ combination, weighted) - 1
        by_row -= 2 * self._terms.known * outer
        return np.append(table, by_row @ self._terms.design), outer if self._outside else noise

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self._inner.precision_times(combination) / self._factors[:, None]

    def precision_diagonal(self) -> np.ndarray:
        return self._inner.precision_diagonal() / self._factors**2


class _WithEffects(Solution):
    """The same solution, with R's last columns multiplied by a `root`."""

    def __init__(self, inner: Solution, root: np.ndarray) -> None:
        self._inner, self._last = inner, slice(len(inner.gram) - len(root), None)
        self._turn = np.eye(len(inner.gram))
        self._turn[self._last, self._last] = root
        self.gram, self.logdet = self._turn.T @ inner.gram @ self._turn, inner.logdet

    def gradient(self, combination: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That in the effects' covariance holds for the trend's own `combination`."""
        table, noise = self._inner.gradient(combination := self._turn @ combination)
        rows = self._inner.gram[self._last]
        scores = rows @ combination
        return np.append(table, (scores @ scores.T - rows[:, self._last]) / 2), noise

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self._inner.precision_times(self._turn @ combination)

    def precision_diagonal(self) -> np.ndarray:
        return self._inner.precision_diagonal()


def without_effects(gram: np.ndarray, width: int) -> np.ndarray:
    """R'QR for R's first columns, with the coefficients of the others integrated out."""
    cross, own = gram[width:, :width], gram[width:, width:]
    return gram[:width, :width] - cross.T @ np.linalg.solve(np.eye(len(own)) + own, cross)


def split_gradient(gradient: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """A solution's gradient in the table, and in a list that in any `RowTerms`' values."""
    first, rest = np.split(gradient.ravel(), [table.size])
    return first.reshape(table.shape), [rest] * bool(rest.size)
