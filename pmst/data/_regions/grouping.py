"""``by=``: which group each target is in, and the groups' labels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._schema import Schema
from pmst.data._tables.numbers import refuse
from pmst.data._tables.source import Source, find, gather, matches, select
from pmst.data._targets.cf import storable
from pmst.data._times.labels import clean_times, time_variable, zone_label
from pmst.trend import DATE_FIELDS


@dataclass(frozen=True, eq=False)
class Grouping:
    """For each dimension of the result, its labels in `coords`, and the targets' `codes`.

    The codes lie on the targets' own dimensions, which have these `sizes`. -1 is no group.
    """

    coords: dict[str, xr.Variable]
    codes: list[xr.Variable]
    sizes: dict[Any, int]
    #: Any scalar coordinate that says the labels' time zone.
    zone: dict[Any, xr.Variable]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the result."""
        return tuple(labels.size for labels in self.coords.values())

    @property
    def count(self) -> int:
        """The number of groups, with those that have no target."""
        return math.prod(self.shape)

    def of(self, cells: np.ndarray) -> np.ndarray:
        """The flat group of some flat targets, or -1."""
        flat = np.zeros(len(cells), np.int64)
        for codes, size in zip(self.codes, self.shape, strict=True):
            own = np.asarray(gather(codes, self.sizes, cells))
            flat = np.where((own < 0) | (flat < 0), -1, flat * size + own)
        return flat

    def describe(self, group: int) -> str:
        """Name a group by its labels."""
        pairs = zip(self.coords.items(), np.unravel_index(group, self.shape or 1), strict=False)
        parts = [f"{name}={labels.to_index()[i]}" for (name, labels), i in pairs]
        return ", ".join(parts).replace(" 00:00:00", "") or "the region"


def read_grouping(schema: Schema, source: Source, by: Any, sizes: Mapping[Any, int]) -> Grouping:
    """Each key is a column, a part of the date such as ``"date.month"``, or a `pd.Grouper`."""
    coords, codes = {}, []
    for key in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        column, part = _column_of(source, key)
        dims = source[find(source, column)].dims if isinstance(source, xr.Dataset) else tuple(sizes)
        if extra := set(dims) - set(sizes):
            raise DataError(
                f"{column!r} varies along {extra.pop()!r}, which the targets do not have."
            )
        timed = column == schema.time_name
        values = clean_times(schema.clock, source) if timed else select(source, [column])[column]
        if isinstance(source, pd.DataFrame):
            refuse(values, values.isna(), "missing", "Give every target a label, or drop the row.")
        values = values if part is None else _part_of(values, part)
        name = storable(part if isinstance(part, str) else column)
        if name in coords:
            raise DataError(f"by= names {name!r} twice. Give it once.")
        try:
            own, labels = pd.factorize(values, sort=True)
        except TypeError:
            own, labels = pd.factorize(values)
        if labels.dtype.kind == "f" and (labels % 1 == 0).all() and (abs(labels) < 2**53).all():
            labels = labels.astype(np.int64)
        if timed and not isinstance(part, str):
            coords[name] = time_variable(schema.clock, pd.Series(labels), name, _whole_days(part))
        else:
            coords[name] = xr.Variable(name, _storable(labels))
        codes.append(xr.Variable(dims, own.reshape([sizes[dim] for dim in dims])))
    return Grouping(
        coords, codes, dict(sizes), zone_label(schema.clock, coords.get(storable(schema.time_name)))
    )


def _column_of(source: Source, key: Any) -> tuple[str, Any]:
    if isinstance(key, pd.Grouper) and key.key is not None:
        return str(key.key), key if key.freq else None
    if not isinstance(key, str):
        raise DataError(
            "by= takes column names, parts of a date such as 'date.month', or "
            f"pd.Grouper(key='date', freq='MS'). Got {type(key).__name__}: add it to the targets "
            "as a column."
        )
    column, _, part = key.rpartition(".")
    return (column, part) if not matches(source, key) and matches(source, column) else (key, None)


def _part_of(times: pd.Series, part: Any) -> pd.Series:
    if not pd.api.types.is_datetime64_any_dtype(times):
        raise DataError(f"column {times.name!r} holds no dates. Add the groups as a column.")
    if isinstance(part, pd.Grouper):
        distinct = times.drop_duplicates().sort_values()
        groups = distinct.to_frame(part.key).groupby(part)
        return times.map({time: label for label, rows in groups for time in rows[part.key]})
    if not isinstance(values := getattr(times.dt, DATE_FIELDS.get(part, part), None), pd.Series):
        raise DataError(f"Dates have no part {part!r}. Try year, month, dayofweek or hour.")
    return pd.to_datetime(values) if part == "date" else values


def _whole_days(part: pd.Grouper | None) -> bool:
    """Whether groups are days or longer, and so are known by their local dates."""
    if part is None:
        return False
    return (
        not isinstance(part.freq, pd.offsets.Tick)
        or part.freq.nanos % pd.Timedelta(days=1).value == 0
    )


def _storable(labels: pd.Index) -> np.ndarray:
    """Labels in a form that netCDF can hold."""
    labels = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.tz_localize(None)
    return np.asarray(labels.astype(str) if isinstance(labels, pd.IntervalIndex) else labels)
