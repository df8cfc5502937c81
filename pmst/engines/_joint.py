"""The field at many targets together, given the rows.

A few targets get dense algebra. For any more, a draw given the data is a draw from the prior, plus
the kriged difference between the data and that draw's own noisy values (Matheron's rule).
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from pmst import _memory
from pmst._errors import FitWarning, warn
from pmst.engines._conjugate import Product, conjugate_gradients
from pmst.engines._contract import Draw, Kernel, Plan
from pmst.engines._exact import Exact, ExactPlan, whiten
from pmst.engines._fields import Field, FieldLayout, is_network, preconditioner
from pmst.engines._neighbours.kriging import nearby_rows
from pmst.engines._parts import shared_part

# Every time is used up to this rank in distance from the targets, and ever fewer beyond.
_NEAREST_TIMES = 24
# On a route that goes by nearby rows: the most targets, and the neighbours of each.
_FEW_TARGETS, _NEIGHBOURS = 10_000, 100
# The usual and the most passes over the rows.
_PASSES, _ITERATIONS = 12, 1000
# With D the noise, a residual r moves no sum of the field by over sqrt(r'D⁻¹r) posterior sds. That
# is the worst case, for a residual that all lies along the one sum.
_SOLVED, _LEAST_NOISE = 0.03, 1e-5


class Conditioning:
    """Lays out simple kriging at all `targets` together, from some of a plan's `rows`.

    The layout suits draws like the `pilot`. Targets that stand for `areas` get nothing of what
    belongs to single places. A caller that needs covariances can ask for `dense` algebra.
    """

    def __init__(
        self, plan: Plan, pilot: Draw, targets: np.ndarray, areas: bool = False, dense: bool = False
    ) -> None:
        self.targets, self._areas, kernel = targets, areas, pilot.kernel
        few = len(targets) <= plan.route.dense or dense or not kernel.stationary
        self.rows = np.arange(len(plan.X))
        if len(plan.X) > plan.route.dense and not (few and plan.exact):
            self.rows = _informative_times(plan.X, kernel, targets)
            if dense or (len(self.rows) > plan.route.nearby and len(targets) <= _FEW_TARGETS):
                self.rows = nearby_rows(plan.X, pilot, targets, _NEIGHBOURS // (1 + dense))
        self._X, pilot = plan.X[self.rows], pilot.take(self.rows)
        self.dense = dense or (few and (len(self.rows) <= plan.route.dense or plan.exact))
        if self.dense:
            _memory.require(
                40.0 * len(targets) * (len(targets) + len(self.rows)),
                f"The covariance matrix of {len(targets):,} targets",
                "Use a coarser grid or fewer times.",
            )
            self._plan = plan if isinstance(plan, ExactPlan) else Exact()._plan(self._X, pilot)
        else:
            self._layout = FieldLayout(self._X, targets, pilot, areas)
            self._guess = preconditioner(self._X, self._layout, pilot)

    def _at_targets(self, kernel: Kernel) -> Kernel:
        return shared_part(self._X, kernel) if self._areas and kernel.stationary else kernel

    def local_variance(self, draw: Draw) -> np.ndarray:
        """What each target's area leaves out, since it belongs to single places."""
        own = self._at_targets(draw.kernel)
        return np.maximum(draw.kernel.variance(self.targets) - own.variance(self.targets), 0)

    def at(self, draw: Draw) -> "Factorised | Simulated":
        """At one draw of the parameters."""
        draw = draw.take(self.rows)
        if self.dense:
            return Factorised(self._plan, draw, self._at_targets(draw.kernel), self.targets)
        sill = draw.kernel.variance(self._X[:1])[0]
        return Simulated(Field(self._layout, draw), draw, self._guess(draw), sill)


class Factorised:
    """By dense algebra. The targets have a `kernel` of their own."""

    def __init__(self, plan: ExactPlan, draw: Draw, kernel: Kernel, targets: np.ndarray) -> None:
        self._factor = plan.factor(plan.table(draw.kernel), draw.noise)
        self._weights = whiten(self._factor, plan.cross(kernel, targets))
        self._kernel, self._targets = kernel, targets
        #: About how many numbers one draw holds, and how many it works through.
        self.numbers = self.effort = sum(self._weights.shape)

    def krige(self, columns: np.ndarray) -> np.ndarray:
        """The field's mean given each column as data: targets × columns."""
        return self._weights.T @ whiten(self._factor, columns)

    def covariance(self, weights: np.ndarray) -> np.ndarray:
        """That of the kriging errors' sums with each column of `weights`."""
        explained = self._weights @ weights
        return weights.T @ self._kernel.between(self._targets) @ weights - explained.T @ explained

    @cached_property
    def _root(self) -> np.ndarray:
        covariance = self._kernel.between(self._targets) - self._weights.T @ self._weights
        # Targets may coincide with each other or with noiseless rows, so the rank may be short.
        packed, pivots, rank, _ = linalg.lapack.dpstrf(covariance, lower=True)
        return np.tril(packed)[np.argsort(pivots), :rank]

    def draw(self, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of the field given each column."""
        white = rng.standard_normal((self._root.shape[1], columns.shape[1]))
        return self.krige(columns) + self._root @ white


class Simulated:
    """As `Factorised`, through a `field` that can be drawn from and multiplied by."""

    def __init__(self, field: Field, draw: Draw, guess: Product, sill: float) -> None:
        self._field, self._noise, self._guess = field, np.reshape(draw.noise, (-1, 1)), guess
        # Rows without noise could never be matched closely enough.
        self._bearable = _SOLVED * (self._noise + _LEAST_NOISE * sill)
        self.numbers, self.effort = field.numbers.sum(), field.numbers @ [_PASSES, 1]

    def _solve(self, columns: np.ndarray) -> list[np.ndarray]:
        """The most likely white noise behind each column."""

        def covariance_times(values: np.ndarray) -> np.ndarray:
            return self._field.at_rows(self._field.from_rows(values)) + self._noise * values

        def done(left: np.ndarray, _: np.ndarray) -> bool:
            return bool((np.square(left) / self._bearable).sum(axis=0).max() < 1)

        solved, _, sound = conjugate_gradients(
            covariance_times, self._guess, columns, done, _ITERATIONS
        )
        if not sound:
            warn(
                "The draws could not be made to agree with the data, since the covariance is all "
                "but singular. They may vary too much. Add noise or a nugget.",
                FitWarning,
            )
        return self._field.from_rows(solved)

    def krige(self, columns: np.ndarray) -> np.ndarray:
        """The field's mean given each column as data: targets × columns."""
        return self._field.at_targets(self._solve(columns), None)

    def draw(self, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of the field given each column."""
        white = self._field.white(columns.shape[1], rng)
        own = rng.normal(self._field.at_rows([one.copy() for one in white]), np.sqrt(self._noise))
        for one, change in zip(white, self._solve(columns - own), strict=True):
            one += change
        return self._field.at_targets(white, rng)


def _informative_times(X: np.ndarray, kernel: Kernel, targets: np.ndarray) -> np.ndarray:
    """The rows at all times near the targets', and at ever fewer far from them.

    Far times tell only of what lasts, so a few will do, unless places differ or a cycle returns.
    """
    (times, time), wanted = np.unique(X[:, -1], return_inverse=True), np.unique(targets[:, -1])
    if kernel.periods or not is_network(X):
        return np.arange(len(X))
    gaps = np.maximum(wanted[0] - times, times - wanted[-1]).clip(0)
    nearest = _NEAREST_TIMES + 2 * max((gaps == 0).sum(), len(wanted))
    rank = np.argsort(np.argsort(gaps, stable=True))
    beyond = nearest / 2 * np.log(np.maximum([rank, rank + 1], nearest) / nearest)
    kept = (rank < nearest) | (np.ceil(beyond[0]) < np.ceil(beyond[1]))
    return np.flatnonzero(kept[time])
