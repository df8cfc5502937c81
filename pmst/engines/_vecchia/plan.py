"""The Vecchia likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from pmst import _memory
from pmst._parallel import over_ranges
from pmst.engines._contract import Draw, Engine, Kriging, Plan, SingularError, Solution
from pmst.engines._holdout import Errors, by_kriging, by_precision
from pmst.engines._lags import repeats
from pmst.engines._vecchia import loops
from pmst.engines._vecchia.lasting import Lasting, LastingSolution, Rest
from pmst.engines._vecchia.neighbours import choose
from pmst.engines._vecchia.sets import GRAIN, Sets, in_time_order, neighbour_kriging

# Larger folds are kriged, since their block of the precision is inverted as a dense matrix.
_DENSE_FOLD = 1000
# With more columns, the gradient is cheaper if it goes back and solves for their blend.
_FEW_COLUMNS = 6
# Maps show a change of neighbours as speckle, so they get more than the likelihood does.
KRIGING_NEIGHBOURS = 50


@dataclass(frozen=True)
class Vecchia(Engine):
    """Condition each point on a few earlier ones: for any layout, in linear time.

    On a network of stations, the part of the covariance that never decays in time is exact.

    Parameters
    ----------
    neighbors : int, optional
        How many. The default is 60 up to 5,000 points and 30 beyond. With one fewer than there
        are points, the engine is exact.
    """

    name = "vecchia"
    neighbors: int | None = None

    def __post_init__(self) -> None:
        self._check_count("neighbors", 1)

    def _plan(self, X: np.ndarray, pilot: Draw) -> "VecchiaPlan":
        count = self.neighbors or (60 if len(X) <= 5000 else 30)
        width = min(count, len(X))
        _memory.require(
            len(X) * (2.0 * width**2 + 400 * width),
            f"The Vecchia engine on {len(X):,} points with {count} neighbours",
            "Use fewer neighbours, or engine='panel' for fixed stations on a regular clock.",
        )
        return VecchiaPlan(Vecchia(count), X, pilot, count)

    def _richer(self) -> "Vecchia":
        return Vecchia(2 * (self.neighbors or 30))


def shuffled(X: np.ndarray) -> np.ndarray:
    """A fixed, well-mixed order of the points, in which early ones serve as far neighbours."""
    return in_time_order(X)[np.random.default_rng(0).permutation(len(X))]


class VecchiaPlan(Plan):
    """Each point's neighbours, among those whose `turn` comes earlier."""

    def __init__(self, engine: Vecchia, X: np.ndarray, pilot: Draw, count: int) -> None:
        self.engine, self.X, self.pilot, self.count = engine, X, pilot, count
        # Points are stored in time order, which keeps each set's lags close together in memory.
        self.order = in_time_order(X)
        self.rank = np.argsort(self.order)
        points, steps = X[self.order], np.arange(len(X))
        # Stations repeat their lags when taken in time order too, and lose no accuracy by it.
        self.turn = turn = steps if repeats(X) else self.rank[shuffled(X)]
        rest = Rest.of(X, pilot.kernel)
        guide = Draw(rest or pilot.kernel, pilot.noise).take(self.order[turn])
        chosen = choose(points[turn], guide, points[turn], steps, count)
        self.sets = Sets(points, np.where(chosen < 0, -1, turn[chosen])[np.argsort(turn)])
        self.lasting = Lasting(points, self.sets.lags, rest.endless) if rest else None
        self.lags = (self.lasting or self.sets).lags

    def prepare(self, columns: np.ndarray, repeated: bool = False) -> np.ndarray:
        return columns[self.order]

    def solve(self, table: np.ndarray, noise: np.ndarray, data: np.ndarray) -> Solution:
        if not self.lasting:
            return self._solve_rest(table, noise, data)
        rest, between = self.lasting.split(table)
        return LastingSolution(self.lasting, self._solve_rest(rest, noise, data), between)

    def _solve_rest(
        self, table: np.ndarray, noise: np.ndarray, data: np.ndarray
    ) -> "VecchiaSolution":
        try:
            return VecchiaSolution(self, table, noise[self.order] if noise.ndim else noise, data)
        except SingularError as error:
            raise SingularError(int(self.order[error.row])) from None

    def simulate(
        self, table: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        field = np.zeros(len(self.X))
        if self.lasting:
            table, between = self.lasting.split(table)
            sizes, vectors = np.linalg.eigh(between)
            field = (vectors @ rng.normal(0, np.sqrt(sizes.clip(0))))[self.lasting.site]
        matrix = self._solve_rest(table, noise, np.empty((len(self.X), 0))).matrix
        matrix = matrix[self.turn][:, self.turn]
        field[self.turn] += spsolve_triangular(matrix, rng.standard_normal(len(self.X)))
        return field[self.rank]

    def kriging(self, targets: np.ndarray, until: np.ndarray | None = None) -> Kriging:
        count = max(self.count + 1, KRIGING_NEIGHBOURS)
        return neighbour_kriging(self.X, self.pilot, targets, until, count)

    def leave_out(
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: np.ndarray
    ) -> Errors:
        if max(map(len, folds)) > _DENSE_FOLD:
            return by_kriging(self, folds, draws, columns)
        return by_precision(self, folds, draws, columns, lambda s, rows: s.precision_block(rows))


class VecchiaSolution(Solution):
    """The sparse U with Q = U'U, in the plan's order. It is triangular in the plan's `turn`.

    If the plan has a lasting part, R gets one more column for each station, which marks its rows.
    """

    def __init__(
        self, plan: VecchiaPlan, table: np.ndarray, noise: np.ndarray, columns: np.ndarray
    ) -> None:
        self._plan, self._shape, self._by_row = plan, table.shape, noise.ndim > 0
        self._given = table, noise, columns
        early = None if plan.lasting or columns.shape[1] > _FEW_COLUMNS else columns
        self._kept = kept = plan.sets.room() if early is None else None
        self.matrix, self._weights, self._pulled = plan.sets.regress(table, noise, early, kept=kept)
        self._errors = self.matrix @ columns
        if plan.lasting:
            # The padding has no weight, so any station can stand for it.
            self._sites = np.append(plan.lasting.site, 0)[plan.sets.members]
            layout = self._weights.ravel(), self._sites.ravel(), self.matrix.indptr
            marks = sparse.csr_array(layout, shape=(len(columns), plan.lasting.count))
            self._errors = np.hstack([self._errors, marks.toarray()])
        self.logdet = -2 * np.log(self._weights[:, -1]).sum()
        self.gram = self._errors.T @ self._errors

    def gradient(self, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.slopes(mix @ mix.T)

    def slopes(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, from ``mix @ mix.T``."""
        sets, columns = self._plan.sets, self._given[2]
        mixed = self._errors @ square
        if self._pulled.shape[1] == mixed.shape[1]:
            pulled = np.einsum("rcw,rc->rw", self._pulled, mixed)
        else:
            sides = loops.blend(sets.members, columns, mixed)
            if self._plan.lasting:
                marked = np.take_along_axis(mixed[:, columns.shape[1] :], self._sites, axis=1)
                sides += marked * (sets.members < sets.size)
            if self._kept is None:
                pulled = sets.regress(*self._given, sides)[2][:, 0]
            else:
                pulled = loops.pull(self._kept, sides)
        squares = np.einsum("rc,rc->r", self._errors, mixed)
        by_set = (sets.members, sets.index, self._weights, pulled, squares)

        def run(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            sums = np.zeros(int(np.prod(self._shape)) + 1), np.zeros(sets.size + 1)
            loops.pull_back(*(array[start:stop] for array in by_set), *sums)
            return sums

        (table, noise), *others = over_ranges(run, sets.size, GRAIN)
        for more_table, more_noise in others:
            table += more_table
            noise += more_noise
        noise = noise[self._plan.rank]
        return table[:-1].reshape(self._shape), noise if self._by_row else noise.sum()

    def precision_times(self, mix: np.ndarray) -> np.ndarray:
        return (self.matrix.T @ (self._errors @ mix))[self._plan.rank]

    def precision_diagonal(self) -> np.ndarray:
        members = self._plan.sets.members.ravel()
        return np.bincount(members, np.square(self._weights).ravel())[self._plan.rank]

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    def precision_block(self, rows: np.ndarray) -> np.ndarray:
        """Q on these rows and columns."""
        part = self._by_column[:, self._plan.rank[rows]]
        return (part.T @ part).toarray()
