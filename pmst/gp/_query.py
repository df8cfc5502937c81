"""What is asked of a posterior, and its joint answer at one draw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmst.engines import Root
from pmst.likelihoods import Measurement


class Query(NamedTuple):
    """Targets, with their trend columns, and the `mean` and `noise` variance to add to the field.

    Those two have a row for each draw, and a column for each target. In place of the noise there
    may be a `measurement`, whose values broadcast in the same way. The field's `factors` are
    there if it has a scale. ``effects(i)`` gives the columns of any random effects at draw i, and a
    sparse root of the covariance of those that no fitted row shares.
    """

    X: np.ndarray
    design: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    measurement: Measurement | None = None
    factors: np.ndarray | None = None
    effects: Callable[[int], tuple[np.ndarray, Any]] | None = None

    def take(self, rows: np.ndarray) -> "Query":
        """Some of the targets."""
        arrays = self.X[rows], self.design[rows], self.mean[:, rows], self.noise[:, rows]
        factors = None if self.factors is None else self.factors[:, rows]
        whole: Any = self.effects
        effects = whole and (lambda i: tuple(part[rows] for part in whole(i)))
        return Query(*arrays, self.measurement and self.measurement.take(rows), factors, effects)

    def columns(self, i: int) -> tuple[np.ndarray, Any]:
        """At draw i: the columns of the trend and any effects, and the unseen effects' root."""
        if not self.effects:
            return self.design, sparse.csr_array((len(self.X), 0))
        own, unseen = self.effects(i)
        return np.hstack([self.design, own]), unseen

    def factor(self, i: int) -> np.ndarray:
        """The field's factors at draw i, as a column."""
        return np.ones((1, 1)) if self.factors is None else self.factors[i, :, None]


class Joint(NamedTuple):
    """The field at many targets, given one draw: ``mean + root z + loadings z' + unseen z"``.

    `variance` is each target's by kriging, which an approximate `root` does not quite match.
    """

    mean: np.ndarray
    variance: np.ndarray
    root: Root
    loadings: np.ndarray
    unseen: Any

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws less the mean, as an array (count, targets)."""
        field, trend = (rng.standard_normal((size, count)) for size in self.loadings.shape)
        unseen = self.unseen @ rng.standard_normal((self.unseen.shape[1], count))
        return (self.root.times(field) + self.loadings @ trend + unseen).T

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of the weighted sums in the columns of `weights`."""
        parts = self.loadings.T @ weights, self.unseen.T @ weights
        half = np.vstack([self.root.transposed_times(weights), *parts])
        return half.T @ half
