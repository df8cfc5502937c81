"""From the arguments of an average or a total to its regions."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._observations import Observations
from pmst.data._places.polygons import Polygons, shapes_in
from pmst.data._regions.polygon_cells import LEAST_CELLS, CutPolygons
from pmst.data._regions.regions import GivenCells, Regions
from pmst.data._schema import Schema
from pmst.data._tables.arrays import by_index
from pmst.data._tables.source import Source, as_source, find, matches
from pmst.data._targets.size import check_size
from pmst.data._times.labels import listed_times, with_zone


def read_regions(
    rows: Observations, targets: Any, by: Any, times: Any, weights: Any, covariates: Any
) -> list[Regions]:
    """For each variable: polygons, a table of points or a grid, at all of any `times`."""
    schema, found = rows.parts[0].schema, shapes_in(targets)
    polygons = are_polygons(found)
    if found and not isinstance(targets, pd.DataFrame):
        targets = _frame(targets)
    source = with_zone(schema.clock, as_source(targets))
    if isinstance(weights, str):
        weights = source[find(source, weights)]
    if isinstance(source, pd.DataFrame):
        weights = by_index(weights, source.index, "weights", "targets")
    if times is not None:
        source, weights = at_times(schema, source, weights, times, LEAST_CELLS if polygons else 1)
    if polygons:
        return [CutPolygons(part, source, by, weights, covariates) for part in rows.parts]
    if covariates is not None:
        raise DataError("covariates= is for polygons. Add them to these targets as columns.")
    return [GivenCells(part.schema, source, by, weights) for part in rows.parts]


def are_polygons(found: Polygons | None) -> bool:
    """Whether there are geometries other than points."""
    return bool(
        found and any(getattr(one, "geom_type", "Point") != "Point" for one in found.shapes)
    )


def _frame(geometry: Any) -> pd.DataFrame:
    import geopandas

    return geopandas.GeoDataFrame(geometry=geopandas.GeoSeries(geometry))


def at_times(
    schema: Schema, source: Source, weights: Any, times: Any, cells: int = 1
) -> tuple[Source, Any]:
    """Every target at each of the `times`, with its weight. A table's row has so many `cells`."""
    places = cells * len(source) if isinstance(source, pd.DataFrame) else 1
    count = len(times) if pd.api.types.is_list_like(times) and isinstance(times, Sized) else 1
    check_size(places * count, places, count)
    labels, name = listed_times(schema.clock, times), str(schema.time_name)
    if matches(source, name):
        raise DataError(f"The targets have {name!r} already. Drop it, or leave times= out.")
    if isinstance(source, xr.Dataset):
        return source.assign_coords({name: pd.Index(labels)}), weights
    row = np.tile(np.arange(len(source)), len(labels))
    if np.shape(weights) == (len(source),):
        weights = np.asarray(weights)[row]
    return source.iloc[row].assign(**{name: labels.array.repeat(len(source))}), weights
