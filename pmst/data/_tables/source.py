"""Find columns, geometry and metadata in whatever the user passed."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._tables.numbers import refuse

Source: TypeAlias = pd.DataFrame | xr.Dataset
_NESTED = (list, dict, set, frozenset, np.ndarray, pd.Series)


def as_source(data: Any, name: str = "value") -> Source:
    """Return a DataFrame or a Dataset. An unnamed array is called `name`."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=name if data.name is None or data.name in data.coords else None)
    if isinstance(data, xr.Dataset):
        return _decoded(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame(name if data.name is None else data.name)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            single = isinstance(data, Mapping) and all(np.ndim(v) == 0 for v in data.values())
            return pd.DataFrame([data] if single else data)
        except ValueError as error:
            raise DataError(f"Cannot make a table of these columns: {error}") from error
    cure = " Read the file first, with pd.read_csv." if isinstance(data, str | os.PathLike) else ""
    raise DataError(
        f"Expected a DataFrame, GeoDataFrame or xarray object, got {type(data).__name__}.{cure}"
    )


def _decoded(data: xr.Dataset) -> xr.Dataset:
    """Turn a declared code for "no data" into NaN. rioxarray, for one, leaves it by default."""
    marks = {"_FillValue", "missing_value"}
    coded = [name for name, variable in data.items() if marks & set(variable.attrs)]
    if not coded:
        return data
    bare = xr.Dataset({name: data.variables[name].copy(deep=False) for name in coded})
    for variable in bare.variables.values():
        # The numbers stay those that the user sees, whatever the factor that they are packed with.
        kept = {k: v for k, v in variable.attrs.items() if k not in ("scale_factor", "add_offset")}
        variable.attrs, variable.encoding = kept, {}
    return data.assign(xr.decode_cf(bare, decode_times=False, decode_timedelta=False).variables)


def keys(source: Source) -> list[Any]:
    """List the columns, named index levels or variables."""
    if isinstance(source, xr.Dataset):
        return list(source.variables)
    levels = [name for name in source.index.names if name is not None]
    return [*source.columns, *(name for name in levels if name not in source.columns)]


def _plain(key: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(key)).replace("\ufeff", "").split())


def matches(source: Source, name: str) -> list[Any]:
    """List the keys spelled `name`, or else those that differ only in unseen ways."""
    exact = [key for key in keys(source) if str(key) == name]
    return exact or [key for key in keys(source) if _plain(key) == _plain(name)]


def present(source: Source, names: Iterable[str | None]) -> list[str]:
    """Those of the names that the source has."""
    return [name for name in names if name and matches(source, name)]


def find(source: Source, name: str) -> Any:
    """Return the one key called `name`, or say what may have gone wrong."""
    found = matches(source, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(f"There are {len(found)} columns called {name!r}. Rename or drop one.")
    names = [str(key) for key in keys(source)]
    lower = {other.lower(): other for other in names}
    marks = [m for m in ";\t,| " for other in names if other.count(m) > 1 and len(names) < 4]
    marks += [m for m in ";\t,|" for other in names if name in other.split(m)]
    if marks and (marks[0] != " " or len(names) == 1):
        hint = f"Was it read with the wrong separator? Try pd.read_csv(..., sep={marks[0]!r})."
    elif close := difflib.get_close_matches(name.lower(), lower, n=1):
        hint = f"Did you mean {lower[close[0]]!r}?"
    elif isinstance(source, pd.DataFrame) and (
        # Under a title of one word, pandas puts all columns but the last in the index.
        name in re.split(r"[,\r\n]", source.head().to_csv()) or "Unnamed: 1" in names
    ):
        hint = "Is there a title above the header? Try pd.read_csv(..., skiprows=...)."
    else:
        hint = "Add it, or use one of those."
    shown = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    raise DataError(f"There is no column {name!r} among {shown or 'an empty table'}. {hint}")


def select(source: Source, names: Iterable[str]) -> pd.DataFrame:
    """Return the named columns as a new plain table, with one row for each cell of a Dataset."""
    found = {name: find(source, name) for name in names}
    if isinstance(source, xr.Dataset):
        variables = {name: source.variables[key] for name, key in found.items()}
        widest = sorted(variables.values(), key=lambda variable: -variable.ndim)
        sizes = {dim: size for variable in widest for dim, size in variable.sizes.items()}
        cells = np.arange(int(np.prod(list(sizes.values()))))
        return _flat(pd.DataFrame({name: gather(v, sizes, cells) for name, v in variables.items()}))
    columns = {
        name: (source[key] if key in source.columns else source.index.get_level_values(key)).array
        for name, key in found.items()
    }
    return _flat(pd.DataFrame(columns, index=source.index.copy(), copy=True))


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Refuse cells that hold lists or records, as JSON often leaves them."""
    for _, column in table.items():
        if column.dtype == object:
            nested = [isinstance(cell, _NESTED) for cell in column]
            refuse(column, nested, "with several parts", "Use DataFrame.explode, or pick one part.")
    return table


def gather(variable: xr.Variable, sizes: Mapping[Any, int], cells: np.ndarray) -> Any:
    """Return a variable at some flat cells of a grid, loading only the box that holds them."""
    index = dict(zip(sizes, np.unravel_index(cells, tuple(sizes.values()) or (1,)), strict=False))
    if variable.ndim == 1 and variable.chunks is None:
        # By way of pandas, which keeps time zones, periods and categories.
        return variable.to_index_variable().to_index().array.take(index[variable.dims[0]])
    if variable.ndim == 0 or len(cells) == 0:
        corner = variable[(slice(0, 1),) * variable.ndim]
        return np.repeat(corner.to_numpy().ravel(), len(cells))
    box = tuple(slice(index[dim].min(), index[dim].max() + 1) for dim in variable.dims)
    inside = tuple(index[dim] - part.start for dim, part in zip(variable.dims, box, strict=True))
    return variable[box].to_numpy()[inside]


def geometry_of(source: Source) -> Any:
    """Return the active geometry of a GeoDataFrame, or None."""
    if isinstance(source, pd.DataFrame) and getattr(source, "active_geometry_name", None):
        return source.geometry
    return None


def points(geometry: Any, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of points, in `crs` if both it and theirs are known."""
    absent = (geometry.isna() | geometry.is_empty).to_numpy()
    kinds = geometry.geom_type.rename(geometry.name)
    cure = "For a result over polygons, use Fit.average. For values at points, take the .centroid."
    refuse(kinds, ~absent & (kinds != "Point"), "other than a point", cure)
    if crs is not None and geometry.crs is not None:
        geometry = geometry.to_crs(crs)
    return geometry.x.to_numpy(), geometry.y.to_numpy()


def unit_of(source: Source, name: str, response: bool = False) -> str | None:
    """Return a column's unit from the attributes. One unit for a whole table is the response's."""
    if isinstance(source, xr.Dataset):
        unit = source[find(source, name)].attrs.get("units")
    else:
        unit = source.attrs.get("units")
        unit = unit.get(name) if isinstance(unit, Mapping) else unit if response else None
    return unit if isinstance(unit, str) else None
