"""A pass over all the cells of some regions, for their means and a sample to simulate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pmst import _memory
from pmst._errors import FitWarning, warn
from pmst.data import Block, Regions
from pmst.results._predictor import Predictor
from pmst.results._thinning import Thinned, thinned

# The sample has about so many cells in all, within these limits for each group.
_CELLS, _LEAST, _MOST = 8000, 32, 2000
# The most krigings (cells × draws) for the means.
_KRIGINGS = 100_000
# Refining may take so many cells that are kriged, so many that are not, and so many doublings.
_MOST_KRIGED, _MOST_CELLS, _MOST_LEVELS = 200_000, 5_000_000, 8
# In sds: the change from a quarter of the cells at which a mean has settled, and a bad one.
_SETTLED, _UNSETTLED = 0.08, 0.25


class Census:
    """One variable's groups: their `weights`, and a `sample` whose weights sum to about 1 in each.

    ``at(count)`` is the fit at that many draws. The `kriger` has few, so as to afford every cell.
    The sample is `whole` if it holds them all. Groups that share places have the same `corners`.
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
        regions.check_cover(self.weights)
        quota = np.clip(_CELLS / np.count_nonzero(self._counts), _LEAST, _MOST)
        shares = np.minimum(quota / np.maximum(self._counts, 1), 1)
        self.whole = shares.min() == 1 and not regions.continuous
        self.kriger = at(int(np.clip(_KRIGINGS // self._counts.sum(), 2, 8)))
        (self._means, self._slopes), parts = np.zeros((2, size)), []
        for portion in regions.portions():
            portion = portion._replace(weights=portion.weights / self.weights[portion.groups])
            (means, slopes), sizes = (expected := self._expected(portion.block)), portion.weights
            self._means += np.bincount(portion.groups, portion.weights * means, size)
            self._slopes += np.bincount(portion.groups, portion.weights * slopes, size)
            if self.kriger.transform.explosive:
                # Errors grow with the value, and so should a cell's chance of being drawn.
                sizes = sizes * (abs(means) + 0.1 * np.median(abs(means)) + 1e-100)
            parts.append(thinned(portion, expected, sizes, shares, regions.continuous))
        self.sample = Thinned.joined(parts)

    def _expected(self, block: Block) -> np.ndarray:
        """Each cell's mean, and how fast that rises with the field."""

        def work(rows: np.ndarray) -> np.ndarray:
            field = self.kriger.field(some := block.take(rows))
            step = 0.05 * np.sqrt(field.variances.mean(axis=0)) + 1e-6 * abs(field.means[0]) + 1e-12
            both = field, replace(field, means=field.means + step)
            found = (self.kriger.measured(one, some) if self._noise else one for one in both)
            mean, moved = (one.moments()[0] for one in found)
            return np.array([mean, (moved - mean) / step])

        return self.kriger.posterior.in_chunks(work, block.X, False)

    def _trend(self, block: Block) -> np.ndarray:
        (centre, root), (trend,) = self.kriger.model.coefficients, self.kriger.posterior.trends([0])
        return self.kriger.embedded(block).design @ (centre + root @ trend.mean[: root.shape[1]])

    def _at_level(self, kriged: bool, level: int, wanted: np.ndarray) -> np.ndarray:
        """The trend's part of each group's mean, or the rest, which has to be `kriged`."""
        sums, weights = np.zeros((2, len(wanted)))
        for block, own, groups in self.regions.portions(level, wanted):
            values = self._slopes[groups] * self._trend(block)
            values = self._expected(block)[0] - values if kriged else values
            sums += np.bincount(groups, own * values, len(wanted))
            weights += np.bincount(groups, own, len(wanted))
        return sums / np.where(weights > 0, weights, np.nan)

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
        """The means from ever finer cells. A trend may need far more, and can afford them."""
        sds = np.maximum(sds, 1e-9 * abs(self._means) + 1e-300)
        trend = self._at_level(False, 0, self.weights > 0)
        (rest, first), (trend, second) = (
            self._settled(partial(self._at_level, kriged), start, sds, most)
            for kriged, start, most in (
                (True, self._means - trend, _MOST_KRIGED),
                (False, trend, _MOST_CELLS),
            )
        )
        change = np.maximum(first, second)
        if (rough := change > _UNSETTLED).any():
            worst = int(np.nanargmax(change))
            warn(
                f"The mean has not settled in {rough.sum():,} group(s): finer cells moved "
                f"{self.regions.grouping.describe(worst)} by {change[worst]:.2g} sd. Ask for fewer "
                "groups at a time, or pass a fine grid in place of the polygons.",
                FitWarning,
            )
        return rest + trend

    def _settled(
        self, at_level: Callable[..., np.ndarray], means: np.ndarray, sds: np.ndarray, left: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Refine the worst groups while cells are `left`. Also gives each one's last change."""
        level, change = 0, abs(means - at_level(-2, self.weights > 0)) / sds
        means, left = means.copy(), max(left, 4 * self._counts.sum())
        while len(worst := np.flatnonzero(change > _SETTLED)):
            level, worst = level + 2, worst[np.argsort(-change[worst])]
            costs = np.cumsum(self._counts[worst] * 2.0**level)
            if level > _MOST_LEVELS or not len(some := worst[costs <= left]):
                break
            left -= costs[len(some) - 1]
            finer = at_level(level, np.isin(np.arange(len(means)), some))[some]
            change[some], means[some] = abs(finer - means[some]) / sds[some], finer
        return means, change
