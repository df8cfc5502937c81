"""Observations as a netCDF-safe Dataset: numbered arrays, and one JSON text for the rest."""

import json
from dataclasses import asdict, is_dataclass, replace
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._observations import DESIGNS, Observations
from pmst.data._schema import Schema
from pmst.data._times.zones import zone_name
from pmst.data._transforms import Transform, get_transform
from pmst.trend import Design

VERSION = 1


def store(observations: Observations) -> xr.Dataset:
    """Return the table, the schema, and the arrays by which `restore` checks them."""
    table, schema = observations.table, observations.schema
    arrays: dict[str, Any] = {
        "X": (("row", "axis"), observations.X),
        "y": ("row", observations.y),
        "station": ("row", observations.station),
    }
    for name in DESIGNS:
        if (design := getattr(observations, name)).size:
            arrays[name] = (("row", name.replace("design", "term")), design)
    state = asdict(schema)
    state["transform"]["name"] = schema.transform.name
    header: dict[str, Any] = {"version": VERSION, "dropped": observations.dropped, "schema": state}
    # Unnamed first, since pandas would take a level that is called 0 for the first one.
    unnamed = table.index.set_names([None] * table.index.nlevels)
    levels = [unnamed.get_level_values(i).rename(name) for i, name in enumerate(table.index.names)]
    for part, columns in {"column": [table[name] for name in table], "index": levels}.items():
        header[part] = []
        for i, column in enumerate(columns):
            values, spec = _pack(pd.Series(column.array, dtype=column.dtype))
            arrays[f"{part}_{i}"] = ("row", values)
            header[part].append({"name": _label(column.name), **spec})
    arrays["header"] = ((), json.dumps(_to_json(header)))
    return xr.Dataset(arrays)


def restore(dataset: xr.Dataset) -> Observations:
    """Rebuild what `store` stored, and check it against the stored arrays."""
    try:
        return _restore(dataset)
    except DataError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise DataError(
            f"The saved observations are damaged or foreign ({error!r}). Save the fit again."
        ) from error


def _restore(dataset: xr.Dataset) -> Observations:
    header = json.loads(dataset["header"].to_numpy().item(), object_hook=_from_json)
    if header["version"] > VERSION:
        raise DataError("These observations were saved by a newer pmst. Upgrade to load them.")
    columns, levels = (
        [_unpack(dataset[f"{part}_{i}"].to_numpy(), spec) for i, spec in enumerate(header[part])]
        for part in ("column", "index")
    )
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    table = pd.DataFrame({column.name: column.array for column in columns}, index=index)
    schema = _rebuilt(Schema, header["schema"] | {"recording": header["schema"]["recording"] or {}})
    observations = Observations.of(schema, table, header["dropped"])
    names = ("X", "y", *DESIGNS)
    for name in (name for name in names if getattr(observations, name).size):
        built, saved = getattr(observations, name), dataset[name].to_numpy()
        slack = 1e-8 * abs(saved).max(axis=0, initial=0)
        if name == "X" and observations.schema.lonlat:
            slack[:-1] += 2e-6  # One step of the rounding to a millimetre.
        if built.shape != saved.shape or not (abs(built - saved) <= slack).all():
            raise DataError(
                f"The saved table no longer gives the saved {name}, so predictions would be wrong. "
                "The file is damaged, or a library has changed. Fit and save again."
            )
    return replace(observations, station=dataset["station"].to_numpy())


def _rebuilt(kind: Any, state: Any) -> Any:
    """Undo `asdict`, by the fields' annotations. So the file never says which class to build."""
    if state is None:
        return None
    if kind is Transform:
        return get_transform(**state)
    if isinstance(kind, type) and is_dataclass(kind):
        fields = get_type_hints(kind)
        built = kind(**{name: _rebuilt(fields[name], value) for name, value in state.items()})
        if isinstance(built, Design):
            built.check()
        return built
    if (container := get_origin(kind)) in (list, tuple):
        return container(_rebuilt(get_args(kind)[0], item) for item in state)
    return _rebuilt(get_args(kind)[0], state) if container is UnionType else state


def _label(value: Any) -> Any:
    """Return a label as JSON can hold it, which for an unusual type is its text."""
    if isinstance(value, np.generic) and value.dtype.kind in "iufb":
        return value.item()
    if isinstance(value, tuple):
        return [_label(part) for part in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _unlabel(value: Any) -> Any:
    return tuple(map(_unlabel, value)) if isinstance(value, list) else value


def _pack(column: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return column.array.asi8, {"kind": "period", "frequency": column.array.freqstr}
    if isinstance(dtype, pd.DatetimeTZDtype):
        values, spec = _pack(column.dt.tz_convert(None))
        return values, spec | {"zone": zone_name(dtype.tz) or "UTC"}
    if isinstance(dtype, np.dtype) and dtype.kind in "iufbmM":
        stored = {"m": "int64", "M": "int64", "b": "int8"}.get(dtype.kind, dtype)
        return column.to_numpy().astype(stored), {"kind": "array", "dtype": str(dtype)}
    if isinstance(dtype, pd.CategoricalDtype):
        kind, codes, levels = "category", column.cat.codes.to_numpy(), dtype.categories
    else:
        kind, (codes, levels) = "labels", pd.factorize(column)
    return codes.astype("int64"), {"kind": kind, "levels": [_label(level) for level in levels]}


def _unpack(values: np.ndarray, spec: dict[str, Any]) -> pd.Series:
    if spec["kind"] == "period":
        column = pd.Series(pd.PeriodIndex.from_ordinals(values, freq=spec["frequency"]))
    elif spec["kind"] == "array":
        column = pd.Series(values.astype(spec["dtype"]))
        if zone := spec.get("zone"):
            column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
    else:
        levels = [_unlabel(level) for level in spec["levels"]]
        column = pd.Series([levels[code] if code >= 0 else None for code in values])
        if spec["kind"] == "category":
            column = column.astype(pd.CategoricalDtype(list(dict.fromkeys(levels))))
    column.name = _unlabel(spec["name"])
    return column


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"__array__": value.tolist()}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("__") for key in value):
            return {key: _to_json(item) for key, item in value.items()}
        return {"__items__": _to_json(list(value.items()))}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_json(value: dict[str, Any]) -> Any:
    if "__array__" in value:
        return np.array(value["__array__"], dtype=float)
    value = dict(value.get("__items__", value))
    # pandas would open whatever path follows this prefix.
    if str(value.get("zone")).startswith("dateutil/"):
        raise ValueError(f"unknown time zone {value['zone']!r}")
    return value
