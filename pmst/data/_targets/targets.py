"""The places and times to predict at, turned into arrays a block at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._observations import DESIGNS
from pmst.data._places.frames import mapping_of, mappings_in
from pmst.data._schema import Schema
from pmst.data._tables.covariates import read_covariate, require
from pmst.data._tables.numbers import read_numbers
from pmst.data._tables.source import as_source, find, gather, present, select
from pmst.data._targets.cf import (
    conforming,
    grid_mapping,
    mark_axes,
    place_attrs,
    result_attrs,
    storable,
    time_label,
)
from pmst.data._targets.size import check_size
from pmst.data._times.labels import clean_times, time_variable, zone_label

_CHECKED_CELLS, _MOST_MAPPED = 50_000, 1000


@dataclass(frozen=True, eq=False)
class Block:
    """A run of flat cells. `valid` has one entry per cell, and the rest one per valid cell.

    `noise` is the known standard deviation on the data's scale, if the targets carry it. So it is
    with the trials and limits in `recorded`.
    """

    X: np.ndarray
    design: np.ndarray
    scale_design: np.ndarray
    effect_design: np.ndarray
    smooth_design: np.ndarray
    noise: np.ndarray | None
    valid: np.ndarray
    recorded: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, schema: Schema, table: pd.DataFrame, valid: np.ndarray) -> "Block":
        """From the clean rows of the valid cells."""
        noise = table[schema.noise_name].to_numpy(float) if schema.noise_name in table else None
        arrays: Any = schema.coordinates(table), *schema.designs(table), noise, valid
        return cls(*arrays, recorded=schema.recorded(table))  # type: ignore[misc]

    def take(self, rows: Any) -> "Block":
        """Some of the valid cells."""
        X, noise = self.X[rows], None if self.noise is None else self.noise[rows]
        recorded = {name: values[rows] for name, values in self.recorded.items()}
        designs = {name: getattr(self, name)[rows] for name in DESIGNS}
        return Block(X, **designs, noise=noise, valid=np.ones(len(X), bool), recorded=recorded)

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        """One block after another."""
        parts = {n: [getattr(b, n) for b in blocks] for n in ("X", "noise", "valid", *DESIGNS)}
        arrays: Any = {n: None if p[0] is None else np.concatenate(p) for n, p in parts.items()}
        recorded = {n: np.concatenate([b.recorded[n] for b in blocks]) for n in blocks[0].recorded}
        return cls(**arrays, recorded=recorded)


@dataclass(frozen=True, eq=False)
class _GridCells:
    """A grid's variables, each on its own dimensions. That of time has positions in `times`."""

    sizes: dict[Any, int]
    variables: dict[str, xr.Variable]
    times: pd.Series | None
    mask: xr.Variable | None

    def table(self, schema: Schema, cells: np.ndarray, warn: bool = False) -> pd.DataFrame:
        """Return the clean rows of the cells that are not masked, indexed by flat cell."""
        if self.mask is not None:
            mask = pd.Series(gather(self.mask, self.sizes, cells), cells, name="mask")
            cells = cells[(read_covariate(mask, "boolean") == 1).to_numpy()]
        columns = {name: gather(v, self.sizes, cells) for name, v in self.variables.items()}
        if self.times is not None:
            name = str(schema.time_name)
            columns[name] = self.times.array.take(np.asarray(columns[name]))
        return schema.clean(pd.DataFrame(columns, index=cells), grid=True, warn=warn)


@dataclass(frozen=True, eq=False, repr=False)
class Targets:
    """A table's rows or a grid's cells, numbered flat in C order.

    `block` builds the arrays of some cells. `X`, `design` and `valid` build all at once.
    """

    schema: Schema
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    coords: dict[Any, xr.Variable]
    _rows: pd.DataFrame | _GridCells

    @property
    def size(self) -> int:
        """The number of cells, masked or not."""
        return math.prod(self.shape)

    @property
    def table(self) -> pd.DataFrame | None:
        """The clean rows, unless it is a grid."""
        return None if isinstance(self._rows, _GridCells) else self._rows

    @property
    def times(self) -> dict[str, float]:
        """From each time's `time_label` to its coordinate, if there are few enough to map."""
        if (name := self.schema.time_name) is None:
            return {}
        clean: Any = self._rows.times if isinstance(self._rows, _GridCells) else self._rows[name]
        key = find(xr.Dataset(coords=self.coords), name)
        labels, first = np.unique(self.coords[key].to_numpy(), return_index=True)
        if len(labels) > _MOST_MAPPED:
            return {}
        encoded = self.schema.clock.encode(clean.iloc[first])
        return dict(zip(map(time_label, labels), encoded, strict=True))

    def block(self, start: int, stop: int) -> Block:
        """Return the arrays of the flat cells from `start` up to `stop`."""
        start, stop, _ = slice(start, stop).indices(self.size)
        valid = np.zeros(max(stop - start, 0), dtype=bool)
        if isinstance(self._rows, _GridCells):
            table = self._rows.table(self.schema, np.arange(start, stop))
            valid[table.index.to_numpy(int) - start] = True
        else:
            table = self._rows.iloc[start:stop]
            valid[:] = True
        return Block.of(self.schema, table, valid)

    def check_size(self) -> None:
        """Refuse more than can be drawn jointly. A grid's mask is judged by a sample."""
        rows, time = self._rows, self.schema.time_name
        if isinstance(rows, _GridCells):
            sample = np.unique(np.random.default_rng(0).integers(self.size, size=_CHECKED_CELLS))
            count = self.size * len(rows.table(self.schema, sample)) / len(sample)
            times = 1 if rows.times is None else rows.times.nunique()
            places = count / (1 if rows.times is None else len(rows.times))
        else:
            count, times = self.size, rows[time].nunique() if time else 1
            places = len(rows[list(self.schema.space_names)].drop_duplicates())
        check_size(count, places, times)

    @cached_property
    def _whole(self) -> Block:
        return self.block(0, self.size)

    @property
    def X(self) -> np.ndarray:
        """The coordinates of all valid cells."""
        return self._whole.X

    @property
    def design(self) -> np.ndarray:
        """The design matrix of all valid cells."""
        return self._whole.design

    @property
    def valid(self) -> np.ndarray:
        """Whether each cell is to be predicted."""
        return self._whole.valid

    def wrap(
        self,
        variables: Mapping[str, tuple[Sequence[str], Any]],
        extra_coords: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Label results. Each is (leading dimensions, array whose last axis is all flat cells)."""
        mapping = next(iter(mappings_in(xr.Dataset(coords=self.coords))), None)
        data = {}
        for name, (extra, array) in variables.items():
            extra = (extra,) if isinstance(extra, str) else tuple(extra)
            if clash := {name, *extra} & {*self.coords, *self.dims}:
                raise DataError(f"The results need the name {clash.pop()!r}. Rename that column.")
            attrs = result_attrs(self.schema, name) | ({"grid_mapping": mapping} if mapping else {})
            array = array.reshape(array.shape[:-1] + self.shape)
            if hasattr(array, "rechunk"):
                # Zarr needs equal chunks, which reshaping does not keep.
                array = array.rechunk(array.chunksize)
            data[name] = (extra + self.dims, array, attrs)
        coords = {name: variable.copy(deep=False) for name, variable in self.coords.items()}
        result = xr.Dataset(data, coords | dict(extra_coords or {}))
        names = {*result.coords, *result.dims}
        return conforming(result.rename({n: storable(n) for n in names if storable(n) != n}))


def read_targets(schema: Schema, targets: Any) -> Targets:
    """Read a table or an xarray grid, and check now all of the one or a sample of the other."""
    source = schema.locate(as_source(targets))
    names = schema.inputs + present(source, schema.optional)
    if isinstance(source, xr.Dataset):
        return _read_grid(schema, source, names)
    table = select(source, names + present(source, [schema.station_name]))
    if table.empty:
        raise DataError("There are no targets: the table has no rows.")
    table = schema.clean(table)
    coords: dict[Any, xr.Variable] = {
        name: xr.Variable("point", table[name].to_numpy(), place_attrs(schema, axis))
        for axis, name in enumerate(schema.space_names)
    }
    if schema.time_name:
        coords[schema.time_name] = time_variable(schema.clock, table[schema.time_name], "point")
        coords |= zone_label(schema.clock, coords[schema.time_name])
    for start in range(0, len(table), _CHECKED_CELLS):
        schema.designs(table.iloc[start : start + _CHECKED_CELLS])
    return Targets(schema, ("point",), (len(table),), coords | grid_mapping(schema), table)


def _read_grid(schema: Schema, source: xr.Dataset, names: list[str]) -> Targets:
    found = {name: find(source, name) for name in names}
    variables = {name: source.variables[key] for name, key in found.items()}
    mask = source.variables.get("mask") if "mask" not in names else None
    # Time, then z, y, x, unless a variable on the whole grid shows the user's own order.
    order = [variables[name] for name in (*schema.axes[::-1], *names)]
    dims = tuple(dict.fromkeys(d for v in [*order, mask] if v is not None for d in v.dims))
    dims = next((v.dims for v in source.data_vars.values() if set(v.dims) == set(dims)), dims)
    sizes = {dim: source.sizes[dim] for dim in dims}
    if not 0 < (size := math.prod(sizes.values())) < 2**62:
        raise DataError(f"Cannot predict on a grid of {size} cells, with sizes {sizes}.")

    coords: dict[Any, xr.Variable] = {
        key: variable.to_base_variable().copy(deep=False)
        for key, variable in source.coords.variables.items()
        if set(variable.dims) <= set(dims) and key not in ("mask", *mappings_in(source))
    }
    for key, index in source.indexes.items():
        if key in sizes and isinstance(index, pd.MultiIndex):
            del coords[key]
    for axis, name in enumerate(schema.space_names):
        variable = variables[name].to_base_variable()
        if variable.ndim < 2 and found[name] in source.coords:
            column = pd.Series(variable.to_numpy().ravel(), name=name)
            numbers = require(read_numbers(column)).to_numpy()
            if variable.dtype.kind not in "iuf":
                variable = variable.copy(data=numbers.reshape(variable.shape))
        variable.attrs = place_attrs(schema, axis) | variable.attrs
        coords[found[name]] = variables[name] = variable

    times = None
    if time_name := schema.time_name:
        times, time = clean_times(schema.clock, source), variables[time_name]
        coords[found[time_name]] = labels = _time_labels(schema, time, times)
        coords |= zone_label(schema.clock, labels)
        variables[time_name] = xr.Variable(time.dims, np.arange(time.size).reshape(time.shape))

    mark_axes(schema, coords)
    for variable in coords.values():
        variable.attrs.pop("bounds", None)  # The variable it names is not carried along.
    own = mapping_of(source, schema.space_names)
    coords |= grid_mapping(schema) if own is None else {own: source.variables[own]}
    cells = _GridCells(sizes, variables, times, mask)
    lazy = any(v is not None and v.chunks for v in (*variables.values(), mask))
    sample = np.linspace(0, min(size, 1000) - 1 if lazy else size - 1, min(size, _CHECKED_CELLS))
    sample = np.unique(np.minimum(sample.round().astype(int), size - 1))
    schema.designs(cells.table(schema, sample, warn=True))
    return Targets(schema, dims, tuple(sizes.values()), coords, cells)


def _time_labels(schema: Schema, time: xr.Variable, clean: pd.Series) -> xr.Variable:
    """The result's coordinate for a grid's `time`."""
    if isinstance(time.dtype, np.dtype) and time.dtype.kind == "M":
        # The user's own labels stay, so that the result lines up with the grid.
        labels = time.to_base_variable().copy(deep=False)
        if schema.clock.zone:
            labels.attrs.setdefault("time_zone", schema.clock.zone)
        return labels
    flat = time_variable(schema.clock, clean, "flat")
    return xr.Variable(time.dims, flat.to_numpy().reshape(time.shape), flat.attrs)
