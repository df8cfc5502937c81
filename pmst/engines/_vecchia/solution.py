"""The Vecchia likelihood and its gradient."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pmst.engines._contract import Solution
from pmst.engines._neighbours import loops
from pmst.engines._neighbours.sets import Sets
from pmst.engines._vecchia.lasting import LastingPart, marked_gram, marked_precision, marked_sides

# With more columns, the gradient is cheaper if it goes back and solves for their blend.
_FEW_COLUMNS = 6


class VecchiaSolution(Solution):
    """The sparse U with Q = U'U, in the plan's order. It is triangular in the plan's `turn`.

    `rank` is each row's position in that order. With a `lasting` part, R gets one more column for
    each station, which marks its rows.
    """

    def __init__(
        self,
        sets: Sets,
        rank: np.ndarray,
        lasting: LastingPart | None,
        table: np.ndarray,
        noise: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        self._sets, self._rank, self._lasting = sets, rank, lasting
        self._shape, self._by_row = table.shape, noise.ndim > 0
        self._given = table, noise, columns
        early = None if lasting or columns.shape[1] > _FEW_COLUMNS else columns
        self._kept = kept = sets.room() if early is None else None
        self.matrix, self._weights, self._solved = sets.regress(table, noise, early, kept=kept)
        self._errors = self.matrix @ columns
        self.logdet = -2 * np.log(self._weights[:, -1]).sum()
        self.gram = self._errors.T @ self._errors
        if lasting:
            # The padding has no weight, so any station can stand for it.
            self._sites = np.append(lasting.site, 0)[sets.members]
            layout = self._weights.ravel(), self._sites.ravel(), self.matrix.indptr
            self.marks = sparse.csr_array(layout, shape=(len(columns), lasting.count))
            cross = self.marks.T @ self._errors
            among = marked_gram(self._sites, self._weights, lasting.count)
            self.gram = np.block([[self.gram, cross.T], [cross, among]])

    def _whitened(self, combination: np.ndarray) -> np.ndarray:
        """``U R combination``."""
        own = self._errors.shape[1]
        errors = self._errors @ combination[:own]
        return errors + self.marks @ combination[own:] if self._lasting else errors

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sets, columns = self._sets, self._given[2]
        own = columns.shape[1]
        combined = self._whitened(square[:, :own])
        squares = np.einsum("rc,rc->r", self._errors, combined)
        if self._solved.shape[1] == own:
            solved = np.einsum("rcw,rc->rw", self._solved, combined)
        else:
            sides = loops.blend(sets.members, columns, combined)
            if self._lasting:
                by_site = np.ascontiguousarray(square[own:])
                marked = marked_sides(self._sites, self._weights, self._errors, by_site)
                squares += np.einsum("rw,rw->r", self._weights, marked)
                sides += marked * (sets.members < sets.size)
            if self._kept is None:
                solved = sets.regress(*self._given, sides)[2][:, 0]
            else:
                solved = loops.solve_kept(self._kept, sides)
        table, noise = sets.pull_back(self._weights, solved, squares)
        noise = noise[self._rank]
        return table.reshape(self._shape), noise if self._by_row else noise.sum()

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self.weigh(self._whitened(combination))

    def errors(self, values: np.ndarray) -> np.ndarray:
        return self.matrix @ values[self._order]

    def random_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((len(self._rank), count))

    def weigh(self, errors: np.ndarray) -> np.ndarray:
        return (self.matrix.T @ errors)[self._rank]

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self._rank)

    def precision_times_last(self, count: int) -> np.ndarray:
        if not self._lasting:
            return super().precision_times_last(count)
        return marked_precision(self._sets.members, self._order, self._sites, self._weights, count)

    def precision_diagonal(self) -> np.ndarray:
        members = self._sets.members.ravel()
        return np.bincount(members, np.square(self._weights).ravel())[self._rank]

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    def precision_block(self, rows: np.ndarray) -> np.ndarray:
        part = self._by_column[:, self._rank[rows]]
        return (part.T @ part).toarray()
