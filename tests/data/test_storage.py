import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pmst import DataError
from pmst.data import read_targets, restore, store


@pytest.fixture
def reload(tmp_path):
    def reload(obs):
        store(obs).to_netcdf(tmp_path / "obs.nc", engine="h5netcdf")
        return restore(xr.load_dataset(tmp_path / "obs.nc", engine="h5netcdf"))

    return reload


@pytest.mark.parametrize(
    "trend",
    [
        "0",
        "`höhe (m/s)` * harmonics(date, 1, period='7D') + C(soil, contr.sum)",
        "poly(x, 2) + scale(y) + center(height) + wet",
        "bs(x, df=3) + cr(date, df=3, constraints='center')",
        "principal_coordinates(height, soil, wet, date, k=3)",
    ],
)
def test_a_restored_fold_reads_new_rows_as_before(table, read, reload, trend):
    table = table.assign(**{"höhe (m/s)": table.height, "wet": table.v > 9})
    table.loc[[0, 1], "v"] = [np.nan, 0]
    # A fold, so that nothing could be learnt again from the stored rows.
    obs = read(table, f"v ~ {trend}", transform="sqrt", noise="sd").take(slice(0, None, 7))
    back = reload(obs)
    pd.testing.assert_frame_equal(back.table, obs.table)
    assert (back.dropped, back.design_names) == (1, obs.design_names)
    for name in ("X", "y", "design", "noise", "log_jacobian", "station"):
        assert_array_equal(getattr(back, name), getattr(obs, name))
    new = table.assign(x=table.x.to_numpy()[::-1], height=table.height + 3)
    assert_array_equal(read_targets(back.schema, new).design, read_targets(obs.schema, new).design)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-03-25", periods=30, tz="Europe/Berlin"),
        pd.date_range("2021-03-25", periods=30, freq="1001ns", tz="-03:30"),
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.to_timedelta(np.arange(30), "h"),
        pd.Index(np.arange(30) / 7),
    ],
)
def test_every_clock_and_projection_is_restored(table, read, reload, times):
    table = table.assign(date=times).set_axis(times)
    for scale in (0.1, 1):
        obs = read(table.assign(x=table.x * scale, y=table.y * scale), lonlat=["x", "y"])
        back = reload(obs)
        assert (back.schema.clock, back.schema.space) == (obs.schema.clock, obs.schema.space)
        assert_array_equal(back.X, obs.X)
        assert back.table.index.equals(times)
        assert back.describe(5) == obs.describe(5)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["é", "a/b", ""] * 10, name="site id"),
        pd.Index([1, "a", 2.5] * 10),
        pd.Index([True, False] * 15),
        pd.CategoricalIndex(["b", "a"] * 15),
        pd.MultiIndex.from_product(
            [pd.date_range("2020", periods=6), list("abcde")], names=["t", 0]
        ),
    ],
)
def test_index_labels_are_restored(table, read, reload, index):
    back = reload(read(table.set_axis(index))).table.index
    assert (back.tolist(), back.names) == (index.tolist(), index.names)


def edit(dataset, old, new):
    assert old in dataset.header.item()
    return dataset.assign(header=dataset.header.item().replace(old, new))


def test_a_stored_formula_is_checked_and_never_run(table, read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved = edit(store(read(table, "v ~ log(height)")), "log(height)", "open('made', 'w')")
    with pytest.raises(DataError, match="cannot hold"):
        restore(saved)
    assert not (tmp_path / "made").exists()


def test_changed_foreign_and_newer_data_are_refused(table, read):
    saved = store(read(table, "v ~ log(height)"))
    for bad, message in [
        (edit(saved, "log(height)", "sqrt(height)"), "saved design"),
        (saved.assign(X=saved.X + 1), "saved X"),
        (edit(saved, '"version": 1', '"version": 2'), "newer"),
        (saved.drop_vars("column_1"), "damaged"),
        (xr.Dataset(), "foreign"),
    ]:
        with pytest.raises(DataError, match=message):
            restore(bad)


def test_a_stored_zone_cannot_name_a_file(table, read):
    saved = store(read(table.assign(date=table.date.dt.tz_localize("Europe/Berlin"))))
    with pytest.raises(DataError, match="unknown time zone"):
        restore(edit(saved, "Europe/Berlin", "dateutil/Europe/Berlin"))
