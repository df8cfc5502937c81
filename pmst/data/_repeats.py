"""Tell rows that were downloaded twice from replicates, which are measured twice.

Both share a place and time. Replicates agree only by chance, and that chance follows from how
coarsely the values are rounded and how far the other replicates lie apart.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from pmst.data._arrays import first_rows, numbered, row_codes
from pmst.data._numbers import warn
from pmst.data._rounding import agree, last_digit

# Until some show otherwise, replicates are taken to differ by this many sds of the response.
_SPREAD = 0.3


def without_repeats(
    cell: np.ndarray, values: np.ndarray, describe: Callable[[int], str]
) -> np.ndarray:
    """The rows to keep, with a warning of any others. Rows in one `cell` share place and time."""
    keep, (repeats, originals, doubtful) = np.ones(len(values), bool), _find(cell, values)
    if len(repeats):
        keep[repeats] = False
        warn(
            f"Dropped {_named(repeats, originals, describe)}. Replicates would not agree so often, "
            "and repeats would hide the noise. Remove them from the table: overlapping downloads "
            "are the usual cause."
        )
    elif doubtful.size:
        warn(
            f"Kept {_named(doubtful[0], doubtful[1], describe)}. The values are so coarse that "
            "replicates could agree. If these are repeats, remove them with data.drop_duplicates()."
        )
    return keep


def warn_of_repeats(X: np.ndarray, y: np.ndarray) -> None:
    """For arrays, from which no row can be dropped."""
    repeats, originals, _ = _find(row_codes(*X.T), y)
    if len(repeats):
        warn(
            f"X and y have {_named(repeats, originals, numbered)}. Replicates would not agree so "
            "often, and repeats hide the noise, so sigma will come out too small. Remove them."
        )


def _named(repeats: np.ndarray, originals: np.ndarray, describe: Callable[[int], str]) -> str:
    first = repeats.argmin()
    return (
        f"{len(np.unique(repeats)):,} repeated row(s), with the place, time and value of another "
        f"but for rounding (first: {describe(repeats[first])} repeats {describe(originals[first])})"
    )


def _find(cell: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The repeats and the rows that they repeat; and as two rows, any pairs that may be either."""
    shared, doubtful = np.flatnonzero(np.bincount(cell)[cell] > 1), np.empty((2, 0), int)
    if not len(shared) or not np.ptp(values):
        return shared[:0], shared[:0], doubtful
    kinds = row_codes(cell[shared], values[shared])
    order = shared[np.argsort(kinds, stable=True)]
    # In a table that was joined to itself, every row comes as often as every other.
    copies = np.gcd.reduce(np.bincount(kinds)) if len(shared) == len(values) >= 10 else 1
    repeats, order = np.delete(order, np.s_[::copies]), order[::copies]
    a, b = np.array([order[:-1], order[1:]])[:, np.diff(cell[order]) == 0]
    if len(a) and (values[a] == values[b]).all():
        doubtful = np.array([b, a])
    a, b = np.array([a, b])[:, _beyond_chance(values, a, b)]
    digits = last_digit(values[a], values.std()), last_digit(values[b], values.std())
    coarser, finer = np.where(
        np.where(digits[0] == digits[1], a > b, digits[0] > digits[1]), [a, b], [b, a]
    )
    return np.r_[repeats, coarser], np.r_[order.repeat(copies - 1), finer], doubtful


def _beyond_chance(values: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Which of these pairs of rows are more likely one reading than two."""
    scale, apart = values.std(), np.abs(values[a] - values[b])
    # Halves and converted units are coarser than their digits show, and 20.0 is no rounded 20.5.
    step, (tied, slack) = np.diff(np.unique(values)).min(), agree(values[a], values[b], scale)
    equal = apart == 0
    tied &= equal | (slack > 9 * step) | (step < 1e-3 * scale)
    spread = np.sqrt((np.square(apart[~tied]).sum() + (_SPREAD * scale) ** 2) / (1 + (~tied).sum()))
    # Dry days and detection limits agree as a rule.
    heap = (values[a] == values.min()) & (np.mean(values == values.min()) > 0.05)

    def too_many(ties: np.ndarray, slack: Any, among: np.ndarray, level: float) -> np.ndarray:
        chance = np.where(heap, 1, special.erf(slack / spread / np.sqrt(2)))
        telling = among & (chance < 0.9)
        pairs, count = telling.sum(), ties[telling].sum()
        # Near misses show the chance too, if the noise is not normal or finer than the rounding.
        near = (telling & ~ties & (apart <= 3.01 * slack)).sum()
        expected = max(chance[telling].sum(), near * (1 + 3 * near / max(pairs - count, 1)))
        if count <= 1.5 * expected or stats.binom.sf(count - 1, pairs, expected / pairs) > level:
            return np.zeros(len(a), bool)
        share = (count - expected) / (pairs - expected)
        return ties & (share >= (1 - share) * chance)

    slack, every = np.maximum(slack, step / 2), np.ones(len(a), bool)
    if tied.all():
        return too_many(tied, slack, every, 0.05)
    # Among true replicates, 90 and 93 agree but for rounding too. Such pairs must prove themselves.
    same = too_many(equal, max(step / 2, np.quantile(slack, 0.25)), every, 0.001)
    return same | too_many(tied & ~equal, slack, ~equal, 0.001)


def cells(X: np.ndarray, site: np.ndarray, written: np.ndarray) -> np.ndarray:
    """A code for each place and time. A place that is `written` in two roundings is one."""
    cell = row_codes(X[:, -1], site)
    rows = first_rows(cell)
    a, b = rows[:-1], rows[1:]
    spacing = np.ptp(X[:, :-1], axis=0).max() / np.sqrt(site.max() + 1)
    close = (X[a, -1] == X[b, -1]) & (np.abs(X[a, :-1] - X[b, :-1]).max(axis=1) < 0.05 * spacing)
    joined = np.flatnonzero(close)
    for column in written.T:
        scale = np.ptp(column) / 100
        joined = joined[agree(column[a[joined]], column[b[joined]], scale)[0]]
    steps = np.ones(len(rows), np.int64)
    steps[joined + 1] = 0
    return (np.cumsum(steps) - 1)[cell]
