"""Add Z B Z' to a covariance that has been solved for, by Woodbury's identity.

This serves for random effects, and for the stations' lasting levels, which an approximation would
otherwise have to find among its few neighbours.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from pmst.engines._contract import SingularError, Solution


class LowRank(Solution):
    """From an `inner` solution whose last columns are Z, and B as `prior`.

    The gradient in the table is ``join(the inner one's, that in B)``. For `errors`, the inner
    solution must have those of Z as its `marks`.
    """

    def __init__(self, inner: Any, prior: np.ndarray, join: Callable[..., np.ndarray]) -> None:
        self._inner, self._prior, self._join = inner, prior, join
        self._own = own = len(inner.gram) - len(prior)
        cross, among = inner.gram[own:, :own], inner.gram[own:, own:]
        # Both B and Z'QZ may be singular, so neither is factorised.
        factor, pivots, _ = linalg.lapack.dgetrf(np.eye(len(prior)) + among @ prior)
        signs = np.sign(factor.diagonal()) * np.where(pivots == np.arange(len(prior)), 1, -1)
        if not signs.prod() > 0:
            raise SingularError
        self._inverse = linalg.lapack.dgetri(factor, pivots, 64 * len(prior))[0]
        spread = prior @ self._inverse
        #: The coefficients' posterior covariance, and their mean given each of R's columns.
        self._spread = (spread + spread.T) / 2
        self._means = self._spread @ cross
        self.logdet = inner.logdet + np.log(abs(factor.diagonal())).sum()
        self.gram = inner.gram[:own, :own] - cross.T @ self._means

    def _less_effects(self, combination: np.ndarray) -> np.ndarray:
        return np.vstack([combination, -self._means @ combination])

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the table and the noise."""
        own, whole = self._own, self._less_effects(self._less_effects(square).T)
        whole[own:, own:] += self._spread
        table, noise = self._inner.gradient(whole)
        scores, among = np.hsplit(self._inverse @ self._inner.gram[own:], [own])
        return self._join(table, (scores @ square @ scores.T - (among + among.T) / 2) / 2), noise

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        """``Q R combination``."""
        return self._inner.precision_times(self._less_effects(combination))

    def errors(self, values: np.ndarray) -> np.ndarray:
        """The inner ones, less what the effects explain."""
        errors, marks = self._inner.errors(values), self._inner.marks
        return errors - marks @ (self._spread @ (marks.T @ errors))

    def random_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The same, for the inner density's columns plus random effects."""
        errors, marks = self._inner.random_errors(count, rng), self._inner.marks
        sizes, axes = np.linalg.eigh(self._prior)
        effects = axes * np.sqrt(sizes.clip(0)) @ rng.standard_normal((len(sizes), count))
        return errors + marks @ (self._inverse.T @ effects - self._spread @ (marks.T @ errors))

    def weigh(self, errors: np.ndarray) -> np.ndarray:
        """As the inner solution does."""
        return self._inner.weigh(errors)

    @cached_property
    def _weighted(self) -> np.ndarray:
        """The inner precision times Z. It is as large as rows × effects, so it is never copied."""
        return self._inner.precision_times_last(len(self._spread))

    def precision_diagonal(self) -> np.ndarray:
        """The diagonal of Q."""
        parts = np.array_split(self._weighted, 1 + self._weighted.size // 2**18)
        lost = [np.einsum("ij,ij->i", part @ self._spread, part) for part in parts]
        return self._inner.precision_diagonal() - np.concatenate(lost)

    def precision_block(self, rows: np.ndarray) -> np.ndarray:
        """Q on these rows and columns."""
        part = self._weighted[rows]
        return self._inner.precision_block(rows) - part @ self._spread @ part.T
