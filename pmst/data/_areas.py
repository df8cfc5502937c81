"""Areas on the Earth, which a map projection or a grid of degrees distorts."""

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer

from pmst.data._schema import Schema
from pmst.data._space import geocentric


def moved(x: np.ndarray, y: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """The two coordinates in another CRS. An unknown CRS is taken to be the other one."""
    if source is None or target is None or source == target:
        return np.array([x, y])
    # A spare point, because pyproj takes an array of one element for a scalar.
    east, north = (np.append(values, values.ravel()[:1]) for values in (x, y))
    found = np.array(Transformer.from_crs(source, target, always_xy=True).transform(east, north))
    return found[:, : x.size].reshape(2, *x.shape)


def area_scale(schema: Schema, crs: CRS | None, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The true area of a unit square of `crs` at each point, in the fit's unit of length."""
    if crs is None or crs.geodetic_crs is None or schema.crs is None:
        return np.ones(x.shape)
    step = 1e-4 if crs.is_geographic else 10 / crs.axis_info[0].unit_conversion_factor
    corners = moved(np.array([x, x + step, x]), np.array([y, y, y + step]), crs, crs.geodetic_crs)
    here, east, north = geocentric(*corners.reshape(2, -1)).reshape(3, -1, 3)
    km = 1 if schema.lonlat else schema.crs.axis_info[0].unit_conversion_factor / 1000
    areas = np.linalg.norm(np.cross(east - here, north - here), axis=1) / (step * km) ** 2
    return areas.reshape(x.shape)


def cell_areas(schema: Schema, x: xr.Variable, y: xr.Variable) -> xr.Variable | None:
    """Those of a grid's cells, which reach halfway to their neighbours. None if it is no grid."""
    sizes = {**y.sizes, **x.sizes}
    if len(sizes) != 2 or min(sizes.values()) < 2:
        return None
    east, north = (one.set_dims(sizes).to_numpy().astype(float) for one in (x, y))
    if schema.lonlat:
        east = np.unwrap(np.unwrap(east, period=360, axis=0), period=360, axis=1)
    (xi, xj), (yi, yj) = np.gradient(east), np.gradient(north)
    if x.ndim == y.ndim == 1:
        xj, yi = _widths(east[0], xj), _widths(north[:, 0], yi)
    signed = xi * yj - xj * yi
    if (signed > 0).any() and (signed < 0).any():
        return None
    return xr.Variable(tuple(sizes), abs(signed) * area_scale(schema, schema.crs, east, north))


def _widths(centres: np.ndarray, halfway: np.ndarray) -> np.ndarray:
    """On a regular axis from which some cells were dropped, the others keep their width."""
    steps = np.diff(centres)
    counts = steps / (step := steps[abs(steps).argmin()] or np.nan)
    regular = np.median(counts) < 1.01 and np.allclose(counts, abs(counts).round(), 1e-3, 0.05)
    return np.full(halfway.shape, step) if regular and counts.max() > 1.5 else halfway
