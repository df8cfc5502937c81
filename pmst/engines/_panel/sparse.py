"""The panel likelihood for many stations: each is conditioned on a stencil, and not on all."""

from collections.abc import Iterator, Sequence
from functools import cached_property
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
from pmst.engines._panel import stencil_loops as loops
from pmst.engines._panel.held_out import from_other_stations
from pmst.engines._panel.history import Past
from pmst.engines._panel.stencils import GRAIN, Stencils, usable
from pmst.engines._parts import Part, fading
from pmst.engines._vecchia import Vecchia

# Beyond this, the table for all pairs of stations would cost more than the stencils do.
_MOST_LEVELS = 600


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
        self.patterns = patterns = self.stencils.patterns(self.stencils.usable)
        self.steps = np.diff(np.r_[0, np.diff(patterns.runs).cumsum()][patterns.first_run])
        self._pairs, (steps, stations) = len(self.lags[0]), past.layout.shape
        if rest:
            ends = (past.layout.sites[end].T for end in np.triu_indices(stations))
            every = lags_between(next(ends), next(ends), past.layout.marks)
            space = [np.append(a, b)[:, None] for a, b in zip(self.lags, every, strict=False)]
            self.lags = [*space, np.append(self.lags[-1], rest.endless)[None]]
            # From the cells (stations × steps) to their patterns.
            station = np.arange(stations).repeat(np.diff(patterns.first_run[patterns.first]))
            lengths = np.diff(patterns.runs).ravel()
            shifts = station * steps + patterns.runs[:, 1] - lengths.cumsum()
            layout = (
                np.ones(len(X)),
                shifts.repeat(lengths) + np.arange(len(X)),
                np.r_[0, self.steps.cumsum()],
            )
            self.cells = sparse.csr_array(layout, (len(self.steps), stations * steps))

    def prepare(self, columns: np.ndarray, repeated: bool = False) -> np.ndarray:
        past, (steps, stations) = self.past, self.past.layout.shape
        means = np.zeros((len(past.lengths), stations, steps, columns.shape[1]))
        for k, values in enumerate(past.summaries(columns)):
            values = values.reshape(*values.shape[:2], k + 1, stations).transpose(2, 3, 0, 1)
            means[: k + 1, :, past.starts[k] : past.starts[k + 1]] = values
        return means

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

    def solve(self, table: np.ndarray, noise: np.ndarray, data: np.ndarray) -> Solution:
        rest, between = self._split(table)
        if between is None:
            return SparsePanelSolution(self, rest, float(noise), data)
        return LowRank(_MarkedSolution(self, rest, float(noise), data), between, self._join)

    def _unsplit(self, table: np.ndarray) -> np.ndarray:
        return np.array(table[: self._pairs, :-1] if self._splits else table, order="C")

    def solve_by_row(self, draw: Draw, data: np.ndarray) -> Solution:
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
        # Without gaps, a station's patterns follow one another in time, in one run each.
        pattern = np.arange(len(filters)).repeat(np.diff(whole.runs).ravel())
        pattern, field = pattern.reshape(layout.shape[::-1]).T, rng.standard_normal(layout.shape)
        loops.simulate(self.terms, filters, pattern, past.windows, self.stencils.order, field)
        return field.ravel()[layout.cell]

    def kriging(self, targets: np.ndarray, until: np.ndarray | None = None) -> Kriging:
        count = max(KRIGING_NEIGHBOURS, int(np.median(self.terms.number)))
        return neighbour_kriging(self.X, self.pilot, targets, until, count)

    def without(self, rows: np.ndarray) -> tuple[Plan, np.ndarray]:
        kept = np.setdiff1d(np.arange(len(self.X)), rows)
        return self.engine._plan(self.X[kept], self.pilot, self.past.layout.step), kept

    def leave_out(
        self, folds: Sequence[np.ndarray], draws: Sequence[Draw], columns: Columns
    ) -> Errors:
        if self.past.layout.are_stations(folds):
            krige = from_other_stations(self.X, self.past, self.pilot, self.engine.neighbors)
            return by_downdating(self, folds, draws, columns, krige)
        if max(map(len, folds)) > self.route.dense:
            return by_kriging(self, folds, draws, columns)
        # The stencils' precision will not do: its filled gaps carry a fold into the rest.
        return Vecchia()._plan(self.X, self.pilot).leave_out(folds, draws, columns)


class SparsePanelSolution(Solution):
    """Each cell's whitened error, as (stations, steps, columns), with zeros in the gaps."""

    def __init__(
        self, plan: SparsePanelPlan, table: np.ndarray, noise: float, means: np.ndarray
    ) -> None:
        self._plan, self._table, self._noise, self._means = plan, table, noise, means
        self._filters = plan.stencils.filters(plan.patterns, table, noise)
        self._errors = plan.stencils.apply(plan.patterns, self._filters, means)
        self.logdet = -2 * plan.steps @ np.log(self._filters[:, 0])
        self.gram = np.tensordot(self._errors, self._errors, ([0, 1], [0, 1]))

    def _times(self, matrix: np.ndarray) -> np.ndarray:
        flat = self._errors.reshape(-1, len(matrix)) @ matrix
        return flat.reshape(*self._errors.shape[:2], -1)

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._pull_back(self._times(square), np.empty((0, 0)))

    def _pull_back(
        self, combined: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        plan = self._plan
        given = plan.terms, plan.patterns, self._table, self._noise, self._filters, self._means

        def run(start: int, stop: int) -> tuple[np.ndarray, float]:
            slopes = np.zeros(self._table.shape)
            return slopes, loops.pull_back(*given, combined, offsets, slopes, start, stop)

        (table, noise), *others = over_ranges(run, len(combined), GRAIN)
        for more_table, more_noise in others:
            table += more_table
            noise += more_noise
        return table, np.asarray(noise)

    def _transposed(self, filters: np.ndarray, errors: np.ndarray, filled: bool) -> np.ndarray:
        plan, past = self._plan, self._plan.past
        means = np.zeros((len(past.lengths), *errors.shape))
        loops.apply(plan.terms, plan.patterns, filters, means, errors, True, 0, len(errors))

        def values(k: int, steps: slice) -> np.ndarray:
            part = means[: k + 1, :, past.starts[k] :][:, :, steps].transpose(2, 3, 0, 1)
            return part.reshape(*part.shape[:2], -1) / (
                1 if filled else past.lengths[: k + 1].repeat(len(errors))
            )

        grid = past.transposed(values, errors.shape[2], filled)
        return grid.reshape(-1, errors.shape[2])[past.layout.cell]

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self.weigh(self._times(combination))

    def errors(self, values: np.ndarray) -> np.ndarray:
        plan = self._plan
        errors = plan.stencils.apply(plan.patterns, self._filters, plan.prepare(values))
        return errors.reshape(-1, values.shape[1])

    def random_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((self._plan.past.layout.observed.size, count))

    def weigh(self, errors: np.ndarray) -> np.ndarray:
        return self._transposed(self._filters, errors.reshape(*self._errors.shape[:2], -1), True)

    def precision_diagonal(self) -> np.ndarray:
        ones = np.ones((*self._errors.shape[:2], 1))
        return self._transposed(self._filters**2, ones, False)[:, 0]


class _MarkedSolution(SparsePanelSolution):
    """With one more column of R for each station, which marks its rows.

    A mark's error is the same at all of a pattern's steps, and is zero outside the stencil.
    """

    def __init__(
        self, plan: SparsePanelPlan, table: np.ndarray, noise: float, means: np.ndarray
    ) -> None:
        super().__init__(plan, table, noise, means)
        self._own = own = means.shape[-1]
        self._marks = loops.by_station(plan.terms, plan.patterns, self._filters)
        self._sums = plan.cells @ self._errors.reshape(-1, own)
        self.gram = np.pad(self.gram, (0, len(self._errors)))
        for mine, near in self._stations():
            marks = self._marks[mine, : len(near)]
            self.gram[np.ix_(near, near)] += marks.T @ (marks * plan.steps[mine, None])
            self.gram[near, :own] += marks.T @ self._sums[mine]
        self.gram[:own, own:] = self.gram[own:, :own].T

    def _stations(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each station's patterns, and the columns of the stations in its stencil."""
        terms, first = self._plan.terms, self._plan.patterns.first
        for s, slots in enumerate(terms.slot.max(axis=1) + 1):
            yield slice(first[s], first[s + 1]), self._own + terms.near[s, :slots]

    @cached_property
    def marks(self) -> LinearOperator:
        """The errors of the marks, as cells × stations."""
        near = self._plan.terms.near.repeat(np.diff(self._plan.patterns.first), axis=0)
        layout = self._marks.ravel(), near.ravel(), near.shape[1] * np.arange(len(near) + 1)
        by_pattern = sparse.csr_array(layout, (len(near), len(self._errors)))
        return aslinearoperator(self._plan.cells.T) @ aslinearoperator(by_pattern)

    def _times(self, matrix: np.ndarray) -> np.ndarray:
        marked = (self.marks @ matrix[self._own :]).reshape(*self._errors.shape[:2], -1)
        return super()._times(matrix[: self._own]) + marked

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets, steps = np.zeros_like(self._marks), self._plan.steps[:, None]
        for mine, near in self._stations():
            marked = self._marks[mine, : len(near)] @ square[np.ix_(near, near)]
            offsets[mine, : len(near)] = (
                self._sums[mine] @ square[: self._own, near] + steps[mine] * marked
            )
        return self._pull_back(self._times(square[:, : self._own]), offsets)
