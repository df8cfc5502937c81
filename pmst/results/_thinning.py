"""A sample of cells that stands for a sum over many.

Each group's cells are put in strata of neighbours, and two cells are drawn from each stratum. The
first cells estimate the sum, and so do the second. Their difference shows how much variance the
sampling has added, and that is taken out again. This is a survey sampler's design of two units a
stratum, drawn in proportion to size.
"""

from typing import NamedTuple

import numpy as np

from pmst.data import Block, Portion

_BITS = 12


class Thinned(NamedTuple):
    """Some cells. The sum of `contrast` × value is an example of the sampling error.

    `means` are their expected values, and `slopes` how fast those rise with the field.
    """

    block: Block
    weights: np.ndarray
    groups: np.ndarray
    contrast: np.ndarray
    means: np.ndarray
    slopes: np.ndarray

    @classmethod
    def joined(cls, parts: "list[Thinned]") -> "Thinned":
        """One part after another."""
        blocks, *arrays = zip(*parts, strict=True)
        return cls(Block.joined(blocks), *map(np.concatenate, arrays))

    def take(self, rows: np.ndarray) -> "Thinned":
        """Some of the cells."""
        return Thinned(self.block.take(rows), *(array[rows] for array in self[1:]))


def thinned(
    portion: Portion, expected: np.ndarray, sizes: np.ndarray, shares: np.ndarray, continuous: bool
) -> Thinned:
    """About a share of each group's cells. A cell is drawn in proportion to its size.

    A share of 1 takes all points. A polygon's cells are all taken, twice, at a share of 2.
    """
    X, order, parts = portion.block.X, np.argsort(portion.groups, stable=True), []
    for cells in np.split(order, np.flatnonzero(np.diff(portion.groups[order])) + 1):
        share, weights = shares[portion.groups[cells[0]]], portion.weights[cells]
        if share >= 1 and not continuous:
            parts.append((cells, weights, 0 * weights, 0 * weights))
            continue
        if share >= 2:
            drawn, side = np.tile(np.arange(len(cells)), 2), np.repeat([1, -1], len(cells))
            weights = weights[drawn] / 2
        else:
            strata, along = int(np.ceil(share * len(cells) / 2)), _along_a_curve(X[cells])
            # The same numbers for every group, so that a region has the same cells at every time.
            positions = (np.arange(strata) + np.random.default_rng(0).random((2, strata))) / strata
            chances = sizes[cells] / sizes[cells].sum()
            found = np.searchsorted(np.cumsum(chances[along]), positions.ravel())
            drawn, side = along[found.clip(max=len(cells) - 1)], np.repeat([1, -1], strata)
            weights = (weights / chances)[drawn] / (2 * strata)
        # In a polygon the second cells move a little, so as to share nothing with the first that
        # belongs to a single point.
        moved = continuous & (side < 0)
        _, first, same = np.unique(2 * drawn + moved, return_index=True, return_inverse=True)
        nudge = 1e-4 * np.ptp(X[cells, :-1], axis=0).max() if continuous else 0
        merged = np.bincount(same, weights), np.bincount(same, side * weights)
        parts.append((cells[drawn[first]], *merged, nudge * moved[first]))
    cells, weights, contrast, nudges = map(np.concatenate, zip(*parts, strict=True))
    block = portion.block.take(cells)
    block.X[:, 0] += nudges
    return Thinned(block, weights, portion.groups[cells], contrast, *expected[:, cells])


def _along_a_curve(X: np.ndarray) -> np.ndarray:
    """An order that keeps neighbours in space and time together: Morton's."""
    spans = np.ptp(X, axis=0)
    spans[:-1] = spans[:-1].max()
    steps = ((X - X.min(axis=0)) / np.where(spans > 0, spans, 1) * (2**_BITS - 1)).astype(np.int64)
    keys = np.zeros(len(X), np.int64)
    for bit in reversed(range(_BITS)):
        for column in steps.T[:5]:
            keys = 2 * keys + ((column >> bit) & 1)
    return np.argsort(keys, stable=True)
