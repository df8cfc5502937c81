"""Seasonal terms."""

from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.trend._durations import YEAR, days_since_1970, duration_in_days, is_number


def harmonics(time: Any, n: int = 1, period: Any = None) -> pd.DataFrame:
    """Sines and cosines of a cycle and its overtones.

    Parameters
    ----------
    time : array-like
        Dates, whose phase counts from 1970-01-01, or numbers, whose phase counts from 0.
    n : int
        The number of sine and cosine pairs. Pair j completes j cycles in one period.
    period : number, str or Timedelta
        For dates, a number of days or a duration such as ``"24h"``, by default a year of
        365.2425 days. For numbers it is required, in their unit.

    Returns
    -------
    DataFrame
        The columns ``sin1``, ``cos1``, ``sin2``, ``cos2`` and so on.
    """
    time = pd.Series(time)
    if isinstance(time.dtype, pd.PeriodDtype):
        time = time.dt.to_timestamp()
    if time.dtype.kind == "M":
        return harmonics_of_days(days_since_1970(time), n, period).set_axis(time.index)
    if time.dtype.kind not in "iuf":
        raise DataError("harmonics() needs dates or numbers. Convert text with pd.to_datetime.")
    if not is_number(period):
        raise DataError(
            "harmonics() of plain numbers needs period= as a number in their unit, such as "
            "harmonics(month, 1, period=12)."
        )
    return _waves(time.to_numpy(float), n, period).set_axis(time.index)


def harmonics_of_days(days: np.ndarray, n: int = 1, period: Any = None) -> pd.DataFrame:
    """Return the harmonics of dates that are given as days since 1970."""
    return _waves(days, n, YEAR if period is None else duration_in_days(period))


def _waves(time: np.ndarray, n: int, period: float) -> pd.DataFrame:
    if not is_number(n) or not 1 <= n <= 1000 or n != int(n):
        raise DataError(f"harmonics() needs a whole number n from 1 to 1000, got {n!r}.")
    if not 0 < period < np.inf:
        raise DataError(f"harmonics() needs a positive period, got {period!r}.")
    phase = 2 * np.pi * np.mod(time, period) / period
    waves = {
        f.__name__ + str(j): f(j * phase) for j in range(1, int(n) + 1) for f in (np.sin, np.cos)
    }
    # A wave seen only at its zeros must be zero, or rounding error would pass for a covariate.
    return pd.DataFrame({name: np.where(abs(w) < 1e-9, 0.0, w) for name, w in waves.items()})
