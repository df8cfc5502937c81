"""Times as results hold them, and the way back. netCDF has no time zones, so an attribute says."""

from typing import Any

import pandas as pd
import xarray as xr

from pmst._errors import DataError
from pmst.data._tables.covariates import require
from pmst.data._tables.source import Source, find, matches, select
from pmst.data._times.clock import Clock


def time_variable(clock: Clock, times: pd.Series, dim: str, days: bool = False) -> xr.Variable:
    """Clean times without their zone. The attribute ``time_zone`` says in which they are.

    Whole `days`, and the times of daily or slower data, keep their local dates. The rest are UTC.
    """
    if not clock.dates:
        # xarray would read the numbers back as durations if their unit were called "units".
        attrs = {"long_name": f"{clock.name} ({clock.unit})"} if clock.unit else {}
        return xr.Variable(dim, times.to_numpy(), attrs)
    attrs = {"standard_name": "time"}
    if clock.zone and len(times):
        attrs["time_zone"] = clock.zone if clock.calendar or days else "UTC"
        times = times.dt.tz_convert(attrs["time_zone"]).dt.tz_localize(None)
    return xr.Variable(dim, times.to_numpy(), attrs)


def zone_label(clock: Clock, times: xr.Variable | None) -> dict[Any, xr.Variable]:
    """A scalar coordinate that says if times are UTC, since a table made from them has no attrs."""
    utc = times is not None and times.attrs.get("time_zone") == "UTC"
    utc &= clock.zones or clock.zone != "UTC"
    return {_zone_column(clock): xr.Variable((), "UTC")} if utc else {}


def _zone_column(clock: Clock) -> str:
    return f"{clock.name}_zone".replace("/", "_")


def with_zone(clock: Clock, source: Source) -> Source:
    """A source whose times say that they are UTC, if its file or its `zone_label` does."""
    name, column = str(clock.name), _zone_column(clock)
    if not (clock.zone and matches(source, name)):
        return source
    key = find(source, name)
    if isinstance(source, xr.Dataset):
        time = source.variables[key]
        if "since" in str(time.encoding.get("units")) and "time_zone" not in time.attrs:
            # A CF file's times are UTC, but for daily data its midnights name days.
            midnights = (time.to_numpy() == time.to_numpy().astype("M8[D]")).all()
            source = source.copy()
            source.variables[key].attrs["time_zone"] = (
                clock.zone if clock.calendar and midnights else "UTC"
            )
        return source.drop_vars(column, errors="ignore")
    if matches(source, column) and (select(source, [column])[column] == "UTC").all():
        times = clock.clean(select(source, [name])[name], "UTC")
        source = (source if key in source.columns else source.reset_index(key)).copy(deep=False)
        source[key] = times.array
    return source


def clean_times(clock: Clock, source: Source) -> pd.Series:
    """The clean times of a source from `with_zone`: a table's column, or a variable made flat."""
    name = str(clock.name)
    attrs = source[find(source, name)].attrs if isinstance(source, xr.Dataset) else {}
    return require(clock.clean(select(source, [name])[name], attrs.get("time_zone")))


def listed_times(clock: Clock, times: Any) -> pd.Series:
    """The distinct, clean times in a user's ``times=``."""
    if (clock.name is None) != (times is None):
        wanted = "Give at least one with times=" if times is None else "Leave times= out"
        raise DataError(f"These data have {'' if times is None else 'no '}times. {wanted}.")
    name = str(clock.name)
    if isinstance(times, xr.DataArray):
        source = with_zone(clock, xr.Dataset({name: times.variable.to_base_variable()}))
        return clean_times(clock, source).drop_duplicates()
    listed = list(times) if isinstance(times, set | frozenset) else times
    try:
        labels = pd.Series(listed if pd.api.types.is_list_like(times) else [times])
    except (TypeError, ValueError) as error:
        raise DataError(f"times= takes one time or a flat list of them ({error}).") from None
    if labels.empty:
        raise DataError("times= is empty. Give at least one time for the grid.")
    labels = clean_times(clock, labels.to_frame(name)).drop_duplicates()
    return labels if listed is times else labels.sort_values()
