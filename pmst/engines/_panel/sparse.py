"""The panel likelihood for many stations: each is conditioned on a stencil, and not on all."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial import KDTree

from pmst._parallel import over_ranges
from pmst.engines._contract import Columns, Draw, Kernel, Kriging, Plan, Solution, lags_between
from pmst.engines._holdout import Errors, by_downdating, by_kriging
from pmst.engines._low_rank import LowRank
from pmst.engines._neighbours.kriging import KRIGING_NEIGHBOURS, neighbour_kriging
from pmst.engines._neighbours.linked import Linked
from pmst.engines._panel import filtering
from pmst.engines._panel import stencil_loops as loops
from pmst.engines._panel.costs import TERMS
from pmst.engines._panel.held_out import from_other_stations
from pmst.engines._panel.history import Past
from pmst.engines._panel.means import Means
from pmst.engines._panel.stencils import GRAIN, Stencils, usable
from pmst.engines._parts import Part, fading
from pmst.engines._vecchia import Vecchia

# Beyond this, the table for all pairs of stations would cost more than the stencils do.
_MOST_LEVELS = 600
#: The means of R, which are padded, and the number of its own columns.
Columned = tuple[Means, int]


def _decaying_part(X: np.ndarray, sites: np.ndarray, kernel: Kernel) -> Part | None:
    """What is left for the stencils, if the stations' lasting levels should be exact."""
    if not 1 < len(sites) <= _MOST_LEVELS or not (rest := fading(X, kernel)):
        return None
    places = np.unique(sites * (np.arange(sites.shape[1]) >= kernel.marks), axis=0)
    apart = places - places[KDTree(places).query(places, 2)[1][:, 1] % len(places)]
    own, slow = (
        kernel.around(X[0], [*np.zeros((sites.shape[1], 1)), np.array([u])])[0]
        for u in (rest.endless, np.ptp(X[:, -1]))
    )
    shared = np.median(kernel.around(X[0], [*apart.T, np.full(len(apart), rest.endless)]))
    # A drift that outlasts the record looks like a level. Treating one of the two exactly and the
    # other not would tip the balance between them.
    return rest if abs(slow - own) < 0.1 * (own - shared) else None


class SparsePanelPlan(Plan):
    """The stencils, and the patterns that the gaps make of them.

    With a part that lasts, the table gains a last column at an endless lag in time, and rows for
    all pairs of stations.
    """

    engine: Any  # a `Panel`, which imports this file

    def __init__(self, engine: Any, X: np.ndarray, pilot: Draw, past: Past) -> None:
        self.engine, self.X, self.pilot, self.past = engine, X, pilot, past
        rest = _decaying_part(X, past.layout.sites, pilot.kernel)
        guide = Draw(Linked.of(X, rest or pilot.kernel), pilot.noise)
        self.stencils = Stencils(X, past, guide, engine.neighbors)
        self.terms, self.lags, self._splits = self.stencils.terms, self.stencils.lags, bool(rest)
        self.patterns = self.stencils.patterns(self.stencils.usable)
        self._pairs, stations = len(self.lags[0]), past.layout.shape[1]
        if rest:
            ends = (past.layout.sites[end].T for end in np.triu_indices(stations))
            every = lags_between(next(ends), next(ends), past.layout.marks)
            space = [np.append(a, b)[:, None] for a, b in zip(self.lags, every, strict=False)]
            self.lags = [*space, np.append(self.lags[-1], rest.endless)[None]]

    @cached_property
    def cells(self) -> sparse.csc_array:
        """From the cells to their patterns."""
        cell, (of, size) = self.past.layout.cell, (self.patterns.of, self.patterns.size)
        entries = np.ones(len(cell)), (of.ravel()[cell], cell)
        return sparse.csc_array(entries, (len(size), of.size))

    def prepare(self, columns: np.ndarray, repeated: bool = False) -> Columned:
        return Means.of(self.past.layout, columns, filtering.WIDTH), columns.shape[1]

    def _split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The table for the stencils, and the covariance of the stations' lasting levels."""
        if not self._splits:
            return np.require(table, float, ["C", "W"]), None
        upper, between = (
            np.triu_indices(len(self.terms.number)),
            np.empty((len(self.terms.number),) * 2),
        )
        between[upper] = between.T[upper] = table[self._pairs :, -1]
        return table[: self._pairs, :-1] - table[: self._pairs, -1:], between

    def _join(self, rest: np.ndarray, between: np.ndarray) -> np.ndarray:
        """The transpose of `_split`, for a symmetric `between`."""
        table = np.zeros((len(self.lags[0]), rest.shape[1] + 1))
        table[: self._pairs, :-1], table[: self._pairs, -1] = rest, -rest.sum(axis=1)
        table[self._pairs :, -1] = (between * (2 - np.eye(len(between))))[
            np.triu_indices(len(between))
        ]
        return table

    def solve(self, table: np.ndarray, noise: np.ndarray, data: Columned) -> Solution:
        rest, between = self._split(table)
        if between is None:
            return SparsePanelSolution(self, rest, float(noise), data)
        return LowRank(_MarkedSolution(self, rest, float(noise), data), between, self._join)

    def _unsplit(self, table: np.ndarray) -> np.ndarray:
        return np.array(table[: self._pairs, :-1] if self._splits else table, order="C")

    def solve_by_row(self, draw: Draw, data: Columned) -> Solution:
        # With exact levels, Q's diagonal would cost one solve a station.
        return SparsePanelSolution(
            self, self._unsplit(self.table(draw.kernel)), float(draw.noise), data
        )

    def simulate(
        self, table: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        past, layout = self.past, self.past.layout
        whole = self.stencils.patterns(usable(past, np.zeros_like(layout.gaps_before)))
        filters = self.stencils.filters(whole, self._unsplit(table), float(noise))
        field = rng.standard_normal(layout.shape)
        loops.simulate(self.terms, filters, whole.of, past.windows, self.stencils.order, field)
        return field.ravel()[layout.cell]

    def kriging(self, targets: np.ndarray, until: np.ndarray | None = None) -> Kriging:
        count = max(KRIGING_NEIGHBOURS, int(np.median(self.terms.number)))
        return neighbour_kriging(self.X, self.pilot, targets, until, count)

    def without(self, rows: np.ndarray) -> tuple[Plan, np.ndarray]:
        kept = np.setdiff1d(np.arange(len(self.X)), rows)
        return self.engine._plan(self.X[kept], self.pilot, self.past.layout.step), kept

    def restricted(self, kept: np.ndarray) -> Plan:
        other = copy.copy(self)
        other.X, other.past = self.X[kept], self.past.restricted(kept)
        other.patterns = self.stencils.patterns(usable(other.past, other.past.layout.gaps_before))
        vars(other).pop("cells", None)
        return other

    def leave_out(
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
    ) -> Errors:
        if self.past.layout.are_stations(folds):
            terms = max(self.engine.neighbors, TERMS)
            krige = from_other_stations(self.X, self.past, self.pilot, terms)
            return by_downdating(self, folds, draws, columns, krige)
        if max(map(len, folds)) > self.route.dense:
            return by_kriging(self, folds, draws, columns)
        # The stencils' precision will not do: its filled gaps carry a fold into the rest.
        return Vecchia()._plan(self.X, self.pilot).leave_out(folds, draws, columns)


class SparsePanelSolution(Solution):
    """Each cell's whitened error, with zeros in the gaps and in the columns that pad it."""

    def __init__(
        self, plan: SparsePanelPlan, table: np.ndarray, noise: float, data: Columned
    ) -> None:
        self._plan, self._table, self._noise, (self._means, self._own) = plan, table, noise, data
        self._filters = plan.stencils.filters(plan.patterns, table, noise)
        self._errors = plan.stencils.apply(plan.patterns, self._filters, self._means)
        self.logdet = -2 * plan.patterns.steps @ np.log(self._filters[:, 0])
        self.gram = (self._errors.T @ self._errors)[: self._own, : self._own]

    def _times(self, matrix: np.ndarray) -> np.ndarray:
        return self._errors[:, : self._own] @ matrix

    def _as_grid(self, errors: np.ndarray) -> np.ndarray:
        padded = np.pad(errors, [(0, 0), (0, -errors.shape[1] % filtering.WIDTH)])
        return padded.reshape(*self._plan.past.layout.shape, -1)

    def _products(self, square: np.ndarray) -> np.ndarray:
        """Those of each pattern's terms with its errors, under this square."""
        plan, errors = self._plan, self._as_grid(self._times(square[:, : self._own]))
        work = partial(
            filtering.products, plan.stencils.reading(plan.patterns), self._means, errors
        )
        return reduce(np.add, over_ranges(work, len(errors), GRAIN))

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plan, products = self._plan, self._products(square)
        products *= self._filters != 0
        given = plan.terms, plan.patterns, self._table, self._noise, self._filters, products

        def run(start: int, stop: int) -> tuple[np.ndarray, float]:
            slopes = np.zeros(self._table.shape)
            return slopes, loops.pull_back(*given, slopes, start, stop)

        tables, noises = zip(*over_ranges(run, len(plan.terms.number), GRAIN), strict=True)
        return reduce(np.add, tables), np.sum(noises)

    def _transposed(self, filters: np.ndarray, errors: np.ndarray, filled: bool) -> np.ndarray:
        plan, grid = self._plan, self._as_grid(errors)
        means = Means.zeros(plan.past.layout, grid.shape[2], filled)
        filtering.transpose(plan.stencils.reading(plan.patterns), filters, grid, means)
        return means.transposed(plan.past.layout)[:, : errors.shape[1]]

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self.weigh(self._times(combination))

    def errors(self, values: np.ndarray) -> np.ndarray:
        plan, (means, count) = self._plan, self._plan.prepare(values)
        return plan.stencils.apply(plan.patterns, self._filters, means)[:, :count]

    def random_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((len(self._errors), count))

    def weigh(self, errors: np.ndarray) -> np.ndarray:
        return self._transposed(self._filters, errors, True)

    def precision_diagonal(self) -> np.ndarray:
        plan = self._plan
        lengths = plan.past.lengths[plan.terms.window].repeat(np.diff(plan.patterns.first), axis=0)
        ones = np.ones((len(self._errors), 1))
        return self._transposed(self._filters**2 / lengths, ones, False)[:, 0]


class _MarkedSolution(SparsePanelSolution):
    """With one more column of R for each station, which marks its rows.

    A mark's error is the same at all of a pattern's steps, and is zero outside the stencil.
    """

    def __init__(
        self, plan: SparsePanelPlan, table: np.ndarray, noise: float, data: Columned
    ) -> None:
        super().__init__(plan, table, noise, data)
        own, steps = self._own, plan.patterns.steps
        self._marks = loops.by_station(plan.terms, plan.patterns, self._filters)
        self._sums = (plan.cells @ self._errors)[:, :own]
        self.gram = np.pad(self.gram, (0, len(plan.terms.number)))
        for _, mine, near in self._stations():
            marks = self._marks[mine, : len(near)]
            self.gram[np.ix_(near, near)] += marks.T @ (marks * steps[mine, None])
            self.gram[near, :own] += marks.T @ self._sums[mine]
        self.gram[:own, own:] = self.gram[own:, :own].T

    def _stations(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each station, its patterns, and the columns of the stations in its stencil."""
        terms, first = self._plan.terms, self._plan.patterns.first
        for s, slots in enumerate(terms.slot.max(axis=1) + 1):
            yield s, slice(first[s], first[s + 1]), self._own + terms.near[s, :slots]

    @cached_property
    def marks(self) -> LinearOperator:
        """The errors of the marks, as cells × stations."""
        near = self._plan.terms.near.repeat(np.diff(self._plan.patterns.first), axis=0)
        layout = self._marks.ravel(), near.ravel(), near.shape[1] * np.arange(len(near) + 1)
        by_pattern = sparse.csr_array(layout, (len(near), len(self._plan.terms.number)))
        return aslinearoperator(self._plan.cells.T) @ aslinearoperator(by_pattern)

    def _times(self, matrix: np.ndarray) -> np.ndarray:
        return super()._times(matrix[: self._own]) + self.marks @ matrix[self._own :]

    def _products(self, square: np.ndarray) -> np.ndarray:
        products, steps = super()._products(square), self._plan.patterns.steps[:, None]
        for s, mine, near in self._stations():
            marked = steps[mine] * (self._marks[mine, : len(near)] @ square[np.ix_(near, near)])
            marked += self._sums[mine] @ square[: self._own, near]
            products[mine] += marked[:, self._plan.terms.slot[s]]
        return products
