"""Tell rows that were downloaded twice from replicates, which are measured twice.

Both share a place and time. Replicates agree only by chance, and that chance follows from how
coarsely the values are rounded and how far the other replicates lie apart.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pmst._codes import first_rows, row_codes
from pmst.data._checks.rounding import agree, last_digit
from pmst.data._tables.arrays import numbered
from pmst.data._tables.numbers import warn

# Until some show otherwise, replicates are taken to differ by this many sds of the response.
_SPREAD = 0.3
# A value is a class if so many cells have it, and a coarse one if it is this many sds wide.
_RECURS, _COARSE = 3, 0.1


def _grades(
    cell: np.ndarray, values: np.ndarray, censored: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's rank, or NaN if it is no class, and the least chance that a replicate has it.

    Titres and cover classes are far coarser than their digits show, and unevenly so. So widths are
    taken in normal scores, which are the same under every transform.
    """
    rank = np.unique(values, return_inverse=True)[1]
    counts = np.bincount(rank[first_rows(row_codes(rank, cell))])
    recurs = counts[rank] >= _RECURS
    classed = recurs.mean() > 0.8
    widths = np.diff(special.ndtri(np.cumsum(np.r_[0.5, counts]) / (counts.sum() + 1))) * classed
    chance = np.where(widths > _COARSE, 1, special.erf(widths / _SPREAD / np.sqrt(8)))[rank]
    # Dry days, detection limits and saturated sensors agree as a rule.
    heaps = [k for k in (0, len(counts) - 1) if np.mean(rank == k) > 0.05]
    chance[censored | np.isin(rank, heaps)] = 1
    return np.where(recurs & classed, rank, np.nan), chance


def without_repeats(
    cell: np.ndarray,
    values: np.ndarray,
    censored: np.ndarray,
    covariates: pd.DataFrame,
    describe: Callable[[int], str],
) -> np.ndarray:
    """The rows to keep, with a warning of any others. Rows in one `cell` share place and time."""
    repeats, originals, doubtful = _find(cell, values, censored, covariates)
    keep = np.ones(len(cell), bool)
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
    repeats, originals, _ = _find(row_codes(*X.T), y, np.zeros(len(y), bool), pd.DataFrame())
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


def _find(
    cell: np.ndarray, values: np.ndarray, censored: np.ndarray, covariates: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The repeats and the rows that they repeat; and as two rows, any pairs that may be either."""
    shared = np.flatnonzero(np.bincount(cell)[cell] > 1)
    if not len(shared) or not np.ptp(values):
        return shared[:0], shared[:0], np.empty((2, 0), int)
    grade, least = _grades(cell, values, censored)
    others = [pd.factorize(column.iloc[shared])[0] for _, column in covariates.items()]
    kinds = row_codes(cell[shared], values[shared], *others)
    order, kinds = shared[np.argsort(kinds, stable=True)], np.sort(kinds)
    whole = len(shared) == len(values) and (~censored).sum() >= 10
    first = np.searchsorted(kinds, kinds)
    copies = _copies(cell[order], kinds, least[order] < 1, whole)
    extra = np.arange(len(kinds)) - first >= np.bincount(kinds)[kinds] // copies
    repeats, originals, order = order[extra], order[first[extra]], order[~extra]
    pairs = np.array([order[:-1], order[1:]])[:, np.diff(cell[order]) == 0]
    for _, column in covariates.items():
        a, b = column.to_numpy()[pairs]
        numbers = column.dtype.kind == "f"
        pairs = pairs[:, agree(a, b, column.std() / 10)[0] if numbers else a == b]
    equal = np.equal(*values[pairs])
    doubtful = pairs[::-1, equal & ~censored[pairs[0]] & (equal.sum() > 0.95 * len(equal))]
    a, b = pairs[:, _beyond_chance(values, grade, least, *pairs)]
    digits = last_digit(values[a], values.std()), last_digit(values[b], values.std())
    a, b = np.where(np.where(digits[0] == digits[1], a > b, digits[0] > digits[1]), [a, b], [b, a])
    return np.r_[repeats, a], np.r_[originals, b], doubtful


def _copies(cell: np.ndarray, kinds: np.ndarray, telling: np.ndarray, whole: bool) -> np.ndarray:
    """How often each row was copied along with its whole cell. The arrays are sorted by kind.

    Only `telling` rows are unlikely to agree with a replicate.
    """
    counts, cell = np.bincount(kinds), row_codes(cell)
    own, sizes = cell[first_rows(kinds)], np.bincount(cell)
    factor = np.gcd.reduceat(counts, first_rows(own))
    # In a table that was joined to itself, every row comes as often as every other.
    if whole and (copies := np.gcd.reduce(factor)) > 1:
        return np.full(len(cell), copies)
    # Among replicates, a second download shows as cells of twice the size, with each row twice.
    usual = np.bincount(sizes[factor == 1], minlength=1).argmax()
    double = sizes == 2 * usual
    twice = double & (factor % 2 == 0)
    # Coarse values tell too, if they differ among themselves.
    tells = double & ((np.bincount(cell, telling) > 0) | (np.bincount(own) > 1))
    return 1 + (twice & ((twice & tells).sum() >= max(3, 0.95 * tells.sum())))[cell]


def _beyond_chance(
    values: np.ndarray, grade: np.ndarray, least: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Which of these pairs of rows are more likely one reading than two."""
    scale, apart = values.std(), np.abs(values[a] - values[b])
    # Halves and converted units are coarser than their digits show, and 20.0 is no rounded 20.5.
    step, (tied, slack) = np.diff(np.unique(values)).min(), agree(values[a], values[b], scale)
    equal = apart == 0
    tied &= equal | (slack > 9 * step) | (step < 1e-3 * scale)
    spread = np.sqrt((np.square(apart[~tied]).sum() + (_SPREAD * scale) ** 2) / (1 + (~tied).sum()))
    beside = abs(grade[a] - grade[b]) == 1

    def too_many(
        ties: np.ndarray, slack: Any, among: np.ndarray, level: float, odds: Any = 1
    ) -> np.ndarray:
        chance = np.maximum(least[a], odds * special.erf(slack / spread / np.sqrt(2)))
        telling = among & (chance < 0.9)
        pairs, count = telling.sum(), ties[telling].sum()
        # Near misses show the chance too, if the noise is not normal or finer than the rounding.
        near = (telling & ~ties & ((apart <= 3.01 * slack) | beside)).sum()
        expected = max(chance[telling].sum(), near * (1 + 3 * near / max(pairs - count, 1)))
        if count <= 1.5 * expected or stats.binom.sf(count - 1, pairs, expected / pairs) > level:
            return np.zeros(len(a), bool)
        share = (count - expected) / (pairs - expected)
        return ties & (share >= (1 - share) * chance)

    slack, every = np.maximum(slack, step / 2), np.ones(len(a), bool)
    if tied.all():
        # It is a further chance for just one of two values to end in zeros.
        finer = np.minimum(last_digit(values[a], scale), last_digit(values[b], scale))
        return too_many(
            tied, slack, every, 0.05, np.minimum(1, 2 * np.maximum(finer, step) / slack)
        )
    # Among true replicates, 90 and 93 agree but for rounding too. Such pairs must prove themselves.
    same = too_many(equal, max(step / 2, np.quantile(slack, 0.25)), every, 0.001)
    return same | too_many(tied & ~equal, slack, ~equal, 0.001)


def cells(X: np.ndarray, site: np.ndarray, written: np.ndarray) -> np.ndarray:
    """A code for each place and time. Two roundings of a time or a `written` place are one."""
    cell = row_codes(_one_stamp(X[:, -1], site), site)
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


def _one_stamp(time: np.ndarray, site: np.ndarray) -> np.ndarray:
    """The times, but the same for two stamps at one place that are far closer than any others."""
    order = np.flatnonzero(np.bincount(site)[site] > 1)
    order = order[np.argsort(row_codes(site[order], time[order]), stable=True)]
    gaps = np.where(np.diff(site[order]) == 0, np.diff(time[order]), np.inf)
    around = np.r_[np.inf, gaps, np.inf]
    usual = min(np.quantile(around, 0.75, method="lower"), np.ptp(time))
    room = np.minimum(np.minimum(around[:-2], around[2:]), usual)
    close, time = np.flatnonzero(gaps < room / 20), time.copy()
    time[order[close + 1]] = time[order[close]]
    return time
