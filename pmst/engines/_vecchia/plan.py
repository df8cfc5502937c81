"""The Vecchia engine's settings and layout."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from pmst import _memory
from pmst.engines._contract import Columns, Draw, Engine, Kriging, Plan, SingularError, Solution
from pmst.engines._holdout import Errors, by_kriging, by_precision
from pmst.engines._low_rank import LowRank
from pmst.engines._neighbours.kriging import KRIGING_NEIGHBOURS, neighbour_kriging
from pmst.engines._neighbours.linked import Linked
from pmst.engines._neighbours.search import choose_neighbours, ranges
from pmst.engines._neighbours.sets import Sets
from pmst.engines._points import Points, in_time_order, shuffle
from pmst.engines._vecchia.lasting import LastingPart, decaying_part
from pmst.engines._vecchia.solution import VecchiaSolution


@dataclass(frozen=True)
class Vecchia(Engine):
    """Condition each point on a few earlier ones: for any layout, in linear time.

    On a network of stations, the part of the covariance that never decays in time is exact.

    Parameters
    ----------
    neighbors : int, optional
        How many. The default falls from 60 at 1,500 points to 30 at 8,000. With one fewer than
        there are points, the engine is exact.
    """

    name = "vecchia"
    neighbors: int | None = None

    def __post_init__(self) -> None:
        self._check_count("neighbors", 1)

    def _plan(self, X: np.ndarray, pilot: Draw) -> "VecchiaPlan":
        count = self.neighbors or int(np.clip(60 * (1500 / len(X)) ** 0.4, 30, 60))
        width, isotropic = min(count, len(X)), pilot.kernel.isotropic
        job = (
            f"The Vecchia engine on {len(X):,} points with {count} neighbours",
            "Use fewer neighbours, or engine='panel' for fixed stations on a regular clock.",
        )
        # Each set's index takes memory, and so do the pairs: twice as much without a grid.
        pairs = 200.0 * width * len(X)
        _memory.require(2.0 * width**2 * len(X) + (1 if isotropic else 2) * pairs, *job)
        plan = VecchiaPlan(Vecchia(count), X, pilot, count)
        if isotropic and not plan.sets.grid:
            _memory.require(pairs, *job)
        return plan

    def _richer(self) -> "Vecchia":
        return Vecchia(2 * (self.neighbors or 30))


class VecchiaPlan(Plan):
    """Each point's neighbours, among those whose `turn` comes earlier."""

    def __init__(self, engine: Vecchia, X: np.ndarray, pilot: Draw, count: int) -> None:
        self.engine, self.X, self.pilot, self.count = engine, X, pilot, count
        self.order = by_turn = in_time_order(X)
        # Stations repeat their lags when taken in time order, and lose no accuracy by it.
        if not Points(X).are_stations:
            by_turn = self.order[shuffle(len(X))]
            # Sets that share pairs are stored close together, which halves the time to read them.
            tree = KDTree(X[self.order] / ranges(X, pilot.kernel), leafsize=4)
            self.order = self.order[tree.indices]
        self.rank = np.argsort(self.order)
        self.turn = turn = self.rank[by_turn]
        points = Points(X[self.order], pilot.kernel.marks)
        self._rest = decaying_part(points, pilot.kernel)
        self._guide = Linked.of(X, self._rest or pilot.kernel)
        guide, earlier = Draw(self._guide, pilot.noise).take(by_turn), np.arange(len(X))
        chosen = choose_neighbours(X[by_turn], guide, X[by_turn], earlier, count)
        self._condition(points, np.where(chosen < 0, -1, turn[chosen])[np.argsort(turn)])

    def _condition(self, points: Points, neighbours: np.ndarray) -> None:
        self.sets = Sets(points, neighbours, Draw(self._guide, self.pilot.noise).take(self.order))
        rest = self._rest
        self.lasting = LastingPart(points, self.sets.lags, rest.endless) if rest else None
        self.lags = (self.lasting or self.sets).lags

    def restricted(self, kept: np.ndarray) -> Plan:
        other, stays = copy.copy(self), np.sort(self.rank[kept])
        position = np.full(len(self.X) + 1, -1)
        position[stays] = np.arange(len(kept))
        other.X, other.pilot = self.X[kept], self.pilot.take(kept)
        other.rank, turn = position[self.rank[kept]], position[self.turn]
        other.order, other.turn = np.argsort(other.rank), turn[turn >= 0]
        points = Points(other.X[other.order], self.pilot.kernel.marks)
        other._condition(points, position[self.sets.members[stays, :-1]])
        return other

    def prepare(self, columns: np.ndarray, repeated: bool = False) -> np.ndarray:
        return columns[self.order]

    def solve(self, table: np.ndarray, noise: np.ndarray, data: np.ndarray) -> Solution:
        if not self.lasting:
            return self._solve_rest(table, noise, data)
        rest, between = self.lasting.split(table)
        return LowRank(self._solve_rest(rest, noise, data), between, self.lasting.join)

    def _solve_rest(
        self, table: np.ndarray, noise: np.ndarray, data: np.ndarray
    ) -> VecchiaSolution:
        noise = noise[self.order] if noise.ndim else noise
        try:
            return VecchiaSolution(self.sets, self.rank, self.lasting, table, noise, data)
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
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
    ) -> Errors:
        method = by_kriging if max(map(len, folds)) > self.route.dense else by_precision
        return method(self, folds, draws, columns)
