"""What is asked of a posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Effect(NamedTuple):
    """A random effect at some targets, which share its value in groups: a place or a level.

    Each target adds its entry in `slopes` (targets × groups) times that value. The value is
    `weights` times the fitted effects, plus a part that no fitted row tells of. That part has the
    variance `unseen`, and ``root()`` gives a root of its covariance as a linear operator.
    """

    slopes: sparse.csr_array
    weights: np.ndarray
    unseen: np.ndarray
    root: Callable[[], Any]


class Query(NamedTuple):
    """Targets, with their trend's columns, and the `mean` to add to the field (draws × targets).

    At draw i, ``factors(i)`` are the field's, and ``effects(i)`` any random effects.
    """

    X: np.ndarray
    design: np.ndarray
    mean: np.ndarray
    factors: Callable[[int], np.ndarray] | None = None
    effects: Callable[[int], list[Effect]] = lambda _: []

    def take(self, rows: np.ndarray) -> "Query":
        """Some of the targets."""
        factors: Any = self.factors
        return Query(
            *(self.X[rows], self.design[rows], self.mean[:, rows]),
            factors and (lambda i: factors(i)[rows]),
            lambda i: [one._replace(slopes=one.slopes[rows]) for one in self.effects(i)],
        )

    def columns(self, i: int) -> tuple[np.ndarray, Any]:
        """At draw i: the columns of the trend and any effects, and the unseen effects' variance."""
        effects = self.effects(i)
        columns = np.hstack([self.design, *(one.slopes @ one.weights for one in effects)])
        return columns, sum(one.slopes.power(2) @ one.unseen for one in effects)

    def factor(self, i: int) -> np.ndarray:
        """The field's factors at draw i, as a column."""
        return np.ones((1, 1)) if self.factors is None else self.factors(i)[:, None]
