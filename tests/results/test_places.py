"""A place means one thing, in any CRS, unit, convention and order. The data are simulated."""

from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS, Geod

import pmst
from pmst import DataError

RNG, UTM = np.random.default_rng(0), CRS(32631)
ROWS = pd.DataFrame({"x": RNG.uniform(400e3, 500e3, 30), "y": RNG.uniform(5000e3, 5100e3, 30)})
ROWS = ROWS.assign(w=ROWS["x"] / 1e5, v=ROWS["x"] / 2e4 + RNG.normal(size=30))
BOX = gpd.GeoSeries([shapely.box(420e3, 5020e3, 460e3, 5060e3).segmentize(2e3)], crs=UTM)
METRES = {"m": 1, "km": 1e3, "kilometres": 1e3, "ft": 0.3048}
units, few = st.sampled_from(list(METRES)), settings(max_examples=10)


def fixed(rows, formula="v ~ w", length=30e3, **where):
    priors = {"variance": 1, "ls_space": length, "power_space": 1.5, "sigma": 0.3}
    return pmst.fit(rows, formula, time=None, priors=priors, draws=4, **where)


def in_unit(rows, unit):
    rows = rows.assign(x=rows["x"] / METRES[unit], y=rows["y"] / METRES[unit])
    rows.attrs = {"crs": "EPSG:32631", "units": {"x": unit, "y": unit}}
    return rows


@cache
def planar(unit="m"):
    return fixed(in_unit(ROWS, unit), length=30e3 / METRES[unit], space=["x", "y"])


def raster(unit, mapping):
    x, y = np.arange(402e3, 500e3, 4e3), np.arange(5002e3, 5100e3, 4e3)
    coords = {n: (n, c / METRES[unit], {"units": unit}) for n, c in {"x": x, "y": y}.items()}
    grid = xr.Dataset({"w": (("y", "x"), np.tile(x / 1e5, (len(y), 1)))}, coords)
    # Without the WKT, CF gives the false easting in the coordinates' unit.
    plain = {k: v for k, v in UTM.to_cf().items() if k != "crs_wkt" and not k.endswith("crs_name")}
    plain["false_easting"] /= METRES[unit]
    attrs = {"wkt": UTM.to_cf(), "plain": plain}.get(mapping)
    return grid.assign(utm=((), 0, attrs)) if attrs else grid


def means(fit, targets):
    return fit.predict(targets, None)["mean"]


@given(units, st.sampled_from([4326, 3857, 27572, 2154]))
@few
def test_points_and_polygons_mean_the_same_in_any_unit_and_crs(unit, crs):
    points = gpd.GeoDataFrame(ROWS[["w"]], geometry=gpd.points_from_xy(ROWS.x, ROWS.y), crs=UTM)
    found = means(planar(unit), points.to_crs(crs))
    np.testing.assert_allclose(found, means(planar(), ROWS), atol=1e-4)
    total = planar(unit).total(BOX.to_crs(crs).to_frame("geometry").assign(w=4.4))
    wanted = planar().total(BOX.to_frame("geometry").assign(w=4.4))
    area = abs(Geod(ellps="WGS84").geometry_area_perimeter(BOX.to_crs(4326)[0])[0])
    assert float(total["area"]) * METRES[unit] ** 2 == pytest.approx(area, rel=1e-3)
    assert abs(total["mean"] * METRES[unit] ** 2 - wanted["mean"]) < 0.05 * wanted["sd"]


@given(units, units, st.sampled_from(["wkt", "plain", None]), st.booleans())
@few
def test_a_raster_means_the_same_in_any_unit_and_order(fit_unit, unit, mapping, turned):
    grid = raster(unit, mapping)
    grid = grid.isel(y=slice(None, None, -1)).transpose("x", "y") if turned else grid
    found = planar(fit_unit).average(BOX, covariates=grid)
    wanted = planar().average(BOX, covariates=raster("m", None))
    assert abs(found["mean"] - wanted["mean"]) < 0.05 * wanted["sd"]
    maps = means(planar(unit), grid).transpose("y", "x").sortby("y")
    np.testing.assert_allclose(maps, means(planar(), raster("m", None)), atol=1e-6)


@given(units)
@few
def test_a_map_given_back_means_the_same(tmp_path_factory, unit):
    fit, path = planar(unit), tmp_path_factory.mktemp("maps") / "map.nc"
    fit.predict(fit.grid(2e4 / METRES[unit]).assign(w=4.0), None).to_netcdf(path, engine="h5netcdf")
    maps = xr.load_dataset(path)
    for targets in (maps, maps.to_dataframe()):
        np.testing.assert_allclose(
            means(fit, targets.assign(w=4.0)).values.ravel(), maps["mean"].values.ravel()
        )
    # Its CRS is that of its coordinates, whatever the fit that reads it.
    found = [one.average(BOX, covariates=maps["mean"].rename("w")) for one in (fit, planar())]
    assert abs(found[0]["mean"] - found[1]["mean"]) < 0.05 * found[1]["sd"]


@cache
def globe(middle, turn=0):
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(-9, 9, 30), rng.uniform(40, 70, 30)
    rows = pd.DataFrame({"lon": (lon + middle + turn) % 360 - turn, "lat": lat, "w": lon})
    return fixed(
        rows.assign(v=lat / 3 + lon + rng.normal(size=30)),
        "v ~ w + lat",
        900,
        lonlat=["lon", "lat"],
    )


@given(st.sampled_from([0, 180]), *[st.sampled_from([0, 180])] * 2, st.integers(0, 99))
@few
def test_a_grid_means_the_same_in_either_convention_and_any_order(middle, fit_turn, turn, seed):
    offsets, rng = np.arange(-10.0, 11, 2), np.random.default_rng(seed)
    tidy = xr.Dataset(
        {"w": ("lon", offsets)}, {"lon": middle + offsets, "lat": np.arange(40.0, 71, 3)}
    )
    grid = tidy.assign_coords(lon=(tidy["lon"] + turn) % 360 - turn).sortby("lon")
    grid = grid.isel(lat=rng.permutation(grid.sizes["lat"]))
    fit, maps = globe(middle, fit_turn), means(globe(middle), tidy)
    weighted = maps.weighted(np.cos(np.radians(maps["lat"])))
    assert float(fit.average(grid)["mean"]) == pytest.approx(float(weighted.mean()), abs=0.01)
    column = fit.average(grid.sel(lon=[(middle + turn) % 360 - turn]))
    assert float(column["mean"]) == pytest.approx(float(weighted.mean("lat")[5]), abs=0.01)
    box, covariates = (
        shapely.box(middle - 5, 50, middle + 7, 56),
        [one["w"] + 0 * one["lat"] for one in (grid, tidy)],
    )
    found, wanted = (fit.total(box, covariates=one.rename("w")) for one in covariates)
    xr.testing.assert_allclose(found, wanted, rtol=1e-3)


@pytest.mark.parametrize("half", [3, 70])
def test_a_polygon_that_could_run_either_way_round_the_globe_is_refused(half):
    torn = gpd.GeoDataFrame({"w": [0]}, geometry=[shapely.box(half - 180, 50, 180 - half, 55)])
    with pytest.raises(DataError, match=r"either way.*segmentize"):
        globe(180).total(torn)


@pytest.mark.parametrize("name", ["utm", "utm: x y wgs84: lat lon", None])
def test_a_variable_says_which_grid_mapping_is_its_own(name):
    own = raster("m", "wkt")
    both = xr.Dataset({"wgs84": ((), 0, CRS(4326).to_cf())}).assign(own).set_coords("wgs84")
    if name is None:
        with pytest.raises(DataError, match="several grid mappings"):
            planar().predict(both)
        return
    both["w"].attrs["grid_mapping"] = name
    xr.testing.assert_identical(planar().predict(both), planar().predict(own))


def test_a_packed_raster_keeps_the_numbers_that_the_user_sees():
    grid = raster("m", None)
    packed = grid.assign(
        w=grid["w"].assign_attrs(scale_factor=1e-4, add_offset=3, _FillValue=-3000)
    )
    xr.testing.assert_allclose(means(planar(), packed), means(planar(), grid))


def test_units_that_cannot_be_reconciled_are_refused():
    mixed, radians = (
        in_unit(ROWS, "m"),
        pd.DataFrame({"lon": [0, 0.1, 0.2], "lat": 1, "v": [1, 3, 2]}),
    )
    mixed.attrs["units"]["y"], radians.attrs["units"] = "km", {"lon": "radians"}
    with pytest.raises(DataError, match="different units"):
        fixed(mixed, space=["x", "y"])
    with pytest.raises(DataError, match="lonlat= takes degrees"):
        fixed(radians, "v", lonlat=["lon", "lat"])
    bare = ROWS.copy()
    bare.attrs["units"] = {"x": "m", "y": "m"}
    with pytest.raises(DataError, match="is in km, but the fit's places were in m"):
        fixed(bare, space=["x", "y"]).average(BOX[0], covariates=raster("km", None))


def test_results_that_say_cf_obey_it(tmp_path):
    points = gpd.points_from_xy(ROWS.x, ROWS.y)
    rows = gpd.GeoDataFrame(
        ROWS[["v"]].assign(t=pd.date_range("2020", periods=30)), geometry=points, crs=2263
    )
    priors = {"variance": 1, "ls_space": 1e4, "power_space": 1, "sigma": 0.3, "beta": 0}
    fit = pmst.fit(rows, "v", time="t", priors=priors | {"ls_time": 1, "power_time": 1}, draws=4)
    grid = fit.grid(3e4, "2020-01-02")
    for result in (
        grid,
        fit.predict(grid.assign_coords(x=[1, 2]), exceed=[1], draws=2),
        fit.predict(rows),
    ):
        result.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")
        raw = xr.load_dataset(tmp_path / "map.nc", decode_cf=False)
        assert raw.attrs["Conventions"] == "CF-1.8" and raw["y"].attrs["units"] == "US_survey_foot"
        assert not [name for name in raw.dims if "_FillValue" in raw[name].attrs]
        assert not [name for name, one in raw.variables.items() if one.dtype == np.int64]
