"""Areas on the Earth, which a map projection or a grid of degrees distorts."""

import numpy as np
import xarray as xr
from pyproj import CRS

from pmst._errors import DataError
from pmst.data._places.frames import moved
from pmst.data._places.space import geocentric, in_one_piece
from pmst.data._schema import Schema


def area_scale(schema: Schema, crs: CRS | None, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The true area of a unit square of `crs` at each point, in the fit's unit of length."""
    if crs is None or crs.geodetic_crs is None or schema.crs is None:
        return np.ones(x.shape)
    step = 1e-4 if crs.is_geographic else 10 / crs.axis_info[0].unit_conversion_factor
    corners = moved(
        np.array([x, x + step, x]), np.array([y, y, y + step]), crs, CRS.from_epsg(4326)
    )
    here, east, north = geocentric(*corners.reshape(2, -1)).reshape(3, -1, 3)
    km = 1 if schema.lonlat else schema.crs.axis_info[0].unit_conversion_factor / 1000
    areas = np.linalg.norm(np.cross(east - here, north - here), axis=1) / (step * km) ** 2
    return areas.reshape(x.shape)


def cell_areas(schema: Schema, x: xr.Variable, y: xr.Variable) -> xr.Variable | None:
    """Those of a grid's cells, which reach halfway to their neighbours. None if it is no grid.

    An axis of one cell has the width 1.
    """
    sizes = {**y.sizes, **x.sizes}
    if len(sizes) < 2 and x.ndim == y.ndim:
        return None
    east, north = (one.set_dims(sizes).to_numpy().astype(float) for one in (x, y))
    if x.ndim <= 1 and y.ndim <= 1:
        lon = x.copy(data=in_one_piece(x.to_numpy())) if schema.lonlat else x
        areas = (_widths(lon) * _widths(y)).set_dims(sizes).to_numpy()
    elif len(sizes) != 2 or min(sizes.values()) < 2:
        return None
    else:
        if schema.lonlat:
            east = np.unwrap(np.unwrap(east, period=360, axis=0), period=360, axis=1)
        (xi, xj), (yi, yj) = np.gradient(east), np.gradient(north)
        if ((areas := xi * yj - xj * yi) > 0).any() and (areas < 0).any():
            raise DataError(
                "This grid's coordinates fold over, so its cells' areas cannot be told. Sort it, "
                "or pass weights=."
            )
    return xr.Variable(tuple(sizes), abs(areas) * area_scale(schema, schema.crs, east, north))


def _widths(axis: xr.Variable) -> xr.Variable:
    """In any order. If cells were dropped from a regular axis, the others keep theirs."""
    centres, cell, repeats = np.unique(axis.to_numpy().astype(float), False, True, True)
    widths = np.ones(1)
    if len(centres) > 1:
        counts = np.diff(centres) / (step := np.diff(centres).min())
        regular = np.median(counts) < 1.01 and np.allclose(counts, counts.round(), 1e-3, 0.05)
        widths = np.full(len(centres), step) if regular else np.gradient(centres)
    return xr.Variable(axis.dims, (widths / repeats)[cell].reshape(axis.shape))
