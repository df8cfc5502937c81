"""The posterior of a coefficient that varies: a map, or one value for each category."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Transform, map_attrs, places_only, read_targets
from pmst.engines import stacked
from pmst.gp import Predictive, Request
from pmst.model import Coefficient, unknown
from pmst.results._predictor import Predictor

_PLACES = 20_000


def coefficient(predictor: Predictor, name: str, targets: Any, request: Request) -> xr.Dataset:
    """With the trend's coefficient of the same covariate, if it has one."""
    rows, effects = predictor.model.observations, predictor.model.effects
    if effects is None:
        raise DataError("No coefficient of this fit varies. Fit with varying=, or see summary().")
    known = {one.name: one for one in effects.coefficients}
    if name not in known:
        raise unknown("varying coefficient", name, known)
    if (targets is None) != bool((one := known[name]).levels):
        cure = "has categories. Leave targets out" if one.levels else "is a field. Give targets"
        raise DataError(f"{name!r} {cure}.")
    if one.levels:
        found = request.name(request.stack(_at(predictor, one, None)))
        variables = {key: ((*dims, "level"), array) for key, (dims, array) in found.items()}
        return xr.Dataset(variables, request.coords | {"level": one.levels})
    schema = replace(places_only(rows.schema), response=f"the coefficient of {name}", units=None)
    cells = read_targets(schema, targets)
    results, where = np.full((request.size, cells.size), np.nan), np.flatnonzero(cells.valid)
    for start in range(0, len(where), _PLACES):
        some = slice(start, start + _PLACES)
        results[:, where[some]] = request.stack(_at(predictor, one, cells.X[some, :-1]))
    result = cells.wrap(request.name(results), request.coords).assign_attrs(map_attrs(rows))
    for array in result.values():
        array.attrs["long_name"] = array.attrs["long_name"].replace("predictive", "posterior")
    return result


def _at(predictor: Predictor, one: Coefficient, places: np.ndarray | None) -> Predictive:
    """A coefficient is a weighted sum of the trend's, whose posterior is normal at each draw."""
    model, posterior, effects = predictor.model, predictor.posterior, predictor.model.effects
    assert effects
    (centre, root), numbers = model.coefficients, posterior.anchors.numbers
    fixed = np.array([name == one.fixed for name in model.observations.design_names], float)

    shift = 0.0 if posterior.trend_shift is None else posterior.trend_shift

    def at_draw(i: int, trend: Any) -> tuple[np.ndarray, np.ndarray]:
        sd, ls = (values[one.term] for values in predictor.varying[i])
        weights, left = (
            (np.eye(len(one.levels)), 0) if places is None else effects.field(places, ls)
        )
        random = np.zeros((len(weights), effects.size))
        random[:, one.own] = weights
        design = posterior.standardised(np.c_[np.tile(fixed @ root, (len(random), 1)), random], i)
        variance = np.square(design @ trend.root).sum(axis=1) + sd**2 * left
        return fixed @ centre + design @ (trend.mean + shift), variance

    found = stacked(map(at_draw, numbers, posterior.trends(numbers)))
    return Predictive(*posterior.anchors.spread(*found), Transform())
