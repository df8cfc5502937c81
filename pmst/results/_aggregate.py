"""Averages and totals over groups of cells: sums of joint draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pmst import _memory
from pmst._errors import DataError, FitWarning, warn
from pmst._parallel import each
from pmst._progress import progress
from pmst.data import Cells, Regions, Transform, result_attrs
from pmst.engines import stacked
from pmst.gp import Joint, Predictive, Request, Task, tasks
from pmst.results._draws import JointDraws, are_normal
from pmst.results._means import noted
from pmst.results._predict import by_variable
from pmst.results._predictor import Predictor

# The least and most draws, without their mirror images, and the numbers that they may take.
_LEAST, _MOST, _NUMBERS = 500, 4000, 3e8
# Dense algebra on fewer points × draws is over before a progress bar could help.
_SHOWN = 100_000
# Polygons' cells are tried on so many pairs, at so many draws of the parameters, and so often.
_TRIED, _TRIED_AT, _TRIALS = 32, 4, 4
# In sds: how far a draw of a sum, and its centre, may lie from that over a quarter of the cells.
# Its own error is about half of that. A gap of so many times as much is tried again, or warned of.
_SETTLED, _CENTRED, _UNSETTLED = 0.3, 0.08, 3


class _Sums:
    """Each variable's mean over its `cells` in each of so many groups.

    A `trial` of the cells needs mirror images, and so has no skew.
    """

    def __init__(
        self,
        predictor: Predictor,
        cells: Sequence[Cells],
        count: int,
        noise: bool,
        areas: bool,
        trial: bool = False,
    ) -> None:
        self.normal = are_normal(predictor, [one.block for one in cells], noise)
        cells = [one.merged() for one in cells] if areas and self.normal else cells
        self.draws = JointDraws(predictor, [one.block for one in cells], noise, areas, trial)
        groups = np.concatenate([v * count + one.groups for v, one in enumerate(cells)])
        weights = np.concatenate([one.weights for one in cells])
        #: The sum of each group's weights.
        self.weights = np.bincount(groups, weights, len(cells) * count)
        entries = weights / self.weights[groups], (np.arange(len(groups)), groups)
        self._shares = sparse.csr_array(entries, (len(groups), len(self.weights)))

    def drawn(self, todo: list[Task], progressbar: bool) -> np.ndarray:
        """Draws × groups; and the same for their mirror images, unless the field has a skew."""

        def work(joint: Joint, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            both = [errors] if self.draws.field.skew else [errors, -errors]
            return np.array([self.draws.values(joint, one, rng) @ self._shares for one in both])

        return np.hstack(list(self.draws.field.batches(work, todo, progressbar)))

    def closed(self, progressbar: bool) -> Predictive:
        """The groups that have cells, if their sums are normal and the field is dense."""
        field, shares = self.draws.field, self._shares[:, self.weights > 0].toarray()

        def one(number: int) -> tuple[np.ndarray, np.ndarray]:
            noise = self.draws.noise(joint := field.at(number)) @ shares**2
            return joint.mean @ shares, joint.covariance(shares).diagonal().clip(0) + noise

        count, found = len(field.posterior.trends()), []
        with progress("Kriging", count, progressbar and count * field.effort > _SHOWN) as advance:
            for pair in each(one, range(count)):
                found.append(pair)
                advance(1)
        return Predictive(*stacked(found), Transform())


def aggregate(
    predictor: Predictor, regions: Sequence[Regions], request: Request, total: bool
) -> xr.Dataset:
    """Each variable's average or `total` in each group."""
    if total and regions[0].unweighed:
        raise DataError(
            "The areas of these cells cannot be told from their coordinates. Pass them as "
            "weights=, or weights=1 for a plain sum."
        )
    noise, draws, rng = request.noise, request.draws, request.rng
    size, areas = regions[0].grouping.count, regions[0].continuous
    cells = _settled(predictor, regions, noise) if areas else [one.cells() for one in regions]
    sums = _Sums(predictor, cells, size, noise, areas)
    for region in regions:
        region.check_cover()
    field, present = sums.draws.field, sums.weights > 0
    factors = np.where(present, sums.weights if total else 1, np.nan)
    closed, rows = sums.normal and field.dense, np.full((request.size, len(present)), np.nan)
    count = max(draws, 0 if closed else int(np.clip(_NUMBERS // field.effort, _LEAST, _MOST)))
    _memory.require(40.0 * count * len(present), f"Drawing {size:,} groups", "Ask for fewer.")
    values = np.empty((2, 0, len(present)))
    if count:
        todo = tasks(range(len(predictor.posterior)), count, rng)
        values = sums.drawn(todo, request.progressbar) * factors
    if closed:
        found, own = sums.closed(request.progressbar), factors[present]
        scaled = Predictive(found.means * own, found.variances * own**2, found.transform)
        rows[:, present] = request.stack(scaled)
    else:
        rows[:, present] = request.of_sample(values.reshape(-1, len(present))[:, present])
    chosen, results = values[0, rng.permutation(count)[:draws]], []
    for v, (one, region) in enumerate(zip(predictor.each(), regions, strict=True)):
        own = np.arange(v * size, (v + 1) * size)
        named = request.name(rows[:, own], chosen[:, own])
        result = _labelled(named, region, sums.weights[own], request, total)
        misleads = rows[-1, own] * one.transform.explosive
        results.append(noted(result, one, noise and not areas, misleads, "averages"))
    return by_variable(results, predictor.model.observations)


def _settled(predictor: Predictor, regions: Sequence[Regions], noise: bool) -> list[Cells]:
    """Make polygons' cells finer, until draws give much the same sums over a quarter as many."""
    cells = [one.cells() for one in regions]
    for _ in range(_TRIALS):
        gaps = _gaps(predictor, regions, cells, noise)
        if not any([one.refine(own) for one, own in zip(regions, gaps, strict=True)]):  # noqa: C419
            break
        cells = [one.cells() for one in regions]
        if gaps.max() < _UNSETTLED:
            break
    if (unsettled := (worst := gaps.max(axis=0)) > _UNSETTLED).any():
        warn(
            f"The result has not settled in {unsettled.sum():,} group(s), such as "
            f"{regions[0].grouping.describe(int(worst.argmax()))}: finer cells still move it. Ask "
            "for fewer groups at a time, or average the covariates onto a coarser raster.",
            FitWarning,
        )
    return cells


def _gaps(
    predictor: Predictor, regions: Sequence[Regions], cells: Sequence[Cells], noise: bool
) -> np.ndarray:
    """How far the sums lie from coarse ones, over how far they may: variables × groups."""
    size, count = regions[0].grouping.count, len(predictor.posterior)
    coarse = (one.cells(coarse=True) for one in regions)
    both = [
        Cells.joined([fine, rough._replace(groups=rough.groups + size)])
        for fine, rough in zip(cells, coarse, strict=True)
    ]
    sums = _Sums(predictor, both, 2 * size, noise, True, trial=True)
    # With numbers of its own, so that the cells do not depend on the user's seed.
    todo = tasks(range(0, count, -(-count // _TRIED_AT)), _TRIED, np.random.default_rng(0))
    fine, rough = sums.drawn(todo, False).reshape(-1, len(regions), 2, size).transpose(2, 0, 1, 3)
    # Medians, since under a logarithm a few draws would decide any mean. A normal's is 0.67 sds.
    middle = np.median(fine, axis=0)
    spread = np.median(abs(fine - middle), axis=0) + 1e-6 * abs(middle) + 1e-300
    shift = abs(np.median((fine - rough).reshape(2, _TRIED, *middle.shape).mean(axis=0), axis=0))
    gaps = np.maximum(np.median(abs(fine - rough), axis=0) / _SETTLED, 0.67 * shift / _CENTRED)
    return gaps / spread * (sums.weights.reshape(-1, 2, size) > 0).all(axis=1)


def _labelled(
    named: Any, regions: Regions, weights: np.ndarray, request: Request, total: bool
) -> xr.Dataset:
    schema, grouping = regions.schema, regions.grouping
    dims, area = tuple(grouping.coords), schema.space_unit and f"{schema.space_unit}²"
    if clash := {*named, *request.coords, "draw", "area"} & set(dims):
        raise DataError(f"The results need the name {clash.pop()!r}. Rename that column.")
    result = request.dataset(named, dict(zip(dims, grouping.shape, strict=True)))
    for name in named:
        attrs = result_attrs(schema, name)
        if total:
            attrs["long_name"] = "total: " + attrs["long_name"]
        if total and name != "exceedance" and (unit := attrs.pop("units", None)):
            attrs |= {"units": f"{unit} × {area}"} if area and regions.areas else {}
        result[name].attrs = attrs
    result = result.assign_coords(grouping.coords | grouping.zone)
    if regions.areas:
        attrs = {"long_name": "area × weights, summed over times"}
        attrs |= {"units": area} if area else {}
        result.coords["area"] = dims, weights.reshape(grouping.shape), attrs
    return result
