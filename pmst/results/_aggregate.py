"""Averages and totals over groups of cells, jointly.

Their means come from kriging every cell, a portion at a time. Their spread comes from simulating
the cells together, or a sample of them if they are many.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pmst import _memory
from pmst._errors import DataError, FitWarning, warn
from pmst.data import Block, Portion, Regions, result_attrs
from pmst.gp import Request
from pmst.results._means import cautioned
from pmst.results._predictor import Predictor
from pmst.results._thinning import Thinned, thinned, without_sampling_error

_SIMULATIONS = 4000
# The cells that are simulated: about so many in all, but more if a group would get too few.
_CELLS, _A_GROUP, _AT_ONCE = 16_000, 64, 45_000
# Beyond so many cells, fewer draws of the parameters are used, down to this share.
_WITH_ALL_DRAWS, _LEAST_DRAWS = 3000, 0.2
# The most krigings (cells × draws) for the means, and the most cells that refining may take.
_KRIGINGS, _MOST_CELLS = 300_000, 400_000
# In sds: the change from a quarter of the cells at which a mean has settled, and a bad one.
_SETTLED, _UNSETTLED = 0.08, 0.25
# The most groups that are worth solving for, where there is a closed form.
_CLOSED = 100


class _Sums:
    """One variable's groups: their `weights`, a `sample` of their cells, and its means' errors."""

    def __init__(self, regions: Regions, at: Callable[[int], Predictor], noise: bool) -> None:
        self.regions, self._noise = regions, noise
        _memory.require(
            100.0 * (size := regions.grouping.count),
            f"A result for {size:,} groups",
            "Group by fewer columns.",
        )
        self._counts, self.weights = np.zeros((2, size))
        for _, weights, groups in regions.portions():
            self._counts += np.bincount(groups, minlength=size)
            self.weights += np.bincount(groups, weights, size)
        regions.check_cover(self.weights)
        quota = max(_A_GROUP, _CELLS / np.count_nonzero(self._counts))
        shares = np.minimum(quota / np.maximum(self._counts, 1), 1)
        self.whole = shares.min() == 1 and not regions.continuous
        if not self.whole:
            self._kriger = at(int(np.clip(_KRIGINGS // self._counts.sum(), 2, 8)))
        self._means, parts = np.zeros(size), []
        for portion in regions.portions():
            means = np.zeros(len(portion.groups)) if self.whole else self._expected(portion.block)
            portion = self._normalised(portion)
            self._means += np.bincount(portion.groups, portion.weights * means, size)
            sizes = portion.weights
            if not self.whole and self._kriger.transform.explosive:
                sizes = sizes * (abs(means) + 0.1 * np.median(abs(means)) + 1e-100)
            parts.append(thinned(portion, means, sizes, shares, regions.continuous))
        self.sample = Thinned.joined(parts)

    def _normalised(self, portion: Portion) -> Portion:
        return portion._replace(weights=portion.weights / self.weights[portion.groups])

    def _expected(self, block: Block) -> np.ndarray:
        def work(rows: np.ndarray) -> np.ndarray:
            return self._kriger.predictive(block.take(rows), self._noise).moments()[0]

        return self._kriger.posterior.in_chunks(work, block.X, False)

    def _at_level(self, level: int, wanted: np.ndarray) -> np.ndarray:
        sums, weights = np.zeros((2, len(wanted)))
        for block, own, groups in self.regions.portions(level, wanted):
            sums += np.bincount(groups, own * self._expected(block), len(wanted))
            weights += np.bincount(groups, own, len(wanted))
        return sums / np.where(weights > 0, weights, np.nan)

    def means(self, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's mean by its sample, and by all cells: finer ones until that settles."""
        sample, means = self.sample, self._means.copy()
        by_sample = np.bincount(sample.groups, sample.weights * sample.means, len(means))
        if not self.regions.continuous:
            return by_sample, means
        level, left = 0, max(_MOST_CELLS, self._counts.sum())
        with np.errstate(all="ignore"):
            change = abs(means - self._at_level(-2, self.weights > 0)) / sds
            while (wanted := change > _SETTLED).any():
                level += 2
                # The worst first, as far as the effort allows.
                worst = np.flatnonzero(wanted)[np.argsort(-change[wanted])]
                costs = np.cumsum(self._counts[worst] * 2.0**level)
                wanted[worst[costs > left]] = False
                if not wanted.any():
                    break
                left -= costs[wanted.sum() - 1]
                finer = self._at_level(level, wanted)
                change[wanted], means[wanted] = (abs(finer - means) / sds)[wanted], finer[wanted]
                left = left if wanted.sum() == len(worst) else 0
        if (rough := change > _UNSETTLED).any():
            first = int(np.nanargmax(change))
            warn(
                f"The mean has not settled in {rough.sum():,} group(s): finer cells moved "
                f"{self.regions.grouping.describe(first)} by {change[first]:.2g} sd. Ask for fewer "
                "groups at a time, or pass a fine grid in place of the polygons.",
                FitWarning,
            )
        return by_sample, means


def aggregate(
    at: Callable[[int], Predictor],
    regions: Sequence[Regions],
    request: Request,
    noise: bool,
    posterior_draws: int,
    joint: tuple[int, np.random.Generator],
    total: bool,
) -> list[xr.Dataset]:
    """For each variable, its average or `total` in each group, and a number of `joint` draws.

    ``at(count)`` is the fit at that many draws of its parameters.
    """

    def kriger(variable: int, count: int) -> Predictor:
        return at(min(count, posterior_draws)).of(variable)

    sums = [_Sums(own, partial(kriger, v), noise) for v, own in enumerate(regions)]
    cells = sum(len(one.sample.groups) for one in sums)
    share = np.clip(_WITH_ALL_DRAWS / cells, _LEAST_DRAWS, 1)
    predictor = at(posterior_draws if share == 1 else int(np.ceil(share * posterior_draws)))
    plain = not predictor.model.latent and not any(p.transform.name for p in predictor.each())
    closed = plain and regions[0].grouping.count <= _CLOSED
    closed &= all(one.whole and not (noise and one.sample.block.recorded) for one in sums)
    simulated: Any = [None] * len(sums)
    if joint[0] or not closed:
        simulated = _simulate(predictor, sums, noise, max(joint[0], _SIMULATIONS), joint)
    chosen = joint[1].permutation(max(joint[0], _SIMULATIONS))[: joint[0]]
    results = []
    for one, own, values in zip(predictor.each(), sums, simulated, strict=True):
        factors, present = own.weights if total else np.ones(len(own.weights)), own.weights > 0
        rows = np.full((request.size, len(factors)), np.nan)
        if values is not None:
            values = _centred(values, own, one) * factors
        if closed:
            query = one.whole(own.sample.block, noise)
            weights = _matrix(own.sample.weights, own.sample.groups, len(factors)).toarray()
            found = one.posterior.sums(query, (weights * factors)[:, present])
            rows[:, present] = request.stack(found)
        else:
            rows[:, present] = request.of_sample(values[:, present])
        named = request.name(rows) | ({"draws": (("draw",), values[chosen])} if joint[0] else {})
        result = _labelled(named, own, request, total)
        results.append(cautioned(result, rows[-1] * one.transform.explosive, "averages"))
    return results


def _matrix(weights: np.ndarray, groups: np.ndarray, count: int) -> Any:
    return sparse.csr_array((weights, (np.arange(len(groups)), groups)), (len(groups), count))


def _batches(sums: Sequence[_Sums], together: bool) -> Iterator[np.ndarray]:
    """Groups that are simulated at once. Only joint draws need them all together."""
    size = len(sums[0].weights)
    cells = np.sum([np.bincount(one.sample.groups, minlength=size) for one in sums], axis=0)
    groups = np.flatnonzero(cells)
    ends = np.flatnonzero(np.diff(np.cumsum(cells[groups]) // _AT_ONCE)) + 1
    yield from [groups] if together else np.split(groups, ends)


def _simulate(
    predictor: Predictor,
    sums: Sequence[_Sums],
    noise: bool,
    count: int,
    joint: tuple[int, np.random.Generator],
) -> np.ndarray:
    """The groups' averages: variables × simulations × groups."""
    shape = len(sums), count, len(sums[0].weights)
    _memory.require(
        24.0 * np.prod(shape), f"Simulating {shape[2]:,} groups", "Ask for fewer at a time."
    )
    values, shares = np.full(shape, np.nan), np.zeros(shape[2])
    for groups in _batches(sums, joint[0] > 0):
        samples = [one.sample.take(np.isin(one.sample.groups, groups)) for one in sums]
        both = _simulate_batch(predictor, samples, groups, noise, count, joint[1])
        found, errors = np.split(both, 2, axis=1)
        if errors.any():
            found, share = without_sampling_error(found, errors)
            shares[groups] = share.reshape(len(groups), -1).max(axis=1)
        values[..., groups] = found.reshape(count, len(groups), -1).transpose(2, 0, 1)
    if (rough := shares > 0.75).any():
        warn(
            f"The sd is rough in {rough.sum():,} group(s), such as "
            f"{sums[0].regions.grouping.describe(int(shares.argmax()))}, since few of their cells "
            "could be simulated. Ask for fewer groups at a time.",
            FitWarning,
        )
    return np.where([[one.weights > 0] for one in sums], values, np.nan)


def _simulate_batch(
    predictor: Predictor,
    samples: Sequence[Thinned],
    groups: np.ndarray,
    noise: bool,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulations × columns: each group's variables in turn, and then their sampling errors."""
    each, width = predictor.each(), len(groups) * len(samples)
    block = Block.joined([one.embedded(s.block) for one, s in zip(each, samples, strict=True)])
    column = np.concatenate(
        [np.searchsorted(groups, s.groups) * len(each) + v for v, s in enumerate(samples)]
    )
    parts = np.hstack([[s.weights, s.contrast] for s in samples])
    matrix = sparse.hstack([_matrix(part, column, width) for part in parts], format="csr")
    query, back = predictor.whole(block, noise), predictor.back(block)
    return predictor.posterior.sample(query, count, rng, lambda z: back(z) @ matrix, centred=True)


def _centred(values: np.ndarray, sums: _Sums, predictor: Predictor) -> np.ndarray:
    """Move simulations from the sample's mean to that of all cells."""
    if sums.whole:
        return values
    sampled, means = sums.means(values.std(axis=0))
    lower = predictor.transform.lower
    if not np.isfinite(lower):
        return values + means - sampled
    ratio = np.divide(means - lower, sampled - lower, np.ones(len(means)), where=sampled > lower)
    return np.minimum(lower + np.maximum(values - lower, 0) * ratio, _upper(predictor))


def _upper(predictor: Predictor) -> Any:
    return 1 if predictor.transform.name == "logit" and not predictor.rows.recorded else np.inf


def _labelled(named: Any, sums: _Sums, request: Request, total: bool) -> xr.Dataset:
    schema, grouping = sums.regions.schema, sums.regions.grouping
    dims, area = tuple(grouping.coords), schema.space_unit and f"{schema.space_unit}²"
    if clash := {*named, *request.coords, "draw", "area"} & set(dims):
        raise DataError(f"The results need the name {clash.pop()!r}. Rename that column.")
    variables, coords = {}, request.coords | grouping.coords
    for name, (first, array) in named.items():
        attrs = result_attrs(schema, name)
        if total:
            attrs["long_name"] = attrs["long_name"].replace(schema.response, "the total", 1)
        if total and name != "exceedance" and (unit := attrs.pop("units", None)):
            attrs |= {"units": f"{unit} × {area}"} if area and sums.regions.areas else {}
        variables[name] = (first + dims, array.reshape(array.shape[:-1] + grouping.shape), attrs)
    if sums.regions.areas:
        attrs = {"long_name": "area, summed over times"} | ({"units": area} if area else {})
        coords["area"] = xr.Variable(dims, sums.weights.reshape(grouping.shape), attrs)
    return xr.Dataset(variables, coords)
