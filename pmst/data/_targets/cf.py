"""Coordinates and attributes that follow the CF conventions, so that a GIS opens the results."""

import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmst._codes import first_rows, row_codes
from pmst.data._observations import Observations
from pmst.data._schema import Schema

# More places than this would hide a map, and outgrow an attribute.
_MARKED = 2000
_LONG_NAMES = {
    "mean": "predictive mean of {}",
    "sd": "predictive standard deviation of {}",
    "quantiles": "predictive quantiles of {}",
    "draws": "joint predictive draws of {}",
    "exceedance": "probability that {} exceeds the threshold",
}


def storable(name: Any) -> Any:
    """A column's name in the results: netCDF and Zarr take a slash for a group."""
    return name.replace("/", "_") if isinstance(name, str) else name


def place_attrs(schema: Schema, axis: int) -> dict[str, str]:
    """Describe one of the user's place columns."""
    if schema.lonlat:
        name, unit = (("longitude", "degrees_east"), ("latitude", "degrees_north"))[axis]
        return {"standard_name": name, "units": unit}
    attrs = {"units": schema.space_unit} if schema.space_unit and axis < 2 else {}
    if schema.space.crs and axis < 2:
        attrs["standard_name"] = f"projection_{'xy'[axis]}_coordinate"
    return attrs


def conforming(result: xr.Dataset) -> xr.Dataset:
    """A Dataset that is written as CF-1.8 asks: coordinates have no fill value, and no int64."""
    result = result.copy().assign_attrs(Conventions="CF-1.8")
    for name, variable in result.variables.items():
        if name in result.dims:
            variable.encoding["_FillValue"] = None
        if variable.dtype.kind in "mM" or variable.dtype.name in ("int64", "uint64"):
            small = variable.dtype.kind in "iu" and abs(variable.to_numpy()).max(initial=0) < 2**31
            variable.encoding["dtype"] = "int32" if small else "float64"
    return result


def mark_axes(schema: Schema, coords: dict[Any, xr.Variable]) -> None:
    """Add the ``axis`` attribute to place and time coordinates that are dimensions."""
    for name, axis in [*zip(schema.space_names, "XYZ", strict=False), (schema.time_name, "T")]:
        if name in coords and coords[name].dims == (name,):
            coords[name].attrs.setdefault("axis", axis)


def grid_mapping(schema: Schema) -> dict[Any, xr.Variable]:
    """Return the scalar coordinate that holds the CRS, if that is known."""
    return {} if schema.crs is None else {"crs": xr.Variable((), 0, schema.crs.to_cf())}


def result_attrs(schema: Schema, name: str) -> dict[str, str]:
    """Describe a predicted quantity."""
    if name not in _LONG_NAMES:
        return {}
    unit = "1" if name == "exceedance" else schema.units
    attrs = {"long_name": _LONG_NAMES[name].format(schema.response)}
    return attrs | {"units": unit} if unit else attrs


def map_attrs(rows: Observations, times: Mapping[str, float] | None = None) -> dict[str, Any]:
    """What a map needs to know of the data, in a form that netCDF and Zarr both keep.

    For each of the `times`, by its `time_label`, hexadecimal flags say which places have data.
    """
    schema = rows.schema
    names = dict(zip(("x_column", "y_column"), schema.space_names, strict=False))
    columns = names | ({"time_column": schema.time_name} if schema.time_name else {})
    attrs: dict[str, Any] = {key: storable(name) for key, name in columns.items()}
    parts = [(part.schema.response, part) for part in rows.parts if rows.marks]
    steps = np.diff(np.unique(rows.X[:, -1]))
    reach = np.median(steps) / 2 if len(steps) else 0
    for variable, own in [(None, rows), *parts]:
        site = row_codes(*own.X[:, :-1].T)
        written = own.table[list(names.values())].to_numpy(float)[first_rows(site)]
        places, place = np.unique(written, axis=0, return_inverse=True)
        if len(names) == 2 and len(places) <= _MARKED:
            order, flags = np.argsort(own.X[:, -1]), {}
            known, place = own.X[order, -1], place.ravel()[site[order]]
            for label, time in (times or {}).items():
                ends = known.searchsorted(time - reach), known.searchsorted(time + reach, "right")
                counts = np.bincount(place[slice(*ends)], minlength=len(places))
                flags[label] = np.packbits(counts > 0).tobytes().hex()
            x = schema.space.unwrap(places[:, 0])
            values = x.tolist(), places[:, 1].tolist(), json.dumps(flags)
            attrs |= zip(_station_keys(variable), values, strict=True)
    return attrs


def marked_stations(attrs: Mapping[Any, Any], variable: str | None, time: Any) -> np.ndarray:
    """From `map_attrs`: the x and y of the places that have data, at this `time` if it is known."""
    x, y, flags = map(attrs.get, _station_keys(variable))
    places = np.reshape([] if x is None else [x, y], (2, -1))
    if time is None or (own := json.loads(flags or "{}").get(time_label(time))) is None:
        return places
    bits = np.unpackbits(np.frombuffer(bytes.fromhex(own), np.uint8), count=places.shape[1])
    return places.compress(bits, axis=1)


def time_label(time: Any) -> str:
    """A value of a result's time coordinate, as text."""
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return f"{time:.10g}" if isinstance(time, Real) else str(time)


def _station_keys(variable: str | None) -> list[str]:
    """The attributes that hold the observed places: all, or those of one variable of several."""
    suffix = f"_{storable(variable)}" if variable else ""
    return [f"station_{name}{suffix}" for name in ("x", "y", "data")]
