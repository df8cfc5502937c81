"""The posterior of a coefficient that varies: a map, or one value for each category."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Transform, map_attrs, places_only, read_targets
from pmst.engines import stacked
from pmst.gp import Predictive, Request
from pmst.model import unknown
from pmst.results._predictor import Predictor


def coefficient(predictor: Predictor, name: str, targets: Any, request: Request) -> xr.Dataset:
    """With the trend's coefficient of the same covariate, if it has one."""
    rows, effects = predictor.model.observations, predictor.model.effects
    if not (names := {one.name: k for k, one in enumerate(effects) if one.levels or one.in_space}):
        raise DataError("No coefficient of this fit varies. Fit with varying=, or see summary().")
    if name not in names:
        raise unknown("varying coefficient", name, names)
    if (targets is None) != bool((one := effects[k := names[name]]).levels):
        cure = "has categories. Leave targets out" if one.levels else "is a field. Give targets"
        raise DataError(f"{name!r} {cure}.")
    if one.levels:
        found = request.name(request.stack(_at(predictor, k, None)))
        return request.dataset(found, {"level": len(one.levels)}).assign_coords(level=[*one.levels])
    schema = replace(places_only(rows.schema), response=f"the coefficient of {name}", units=None)
    cells = read_targets(schema, targets)
    results = np.full((request.size, cells.size), np.nan)
    if len(X := cells.X):
        results[:, cells.valid] = predictor.posterior.in_chunks(
            lambda some: request.stack(_at(predictor, k, X[some, :-1])), X, False
        )
    result = cells.wrap(request.name(results), request.coords).assign_attrs(map_attrs(rows))
    for array in result.values():
        array.attrs["long_name"] = array.attrs["long_name"].replace("predictive", "posterior")
    return result


def _at(predictor: Predictor, k: int, places: np.ndarray | None) -> Predictive:
    model, one = predictor.model, predictor.model.effects[k]
    fixed = np.array([name == one.fixed for name in model.observations.design_names], float)
    sizes = model.process.terms.sizes

    def columns(i: int) -> tuple[np.ndarray, np.ndarray]:
        weights, left = one.at(places, *(values[i] for values in predictor.effects[k]))
        random = np.pad(weights, [(0, 0), (sum(sizes[:k]), sum(sizes[k + 1 :]))])
        return np.c_[np.tile(fixed @ model.trend.root, (len(random), 1)), random], left

    return of_coefficients(predictor, fixed @ model.trend.centre, columns)


def of_coefficients(
    predictor: Predictor, mean: Any, columns: Callable[[int], tuple[np.ndarray, Any]]
) -> Predictive:
    """A prior `mean` plus sums of the trend's and the effects' coefficients.

    At draw i, ``columns(i)`` gives their weights, and a further variance.
    """
    posterior, numbers = predictor.posterior, predictor.posterior.anchors.numbers

    def at_draw(i: int, trend: Any) -> tuple[np.ndarray, np.ndarray]:
        design, left = columns(i)
        design = posterior.standardised(design, i)
        variance = np.square(design @ trend.root @ posterior.trend_widening).sum(axis=1) + left
        return mean + design @ (trend.mean + posterior.trend_shift), variance

    found = posterior.anchors.spread(*stacked(map(at_draw, numbers, posterior.trends(numbers))))
    if skew := posterior.skew:
        design, left = columns(i := posterior.anchors.central)
        loadings, rest = skew.of_trend(posterior.standardised(design, i))
        found = skew.mixture(*found, loadings, rest + left)
    return Predictive(*found, Transform())
