"""Averages and totals over groups of cells.

Their means come from kriging every cell, a portion at a time. Their spread comes from simulating
the cells together, or a sample of them if they are many.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Regions, result_attrs
from pmst.engines import is_sequential
from pmst.gp import Request, normal_sums
from pmst.results._census import Census
from pmst.results._means import cautioned
from pmst.results._predictor import Predictor
from pmst.results._simulation import by_group, simulate

_SIMULATIONS = 4000
# Beyond so many simulated cells, fewer draws of the parameters are used, down to this share.
_WITH_ALL_DRAWS, _LEAST_DRAWS = 2000, 0.12


def aggregate(
    at: Callable[[int], Predictor],
    regions: Sequence[Regions],
    request: Request,
    noise: bool,
    posterior_draws: int,
    draws: int,
    rng: np.random.Generator,
    total: bool,
) -> list[xr.Dataset]:
    """For each variable, its average or `total` in each group, and some joint `draws`.

    ``at(count)`` is the fit at that many draws of its parameters.
    """
    if total and regions[0].unweighed:
        raise DataError(
            "The areas of these cells cannot be told from their coordinates. Pass them as "
            "weights=, or weights=1 for a plain sum."
        )

    def kriger(variable: int, count: int) -> Predictor:
        return at(min(count, posterior_draws)).of(variable)

    censuses = [Census(own, partial(kriger, v), noise) for v, own in enumerate(regions)]
    cells = sum(len(one.sample.groups) for one in censuses)
    share = np.clip(_WITH_ALL_DRAWS / cells, _LEAST_DRAWS, 1)
    predictor = at(posterior_draws if share == 1 else int(np.ceil(share * posterior_draws)))
    closed = [_has_closed_form(one, noise) for one in censuses]
    count, simulated = max(draws, _SIMULATIONS), np.empty((len(regions), 0, 0))
    if draws or not all(closed):
        simulated = simulate(predictor, censuses, noise, count, rng, together=draws > 0)
    chosen, results = rng.permutation(count)[:draws], []
    for one, census, values, solved in zip(
        predictor.each(), censuses, simulated, closed, strict=True
    ):
        present, sample = census.weights > 0, census.sample
        factors = census.weights if total else np.ones(len(present))
        values = census.centred(values) * factors if values.size else values
        rows = np.full((request.size, len(present)), np.nan)
        if solved:
            weights = by_group(sample.weights, sample.groups, len(present)) * factors
            weights = weights.tocsr()[:, present].toarray()
            found = normal_sums(one.posterior, one.whole(sample.block, noise), weights)
            rows[:, present] = request.stack(found)
        else:
            rows[:, present] = request.of_sample(values[:, present])
        named = request.name(rows) | ({"draws": (("draw",), values[chosen])} if draws else {})
        result = _labelled(named, census, request, total)
        results.append(cautioned(result, rows[-1] * one.transform.explosive, "averages"))
    return results


def _has_closed_form(census: Census, noise: bool) -> bool:
    """Whether each sum is normal given the parameters, and dense algebra can find it."""
    kriger, cells = census.kriger, census.sample.block
    normal = not (kriger.transform.name or (noise and (kriger.model.latent or cells.recorded)))
    return normal and census.whole and not is_sequential(kriger.posterior.plan, len(cells.X))


def _labelled(named: Any, census: Census, request: Request, total: bool) -> xr.Dataset:
    schema, grouping = census.regions.schema, census.regions.grouping
    dims, area = tuple(grouping.coords), schema.space_unit and f"{schema.space_unit}²"
    if clash := {*named, *request.coords, "draw", "area"} & set(dims):
        raise DataError(f"The results need the name {clash.pop()!r}. Rename that column.")
    variables, coords = {}, request.coords | grouping.coords
    for name, (first, array) in named.items():
        attrs = result_attrs(schema, name)
        if total:
            attrs["long_name"] = "total: " + attrs["long_name"]
        if total and name != "exceedance" and (unit := attrs.pop("units", None)):
            attrs |= {"units": f"{unit} × {area}"} if area and census.regions.areas else {}
        variables[name] = (first + dims, array.reshape(array.shape[:-1] + grouping.shape), attrs)
    if census.regions.areas:
        attrs = {"long_name": "area × weights, summed over times"} | (
            {"units": area} if area else {}
        )
        coords["area"] = xr.Variable(dims, census.weights.reshape(grouping.shape), attrs)
    return xr.Dataset(variables, coords)
