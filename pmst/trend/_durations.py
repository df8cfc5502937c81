"""Dates and durations as numbers of days."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError

YEAR = 365.2425
MONTH = YEAR / 12

# pandas has no duration for these, whose length varies. Lower-case "m" is its minute.
_CALENDAR = re.compile(r"(\d+\.?\d*)?\s*(M[SE]?|Q[SE]?|Y[SE]?|(?i:month|quarter|year|week|day)s?)")
_LENGTH = {"M": MONTH, "Q": 3 * MONTH, "Y": YEAR, "W": 7.0, "D": 1.0}


def is_number(value: Any) -> bool:
    """Tell a plain number from a duration, which NumPy counts among the integers."""
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(
        value, bool | np.timedelta64
    )


def duration_in_days(value: Any) -> float:
    """Convert a number of days, text such as "6h" or "3 months", or a timedelta."""
    if is_number(value):
        return float(value)
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("M", "Y"):
        value = str(value)
    if isinstance(value, str):
        if match := _CALENDAR.fullmatch(value.strip()):
            return float(match[1] or 1) * _LENGTH[match[2][0].upper()]
        # pandas takes the M of ISO 8601 for minutes, even before the T.
        if match := re.fullmatch(r"P([\d.]+[YMWD])(.*)", value.strip()):
            return duration_in_days(match[1]) + (
                duration_in_days(f"P{match[2]}") if match[2] else 0
            )
        if re.fullmatch(r"[\d.\s]+", value):
            raise DataError(f"The duration {value!r} has no unit. Write it like '2D' or '6h'.")
        if re.search(r"\d[,\s]+\d", value):
            # pandas would drop the mark, and read "1,5h" as 15 hours.
            raise DataError(f"The duration {value!r} is ambiguous. Write it like '1.5h' or '90m'.")
        value = re.sub(r"(?<=\d)d\b", "D", value)
    elif type(value) is pd.DateOffset:
        parts = (value.kwds or {"days": 1}).items()
        # In the singular, as in month=3, they set a field and are no duration.
        if all(unit.endswith("s") and count >= 0 for unit, count in parts):
            return value.n * sum(duration_in_days(f"{count} {unit}") for unit, count in parts)
    elif isinstance(value, pd.offsets.BaseOffset):
        return duration_in_days(f"{value.n}{value.rule_code.split('-')[0]}")
    try:
        if isinstance(value, str | datetime.timedelta | np.timedelta64):
            return pd.Timedelta(value) / pd.Timedelta(days=1)
    except ValueError:
        pass
    raise DataError(f"Cannot read {value!r} as a duration. Write it like '2D', '6h' or '1 month'.")


def days_since_1970(dates: pd.Series) -> np.ndarray:
    """Count days, in UTC if the dates have a time zone."""
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(None)
    return (dates.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
