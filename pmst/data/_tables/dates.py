"""Read a column of times: dates of any type, dates as text, durations or numbers."""

import datetime
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data._tables.numbers import distinct_text, is_numeric_text, read_numbers, refuse

_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4})(?!\d),?(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ] ?(\d{1,2})[-/. ] ?(\d{1,2})(?!\d),?(.*)")
_MONTH = re.compile(r"\d{4}[-/]\d{1,2}|\d{1,2}[-/]\d{4}|\d{4}-?Q[1-4]|\d{8}(T.*)?")
_NAMED_MONTH = re.compile(r"(?i)(?=.*\b\d{4}\b).*(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec).*")
COMPACT_DATE = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DATE = re.compile(r"\d+([-/.])\d+\1\d+")
_CURE = "Convert the column with pd.to_datetime(column, format=...)."


@dataclass(frozen=True)
class Times:
    """A column of datetime64 or float64, and what its spelling showed."""

    values: pd.Series
    day_first: bool | None = None
    # The local readings, when the offsets from UTC vary and name no zone.
    wall: pd.Series | None = None
    durations: bool = False


def read_times(column: pd.Series, day_first: bool | None = None) -> Times:
    """Read times. `day_first` settles text in which the order is not evident."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return Times(column.dt.to_timestamp())
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        plain = column.array.__arrow_array__().to_pandas(date_as_object=False)
        column = plain.set_axis(column.index).rename(column.name)
    if column.dtype.kind == "M":
        return Times(column)
    if column.dtype.kind == "m":
        return Times(column / pd.Timedelta(days=1), durations=True)
    if column.dtype.kind in "iufbc":
        return Times(read_numbers(column))
    if any(hasattr(value, "calendar") for value in column.iloc[:1]):
        raise DataError(
            f"column {column.name!r} has a model calendar. Use xarray's "
            "convert_calendar('standard'), or give the time as numbers."
        )
    codes, texts = distinct_text(column)
    given = [text for text in texts if text]
    compact = given and all(COMPACT_DATE.fullmatch(text) for text in given)
    if not compact and 2 * sum(map(is_numeric_text, given)) >= len(given):
        return Times(read_numbers(column))
    return _from_text(column, codes, texts, day_first)


def _from_text(
    column: pd.Series, codes: np.ndarray, texts: list[str], day_first: bool | None
) -> Times:
    def rows(flags: list[bool]) -> np.ndarray:
        return np.array(flags, dtype=bool)[codes]

    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    days = rows([bool(m and int(m[1]) > 12) for m in matches])
    months = rows([bool(m and int(m[2]) > 12) for m in matches])
    if days.any():
        refuse(column, months, "with the month first, where others have the day first", _CURE)
    if days.any() or months.any():
        day_first = bool(days.any())
    if day_first is None:
        refuse(
            column,
            rows([bool(m and int(m[1]) != int(m[2])) for m in matches]),
            "in which the order of day and month is ambiguous",
            "Convert the column with pd.to_datetime(column, dayfirst=True or False).",
        )
    stamps = [_stamp(text, bool(day_first)) if text else pd.NaT for text in texts]
    unread = rows([stamp is None for stamp in stamps])
    refuse(column, unread, "that cannot be read as a date with a four-digit year", _CURE)

    def series(values: pd.DatetimeIndex) -> pd.Series:
        return pd.Series(values[codes], column.index, name=column.name)

    offsets = {stamp.utcoffset() for stamp in stamps if isinstance(stamp, pd.Timestamp)}
    if len(offsets) < 2:
        zone = next((datetime.timezone(offset) for offset in offsets if offset is not None), None)
        # Left to itself, pandas 2 takes nanoseconds, which do not reach back beyond 1677.
        unit = "ns" if any(stamp.nanosecond > 0 for stamp in stamps if stamp is not None) else "us"
        values = pd.DatetimeIndex(stamps, dtype=f"datetime64[{unit}{', UTC' * bool(zone)}]")
        return Times(series(values.tz_convert(zone) if zone else values), day_first)
    naive = rows([isinstance(stamp, pd.Timestamp) and stamp.tz is None for stamp in stamps])
    refuse(column, naive, "without a time zone, where others have one", "Give all one, or none.")
    wall = pd.to_datetime([stamp.tz_localize(None) for stamp in stamps if stamp is not None])
    return Times(series(pd.to_datetime(stamps, utc=True)), day_first, series(wall))


def _stamp(text: str, day_first: bool) -> pd.Timestamp | None:
    """Parse one date, in a way that leaves pandas nothing to guess."""
    if len(_DATE.findall(text)) > 1:
        return None
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        text = f"{match[3]}-{month}-{day}{match[4]}"
    if match := _YEAR_FIRST.fullmatch(text):
        if int(match[2]) > 12:
            return None
        text = f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}{match[4]}"
    elif not (_MONTH.fullmatch(text) or _NAMED_MONTH.fullmatch(text)):
        return None
    # dateutil would read "UTC+1" as an hour behind UTC.
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", text)
    # Loggers that stamp an hour's end write the next midnight so.
    text, later = re.subn(r"(?<=[ T])24(?=:00(:00(\.0+)?)?(?![:.\d]))", "00", text)
    with warnings.catch_warnings():
        # Some versions of pandas only warn when they drop a zone that they do not know.
        warnings.simplefilter("error", FutureWarning)
        try:
            stamp = pd.Timestamp(text)
        except (ValueError, OverflowError, FutureWarning):
            return None
    # dateutil takes the 2021 of "1-7 Mar 2021" for a time, and the end of "14:00-15:00" for a zone.
    offset = abs(stamp.utcoffset() or datetime.timedelta())
    sound = f"{stamp.year:04d}" in text and offset <= datetime.timedelta(hours=14)
    return (stamp + pd.DateOffset(days=1) if later else stamp) if sound else None
