"""The name of a time zone, whichever library holds it, or if only its offsets are known."""

import datetime
import zoneinfo
from typing import Any

import pandas as pd

# The first stamp rules out most zones at once.
_TRIES = slice(1), slice(None)


def zone_name(zone: Any) -> str | None:
    """A name from which pandas rebuilds the zone, if it has one."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    # dateutil's zones know only their file.
    name = str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]
    return name if name in zoneinfo.available_timezones() else None


def zone_of(moments: pd.Series, wall: pd.Series) -> str | None:
    """A zone in which the clocks read `wall` at these moments. None if there is no such zone.

    Of several, it is one whose rules most of them share, from a year before to a year after.
    """
    new = ~pd.DataFrame({"moment": moments.array, "wall": wall.array}).duplicated().to_numpy()
    moments, wall = pd.DatetimeIndex(moments)[new], pd.DatetimeIndex(wall)[new]
    year = pd.Timedelta(days=366)
    around = pd.date_range(moments.min() - year, moments.max() + year, 2000).tz_convert("UTC")
    rules: dict[bytes, list[str]] = {}
    for name in sorted(name for name in zoneinfo.available_timezones() if "/" in name):
        zone = zoneinfo.ZoneInfo(name)
        if all(
            moments[some].tz_convert(zone).tz_localize(None).equals(wall[some]) for some in _TRIES
        ):
            readings = around.tz_convert(zone).tz_localize(None).to_numpy().tobytes()
            rules.setdefault(readings, []).append(name)
    return max(rules.values(), key=len)[0] if rules else None
