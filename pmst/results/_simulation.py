"""Simulate the averages of groups of cells together, and give them the right covariance.

Two errors are taken out. A sample of the cells adds variance, which its contrasts show. And on
large data a simulation misses weak correlations. The field's part of the covariance is then put
right from the kernel, for each block of groups that share their places.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pmst import _memory
from pmst._codes import row_codes
from pmst._errors import FitWarning, warn
from pmst.data import Block
from pmst.engines import is_sequential
from pmst.gp import covariance_of_sums, joint_for_sums
from pmst.results._census import Census
from pmst.results._predictor import Predictor
from pmst.results._thinning import Thinned

# The cells that are simulated at once, and a block's least and most groups.
_AT_ONCE, _LEAST, _MOST = 45_000, 12, 240
# A block's exact covariance holds an array of rows × groups.
_NUMBERS = 1e7
# The share of a variance beyond which no more is taken out, and at which a warning is due.
_MOST_SHARE, _ROUGH = 0.95, 0.75


def by_group(weights: np.ndarray, groups: np.ndarray, count: int) -> Any:
    """The weights as a sparse array, cells × groups."""
    return sparse.csr_array((weights, (np.arange(len(groups)), groups)), (len(groups), count))


def simulate(
    predictor: Predictor,
    censuses: Sequence[Census],
    noise: bool,
    count: int,
    rng: np.random.Generator,
    together: bool,
) -> np.ndarray:
    """An array of variables × simulations × groups. Unless `together`, groups go in batches."""
    size = len(censuses[0].weights)
    _memory.require(
        24.0 * len(censuses) * count * size, f"Simulating {size:,} groups", "Ask for fewer at once."
    )
    values, shares = np.full((len(censuses), count, size), np.nan), np.zeros(size)
    cells = np.sum([np.bincount(one.sample.groups, minlength=size) for one in censuses], axis=0)
    blocks = _blocks(censuses, np.flatnonzero(cells), len(predictor.model.observations))
    batch = np.cumsum([cells[block].sum() for block in blocks]) // _AT_ONCE * (not together)
    for number in np.unique(batch):
        some = [blocks[k] for k in np.flatnonzero(batch == number)]
        found, share = _batch(predictor, censuses, some, noise, count, rng)
        groups = np.concatenate(some)
        values[..., groups] = found.reshape(count, len(groups), -1).transpose(2, 0, 1)
        shares[groups] = share.reshape(len(groups), -1).max(axis=1)
    if (rough := shares > _ROUGH).any():
        warn(
            f"The sd is rough in {rough.sum():,} group(s), such as "
            f"{censuses[0].regions.grouping.describe(int(shares.argmax()))}, since only a sample "
            "of their cells could be simulated. Ask for fewer groups, or for smaller ones.",
            FitWarning,
        )
    return np.where([[one.weights > 0] for one in censuses], values, np.nan)


def _blocks(censuses: Sequence[Census], groups: np.ndarray, rows: int) -> list[np.ndarray]:
    """Sets of groups. A region's times stay together, as far as memory allows."""
    most = int(np.clip(_NUMBERS // rows, _LEAST, _MOST // len(censuses)))
    region = row_codes(*censuses[0].corners[groups].T)
    order, blocks = np.argsort(region, stable=True), [groups[:0]]
    for own in np.split(groups[order], np.flatnonzero(np.diff(region[order])) + 1):
        if len(blocks[-1]) + len(own) <= _LEAST:
            blocks[-1] = np.r_[blocks[-1], own]
        else:
            blocks += np.array_split(own, -(-len(own) // most))
    return [block for block in blocks if len(block)]


def _batch(
    predictor: Predictor,
    censuses: Sequence[Census],
    blocks: Sequence[np.ndarray],
    noise: bool,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulations × each group's variables in turn, and the share that was sampling error."""
    groups, variables = np.concatenate(blocks), len(censuses)
    cells, weights, linear = _cells(predictor, [one.sample for one in censuses], groups)
    width, back = len(groups) * variables, predictor.back(cells)

    def reduce(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.hstack([back(values) @ weights, errors @ linear])

    posterior, query = predictor.posterior, predictor.whole(cells, noise)
    found = posterior.sample(query, count, rng, reduce, joint_for_sums(posterior, query))
    sums, contrasts, field, field_contrasts = np.split(found, 4, axis=1)
    ends = np.cumsum([len(block) * variables for block in blocks])
    columns = np.split(np.arange(width), ends[:-1])
    excess = [_covariance(contrasts[:, own]) for own in columns]
    if is_sequential(posterior.plan, len(cells.X)):
        more, _, finer = _cells(predictor, [one.larger for one in censuses], groups)
        # The kriging of the simulated sums is a first guess at that of the finer ones.
        guess = sparse.csr_array(linear * (np.arange(2 * width) < width))
        pairs = [[part[:, np.r_[own, width + own]] for part in (finer, guess)] for own in columns]
        kriger = censuses[0].kriger
        exact = covariance_of_sums(kriger.posterior, kriger.query(more), kriger.query(cells), pairs)
        for extra, own, right in zip(excess, columns, exact, strict=True):
            extra += _covariance(field[:, own]) - right[: len(own), : len(own)]
            extra -= _covariance(field_contrasts[:, own]) - right[len(own) :, len(own) :]
    for extra, own in zip(excess, columns, strict=True):
        sums[:, own] = _less(sums[:, own], extra) if extra.any() else sums[:, own]
    added = contrasts.var(axis=0)
    return sums, added / np.maximum(added + sums.var(axis=0), 1e-300)


def _cells(
    predictor: Predictor, samples: Sequence[Thinned], groups: np.ndarray
) -> tuple[Block, Any, Any]:
    """All variables' cells in some groups; their weights, and those times the cells' slopes.

    The weights' columns are each group's variables in turn, and then their contrasts.
    """
    each, samples = predictor.each(), [s.take(np.isin(s.groups, groups)) for s in samples]
    cells = Block.joined([one.embedded(s.block) for one, s in zip(each, samples, strict=True)])
    position, width = np.zeros(groups.max() + 1, int), len(groups) * len(each)
    position[groups] = np.arange(0, width, len(each))
    column = np.concatenate([position[s.groups] + v for v, s in enumerate(samples)])
    *parts, slopes = np.hstack([[s.weights, s.contrast, s.slopes] for s in samples])
    weights = sparse.hstack([by_group(part, column, width) for part in parts], format="csr")
    return cells, weights, sparse.csr_array(weights * slopes[:, None])


def _covariance(values: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(values, rowvar=False))


def _less(values: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The same draws (rows), mixed and scaled so that their covariance is less by the `excess`."""
    centre, sds = values.mean(axis=0), values.std(axis=0)
    sds = np.where(sds > 0, sds, 1)
    values = (values - centre) / sds
    total = _covariance(values) + 1e-9 * np.eye(len(sds))
    shares, directions = linalg.eigh(excess / np.outer(sds, sds), total)
    kept = np.sqrt(1 - np.minimum(shares, _MOST_SHARE))
    return centre + sds * (values @ (directions * kept) @ directions.T @ total)
