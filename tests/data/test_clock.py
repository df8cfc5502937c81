import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pmst import DataError, DataWarning
from pmst.data import read_targets

YEAR = 365.2425
DAYS = pd.date_range("2021-03-10", periods=25)


@pytest.fixture
def series(read):
    def series(times, formula="v"):
        n = len(times)
        table = pd.DataFrame({"x": 0, "y": 0, "date": times, "v": np.arange(n) ** 2})
        return read(table, formula)

    return series


def instant(schema, time):
    return read_targets(schema, {"x": 0, "y": 0, "date": time}).X[0, -1]


FORMS = "%Y-%m-%d,%Y/%m/%d %H:%M,%d/%m/%Y,%m/%d/%Y,%d.%m.%Y %H:%M,%d %b %Y,%B %d %Y,%Y%m%d,%FT%TZ"


@pytest.mark.parametrize(
    "times",
    [
        *(DAYS.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
        *(DAYS.strftime(form) for form in FORMS.split(",")),
        DAYS.date,
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        np.arange(25) + 1990,
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.tz_localize("dateutil/America/New_York"),
        DAYS.tz_localize("Europe/Berlin").astype(str),
        DAYS.tz_localize("UTC").tz_convert("Europe/Berlin"),
        DAYS.tz_localize("+05:30").astype(str),
        pd.date_range("2018-10-25", periods=25).tz_localize(
            "America/Sao_Paulo", nonexistent="shift_forward"
        ),
    ],
)
def test_daily_data_are_one_day_apart_in_any_form(series, times):
    obs = series(times)
    assert_array_equal(obs.X[:, -1], np.arange(25))
    assert [instant(obs.schema, times[i]) for i in (0, 22)] == [0, 22]


def test_hourly_data_count_elapsed_time_across_daylight_saving(series):
    hours = pd.date_range("2021-10-30 20:00", periods=12, freq="h", tz="Europe/Berlin")
    for times in (hours, hours.astype(str)):
        assert_allclose(series(times).X[:, -1], np.arange(12) / 24)
    schema = series(hours).schema
    assert instant(schema, "2021-10-30 21:00") == instant(schema, "2021-10-30T19:00Z") == 1 / 24
    with pytest.raises(DataError, match="daylight saving"):
        instant(schema, "2021-10-31 02:30")


def test_irregular_and_fine_times_keep_their_spacing(series):
    nanoseconds = np.array([0, 7, 1500, 86_400 * 10**9])
    times = pd.Timestamp("2021-01-01").as_unit("ns") + pd.to_timedelta(nanoseconds, "ns")
    assert_allclose(series(times).X[:, -1], nanoseconds / 86_400e9, rtol=1e-14)


STARTS = pd.date_range("2019-11-01", periods=15, freq="MS")
MIDDLES = STARTS[:-1] + (STARTS[1:] - STARTS[:-1]) / 2
SLOW = [
    (STARTS, YEAR / 12),
    (STARTS + pd.Timedelta("14D 12h"), YEAR / 12),
    (STARTS.tz_localize("Europe/Berlin"), YEAR / 12),
    (STARTS.to_period("M"), YEAR / 12),
    (STARTS.strftime("%Y-%m"), YEAR / 12),
    (STARTS.strftime("%b %Y"), YEAR / 12),
    (STARTS + pd.offsets.MonthEnd(), YEAR / 12),
    (MIDDLES, YEAR / 12),
    (MIDDLES.floor("D"), YEAR / 12),
    (pd.period_range("2019Q3", periods=9, freq="Q"), YEAR / 4),
    (pd.date_range("1950", periods=9, freq="YE"), YEAR),
    (np.arange("1500", "1509", dtype="datetime64[Y]").astype("datetime64[s]"), YEAR),
]


@pytest.mark.parametrize(("times", "step"), SLOW)
def test_months_and_years_are_evenly_spaced_even_with_gaps(series, times, step):
    kept = np.delete(np.arange(len(times)), 4)
    obs = series(times[kept])
    assert_allclose(obs.X[:, -1], kept * step, rtol=1e-14)
    assert instant(obs.schema, times[4]) == pytest.approx(4 * step, rel=1e-14)


@pytest.mark.parametrize("times", [STARTS, MIDDLES, STARTS + pd.offsets.MonthEnd(), DAYS])
def test_times_off_the_clock_map_monotonically(series, times):
    times = times.tz_localize("Europe/Berlin")
    fine = pd.date_range("2019-06-01", "2021-12-01", freq="30min", tz="UTC")
    t = read_targets(series(times).schema, {"x": 0, "y": 0, "date": fine}).X[:, -1]
    assert (np.diff(t) > 0).all()
    assert abs(t - (fine - times[0]) / pd.Timedelta("1D")).max() < 3


def test_monthly_harmonics_repeat_each_year(series):
    design = series(STARTS, "v ~ harmonics(date)").design
    assert_allclose(design[:, 1], np.sin(2 * np.pi * (STARTS.month - 1) / 12), atol=1e-9)


def test_targets_inherit_the_order_of_day_and_month(series):
    assert instant(series(DAYS.strftime("%d/%m/%Y")).schema, "02/04/2021") == 23
    assert instant(series(DAYS.strftime("%m/%d/%Y")).schema, "04/02/2021") == 23
    with pytest.raises(DataError, match="ambiguous"):
        instant(series(DAYS).schema, "02/04/2021")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2021", "01/03/2021", "01/04/2021"], "ambiguous.*row 0.*dayfirst"),
        (["13/02/2021", "02/14/2021", "15/02/2021"], "month first.*row 1"),
        (["13/02/21", "14/02/21", "15/02/21"], "four-digit year"),
        (["2021-02-27", "2021-02-28", "2021-02-30"], "row 2"),
        (["2021-02-27", "2021-13-02", "2021-03-01"], "row 1"),
        (["2021-02-27", "today", "2021-03-01"], "row 1"),
        (["1-7 Mar 2021", "8-14 Mar 2021", "15-21 Mar 2021"], "3 values that cannot be read"),
        (["2021-03-09", "2021-03-10/2021-03-11", "2021-03-12"], "row 1"),
        ([f"13.03.2021 {h}:00-{h + 1}:00" for h in (13, 14, 15)], "cannot be read as a date"),
        (["10:00", "11:00", "12:00"], "cannot be read as a date"),
        (["2021-02-27 10:00", "2021-02-28 10:00Z", "2021-03-01"], "without a time zone"),
    ],
)
def test_unclear_dates_are_refused(series, times, message):
    with pytest.raises(DataError, match=message):
        series(times)


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M"])
def test_dates_read_as_integers_are_warned_of(series, form):
    column = pd.read_csv(io.StringIO("\n".join(["d", *STARTS.strftime(form)]))).d
    with pytest.warns(DataWarning, match=f"format='{form}'"):
        series(column)


def test_a_model_calendar_is_refused(series):
    # Like cftime's dates, these have a calendar and would pass for text.
    noleap = type("NoLeap", (), {"calendar": "noleap", "__str__": lambda _: "2021-02-28"})
    with pytest.raises(DataError, match=r"'date' has a model calendar.*convert_calendar"):
        series([noleap() for _ in range(3)])


def test_times_must_be_of_the_observed_kind(series):
    with pytest.raises(DataError, match="Give dates"):
        instant(series(DAYS).schema, 3)
    with pytest.raises(DataError, match="Give plain numbers"):
        instant(series([1, 2, 3]).schema, "2021-01-01")
    with pytest.raises(DataError, match="had none"):
        instant(series(DAYS).schema, "2021-01-01T00:00Z")


def test_lags_are_in_days_or_the_users_unit(series):
    lag = series(DAYS).schema.lag
    given = [
        1,
        "2D",
        "6h",
        "30m",
        pd.Timedelta("12h"),
        np.timedelta64(3, "h"),
        "2 weeks",
        "1M",
        "2Y",
    ]
    assert_allclose(
        [lag(v) for v in given], [1, 2, 0.25, 1 / 48, 0.5, 0.125, 14, YEAR / 12, 2 * YEAR]
    )
    offsets = [pd.DateOffset(months=3), pd.DateOffset(days=1, hours=6), pd.offsets.Hour(3)]
    assert_allclose([lag(v) for v in offsets], [YEAR / 4, 1.25, 0.125])
    for bad in ("2", "soon", "1,5 days", pd.DateOffset(month=3), np.nan, None):
        with pytest.raises(DataError):
            lag(bad)
    assert series([1, 2, 3]).schema.lag(2) == 2
    with pytest.raises(DataError, match="plain numbers"):
        series([1, 2, 3]).schema.lag("2D")
