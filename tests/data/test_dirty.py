"""Dirty tables give the clean table's arrays, or a warning that names the rows. All simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pmst
from pmst import DataError, DataWarning
from pmst.data import Recording, read_observations, read_targets, restore, store

seeds = st.integers(0, 10**6)


def network(seed=0, stations=14, steps=12):
    rng = np.random.default_rng(seed)
    cells = rng.permutation(100)[:stations]
    places = 10 * np.c_[cells // 10, cells % 10] + rng.uniform(0, 5, (stations, 2))
    step, site = np.divmod(np.arange(stations * steps), stations)
    table = pd.DataFrame(places[site], columns=["x", "y"]).assign(t=step * 1.0, name=site)
    table["v"] = 20 + 3 * np.sin(step + places[site, 0] / 30) + rng.normal(size=len(table))
    return table, rng


def read(table, formula="v", **options):
    return read_observations(table, formula, **{"space": ["x", "y"], "time": "t", **options})


def assert_same(rows, clean, atol=1e-9):
    assert_allclose(rows.X, clean.X, atol=atol)
    assert_array_equal(rows.values, clean.values)
    assert_allclose(rows.design, clean.design, atol=atol)


COPIES = {
    "exact": lambda rows: rows,
    "rounded": lambda rows: rows.round({"v": 2}),
    "cut short": lambda rows: rows.assign(v=np.floor(rows["v"] * 10) / 10),
    "single precision": lambda rows: rows.astype({"v": "float32"}),
    "places rounded too": lambda rows: rows.round(3),
}


@given(seeds, st.sampled_from(list(COPIES)), st.sampled_from([3, 10, 168]))
def test_repeated_rows_leave_the_clean_table(seed, kind, count):
    table, _ = network(seed)
    copies = COPIES[kind](table.sample(count, random_state=seed))
    with pytest.warns(DataWarning, match=rf"Dropped {count} repeated.*row 168 .* repeats row"):
        rows = read(pd.concat([table, copies], ignore_index=True), "v ~ poly(t, 2)")
    assert_allclose(
        rows.X - rows.X[0], (clean := read(table, "v ~ poly(t, 2)")).X - clean.X[0], atol=1e-9
    )
    assert_array_equal(rows.values, clean.values)
    assert_allclose(rows.design, clean.design)


@given(
    seeds, st.sampled_from([0.001, 0.1, 0.5, 1.0]), st.sampled_from([0.3, 1.0]), st.integers(2, 4)
)
def test_replicates_count_though_rounding_makes_some_agree(seed, unit, noise, copies):
    table, rng = network(seed)
    table = pd.concat([table] * copies, ignore_index=True)
    table["v"] = ((table["v"] + rng.normal(0, noise, len(table))) / unit).round() * unit
    assert len(read(table)) == len(table)
    with pytest.warns(DataWarning, match=f"Dropped {len(table):,} repeated"):
        assert sorted(read(pd.concat([table, table])).values) == sorted(table["v"])


def test_repeats_are_found_among_replicates_and_dry_days_are_none():
    table, rng = network()
    both = pd.concat([table, table.assign(v=table["v"] + rng.normal(size=len(table)))])
    with pytest.warns(DataWarning, match="Dropped 10 repeated"):
        assert_array_equal(read(pd.concat([both, table[:10]])).values, both["v"])
    assert len(read(both.assign(v=(both["v"] - 21).clip(0).round(1)))) == len(both)


def test_a_coarse_pair_that_may_be_either_is_kept_and_named():
    table = network()[0].round({"v": 0})
    with pytest.warns(DataWarning, match="Kept 1 repeated.*drop_duplicates"):
        assert len(read(pd.concat([table, table[5:6]]))) == len(table) + 1


def wobbled(table, rng, size):
    return table.assign(**{n: table[n] + rng.normal(0, size, len(table)) for n in "xy"})


@given(seeds, st.sampled_from([1e-5, 0.005, 0.1]), st.booleans())
def test_labelled_stations_get_one_place_and_unlabelled_ones_a_warning(seed, size, rounded):
    table, rng = network(seed, steps=20)
    dirty = wobbled(table, rng, size)
    if rounded:
        dirty[["x", "y"]] = (dirty[["x", "y"]] / size).round() * size
    rows, clean = read(dirty, station="name"), read(table)
    assert len(np.unique(rows.X[:, :2], axis=0)) == 14
    assert_allclose(rows.X - rows.X[0], clean.X - clean.X[0], atol=4 * size)
    with pytest.warns(DataWarning, match="coordinates that wobble.*station="):
        noticed = read(dirty)
    for found in (rows, noticed):
        assert_array_equal(pd.factorize(found.station)[0], table["name"])


def test_targets_find_their_station_by_label_or_by_place_also_after_saving():
    table, rng = network()
    rows = restore(store(read(wobbled(table, rng, 0.005), station="name")))
    for targets in (wobbled(table, rng, 0.05), table.drop(columns="name"), table.assign(name=None)):
        assert_array_equal(read_targets(rows.schema, targets).X, rows.X)
    away = table.assign(x=table["x"] + 3)
    assert_allclose(read_targets(rows.schema, away).X, rows.X + np.array([3, 0, 0]), atol=0.02)


def test_a_station_that_moved_has_two_sites_and_is_left_out_whole():
    table, rng = network()
    table.loc[(table["name"] == 3) & (table["t"] > 5), "x"] += 4
    with pytest.warns(DataWarning, match=r"1 station\(s\) moved: '3' by about 4"):
        rows = read(wobbled(table, rng, 0.005), station="name")
    assert len(np.unique(rows.X[:, :2], axis=0)) == 15
    assert_array_equal(pd.factorize(rows.station)[0], table["name"])


def test_ships_tracks_and_nested_networks_are_not_taken_for_wobble():
    table, rng = network(steps=30)
    track = table.assign(x=table["x"] + 0.01 * table["t"])
    towns = table.assign(x=table["x"] / 100 + 500 * (table["name"] % 3), y=table["y"] / 100)
    for data, places in ((track, 420), (towns, 14)):
        assert read(data).station.max() + 1 == places
    with pytest.warns(DataWarning, match="no fixed stations"):
        rows = read(wobbled(table, rng, 30), station="name")
    assert len(np.unique(rows.X[:, :2], axis=0)) == 420


CLOCKS = {"1min": 4, "10min": 20, "1h": 120, "6h": 60, "1D": 900, "7D": 300, "MS": 30}


@given(
    seeds,
    st.sampled_from(list(CLOCKS)),
    st.sampled_from([None, "Europe/Berlin"]),
    st.sampled_from([0.05, 1]),
)
def test_late_stamps_go_back_on_the_clock(seed, step, zone, share):
    table, rng = network(seed)
    ticks = pd.date_range(
        "2021-03-24 07:00" if "D" in step else "2021-05-01", periods=12, freq=step, tz=zone
    )
    table = table.assign(t=ticks[table["t"].astype(int)]).sample(frac=0.9, random_state=seed)
    late = rng.uniform(-0.3, 1, len(table)) * CLOCKS[step] * (rng.random(len(table)) < share)
    dirty = table.assign(t=table["t"] + pd.to_timedelta(late, unit="s"))
    rows, clean = restore(store(read(dirty, "v ~ t"))), read(table, "v ~ t")
    assert_same(rows, clean)
    for targets in (table, dirty):
        assert_allclose(read_targets(rows.schema, targets).X, clean.X, atol=1e-9)


@given(seeds, st.sampled_from([1, 0.25, 1 / 24, 3600, 86_400]))
def test_numbers_that_are_a_little_off_get_the_clean_variogram(seed, step):
    table, rng = network(seed)
    table["t"] = (table["t"] + 1000) * step
    dirty = table.assign(t=table["t"] + rng.uniform(0, 0.01, len(table)) * step)
    ours, theirs = (
        pmst.classical.variogram(d, "v", space=["x", "y"], time="t") for d in (dirty, table)
    )
    assert_allclose(ours.dataset["time_lag"], theirs.dataset["time_lag"])
    assert_allclose(ours.dataset["gamma"], theirs.dataset["gamma"])


def test_irregular_times_and_bursts_stay_as_they_are():
    table, rng = network()
    bursts = pd.concat(
        [table.assign(t=table["t"] + i / 500, v=rng.normal(size=168)) for i in range(4)]
    )
    for data in (table.assign(t=table["t"] + rng.uniform(0, 0.6, 168)), bursts):
        assert_allclose(read(data).X[:, -1], data["t"] - data["t"].min())


@pytest.mark.parametrize(
    ("rows", "column", "value", "message"),
    [
        ([33], "v", 985.0, r"985 in row 33 "),
        ([33], "v", -40.0, r"-40 in row 33 "),
        ([7, 33, 90], "v", [100, 300, 985], r"3 value.*985 in row 90 "),
        (list(range(3, 168, 14)), "v", np.linspace(200, 260, 12), "12 value"),
        ([33], ["x", "y"], -4000.0, "place far from all the others: row 33 "),
        ([33], "t", -19_000.0, "time far from all the others: row 33 "),
    ],
)
def test_gross_outliers_are_named(rows, column, value, message):
    table, _ = network()
    table.loc[rows, column] = value
    with pytest.warns(DataWarning, match=message):
        read(table)


@given(seeds, st.sampled_from([3, 14, 100]))
def test_skewed_values_and_those_that_a_covariate_explains_are_no_outliers(seed, stations):
    table, rng = network(seed, stations)
    n = len(table)
    for values in (
        rng.gamma(2, size=n),
        rng.poisson(1, n),
        np.sqrt((rng.normal(size=n) - 0.5).clip(0)),
    ):
        assert len(read(table.assign(v=values))) == n
    event = np.arange(n) % 12 == 0
    assert len(read(table.assign(v=table["v"] + 500 * event, event=event), "v ~ event")) == n


@pytest.mark.parametrize(
    ("name", "response", "transform", "time", "places"),
    [
        ("noaa_daily.csv.gz", "Tmax", None, "date", {"lonlat": ["lon", "lat"]}),
        ("noaa_daily.csv.gz", "Precip", "sqrt", "date", {"lonlat": ["lon", "lat"]}),
        ("colorado_monthly.csv.gz", "tmax", None, "date", {"lonlat": ["lon", "lat"]}),
        ("colorado_monthly.csv.gz", "ppt", "sqrt", "date", {"lonlat": ["lon", "lat"]}),
        ("ny_ozone.csv", "y8hrmax", "sqrt", "date", {"space": ["utmx", "utmy"]}),
        ("german_pm10.csv", "pm10", "sqrt", "date", {"space": ["x", "y"]}),
        ("jason3_wind.csv", "windspeed", None, "seconds", {"lonlat": ["lon", "lat"]}),
        ("pcod.csv", "density", "log1p", "year", {"space": ["X", "Y"]}),
    ],
)
def test_real_tables_raise_no_alarm(shared, name, response, transform, time, places):
    table = pd.read_csv(shared / "data" / name, low_memory=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        rows = read_observations(table, response, time=time, transform=transform, **places)
    assert len(rows) == table[response].count()
    assert rows.schema.clock.ticks is None


@pytest.mark.parametrize("index", ["t", ["x", "y"]], ids=["by station", "by time"])
@pytest.mark.parametrize("reset", [True, False])
def test_the_line_that_a_wide_table_gets_melts_it(index, reset):
    table, _ = network()
    data = table.pivot(index=index, columns="name" if index == "t" else "t", values="v")
    data = data.rename_axis(columns=None).reset_index() if reset else data
    with pytest.raises(DataError, match="a column for each") as caught:
        read(data)
    line = str(caught.value).partition("observation: ")[2].partition(", where")[0].rstrip(".")
    stations = table[["name", "x", "y"]].drop_duplicates().rename(columns={"name": "station"})
    assert sorted(read(eval(line, {"data": data, "stations": stations})).values) == sorted(
        table["v"]
    )


def test_stacked_variables_are_warned_of_and_twin_instruments_are_not():
    table, rng = network()
    other = rng.normal(size=len(table))

    def stacked(values, column="what"):
        return pd.concat(
            [table.assign(**{column: "no2"}), table.assign(**{column: "o3"}, v=values)]
        )

    apart = stacked(table["v"] + other, "pollutant").sample(frac=0.5, random_state=0)
    for data in (stacked(table["v"] + 15 + other), stacked(20 + 2.3 * other), apart):
        with pytest.warns(DataWarning, match="several variables"):
            read(data)
    assert len(read(stacked(table["v"] + 0.3 * other))) == 336
    assert len(read(stacked(table["v"] + 15 + other), "v ~ what")) == 336


@pytest.mark.parametrize(
    ("least", "advice"), [(0, "'sqrt' or 'log1p' or None"), (-0.5, "'log1p' or None"), (-2, "None")]
)
def test_log_advises_only_transforms_that_take_the_values(least, advice):
    table, _ = network()
    with pytest.raises(DataError, match=f"use transform={advice}.$"):
        read(table.assign(v=table["v"] - table["v"].min() + least), transform="log")


@pytest.mark.parametrize("column", ["v", "x", "t", "name"])
def test_cells_that_hold_lists_are_refused(column):
    table, _ = network()
    table[column] = [[value] for value in table[column]]
    with pytest.raises(DataError, match="several parts"):
        read(table, station="name")


def test_a_set_of_times_is_sorted_and_one_that_cannot_be_is_refused():
    rows = read(network()[0])
    assert pmst.data.grid(rows, 50, {3, 1, 2})["t"].to_numpy().tolist() == [1, 2, 3]
    for times in ({1, "noon"}, [[1, 2], [3]], {(1, 2)}, None):
        with pytest.raises(DataError):
            pmst.data.grid(rows, 50, times)


def test_times_that_were_not_named_are_warned_of():
    with pytest.warns(DataWarning, match="Pass time='t'"):
        read(network()[0], time=None)


def test_a_fast_logger_among_slow_stations_keeps_its_times():
    table, rng = network(steps=100)
    fast = pd.DataFrame(
        {"x": 50.0, "y": 50.0, "t": np.arange(60) / 144, "v": rng.normal(20, 2, 60)}
    )
    data = pd.concat([table, fast])
    assert_allclose(read(data).X[:, -1], data["t"])


@pytest.mark.parametrize("kind", ["two rates", "two phases", "replicates"])
def test_late_stamps_are_mended_in_mixed_networks(kind):
    table, rng = network(steps=30)
    table["t"] *= 900
    if kind == "replicates":
        table = pd.concat([table, table.assign(v=table["v"] + rng.normal(size=len(table)))])
    else:
        odd = table["name"] % 2
        table["t"] += odd * (450 if kind == "two phases" else -table["t"] / 3)
    assert_same(read(table.assign(t=table["t"] + rng.uniform(0, 9, len(table)))), read(table))


@pytest.mark.parametrize("stations", [1, 2, 14])
def test_a_move_is_seen_however_many_stations_make_it(stations):
    table, rng = network(stations=stations, steps=30)
    table.loc[table["t"] > 18, "x"] += 4
    with pytest.warns(DataWarning, match="moved"):
        rows = read(wobbled(table, rng, 0.005), station="name")
    assert len(np.unique(rows.X[:, :2], axis=0)) == 2 * stations


def test_missing_and_placeholder_labels_join_no_stations():
    table, rng = network()
    with pytest.warns(DataWarning, match="wobble"):
        unlabelled = read(
            wobbled(table, rng, 0.005).assign(id=table["name"].mask(table["name"] == 2)),
            station="id",
        )
    labels = table["name"].astype(str).mask(np.arange(168) % 11 == 0, "unknown")
    with pytest.warns(DataWarning, match="no fixed stations: 'unknown'"):
        unknown = read(table.assign(id=labels), station="id")
    with pytest.warns(DataWarning, match="no fixed stations"):
        one = read(table.assign(id="a"), station="id")
    for rows in (unlabelled, unknown, one):
        assert_array_equal(pd.factorize(rows.station)[0], table["name"])


def test_repeats_that_are_coarse_or_stamped_differently_are_dropped():
    table, rng = network()
    twins = pd.concat([table, table.assign(v=table["v"] + rng.normal(size=168))]).round({"v": 0})
    irregular = table.assign(t=(table["t"] + rng.uniform(0, 0.6, 168)) * 3600)
    for clean, copies in [
        (table.round({"v": 2}), table[:60].round({"v": 0})),
        (twins, twins[twins["t"] > 5]),
        (irregular, irregular[:20].round({"t": 0})),
    ]:
        with pytest.warns(DataWarning, match=f"Dropped {len(copies)} repeated"):
            assert_array_equal(read(pd.concat([clean, copies])).values, clean["v"])


def test_fine_noise_a_ceiling_or_a_covariate_leave_replicates_whole():
    table, rng = network()
    twins = pd.concat([table, table.assign(v=table["v"] + rng.normal(0, 0.2, 168))])
    depths = pd.concat([table.assign(depth=1.0), table.assign(depth=5.0)])
    for data, formula in [
        (twins.round({"v": 0}), "v"),
        (twins.assign(v=twins["v"].clip(upper=21)), "v"),
        (depths, "v ~ depth"),
    ]:
        assert len(read(data, formula)) == 336


def test_stacked_variables_are_seen_in_an_index_or_a_dimension():
    table, _ = network()
    both = pd.concat([table.assign(kind=1.0), table.assign(kind=2.0, v=table["v"] + 15)])
    cube = both.set_index(["kind", "name", "t"]).to_xarray()
    for data in (both, both.set_index("kind"), cube):
        with pytest.warns(DataWarning, match="told apart by 'kind'"):
            read(data)


def test_placeholders_are_named_sooner_than_other_far_rows():
    table, _ = network()
    table["t"] = pd.Timestamp("2015-01-01") + pd.to_timedelta(200 * table["t"], "D")
    few = table[table["name"] < 3].assign(x=lambda d: d["x"] / 10, y=lambda d: 45 + d["y"] / 10)
    table.loc[5, "t"], few.loc[1, ["x", "y"]] = pd.Timestamp(0), 0.0
    with pytest.warns(DataWarning, match="time far from all the others: row 5 "):
        read(table)
    with pytest.warns(DataWarning, match="place far from all the others: row 1 "):
        read(few, space=None, lonlat=["x", "y"])


@given(
    seeds,
    st.sampled_from([0.15, 0.4, 1.0]),
    st.sampled_from([None, "log"]),
    st.sampled_from([3, 20, 168]),
)
@pytest.mark.filterwarnings("ignore:(Kept|.*far beyond):pmst.DataWarning")
def test_replicates_on_a_doubling_scale_are_all_kept(seed, noise, transform, count):
    table, rng = network(seed)
    both = pd.concat([table, table.sample(count, random_state=seed)], ignore_index=True)
    titres = 10 * 2.0 ** ((both["v"] - 14) / 1.5 + rng.normal(0, noise, len(both))).round()
    assert len(read(both.assign(v=titres), transform=transform)) == len(both)


@given(seeds, st.sampled_from([3, 12, 168]))
def test_replicates_that_agree_by_being_censored_are_all_kept(seed, count):
    table = network(seed)[0]
    limit = np.where(table["name"] % 2, "<17", "<18")
    low = table.assign(v=np.where(table["v"] < 22, limit, table["v"].astype(str)))
    again = low[low["v"].str.startswith("<")][:count]
    assert len(read(pd.concat([low, again]), recording=Recording())) == len(low) + len(again)


def test_wells_at_one_place_with_their_own_labels_are_no_repeats():
    table = network()[0]
    both = pd.concat([table, table[:30].assign(name=table["name"][:30] + 100)])
    assert len(read(both, station="name")) == len(both)


@pytest.mark.parametrize("at_once", [True, False])
def test_a_stations_depths_stay_apart_while_its_place_stops_wobbling(at_once):
    table, rng = network()
    depths = pd.concat([table.assign(z=z, v=table["v"] + z) for z in (0.01, 0.02, 0.05)])
    depths = depths if at_once else table.assign(z=0.01 * (1 + table["t"] % 3))
    rows = restore(store(read(wobbled(depths, rng, 0.005), space=["x", "y", "z"], station="name")))
    assert len(np.unique(rows.X[:, :2], axis=0)) == 14
    assert_allclose(rows.X[:, 2], depths["z"] - 0.01, atol=1e-12)


def test_a_stations_altitude_may_wobble_too():
    table, rng = network()
    high = table.assign(z=table["name"] + rng.normal(0, 0.005, len(table)))
    assert len(np.unique(read(high, space=["x", "y", "z"], station="name").X[:, :3], axis=0)) == 14


def test_a_plausible_99_among_a_few_places_is_no_code():
    table = network(stations=6)[0]
    read(table.assign(x=table["name"].map(dict(enumerate([3, 20, 41, 12, 30, 99.0])))))
    with pytest.warns(DataWarning) as caught:
        read(table.assign(x=table["name"].map(dict(enumerate([3, 20, 41, 12, 30, -999.0])))))
    assert "code for missing data" in str(caught[0].message)


@pytest.mark.parametrize(("given", "limit"), [(12.0, 12), ("limit", 10.5)])
def test_a_non_detect_takes_the_limit_that_is_given_for_its_row(given, limit):
    table = network()[0].astype({"v": object}).assign(limit=lambda t: 9 + t["name"] / 2)
    table.loc[3, "v"] = "ND"
    rows = read(table, recording=Recording(censor_below=given))
    assert rows.values[3] == rows.recorded["censor_below"][3] == limit
