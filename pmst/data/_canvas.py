"""Draws of the field as a user's function gets them: labelled with all that the targets have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._observations import Observations
from pmst.data._places.polygons import shapes_in
from pmst.data._regions.read_regions import are_polygons, at_times
from pmst.data._several import VARIABLE
from pmst.data._tables.source import as_source, geometry_of
from pmst.data._targets.cf import storable
from pmst.data._targets.targets import Targets, read_targets


@dataclass(frozen=True, eq=False)
class Canvas:
    """Each variable's `cells`, which of them are `valid`, and an array `like` one draw."""

    cells: Sequence[Targets]
    valid: np.ndarray
    like: xr.DataArray

    def label(self, values: np.ndarray) -> xr.DataArray:
        """From draws × variables × flat cells."""
        like = self.like
        values = values.reshape(len(values), *like.shape)
        return xr.DataArray(values, like.coords, ("draw", *like.dims), like.name)


def read_canvas(rows: Observations, targets: Any, times: Any) -> Canvas:
    """A table or a grid. Any `times` become a dimension."""
    if are_polygons(shapes_in(targets)):
        raise DataError(
            "derive takes points or a grid. For polygons, use fit.grid(..., within=polygons), or "
            "the draws of average or total."
        )
    schema, own = rows.parts[0].schema, as_source(targets)
    source = own if times is None else at_times(schema, own, None, times)[0]
    cells = [read_targets(part.schema, source) for part in rows.parts]
    cells[0].check_size()
    valid = np.array([one.valid for one in cells])
    if not valid.any():
        raise DataError("Every target is masked or lacks a covariate. Check the mask.")
    like = cells[0].wrap({"draws": ((), np.broadcast_to(np.nan, cells[0].size))})["draws"]
    if isinstance(own, pd.DataFrame):
        like = _as_table(like, own, None if times is None else schema.time_name)
    else:
        extra = {n: v.variable for n, v in own.data_vars.items() if set(v.dims) <= set(like.dims)}
        like = like.assign_coords({n: v for n, v in extra.items() if n not in like.coords})
    names = [part.schema.response for part in rows.parts]
    if clash := {"draw", *[VARIABLE] * (len(names) > 1)} & {*like.coords}:
        raise DataError(f"The draws need the name {clash.pop()!r}. Rename that in the targets.")
    like = like.expand_dims({VARIABLE: names}) if len(names) > 1 else like
    return Canvas(cells, valid, like.rename(rows.schema.response))


def _as_table(flat: xr.DataArray, table: pd.DataFrame, time: str | None) -> xr.DataArray:
    """With every column as a coordinate. The table's rows may repeat for each `time`."""
    like = flat[: len(table)]
    if time:
        time = storable(time)
        times = flat[time][:: len(table)]
        like = like.drop_vars(time).expand_dims({time: len(times)})
        like = like.assign_coords({time: (time, times.to_numpy(), times.attrs)})
    shapes = getattr(geometry_of(table), "name", None)
    columns = {n: c for n, c in table.items() if n not in (*like.coords, shapes)}
    return like.assign_coords({name: ("point", c.to_numpy()) for name, c in columns.items()})
