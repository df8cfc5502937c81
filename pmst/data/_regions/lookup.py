"""Covariates at any points, from a raster or a table."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS
from scipy.spatial import KDTree

from pmst._errors import DataError
from pmst.data._places.frames import Frame, metres, moved
from pmst.data._places.polygons import Lattice, Polygons
from pmst.data._places.space import in_one_piece
from pmst.data._regions.areas import area_scale
from pmst.data._schema import Schema
from pmst.data._tables.covariates import require
from pmst.data._tables.numbers import read_numbers, warn
from pmst.data._tables.source import Source, as_source, find, geometry_of, keys, matches, present
from pmst.data._times.labels import clean_times, with_zone

_OTHER_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))
_DEGREES = CRS.from_epsg(4326)


class _Raster:
    """Each point gets the values of the cell that holds it, or NaN if it lies outside them all."""

    def __init__(self, schema: Schema, names: list[str], source: xr.Dataset, axes: Any) -> None:
        self._schema, self.names, self._times = schema, names, None
        frame, source = Frame.of(source, axes), with_zone(schema.clock, source)
        if axes[0].startswith("lon") and not (frame.crs and frame.crs.is_geographic):
            frame = frame if metres(frame.unit) else Frame(_DEGREES, None)
        if schema.crs is None:
            schema.check_unit(frame.unit, axes[0])
        self.crs = frame.crs or Frame.joined(schema.crs, frame.unit).crs
        self._variables = {name: source.variables[find(source, name)] for name in names}
        self._axes = [source.variables[axis] for axis in axes]
        if self.crs and self.crs.is_geographic:
            self._axes[0] = xr.Variable(axes[0], in_one_piece(self._axes[0].to_numpy()))
        if schema.time_name and matches(source, schema.time_name):
            time = source.variables[find(source, schema.time_name)]
            if time.ndim == 1 and any(time.dims[0] in v.dims for v in self._variables.values()):
                times = schema.clock.encode(clean_times(schema.clock, source))
                self._time = time.dims[0]
                self._times, self._first = np.unique(times, return_index=True)
        self.lattice = _lattice(*(axis.to_numpy() for axis in self._axes))

    def _places(self, table: pd.DataFrame) -> np.ndarray:
        x, y = table[list(self._schema.space_names[:2])].to_numpy().T
        return moved(x, y, self._schema.crs, self.crs)

    def density(self, table: pd.DataFrame) -> np.ndarray:
        """The one variable at each row, over the true area of its pixel."""
        assert self.lattice
        area = self.lattice.steps.prod() * area_scale(self._schema, self.crs, *self._places(table))
        return self.at(table).to_numpy(float)[:, 0] / area

    def at(self, table: pd.DataFrame) -> pd.DataFrame:
        """The covariates for a table of clean places and times, with its index."""
        x, y = self._places(table)
        if self.crs and self.crs.is_geographic:
            middle = float(self._axes[0].min() + self._axes[0].max()) / 2
            x = (x - middle + 180) % 360 + middle - 180
        pairs = zip(self._axes, (x, y), strict=True)
        cells = {axis.dims[0]: _nearest(axis.to_numpy(), at) for axis, at in pairs}
        inside = np.min(list(cells.values()), axis=0) >= 0
        if self._times is not None:
            cells[self._time] = self._first[_steps(self._schema, self._times, table)]
        columns = {}
        for name, variable in self._variables.items():
            if extra := [d for d, size in variable.sizes.items() if d not in cells and size > 1]:
                raise DataError(
                    f"The covariate {name!r} varies along {extra[0]!r}. If that is time, rename it "
                    f"to {self._schema.time_name!r}. Otherwise select one value."
                )
            where = {dim: cells.get(dim, np.zeros(len(x), int))[inside] for dim in variable.dims}
            values = variable.isel({dim: xr.Variable("cell", i) for dim, i in where.items()})
            columns[name] = np.broadcast_to(values.to_numpy(), int(inside.sum()))
        return pd.DataFrame(columns, table.index[inside]).reindex(table.index)


class _Table:
    """Each point gets the values of the nearest row, or NaN if none is near."""

    lattice: Lattice | None = None

    def __init__(self, schema: Schema, names: list[str], source: Source) -> None:
        self._schema, self.names, self._times = schema, names, None
        source, self.crs = schema.locate(source), schema.crs
        timed = present(source, [schema.time_name])
        axes = list(schema.space_names[:2])
        self._axes = axes if not timed or present(source, axes) else []
        table = schema.select(source, [*self._axes, *timed, *names])
        step = np.zeros(len(table), int)
        if timed:
            step, self._times = pd.factorize(schema.clock.encode(clean_times(schema.clock, table)))
        place = self._read_places(table) if self._axes else np.zeros(len(table), int)
        table = table[names].assign(_place=place, _step=step).drop_duplicates()
        self._table = table.set_index(["_place", "_step"])
        if (twice := self._table.index.duplicated()).any():
            raise DataError(
                f"covariates= has different values for one place and time (first: row "
                f"{table.index[twice][0]}). Keep one row for each, or add the time column."
            )

    def _read_places(self, table: pd.DataFrame) -> np.ndarray:
        numbers = pd.DataFrame({name: require(read_numbers(table[name])) for name in self._axes})
        places, place = np.unique(self._plain(numbers), axis=0, return_inverse=True)
        self.lattice = _lattice(*places.T)
        if self.lattice:
            # Rounded coordinates lie on a lattice too, but seldom side by side.
            cells = KDTree(places / self.lattice.steps)
            self.lattice = (
                self.lattice if np.median(cells.query(cells.data, 3)[0][:, 2]) < 1.1 else None
            )
        self._tree = KDTree(self._scaled(numbers)[np.unique(place, return_index=True)[1]])
        spacing = np.median(self._tree.query(self._tree.data, 2)[0][:, 1])
        self._reach = (np.inf, 0.51) if self.lattice else (2, 4 * spacing)
        return place.ravel()

    def _plain(self, table: pd.DataFrame) -> np.ndarray:
        x, y = table[self._axes].to_numpy(float).T
        return np.c_[self._schema.space.unwrap(x), y]

    def _scaled(self, table: pd.DataFrame) -> np.ndarray:
        if self.lattice:
            return self._plain(table) / self.lattice.steps
        return self._schema.space.encode(table) if self._schema.lonlat else self._plain(table)

    def at(self, table: pd.DataFrame) -> pd.DataFrame:
        place = np.zeros(len(table), int)
        if self._axes:
            order, reach = self._reach
            place = self._tree.query(self._scaled(table), p=order, distance_upper_bound=reach)[1]
        keys = pd.MultiIndex.from_arrays([place, _steps(self._schema, self._times, table)])
        return self._table.reindex(keys).set_axis(table.index)


def read_lookup(schema: Schema, covariates: Any, wanted: list[str]) -> _Raster | _Table | None:
    """For those of the `wanted` columns that the raster or table has, if any."""
    if isinstance(covariates, str | os.PathLike):
        raise DataError(
            "covariates= takes no file. Open it, with rioxarray.open_rasterio or pandas."
        )
    source = as_source(covariates, wanted[0] if len(wanted) == 1 else "value")
    if not wanted:
        warn("The fit has no covariates, so covariates= is not used. To mask, clip the polygons.")
        return None
    if not (names := present(source, wanted)):
        raise DataError(
            f"covariates= has {keys(source)[:12]}, and the fit needs {wanted}. Rename them."
        )
    if (geometry := geometry_of(source)) is not None and "Polygon" in "".join(
        set(map(str, geometry.geom_type))
    ):
        raise DataError(
            "covariates= takes a raster or points. For covariates by polygon, cut the targets by "
            "them with geopandas.overlay, which makes them columns."
        )
    if isinstance(source, xr.Dataset) and "mask" in source and "mask" not in names:
        source = source.assign(
            {n: source[find(source, n)].where(source["mask"] == 1) for n in names}
        )
    if isinstance(source, xr.Dataset) and (axes := _axes_of(schema, source)):
        return _Raster(schema, names, source, axes)
    return _Table(schema, names, source)


def read_amounts(schema: Schema, weights: Any, polygons: Polygons, most: float) -> _Raster:
    """A raster of amounts a pixel, added up in blocks if the polygons hold over `most` pixels."""
    source = as_source(weights, "weights") if isinstance(weights, xr.DataArray) else None
    if not isinstance(source, xr.Dataset) or not (axes := _axes_of(schema, source)):
        raise DataError(
            "Polygons take one weight each, or a raster: a DataArray with the dimensions "
            f"{list(schema.space_names[:2])}, or x and y, or lon and lat."
        )
    (name,) = [str(n) for n in source.data_vars if set(axes) <= set(source[n].dims)]
    amounts = source[name].fillna(0)
    if (amounts < 0).any():
        raise DataError("The raster of weights has negative values. Set its no-data code to NaN.")
    raster = _Raster(schema, [name], source.assign({name: amounts}), axes)
    if raster.lattice is None:
        raise DataError("A raster of weights needs pixels of one size. Resample it, keeping sums.")
    pixels = sum(one.area for one in polygons.to(raster.crs).shapes) / raster.lattice.steps.prod()
    if (size := int(np.ceil(np.sqrt(pixels / most)))) == 1:
        return raster
    amounts = amounts.coarsen(dict.fromkeys(axes, size), boundary="pad").sum()
    for axis in axes:
        first, second = (old := source[axis]).to_numpy()[:2].astype(float)
        middles = size * np.arange(amounts.sizes[axis]) + (size - 1) / 2
        amounts[axis] = axis, first + (second - first) * middles, old.attrs
    return _Raster(schema, [name], source.drop_dims(axes).assign({name: amounts}), axes)


def _axes_of(schema: Schema, source: xr.Dataset) -> Any:
    """The names of a raster's two dimensions, or None if it is no raster."""
    known = set(source.dims) & set(source.coords)
    return next((a for a in (schema.space_names[:2], *_OTHER_AXES) if set(a) <= known), None)


def _steps(schema: Schema, known: np.ndarray | None, table: pd.DataFrame) -> np.ndarray:
    """The position of each row's time among the covariates' `known` ones, if they have any."""
    if known is None:
        return np.zeros(len(table), int)
    times = table[schema.time_name]
    found = pd.Index(known).get_indexer(schema.clock.encode(times))
    if (found < 0).any():
        raise DataError(
            f"covariates= has no {times.name} {times[found < 0].iloc[0]}. Add that time, or "
            f"drop {times.name!r} from the covariates if they never change."
        )
    return found


def _nearest(centres: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The position of the cell that holds each value, or -1."""
    order = np.argsort(centres)
    padded = np.pad(centres[order].astype(float), 1, "reflect", reflect_type="odd")
    return np.r_[-1, order, -1][np.searchsorted((padded[1:] + padded[:-1]) / 2, at)]


def _lattice(x: np.ndarray, y: np.ndarray) -> Lattice | None:
    """The regular cells of which these are centres, if there are such."""
    corner, steps = [], []
    for values in (np.unique(x).astype(float), np.unique(y).astype(float)):
        if len(values) < 2 or np.ptp(values) > 10 * len(values) * np.diff(values).min():
            return None
        counts = np.cumsum(np.round(np.diff(values) / np.diff(values).min()))
        step = np.ptp(values) / counts[-1]
        if abs(values[1:] - values[0] - step * counts).max() > 0.01 * step:
            return None
        corner.append(values[0] - step / 2)
        steps.append(step)
    return Lattice(np.array(corner), np.array(steps))
