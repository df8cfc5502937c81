import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Geod

from pmst import DataError, DataWarning
from pmst.data import grid, read_targets


@pytest.fixture
def obs(table, read):
    table.attrs = {"crs": "EPSG:32632", "units": {"v": "ppm"}}
    return read(table, "v ~ height + soil + harmonics(date, period=7)", noise="sd")


@pytest.fixture
def cube(obs):
    cube = grid(obs, 20, ["2021-03-11", "2021-03-20"])
    height = cube.y + 2 * cube.x
    height[1, 2] = np.nan
    soil = xr.where(cube.y > 40, "sand", "clay")
    return cube.assign(height=height, soil=soil, mask=cube.x < 60)


def test_a_table_of_targets_matches_the_observations(obs, table):
    targets = read_targets(obs.schema, table[::-1])
    assert_array_equal(targets.X, obs.X[::-1])
    assert_array_equal(targets.design, obs.design[::-1])
    assert_array_equal(targets.block(0, 30).noise, table.sd[::-1])
    assert read_targets(obs.schema, table.drop(columns="sd")).block(0, 30).noise is None
    result = targets.wrap({"mean": ((), np.arange(30.0))}, {})
    assert result["mean"].dims == ("point",)
    assert_array_equal(result.date, table.date[::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(soil="rock"), "new category.*'rock', row 0.*clay, peat, sand"),
        (lambda t: t.assign(height=np.nan), "'height' is missing"),
        (lambda t: t.drop(columns="height"), "no column 'height'"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_bad_targets_are_refused_at_once(obs, table, change, message):
    with pytest.raises(DataError, match=message):
        read_targets(obs.schema, change(table))


def test_targets_in_another_unit_are_refused(obs, cube):
    cube.x.attrs["units"] = "meters"
    read_targets(obs.schema, cube)
    cube.x.attrs["units"] = "km"
    with pytest.raises(DataError, match="'x' is in km, but the fit's places were in m"):
        read_targets(obs.schema, cube)


def test_a_grid_equals_its_unmasked_cells_as_a_table(obs, cube):
    targets = read_targets(obs.schema, cube)
    cells = cube.to_dataframe(["date", "y", "x"]).reset_index()
    keep = cells["mask"] & cells.height.notna()
    expected = read_targets(obs.schema, cells[keep])
    assert (targets.dims, targets.size) == (("date", "y", "x"), len(cells))
    assert 0 < keep.sum() < cells["mask"].sum() < len(cells)
    assert_array_equal(targets.valid, keep)
    assert_array_equal(targets.X, expected.X)
    assert_array_equal(targets.design, expected.design)


@pytest.mark.parametrize("lazy", [False, True])
def test_blocks_join_up_to_the_whole_after_pickling(obs, cube, lazy):
    whole = read_targets(obs.schema, cube)
    if lazy:
        pytest.importorskip("dask")
        cube = cube.chunk(x=2)
    targets = pickle.loads(pickle.dumps(read_targets(obs.schema, cube)))
    edges = [0, 0, 3, 4, 5, 27, targets.size + 9]
    blocks = [targets.block(a, b) for a, b in itertools.pairwise(edges)]
    for name in ("X", "design", "valid"):
        assert_array_equal(np.concatenate([getattr(b, name) for b in blocks]), getattr(whole, name))


def test_a_huge_grid_is_never_built(table, read):
    obs = read(table)
    cube = grid(obs, 0.01, pd.date_range("2021-03-10", periods=100))
    targets = read_targets(obs.schema, cube)
    assert targets.size > 4e9
    assert len(pickle.dumps(targets)) < 1e6
    assert_allclose(targets.block(targets.size - 1, targets.size).X, [[60.25, 75.75, 99]])


def test_a_grid_keeps_its_own_order_and_may_have_one_time(obs, cube):
    own = cube.assign(height=cube.height.broadcast_like(cube.date).transpose("x", "date", "y"))
    assert read_targets(obs.schema, own).dims == ("x", "date", "y")
    day = read_targets(obs.schema, cube.isel(date=1))
    assert day.dims == ("y", "x")
    assert_array_equal(day.X[:, -1], 10)
    assert read_targets(obs.schema, cube.isel(date=0, x=0, y=0)).X.shape == (1, 3)


def test_bad_grids_are_refused_at_once_unless_masked(obs, cube):
    rock = xr.where(cube["mask"], cube.soil, "rock")
    assert read_targets(obs.schema, cube.assign(soil=rock)).valid.any()
    for bad, message in [
        (cube.assign(soil=rock).drop_vars("mask"), "new category"),
        (cube.assign(mask=cube.x), "True and False"),
        (cube.drop_vars("date"), "no column 'date'"),
        (cube.assign_coords(crs=((), 0, CRS(32633).to_cf())), "another CRS"),
        (cube.assign_coords(crs=((), 0, CRS(4326).to_cf())), "another CRS"),
    ]:
        with pytest.raises(DataError, match=message):
            read_targets(obs.schema, bad)
    with pytest.warns(DataWarning, match="code for missing"):
        read_targets(obs.schema, cube.assign(height=cube.height.fillna(-9999)))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_results_carry_cf_attributes_through_a_file(obs, cube, tmp_path, store):
    targets = read_targets(obs.schema, cube)
    flat = np.arange(2.0 * targets.size).reshape(2, -1)
    if store == "zarr":
        pytest.importorskip("zarr")
        flat = pytest.importorskip("dask.array").from_array(flat, (2, 20))
    result = targets.wrap(
        {"sd": ((), flat[0]), "quantiles": (("quantile",), flat)}, {"quantile": [0.1, 0.9]}
    )
    if store == "zarr":
        assert result.sd.chunks
        result.to_zarr(tmp_path / "map")
    else:
        result.to_netcdf(tmp_path / "map", engine="h5netcdf")
    back = xr.load_dataset(tmp_path / "map", engine="zarr" if store == "zarr" else "h5netcdf")
    assert back.quantiles.dims == ("quantile", "date", "y", "x")
    assert_array_equal(back.quantiles.values.ravel(), np.arange(2 * targets.size))
    assert back.sd.units == "ppm"
    assert CRS.from_cf(back[back.sd.grid_mapping].attrs).to_epsg() == 32632
    assert (back.x.standard_name, back.x.units, back.date.axis) == (
        "projection_x_coordinate",
        "m",
        "T",
    )


@pytest.mark.parametrize(("step", "zone"), [("D", "Europe/Berlin"), ("h", "UTC")])
def test_zoned_times_survive_a_grid_and_a_file(table, read, tmp_path, step, zone):
    times = pd.date_range("2021-10-31", periods=6, freq=step, tz="Europe/Berlin")
    obs = read(
        table.assign(date=times.repeat(5)).rename(columns={"x": "x/km"}), space=["x/km", "y"]
    )
    own = xr.Dataset(coords={"date": times, "y": [0], "x/km": [0]})
    for source in (grid(obs, 500, times), own, obs.frame()):
        targets = read_targets(obs.schema, source)
        assert_array_equal(np.unique(targets.X[:, -1]), np.unique(obs.X[:, -1]))
        result = targets.wrap({"mean": ((), targets.X[:, -1])})
        result.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")
        assert result.date.time_zone == zone
        assert_array_equal(np.unique(result.date), times.tz_convert(zone).tz_localize(None))


def test_a_grid_covers_the_data_at_its_resolution(obs, table):
    cube = grid(obs, (7, 9), "2021-03-11")
    assert tuple(cube.sizes) == ("date", "y", "x")
    for name, step in {"x": 7, "y": 9}.items():
        assert_allclose(np.diff(cube[name]), step)
        assert 0 <= table[name].min() - cube[name].min() < step
        assert 0 <= cube[name].max() - table[name].max() < step


def test_a_grid_in_degrees_crosses_the_date_line(table, read):
    table = table.assign(lon=(table.x / 10 + 176 + 180) % 360 - 180, lat=table.y / 10 + 55)
    cube = grid(read(table, lonlat=["lon", "lat"]), 25, "2021-03-11")
    assert 176.5 < cube.lon.min() < 180 < cube.lon.max() < 183.5
    lon, lat = cube.lon.values, cube.lat.values
    middle, geod = lat.mean(), Geod(ellps="WGS84")
    assert_allclose(geod.inv(lon[0], middle, lon[1], middle)[2], 25e3, rtol=1e-4)
    assert_allclose(geod.inv(0, lat[0], 0, lat[1])[2], 25e3, rtol=1e-3)


def test_a_global_grid_stays_on_the_globe(table, read):
    table = table.assign(lon=np.linspace(0, 359, 30), lat=np.linspace(-90, 90, 30))
    obs = read(table, lonlat=["lon", "lat"])
    cube = grid(obs, 700, "2021-03-11")
    assert np.ptp(cube.lon.values) < 360
    assert_allclose(np.diff(cube.lat, 2), 0, atol=1e-9)
    assert read_targets(obs.schema, cube).valid.all()


def test_a_third_coordinate_is_an_axis_or_a_variable(table, read):
    obs = read(table, space=["x", "y", "height"])
    assert tuple(grid(obs, 50, "2021-03-11").sizes) == ("date", "height", "y", "x")
    flat = grid(obs, (50, 50), "2021-03-11")
    targets = read_targets(obs.schema, flat.assign(height=(flat.y + flat.x).where(flat.x > 0)))
    assert targets.dims == ("date", "y", "x")
    assert not targets.valid.all()
    assert_allclose(targets.X[:, 2] + 15, targets.X[:, 0] + 10.5 + targets.X[:, 1] + 5)
    assert tuple(grid(read(table, space="x"), 5, "2021-03-11").sizes) == ("date", "x")


@pytest.mark.parametrize("resolution", [0, -1, np.nan, "fine", (1, 2, 3), 1e-5, 1e-300])
def test_absurd_resolutions_are_refused(obs, resolution):
    with pytest.raises(DataError, match="resolution"):
        grid(obs, resolution, "2021-03-11")
