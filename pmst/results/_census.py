"""A pass over all the cells of some regions, for their means and a sample to simulate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pmst import _memory
from pmst._errors import FitWarning, warn
from pmst.data import Block, Regions
from pmst.results._predictor import Predictor
from pmst.results._thinning import Thinned, thinned

# The sample has about so many cells in all, within these limits for each group.
_CELLS, _LEAST, _MOST = 8000, 20, 2000
# The kernel's own covariance is cheaper, and gets a second sample if the first has fewer a group.
_LARGER, _ALL_LARGER = 200, 200_000
# The most krigings (cells × draws) for the means.
_KRIGINGS = 100_000
# Refining may take so many more cells, and so many doublings.
_MOST_KRIGED, _MOST_LEVELS = 200_000, 8
# In sds: the change from a quarter of the cells at which a mean has settled, and a bad one.
_SETTLED, _UNSETTLED = 0.08, 0.25


class Census:
    """One variable's groups: their `weights`, and a `sample` whose weights sum to about 1 in each.

    ``at(count)`` is the fit at that many draws. The `kriger` has few, so as to afford every cell.
    The sample is `whole` if it holds them all, and may have a `larger` twin.
    Groups that share places have the same `corners`.
    """

    def __init__(self, regions: Regions, at: Callable[[int], Predictor], noise: bool) -> None:
        self.regions, self._noise, size = regions, noise, regions.grouping.count
        _memory.require(100.0 * size, f"A result for {size:,} groups", "Group by fewer columns.")
        self._counts, self.weights = np.zeros((2, size))
        self.corners = np.full((size, 2 * regions.schema.n_space), np.inf)
        for block, weights, groups in regions.portions():
            np.minimum.at(self.corners, groups, np.c_[block.X[:, :-1], -block.X[:, :-1]])
            self._counts += np.bincount(groups, minlength=size)
            self.weights += np.bincount(groups, weights, size)
        if not regions.fine_levels or not self.weights.any():
            regions.check_cover(self.weights)
        quota = np.clip(_CELLS / np.count_nonzero(self._counts), _LEAST, _MOST)
        larger = min(_LARGER, _ALL_LARGER / np.count_nonzero(self._counts))
        most, counts = np.maximum(self._counts, 2 * _LARGER), np.maximum(self._counts, 1)
        shares = [np.minimum(n, most) / counts for n in sorted({quota, max(quota, larger)})]
        self.whole = bool(shares[0].min() >= 1) and not regions.continuous
        self.kriger = at(int(np.clip(_KRIGINGS // self._counts.sum(), 2, 8)))
        (self._means, self._levels), parts = np.zeros((2, size)), []
        for portion in regions.portions():
            portion = portion._replace(weights=portion.weights / self.weights[portion.groups])
            (means, slopes, field), sizes = self._expected(portion.block), portion.weights
            self._means += np.bincount(portion.groups, sizes * means, size)
            field -= self._trend(portion.block)
            self._levels += np.bincount(portion.groups, sizes * field, size)
            if self.kriger.transform.explosive:
                # Errors grow with the value, and so should a cell's chance of being drawn.
                sizes = sizes * (abs(means) + 0.1 * np.median(abs(means)) + 1e-100)
            expected = np.array([means, slopes])
            parts.append([thinned(portion, expected, sizes, s, regions.continuous) for s in shares])
        samples = [Thinned.joined(list(own)) for own in zip(*parts, strict=True)]
        self.sample, self.larger = samples[0], samples[-1]
        # Covariates need no kriging, and so are read far more finely. Their part of each mean is
        # a guess from the trend alone, and the cells above are left with the rest.
        self._factors, present = np.ones(size), self.weights > 0
        self._guess = coarse = self._at_level(0, present, kriged=False)[0]
        if self.kriger.transform.name:
            self._factors = np.divide(self._means, coarse, np.ones(size), where=abs(coarse) > 0)
            self._guess = coarse = coarse * self._factors
        self._rest, self._unsure = self._means - coarse, np.zeros(size)
        if regions.fine_levels:
            best, *checks = (self._at_level(n, present, kriged=False) for n in regions.fine_levels)
            self._guess, self.weights = best
            self._unsure = abs(best[0] - (checks or [best])[0][0])
            regions.check_cover(self.weights)

    def _expected(self, block: Block) -> np.ndarray:
        """Each cell's mean, how fast that rises with the field, and the field's own mean."""

        def work(rows: np.ndarray) -> np.ndarray:
            field = self.kriger.field(some := block.take(rows))
            step = 0.05 * np.sqrt(field.variances.mean(axis=0)) + 1e-6 * abs(field.means[0]) + 1e-12
            both = field, replace(field, means=field.means + step)
            found = (self.kriger.measured(one, some) if self._noise else one for one in both)
            mean, moved = (one.moments()[0] for one in found)
            return np.array([mean, (moved - mean) / step, field.means.mean(axis=0)])

        return self.kriger.posterior.in_chunks(work, block.X, False)

    def _trend(self, block: Block) -> np.ndarray:
        (centre, root), (trend,) = self.kriger.model.coefficients, self.kriger.posterior.trends([0])
        return self.kriger.embedded(block).design @ (centre + root @ trend.mean[: root.shape[1]])

    def _at_level(self, level: Any, wanted: np.ndarray, kriged: bool) -> np.ndarray:
        """Each group's guess from the trend, or the rest, which is `kriged`; and its weight."""
        sums, weights = np.zeros((2, len(wanted)))
        for block, own, groups in self.regions.portions(level, wanted):
            guess = self.kriger.transform.inverse(self._trend(block) + self._levels[groups])
            guess = guess * self._factors[groups]
            values = self._expected(block)[0] - guess if kriged else guess
            sums += np.bincount(groups, own * values, len(wanted))
            weights += np.bincount(groups, own, len(wanted))
        return np.array([sums / np.where(weights > 0, weights, np.nan), weights])

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Move the sample's simulated averages to the mean of all the cells."""
        sample, lower = self.sample, self.kriger.transform.lower
        sampled = np.bincount(sample.groups, sample.weights * sample.means, len(self._means))
        means = self._refined(values.std(axis=0)) if self.regions.continuous else self._means
        if not np.isfinite(lower):
            return values + (means - sampled)
        ratio = np.divide(
            means - lower, sampled - lower, np.ones(len(means)), where=sampled > lower
        )
        values = lower + np.maximum(values - lower, 0) * ratio
        chance = self.kriger.transform.name == "logit" and not (
            self._noise and sample.block.recorded
        )
        return np.minimum(values, 1) if chance else values

    def _refined(self, sds: np.ndarray) -> np.ndarray:
        """The means from ever finer cells, the worst groups first, while effort is left."""
        sds, rest = np.maximum(sds, 1e-9 * abs(self._means) + 1e-300), self._rest.copy()
        change = abs(rest - self._at_level(-2, self.weights > 0, kriged=True)[0]) / sds
        level, left = 0, max(_MOST_KRIGED, 4 * self._counts.sum())
        while len(worst := np.flatnonzero(change > _SETTLED)):
            level, worst = level + 2, worst[np.argsort(-change[worst])]
            costs = np.cumsum(self._counts[worst] * 2.0**level)
            if level > _MOST_LEVELS or not len(some := worst[costs <= left]):
                break
            left -= costs[len(some) - 1]
            finer = self._at_level(level, np.isin(np.arange(len(rest)), some), kriged=True)[0][some]
            change[some], rest[some] = abs(finer - rest[some]) / sds[some], finer
        change = np.fmax(change, self._unsure / sds)
        if (rough := change > _UNSETTLED).any():
            first = int(np.nanargmax(change))
            warn(
                f"The mean has not settled in {rough.sum():,} group(s): finer cells moved "
                f"{self.regions.grouping.describe(first)} by {change[first]:.2g} sd. Ask for fewer "
                "groups at a time, or average the covariates onto a coarser raster.",
                FitWarning,
            )
        return rest + self._guess
