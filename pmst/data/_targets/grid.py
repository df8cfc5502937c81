"""A regular grid over the observations."""

import math
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data._observations import Observations
from pmst.data._places.polygons import read_polygons
from pmst.data._places.space import EARTH
from pmst.data._targets.cf import conforming, grid_mapping, mark_axes, place_attrs
from pmst.data._times.labels import listed_times, time_variable, zone_label

_MAX_CELLS = 1e10
_MAX_AXIS = 1e7


def grid(observations: Observations, resolution: Any, times: Any, within: Any = None) -> xr.Dataset:
    """Return a regular grid that covers the observations, with dimensions (time, y, x).

    Parameters
    ----------
    observations : Observations
        The data to cover.
    resolution : float or sequence of float
        The spacing, in the unit of the place columns, or one for each column. For longitude and
        latitude it is in km, converted to degrees at the middle latitude. Giving two for three
        columns leaves the third out, to be added as a data variable.
    times : scalar or sequence
        Dates or numbers, like the observed ones.
    within : polygons, optional
        Cover these instead, and mask the cells whose centres lie outside them.
    """
    schema = observations.schema
    names, steps = schema.space_names, _steps(resolution, len(schema.space_names))
    places = observations.table[list(names[: len(steps)])].to_numpy(copy=True)
    if within is not None:
        if len(steps) != 2:
            raise DataError("within= needs a grid of two place columns. Give two resolutions.")
        polygons = read_polygons(within, "within=", schema.crs)[0]
        places = np.vstack(polygons.lines(schema.crs))
        if np.isnan(places).any():
            raise DataError("within= reaches beyond the fit's CRS. Keep only the polygons nearby.")
        for pole in (-90.0, 90.0) if schema.lonlat else ():
            if any(polygons.contain(np.zeros(1), np.array([pole]), schema.crs)):
                places = np.vstack([places, [places[0, 0], pole]])
    places[:, 0] = schema.space.unwrap(places[:, 0])
    low, high = places.min(axis=0), places.max(axis=0)
    if schema.lonlat:
        steps = steps / _km_per_degree((low[1] + high[1]) / 2)

    coords: dict[Any, xr.Variable] = {}
    if (time := schema.time_name) or times is not None:
        coords[time] = time_variable(schema.clock, listed_times(schema.clock, times), str(time))
    steps_in_time = math.prod(map(len, coords.values()))
    counts = np.ceil((high - low) / steps * (1 - 1e-12))
    # Centres reach the outermost places. For polygons it is the cells' edges that must.
    counts += within is None
    if schema.lonlat:
        # No meridian twice, and nothing beyond a pole.
        counts = np.minimum(counts, [np.ceil(360 / steps[0]), np.floor(180 / steps[1]) + 1])
    if (
        size := math.prod(counts.tolist()) * steps_in_time
    ) > _MAX_CELLS or counts.max() > _MAX_AXIS:
        raise DataError(
            f"resolution={resolution} gives {size:.3g} cells, which is too many. It is in "
            f"{schema.space_unit or 'the unit of ' + repr(names[0])}: use a larger value, "
            "or fewer times."
        )
    spans = (counts - 1) * steps
    starts = (low + high - spans) / 2
    if schema.lonlat:
        starts[1] = np.clip(starts[1], -90, 90 - spans[1])

    for axis in reversed(range(len(steps))):
        values = starts[axis] + steps[axis] * np.arange(int(counts[axis]))
        if schema.lonlat and axis == 1:
            values = np.clip(values, -90, 90)
        coords[names[axis]] = xr.Variable(names[axis], values, place_attrs(schema, axis))
    mark_axes(schema, coords)
    coords |= grid_mapping(schema) | zone_label(schema.clock, coords.get(schema.time_name))
    cells = conforming(xr.Dataset(coords=coords))
    if within is None:
        return cells
    x, y = np.meshgrid(cells[names[0]], cells[names[1]])
    mask = np.zeros(x.size, bool)
    for inside in polygons.contain(x.ravel(), y.ravel(), schema.crs):
        mask |= inside
    if not mask.any():
        raise DataError(f"At resolution={resolution}, no cell lies within. Use a smaller value.")
    return cells.assign(mask=(names[1::-1], mask.reshape(x.shape)))


def _steps(resolution: Any, columns: int) -> np.ndarray:
    try:
        steps = np.asarray(resolution, dtype=float)
    except (TypeError, ValueError):
        steps = np.array(np.nan)
    if steps.ndim == 0:
        steps = np.full(columns, steps)
    if (
        steps.shape not in ((columns,), (min(columns, 2),))
        or not ((steps > 0) & np.isfinite(steps)).all()
    ):
        raise DataError(
            f"resolution must be a positive number, or one for each of the {columns} place "
            f"columns, got {resolution!r}."
        )
    return steps


def _km_per_degree(latitude: float) -> np.ndarray:
    """Return the length of a degree of longitude and of latitude."""
    angle = np.radians(latitude)
    w = 1 - EARTH.es * np.sin(angle) ** 2
    radii = EARTH.a / 1000 * np.array([np.cos(angle) / w**0.5, (1 - EARTH.es) / w**1.5])
    return np.radians(radii)
