"""A time means one thing, however it is held and wherever it is given. The data are simulated."""

import datetime
from functools import cache

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pmst
from pmst import DataError
from pmst.data import read_observations
from pmst.trend import duration_in_days
from tests import known

PLACES = pd.DataFrame({"x": [0.0, 40, 10], "y": [0.0, 10, 60]})
PRIORS = known.POINTS[0] | {"ls_time": 0.1}
# Each with a day on which its clocks change, if they ever do.
ZONES = {
    "Europe/Berlin": "2023-10-29",
    "America/Los_Angeles": "2024-03-10",
    "Australia/Brisbane": "2021-07-01",
    "Asia/Kolkata": "2022-01-01",
}
HOLDERS = {
    "named": lambda t: t,
    "dateutil": lambda t: t.dt.tz_convert(dateutil.tz.gettz(str(t.dt.tz))),
    "text": lambda t: t.astype(str),
    "objects": lambda t: t.map(
        lambda s: s.to_pydatetime().astimezone(datetime.timezone(s.utcoffset(), "CET"))
    ),
}
zones, holders = st.sampled_from(list(ZONES)), st.sampled_from(list(HOLDERS))


def table(zone, step="3h"):
    start = pd.Timestamp(ZONES[zone]) - 10 * pd.Timedelta(step)
    rows = PLACES.merge(
        pd.date_range(start, periods=24, freq=step, tz=zone).to_frame(name="t"), "cross"
    )
    rng = np.random.default_rng(0)
    return rows.assign(w=np.tile(rng.normal(size=24), 3), v=rng.normal(size=len(rows)))


@cache
def fitted(zone, holder="named", step="3h"):
    rows = table(zone, step)
    formula = "v ~ w + I(t.dt.hour > 11)" if step == "3h" else "v ~ w"
    return pmst.fit(
        rows.assign(t=HOLDERS[holder](rows["t"])), formula, **known.COLUMNS, priors=PRIORS, draws=4
    )


def means(fit, targets):
    return fit.predict(targets, None)["mean"].values.ravel()


@given(zones, holders, holders, st.sampled_from(["UTC", "Asia/Tokyo", None]))
@settings(max_examples=10)
def test_results_do_not_change_with_how_a_zone_is_held_or_the_targets_zone(
    zone, first, second, other
):
    targets, fit = table(zone).loc[lambda rows: rows["t"].dt.hour != 2][::5], fitted(zone, first)
    times = (
        HOLDERS[second](targets["t"].dt.tz_convert(other))
        if other
        else targets["t"].dt.tz_localize(None)
    )
    moved = targets.assign(t=times)
    np.testing.assert_allclose(means(fit, moved), means(fitted(zone), targets), atol=1e-9)
    for by in ("t.hour", "t.date", pd.Grouper(key="t", freq="D")):
        found, wanted = fit.average(moved, by=by), fitted(zone).average(targets, by=by)
        xr.testing.assert_allclose(found, wanted, atol=1e-9)


@given(zones, st.sampled_from(["3h", "1D"]), st.booleans())
@settings(max_examples=5)
def test_every_output_given_back_means_the_same(tmp_path_factory, zone, step, saved):
    fit, rows = fitted(zone, "named", step), table(zone, step)[9:13]
    grid = fit.grid(40, times=rows["t"]).assign(w=0.5)
    maps, points = fit.predict(grid, None), fit.predict(rows.assign(w=0.5), None)
    region = fit.average(PLACES.assign(w=0.5), by="t", times=rows["t"])
    if saved:
        folder = tmp_path_factory.mktemp("times")
        for k, one in enumerate((maps, points, region)):
            one.to_netcdf(folder / f"{k}.nc", engine="h5netcdf")
        maps, points, region = (xr.load_dataset(folder / f"{k}.nc") for k in range(3))
    for result in (maps, points):
        for targets in (result, result.to_dataframe(), result.to_dataframe().reset_index()):
            np.testing.assert_allclose(
                means(fit, targets.assign(w=0.5)), result["mean"].values.ravel()
            )
    for times in (maps["t"], points["t"], region["t"]):
        xr.testing.assert_allclose(fit.average(PLACES.assign(w=0.5), by="t", times=times), region)
    np.testing.assert_allclose(
        fit.average(maps.assign(w=0.5), by="t")["mean"], maps["mean"].mean(["x", "y"])
    )
    # As a covariate, each time's mean must come back at that very time.
    box, series = shapely.box(10, 10, 11, 11), region["mean"].rename("w")
    cells = pd.DataFrame({"x": 10.5, "y": 10.5, "t": rows["t"], "w": series.values})
    for covariates in (series, series.to_dataframe(), series + 0 * maps["mean"]):
        found = fit.average(
            box,
            by="t",
            times=rows["t"],
            covariates=covariates.rename("w") if hasattr(covariates, "dims") else covariates,
        )
        np.testing.assert_allclose(found["mean"], means(fit, cells), atol=0.01)
    scored = fit.validate(points.rename(mean="v").assign(w=0.5)).predictions
    np.testing.assert_allclose(scored["mean"], points["mean"])


@pytest.mark.parametrize(
    "by", ["t.date", pd.Grouper(key="t", freq="D"), pd.Grouper(key="t", freq="MS")], ids=str
)
def test_a_day_or_a_month_is_labelled_with_its_local_date(by):
    rows, fit = table("Australia/Brisbane"), fitted("Australia/Brisbane")
    found, local = fit.average(rows, by=by)["mean"], rows["t"].dt.tz_localize(None)
    keys = local.dt.to_period("M" if getattr(by, "freq", "") == "MS" else "D").dt.start_time
    wanted = pd.Series(means(fit, rows)).groupby(keys).mean()
    np.testing.assert_array_equal(found[found.dims[0]], wanted.index)
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(("step", "utc"), [("3h", True), ("1D", False)])
def test_a_cf_files_times_are_utc_but_its_days_are_days(step, utc):
    fit, start = fitted("Australia/Brisbane", "named", step), "2021-06-30 00:00"
    grid = xr.decode_cf(
        xr.Dataset({"w": 0.0}, {"t": ("t", [0], {"units": f"hours since {start}"})})
    )
    moment = pd.Timestamp(start, tz="UTC" if utc else "Australia/Brisbane")
    wanted = means(fit, PLACES[:1].assign(w=0, t=moment))
    np.testing.assert_allclose(means(fit, grid.assign_coords(x=[0], y=[0])), wanted)
    alone = fit.average(PLACES[:1].assign(w=0), times=grid["t"])
    assert float(alone["mean"]) == pytest.approx(wanted[0])


def test_data_from_several_zones_need_targets_with_a_zone_also_after_saving(tmp_path):
    rows = table("Asia/Kolkata")
    text = (
        rows["t"].astype(str).mask(rows["x"] > 0, rows["t"].dt.tz_convert("Asia/Tokyo").astype(str))
    )
    pmst.fit(rows.assign(t=text), "v", **known.COLUMNS, priors=PRIORS, draws=4).save(
        tmp_path / "fit.nc"
    )
    fit = pmst.load(tmp_path / "fit.nc")
    with pytest.raises(DataError, match="came from several"):
        fit.predict(rows.assign(t=rows["t"].dt.tz_localize(None)))
    found = fit.predict(rows, None)
    np.testing.assert_allclose(means(fit, found.to_dataframe()), found["mean"])


def test_an_unknown_zone_in_an_attribute_is_refused():
    fit = fitted("Asia/Kolkata")
    grid = fit.grid(40, times="2022-01-01").assign(w=0)
    grid["t"].attrs["time_zone"] = "local"
    with pytest.raises(DataError, match="no zone's name"):
        fit.predict(grid)


def days(labels):
    rows = PLACES.merge(pd.DataFrame({"t": labels}), "cross")
    rows["v"] = np.random.default_rng(0).normal(size=len(rows))
    return read_observations(rows, "v", **known.COLUMNS).X[: len(labels), -1]


def test_hour_24_is_the_next_midnight():
    found = days(
        ["31/12/2020 18:00", "31/12/2020 24:00", "2021-01-01T24:00:00", "02/01/2021 03:24"]
    )
    np.testing.assert_allclose(found, [0, 0.25, 1.25, 1.375 + 24 / 1440])


@pytest.mark.parametrize("mark", "-/")
def test_labels_that_may_be_seasons_or_months_are_refused(mark):
    with pytest.raises(DataError, match="seasons or months"):
        days([f"{year}{mark}{(year + 1) % 100:02d}" for year in range(2008, 2014)])
    np.testing.assert_allclose(days([f"2003{mark}04", f"2003{mark}05"]), [0, 365.2425 / 12])


@pytest.mark.parametrize(
    ("text", "length"),
    [("P1M", 365.2425 / 12), ("P1Y", 365.2425), ("P2W", 14), ("PT1M", 1 / 1440), ("P1DT6H", 1.25)],
)
def test_iso_durations_tell_months_from_minutes(text, length):
    assert duration_in_days(text) == pytest.approx(length)


@pytest.mark.filterwarnings("error")
def test_the_day_of_the_week_is_asked_for_by_the_name_that_pandas_keeps():
    rows, fit = table("Asia/Kolkata"), fitted("Asia/Kolkata")
    assert fit.average(rows, by="t.dayofweek")["dayofweek"].values.tolist() == [3, 4, 5, 6]
    assert fit.cross_validate("point").by("dayofweek").index.tolist() == [3, 4, 5, 6]
