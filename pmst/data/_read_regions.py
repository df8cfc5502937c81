"""From the arguments of an average or a total to its regions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._arrays import by_index
from pmst.data._grid import read_times
from pmst.data._observations import Observations
from pmst.data._polygon_cells import CutPolygons
from pmst.data._polygons import shapes_in
from pmst.data._regions import GivenCells, Regions
from pmst.data._schema import Schema
from pmst.data._source import Source, as_source, find, matches


def read_regions(
    rows: Observations, targets: Any, by: Any, times: Any, weights: Any, covariates: Any
) -> list[Regions]:
    """For each variable: polygons, a table of points or a grid, at all of any `times`."""
    schema, found = rows.parts[0].schema, shapes_in(targets)
    polygons = found and any(getattr(one, "geom_type", "Point") != "Point" for one in found.shapes)
    if found and not isinstance(targets, pd.DataFrame):
        targets = _frame(targets)
    source = as_source(targets)
    if isinstance(weights, str):
        weights = source[find(source, weights)]
    if isinstance(source, pd.DataFrame):
        weights = by_index(weights, source.index, "weights", "targets")
    if times is not None:
        source, weights = _at_times(schema, source, weights, times)
    if polygons:
        return [CutPolygons(part, source, by, weights, covariates) for part in rows.parts]
    if covariates is not None:
        raise DataError("covariates= is for polygons. Add them to these targets as columns.")
    return [GivenCells(part.schema, source, by, weights) for part in rows.parts]


def _frame(geometry: Any) -> pd.DataFrame:
    import geopandas

    return geopandas.GeoDataFrame(geometry=geopandas.GeoSeries(geometry))


def _at_times(schema: Schema, source: Source, weights: Any, times: Any) -> tuple[Source, Any]:
    labels, name = read_times(schema, times), str(schema.time_name)
    if matches(source, name):
        raise DataError(f"The targets have {name!r} already. Drop it, or leave times= out.")
    if isinstance(source, xr.Dataset):
        return source.assign_coords({name: pd.Index(labels)}), weights
    row = np.tile(np.arange(len(source)), len(labels))
    if np.shape(weights) == (len(source),):
        weights = np.asarray(weights)[row]
    return source.iloc[row].assign(**{name: labels.array.repeat(len(source))}), weights
