"""Simulate sums over many cells from a sample of them.

Each group's cells are put in strata of neighbours, and two cells are drawn from each stratum. The
first cells estimate the sum, and so do the second. Their difference shows how much variance the
sampling has added, and that is taken out again. This is a survey sampler's design of two units a
stratum, drawn in proportion to size.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmst.data import Block, Portion

_BITS = 12
# So many groups are corrected together. Far more simulations than groups are needed.
_TOGETHER = 240
_MOST_SHARE = 0.9


class Thinned(NamedTuple):
    """Some cells, with their expected values. The sum of `contrast` × value is sampling error."""

    block: Block
    weights: np.ndarray
    groups: np.ndarray
    contrast: np.ndarray
    means: np.ndarray

    @classmethod
    def joined(cls, parts: "list[Thinned]") -> "Thinned":
        """One part after another."""
        blocks, *arrays = zip(*parts, strict=True)
        return cls(Block.joined(blocks), *map(np.concatenate, arrays))

    def take(self, rows: np.ndarray) -> "Thinned":
        """Some of the cells."""
        return Thinned(self.block.take(rows), *(array[rows] for array in self[1:]))


def thinned(
    portion: Portion, means: np.ndarray, sizes: np.ndarray, shares: np.ndarray, continuous: bool
) -> Thinned:
    """About a share of each group's cells. A cell is drawn in proportion to its size."""
    order, parts = np.argsort(portion.groups, stable=True), []
    for cells in np.split(order, np.flatnonzero(np.diff(portion.groups[order])) + 1):
        share, weights = shares[portion.groups[cells[0]]], portion.weights[cells]
        if share >= 1 and not continuous:
            parts.append((cells, weights, 0 * weights, 0 * weights))
            continue
        along = _along_a_curve(portion.block.X[cells])
        cells, weights = cells[along], weights[along]
        strata = int(np.ceil(share * len(cells) / 2))
        # The same numbers for every group, so that a region has the same cells at every time.
        positions = (np.arange(strata) + np.random.default_rng(0).random((2, strata))) / strata
        chances = sizes[cells] / sizes[cells].sum()
        drawn = np.searchsorted(np.cumsum(chances), positions.ravel()).clip(max=len(cells) - 1)
        weights, side = (weights / chances)[drawn] / (2 * strata), np.repeat([1, -1], strata)
        if continuous:
            # Two points of one cell share nothing that belongs to a single point.
            reach = np.ptp(portion.block.X[cells, :-1], axis=0).max()
            nudges = 1e-4 * reach * np.arange(2 * strata) / (2 * strata)
            parts.append((cells[drawn], weights, side * weights, nudges))
        else:
            drawn, same = np.unique(drawn, return_inverse=True)
            merged = np.bincount(same, weights), np.bincount(same, side * weights)
            parts.append((cells[drawn], *merged, 0.0 * drawn))
    cells, weights, contrast, nudges = map(np.concatenate, zip(*parts, strict=True))
    block = portion.block.take(cells)
    block.X[:, 0] += nudges
    return Thinned(block, weights, portion.groups[cells], contrast, means[cells])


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


def without_sampling_error(sums: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws (rows) whose covariance is that of the `sums` less that of the `errors`.

    Also returns the share of each group's variance that was sampling error.
    """
    centre, sds = sums.mean(axis=0), sums.std(axis=0)
    sds = np.where(sds > 0, sds, 1)
    sums, errors = (sums - centre) / sds, (errors - errors.mean(axis=0)) / sds
    for some in np.array_split(np.arange(len(sds)), -(-len(sds) // _TOGETHER)):
        total, added = (part[:, some].T @ part[:, some] / len(sums) for part in (sums, errors))
        total += 1e-9 * np.eye(len(some))
        shares, directions = linalg.eigh(added, total)
        kept = np.sqrt(1 - shares.clip(0, _MOST_SHARE))
        sums[:, some] = sums[:, some] @ (directions * kept) @ directions.T @ total
    return centre + sds * sums, errors.var(axis=0)
