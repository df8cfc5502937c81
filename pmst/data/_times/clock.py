"""Turn times into one coordinate: days for dates, the user's unit for numbers."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data._tables.covariates import require
from pmst.data._tables.dates import COMPACT_DATE, read_times
from pmst.data._tables.numbers import distinct_text, refuse, warn
from pmst.data._times.ticks import Ticks
from pmst.data._times.zones import zone_name, zone_of
from pmst.trend import MONTH, YEAR, duration_in_days, is_number

_DAY = 86_400
_STEP_DAYS = {"D": 1.0, "M": MONTH, "Y": YEAR}
_PACKED = {
    "%Y%m": r"(1[89]|20)\d\d(0[1-9]|1[0-2])",
    "%Y%m%d": COMPACT_DATE.pattern,
    # Not the years before 1900, which would match seconds since 1970.
    "%Y%m%d%H": rf"(?=19|20){COMPACT_DATE.pattern}([01]\d|2[0-4])",
    "%Y%m%d%H%M": rf"(?=19|20){COMPACT_DATE.pattern}([01]\d|2[0-4])[0-5]\d",
}


def _refuse_seasons(column: pd.Series) -> None:
    """Winters and fiscal years such as 2003-04 and 2004-05 would pass for months, 13 apart."""
    texts = distinct_text(column)[1] if column.dtype.kind in "OU" else []
    found = [re.fullmatch(r"(\d{4})[-/](\d\d)", text) for text in texts if text]
    if len(found) > 1 and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in found):
        raise DataError(
            f"column {column.name!r} has labels such as {texts[0]!r}, which may be seasons or "
            "months. For seasons give the first year, as in column.str[:4].astype(int). For months "
            "use pd.to_datetime(column)."
        )


def _split(dates: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return whole seconds since 1970 in UTC, and the fraction, alike at every resolution."""
    values = dates.to_numpy(f"datetime64[{dates.dt.unit}]")
    seconds = values.astype("datetime64[s]")
    return seconds.astype("int64"), (values - seconds) / np.timedelta64(1, "s")


@dataclass(frozen=True)
class Calendar:
    """One tick in each local day, month or year. The ticks count as evenly spaced.

    A tick falls `offset` seconds after the "start", "middle" or "end" of its step, or after the
    start of its "middle day".
    """

    step: str
    anchor: str
    offset: int
    zone: str | None

    @classmethod
    def find(cls, dates: pd.Series, zone: str | None) -> Self | None:
        """Return the calendar on whose ticks all the dates fall, if there is one."""
        dates = dates.drop_duplicates().sort_values()
        seconds, fraction = _split(dates)
        if len(dates) < 2 or fraction.any() or np.diff(seconds).min() < _DAY - 7200:
            return None
        wall = dates.dt.tz_localize(None)
        anchors = ("start", "end", "middle", "middle day")
        options = [(step, anchor) for step in "MY" for anchor in anchors]
        for step, anchor in options + [("D", "start")] * (zone is not None):
            count = wall.to_numpy().astype(f"datetime64[{step}]").astype("int64")
            offsets = _split(wall)[0] - cls(step, anchor, 0, None)._ticks(count)
            calendar = cls(step, anchor, int(np.median(offsets)), zone)
            if np.array_equal(calendar._ticks(count), seconds):
                return calendar
        return None

    def _ticks(self, count: np.ndarray) -> np.ndarray:
        start, end = (
            (count + i).astype(f"datetime64[{self.step}]").astype("datetime64[s]").astype("int64")
            for i in (0, 1)
        )
        middle = (start + end) // 2
        at = {"start": start, "end": end, "middle": middle, "middle day": middle // _DAY * _DAY}
        ticks = at[self.anchor] + self.offset
        if self.zone is None:
            return ticks
        local = pd.DatetimeIndex(ticks.astype("datetime64[s]")).tz_localize(
            self.zone, ambiguous=np.ones(len(ticks), dtype=bool), nonexistent="shift_forward"
        )
        return _split(pd.Series(local))[0]

    def position(self, dates: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Return the last tick before each date, and how far it is towards the next."""
        seconds, fraction = _split(dates)
        guess = np.unique(seconds.astype("datetime64[s]").astype(f"datetime64[{self.step}]"))
        count = np.unique(guess.astype("int64")[:, None] + np.arange(-3, 4))
        ticks = self._ticks(count)
        i = np.searchsorted(ticks, seconds, side="right") - 1
        return count[i], (seconds - ticks[i] + fraction) / (ticks[i + 1] - ticks[i])


@dataclass(frozen=True)
class Clock:
    """How the time column is read, and where its zero lies.

    `origin` is a whole part and a fraction: of the user's unit, of seconds since 1970, or of the
    calendar's steps. With `local`, dates that carry an offset are taken at their local reading.
    With `zones`, the data came from several, and UTC stands for them. A survey without times has
    no `name`.
    """

    name: str | None
    dates: bool
    unit: str | None
    origin: tuple[float, float]
    zone: str | None = None
    calendar: Calendar | None = None
    day_first: bool | None = None
    local: bool = False
    ticks: Ticks | None = None
    zones: bool = False

    @classmethod
    def fit(cls, column: pd.Series, unit: str | None) -> Self:
        """Choose the clock for the observed times."""
        _refuse_seasons(column)
        times, name = read_times(column), str(column.name)
        values = require(times.values)
        if values.dtype.kind != "M":
            sample = values.drop_duplicates()
            for form, pattern in _PACKED.items():
                if len(sample) > 1 and all(re.fullmatch(pattern, f"{v:.12g}") for v in sample):
                    warn(
                        f"column {name!r} looks like dates written as numbers "
                        f"({sample.iloc[0]:.0f}), so lags across the end of a day, month or year "
                        f"would be wrong. If so, use pd.to_datetime(column, format={form!r})."
                    )
            return cls(name, False, "days" if times.durations else unit, (float(values.min()), 0.0))
        local = times.wall is not None and times.wall.dt.time.nunique() == 1
        if local and times.wall is not None:
            values = times.wall
        clock = cls(name, True, "days", (0.0, 0.0), None, None, times.day_first, local)
        if values.dt.tz is None:
            return clock.started(values)
        zone = zone_name(values.dt.tz) if times.wall is None else None
        zone = zone or zone_of(
            values, values.dt.tz_localize(None) if times.wall is None else times.wall
        )
        clock = replace(clock, zone=zone or "UTC", zones=zone is None)
        return clock.started(values.dt.tz_convert(clock.zone))

    def started(self, times: pd.Series, ticks: Ticks | None = None) -> Self:
        """The clock with the calendar and origin of clean times, once they are on any `ticks`."""
        times = ticks.snap(times) if ticks else times
        if not self.dates:
            return replace(self, origin=(float(times.min()), 0.0), ticks=ticks)
        clock = replace(self, calendar=Calendar.find(times, self.zone), ticks=ticks)
        whole, part = clock._position(times.iloc[[times.argmin()]])
        return replace(clock, origin=(float(whole[0]), float(part[0])))

    @property
    def epoch(self) -> float:
        """The origin, in this clock's days since 1970."""
        if self.calendar is None:
            return sum(self.origin) / _DAY
        share = {"start": 0.0, "end": 1.0}.get(self.calendar.anchor, 0.5)
        step = _STEP_DAYS[self.calendar.step]
        return (self.origin[0] + share) * step + self.calendar.offset / _DAY

    def clean(self, column: pd.Series, zone: str | None = None) -> pd.Series:
        """Return times as the observations hold them: floats, or dates in their zone.

        Dates that have no zone are taken in the data's, or in the `zone` that their label names.
        """
        times = read_times(column, self.day_first)
        values = times.values
        if values.isna().all():
            return values
        if (values.dtype.kind == "M") != self.dates or (times.durations and self.unit != "days"):
            wanted = "dates" if self.dates else "plain numbers"
            refuse(
                column, values.notna(), f"unlike the fit's, which were {wanted}", f"Give {wanted}."
            )
        if not self.dates:
            return values
        if self.local:
            return values.dt.tz_localize(None) if times.wall is None else times.wall
        if values.dt.tz is not None:
            if self.zone is None:
                raise DataError(
                    f"column {self.name!r} has a time zone, but the fit's dates had none. Convert "
                    "it to the zone that those were in, then drop the zone with tz_localize(None)."
                )
            return values.dt.tz_convert(self.zone)
        if self.zone is None:
            return values
        refuse(
            column,
            values.notna() & (self.zones and zone is None),
            "without a time zone, where the fit's dates came from several",
            "Give each its offset from UTC, as in '2024-03-08 15:00-08:00'.",
        )
        try:
            placed = values.dt.tz_localize(zone or self.zone, ambiguous="NaT", nonexistent="NaT")
        except (LookupError, ValueError):
            raise DataError(
                f"column {self.name!r} has the attribute time_zone={zone!r}, which is no zone's "
                "name. Give one such as 'Europe/Berlin', or drop the attribute."
            ) from None
        refuse(
            column,
            placed.isna() & values.notna(),
            f"that daylight saving skips or repeats in {zone or self.zone}",
            "Give the times with their zone.",
        )
        return placed.dt.tz_convert(self.zone)

    def _position(self, dates: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        return self.calendar.position(dates) if self.calendar else _split(dates)

    def encode(self, times: pd.Series) -> np.ndarray:
        """Return the coordinate of times from `clean`."""
        if not self.dates or times.empty:
            return times.to_numpy(float) - self.origin[0]
        whole, part = self._position(times)
        steps = (whole - self.origin[0]) + (part - self.origin[1])
        return steps * _STEP_DAYS[self.calendar.step] if self.calendar else steps / _DAY

    def lag(self, value: Any) -> float:
        """Return a duration in the coordinate's unit."""
        if self.name is None and value:
            raise DataError("These data have no times (time=None), and so no time lags.")
        if not is_number(value) and self.unit != "days":
            raise DataError(
                f"column {self.name!r} holds plain numbers, so give {value!r} as a number in "
                "their unit."
            )
        if not np.isfinite(lag := duration_in_days(value)):
            raise DataError(f"A time lag must be finite, got {value!r}.")
        return lag
