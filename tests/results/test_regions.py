"""Averages and totals over polygons and grids, against brute force."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod

import pmst
from pmst import DataError
from pmst.data._places.polygons import cut
from pmst.data._regions import polygon_cells
from pmst.engines import Route
from tests import known

DATA, POINTS = known.table(stations=9, steps=5), known.POINTS[:2]
SHAPES = {
    "holed": shapely.box(20, 20, 260, 200) - shapely.Point(120, 100).buffer(60),
    "parts": shapely.Point(50, 250).buffer(30) | shapely.box(250, 230, 330, 290),
    "thin": shapely.LineString([(0, 0), (150, 210), (300, 180)]).buffer(1.5),
}
REGIONS = gpd.GeoDataFrame({"name": list(SHAPES), "w": 0.3}, geometry=list(SHAPES.values()))
AXIS = np.arange(-15, 360, 30.0)
RASTER = xr.DataArray(np.random.default_rng(1).normal(size=(13, 13)), {"y": AXIS, "x": AXIS})
FIXED = {"ls_space": 300, "power_space": 1, "variance": 1, "sigma": 0.2}


@pytest.fixture(scope="module")
def fit():
    return known.fit_at(DATA, points=POINTS)


def lattice(shape, count=700):
    """Points that fill a shape evenly."""
    step, (west, south, east, north) = np.sqrt(shape.area / count), shape.bounds
    x, y = np.meshgrid(np.arange(west + 0.37 * step, east, step), np.arange(south, north, step))
    inside = shapely.contains_xy(shape, x, y := y + 0.41 * step)
    return pd.DataFrame({"x": x[inside], "y": y[inside]})


def brute(cells, weights, transform=None, data=DATA, points=POINTS):
    """The mean and sd of a weighted sum, over the mixture."""
    first = second = 0
    for point in points:
        mean, cov = known.predict(point, data, cells, transform, noise=False)
        if transform:
            mean = np.exp(mean + (cov.diagonal() + point["sigma"] ** 2) / 2)
            cov = np.outer(mean, mean) * np.expm1(cov)
        first += mean @ weights / len(points)
        second += (weights @ cov @ weights + (mean @ weights) ** 2) / len(points)
    return first, np.sqrt(second - first**2)


def agrees(found, mean, sd):
    assert float(found["mean"]) == pytest.approx(mean, abs=0.05 * sd)
    assert float(found["sd"]) == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_polygons_mean_and_sd_are_those_of_a_fine_lattice(transform):
    fit = known.fit_at(DATA, transform=transform, points=POINTS)
    found = fit.average(REGIONS, by="name", times=2, random_seed=0)
    for name, shape in SHAPES.items():
        cells = lattice(shape).assign(t=2, w=0.3)
        agrees(found.sel(name=name), *brute(cells, np.full(len(cells), 1 / len(cells)), transform))


def test_a_change_between_two_times_has_the_joint_sd(fit):
    draws = fit.average(REGIONS[:1], by="t", times=[2, 3], draws=4000, random_seed=0)["draws"]
    cells = lattice(SHAPES["holed"], 600).assign(w=0.3)
    weights = np.repeat([-1, 1], len(cells)) / len(cells)
    change = draws.sel(t=3) - draws.sel(t=2)
    both = pd.concat([cells.assign(t=2), cells.assign(t=3)])
    agrees({"mean": change.mean(), "sd": change.std()}, *brute(both, weights))


@pytest.mark.parametrize(("engine", "transform"), [("panel", None), ("vecchia", "log")])
@pytest.mark.slow
def test_errors_that_last_do_not_average_out_on_large_data(engine, transform):
    data, times = known.table(stations=12, steps=60), np.arange(10, 50, 2)
    fit = known.fit_at(data, Route(engine, dense=100), transform, points=POINTS[:1])
    cells = lattice(SHAPES["holed"], 40).merge(pd.DataFrame({"t": times}), "cross").assign(w=0)
    found = fit.average(cells.assign(late=cells["t"] > 29), by="late", draws=4000, random_seed=0)
    late, draws = (cells["t"] > 29).to_numpy(), found["draws"].values
    for signs in ([1, 0], [1, 1], [-1, 1]):
        weights = np.where(late, signs[1], signs[0]) / late.sum()
        sums = {"mean": (draws @ signs).mean(), "sd": (draws @ signs).std()}
        agrees(sums, *brute(cells, weights, transform, data, POINTS[:1]))


@pytest.mark.parametrize("form", ["raster", "flipped", "table"])
def test_covariates_come_from_the_cell_that_holds_each_point(fit, form):
    covariates = {
        "raster": RASTER,
        "flipped": RASTER[::-1].T.to_dataset(name="w").expand_dims("band"),
        "table": RASTER.to_dataframe("w").reset_index().sample(frac=1, random_state=0),
    }[form]
    found = fit.average(shapely.box(30, 60, 240, 210), times=2, covariates=covariates)
    x, y = np.meshgrid(np.arange(33, 240, 6.0), np.arange(63, 210, 6.0))
    cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "t": 2})
    cells["w"] = RASTER.values[(y.ravel() // 30 + 1).astype(int), (x.ravel() // 30 + 1).astype(int)]
    agrees(found, *brute(cells, np.full(len(cells), 1 / len(cells))))


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
def test_a_fine_raster_counts_pixel_by_pixel(transform):
    fit, axis = known.fit_at(DATA, transform=transform, points=POINTS), np.arange(1, 200, 2.0)
    raster = xr.DataArray(np.tile(axis / 50, (100, 1)), {"y": axis, "x": axis}, name="w")
    raster[51:54, 21:24], raster[:, :5] = 25, -9999
    raster.attrs["_FillValue"] = -9999
    with pytest.warns(pmst.DataWarning, match="lacks 12% of its area"):
        found = fit.total(shapely.box(0, 0, 81, 200), times=2, covariates=raster, random_seed=0)
    cells = raster[:, 5:41].to_dataframe().reset_index().assign(t=2)
    areas = np.where(cells["x"] > 80, 2, 4)
    mean = fit.predict(cells, noise=False)["mean"].values @ areas
    assert found["area"].item() == pytest.approx(71 * 200)
    assert found["mean"].item() == pytest.approx(mean, abs=0.05 * found["sd"].item())


def test_rounded_points_are_not_taken_for_a_raster(fit):
    points = pd.DataFrame(np.random.default_rng(0).uniform(0, 99, (150, 2)), columns=["x", "y"])
    square, points = shapely.box(20, 20, 80, 80), points.round().drop_duplicates().assign(w=1)
    assert fit.total(square, times=1, covariates=points)["area"].item() == pytest.approx(3600)


def test_a_grid_within_boxes_has_their_area_even_without_its_empty_columns(fit):
    grid = fit.grid(10, times=1, within=[shapely.box(0, 0, 50, 40), shapely.box(90, 0, 120, 40)])
    grid = grid.assign(w=0).isel(x=grid["mask"].any("y").values)
    assert fit.total(grid)["area"].item() == pytest.approx(80 * 40)
    with pytest.raises(DataError, match="Pass them as weights="):
        fit.total(grid.isel(y=[1]))


def test_any_labels_can_be_saved(fit, tmp_path):
    when = pd.date_range("2020", periods=len(DATA), freq="5D", tz="CET")
    labels = {"a": pd.cut(DATA["x"], 2), "b": when.tz_localize(None).to_period("Y")}
    result = fit.average(DATA.assign(**labels, c=when[0]), by=["a", "b", "c"])
    result.to_netcdf(tmp_path / "means.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "means.nc"), result)


def test_covariates_may_change_in_time(fit):
    region, series = REGIONS[:1].drop(columns="w"), pd.DataFrame({"t": [3, 2], "w": [5.0, -5.0]})
    wanted = fit.average(region.merge(series, how="cross"), by="t", random_seed=0)
    raster = 0 * RASTER + series.set_index("t")["w"].to_xarray()
    for covariates in (series, raster, raster.to_dataframe("w")):
        found = fit.average(region, by="t", times=[2, 3], covariates=covariates, random_seed=0)
        assert (abs(found["mean"] - wanted["mean"]) < 0.05 * wanted["sd"]).all()
    with pytest.raises(DataError, match="covariates= has no t 4"):
        fit.average(region, times=4, covariates=series)


def test_a_large_grid_gives_the_sd_of_all_its_cells(monkeypatch):
    fit = known.fit_at(DATA, Route(dense=100), points=POINTS)
    monkeypatch.setattr("pmst.data._regions.regions.PORTION", 500)
    grid = xr.Dataset({"w": 0.3}, {"x": np.arange(0, 300, 15), "y": np.arange(0, 300, 15)})
    cells = grid.assign_coords(t=[1, 2, 3]).to_dataframe().reset_index()
    agrees(fit.total(grid, times=[1, 2, 3], random_seed=0), *brute(cells, np.full(1200, 225.0)))


@pytest.mark.parametrize("draws", [0, 10])
def test_groups_of_points_have_their_closed_form(fit, draws):
    cells = lattice(SHAPES["parts"], 20).assign(w=0.1, size=lambda c: c["x"] / 100)
    cells["side"] = np.where(cells["x"] < 150, "west", "east")
    found = fit.total(cells, by=["side", "t"], times=[1, 4], weights="size", draws=draws)
    assert found["mean"].dims == ("side", "t")
    west = cells.query("side == 'west'").assign(t=4)
    cell = found.sel(side="west", t=4)
    assert [cell["mean"], cell["sd"]] == pytest.approx(brute(west, west["size"].to_numpy()))


def test_a_group_does_not_depend_on_the_others_and_an_absent_one_is_missing(fit):
    rows = pd.concat([REGIONS.assign(t=1), REGIONS[1:].assign(t=3)])
    whole = fit.average(rows, by=["t", "name"], random_seed=0)
    assert np.isnan(whole["mean"].sel(t=3, name="holed"))
    for t, name in [(1, "holed"), (3, "thin")]:
        alone = fit.average(SHAPES[name], times=t, covariates=0 * RASTER + 0.3, random_seed=1)
        agrees(whole.sel(t=t, name=name), float(alone["mean"]), float(alone["sd"]))


def flat_fit(places, **where):
    """The field is 7 everywhere, and so a total is 7 times the area."""
    priors = FIXED | {"variance": 1e-8, "sigma": 1e-4, "Intercept": 7.0}
    return pmst.fit(places.assign(v=7 + 1e-4 * np.arange(len(places))), "v", priors=priors, **where)


@pytest.fixture(scope="module")
def globe():
    places = pd.DataFrame({"lon": [170, -175, 178, -160], "lat": [50, 62, 75, 40]})
    return flat_fit(places, lonlat=["lon", "lat"])


@pytest.mark.parametrize("crs", [4326, 3832, 3413])
def test_areas_are_true_in_any_crs_and_across_the_date_line(globe, crs):
    shape = shapely.box(160, 40, 200, 75).segmentize(0.1)
    area = abs(Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) / 1e6
    found = globe.total(gpd.GeoSeries([shape], crs=4326).to_crs(crs))
    assert [found["area"], found["mean"]] == pytest.approx([area, 7 * area], rel=2e-3)


def test_a_grid_of_degrees_is_weighed_by_area(globe):
    grid = xr.Dataset(coords={"lon": np.r_[162.5:180:5, -177.5:-160:5], "lat": np.r_[72.5:40:-5]})
    shape = shapely.box(160, 40, 200, 75).segmentize(0.1)
    area = abs(Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) / 1e6
    assert float(globe.total(grid)["mean"]) == pytest.approx(7 * area, rel=2e-3)
    zones = grid.assign(zone=xr.where(grid["lat"] > 60, 1, np.where(grid["lat"] > 50, 2, np.nan)))
    assert globe.average(zones, by="zone")["zone"].values.tolist() == [1, 2]


def test_a_grid_within_polygons_covers_and_masks_them(globe):
    ring = shapely.box(172, 50, 190, 60) - shapely.box(176, 53, 184, 57)
    grid = globe.grid(100, within=gpd.GeoSeries([ring.segmentize(0.1)], crs=4326).to_crs(3832))
    lat, lon = xr.broadcast(grid["lat"], grid["lon"] % 360)
    assert lon.min() <= 172.8 and lon.max() >= 189.2 and lon.size < 250
    np.testing.assert_array_equal(grid["mask"], shapely.contains_xy(ring, lon.values, lat.values))


def test_a_grid_round_a_pole_reaches_it_and_a_torn_polygon_is_refused(globe):
    cap = gpd.GeoSeries([shapely.Point(0, 0).buffer(5e5)], crs=3413)
    assert globe.grid(50, within=cap)["lat"].max() > 89.5
    with pytest.raises(DataError, match="torn at the date line"):
        globe.grid(500, within=shapely.box(-175, 50, 175, 60))


def test_dates_are_grouped_by_a_part_or_a_frequency():
    data = DATA.assign(t=pd.Timestamp("2020-12-29") + pd.to_timedelta(DATA["t"], "D"))
    others = {"ls_time": 2, "power_time": 1, "beta": 0.5, "nugget": 0, "lasting_variance": 0.1}
    fit = pmst.fit(data, "v", **known.COLUMNS, priors=FIXED | others)
    days, place = pd.date_range("2020-12-30", periods=4), data[["x", "y"]][:1] + 5
    daily = fit.predict(place.merge(pd.DataFrame({"t": days}), how="cross"))["mean"].values
    months = fit.average(place, by=pd.Grouper(key="t", freq="MS"), times=days)["mean"]
    assert float(months.sel(t="2021-01-01")) == pytest.approx(daily[2:].mean())
    parts = fit.total(place, by=["t.year", "t.month"], times=days.astype(str))["mean"]
    assert float(parts.sel(year=2020, month=12)) == pytest.approx(daily[:2].sum())


def test_what_the_covariates_do_not_cover_is_named(fit):
    with pytest.warns(pmst.DataWarning, match="name=holed lacks 25% of its area"):
        box = gpd.GeoDataFrame({"name": ["holed"]}, geometry=[shapely.box(-60, 0, 60, 60)])
        found = fit.total(box, by="name", times=1, covariates=RASTER)
    assert found["area"].item() == pytest.approx(90 * 60)


def test_polygons_in_another_unit_get_a_warning(fit):
    with pytest.warns(pmst.DataWarning, match="far from all the data"):
        fit.average(REGIONS.set_geometry(REGIONS.scale(1000, 1000, origin=(0, 0)))[:2], times=1)


def test_a_mean_that_finer_cells_still_move_gets_a_warning(fit, monkeypatch):
    monkeypatch.setattr("pmst.data._regions.polygon_cells._MOST_CUT", 100)
    monkeypatch.setattr("pmst.data._regions.polygon_cells.MOST_PLACES", 1000)
    axis = np.arange(0.5, 300)
    wild = xr.DataArray(np.random.default_rng(0).normal(0, 300, (300, 300)), {"y": axis, "x": axis})
    with pytest.warns(pmst.FitWarning) as caught:
        fit.average(REGIONS[:1], by="name", times=[1], covariates=wild, random_seed=0)
    assert any("has not settled" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        (REGIONS, {}, "need times"),
        (REGIONS.assign(t=1), {"times": 2}, "have 't' already"),
        (REGIONS.drop(columns="w"), {"times": 2}, "needs 'w' inside the polygons"),
        (REGIONS.set_crs(32632), {"times": 2}, "the fit's places had none"),
        (REGIONS.set_geometry(REGIONS.boundary), {"times": 2}, "without an area.*buffer"),
        (REGIONS.set_geometry([*REGIONS.geometry[:2], None]), {"times": 2}, "row 2"),
        (REGIONS.assign(name=["a", None, "b"]), {"times": 2, "by": "name"}, "missing"),
        (REGIONS, {"times": 2, "by": "nmae"}, "Did you mean 'name'"),
        (REGIONS, {"times": 2, "by": "t.month"}, "holds no dates"),
        (REGIONS, {"times": 2, "by": [REGIONS["name"]]}, "add it to the targets"),
        (REGIONS, {"times": 2, "weights": [1, -1, 1]}, "at least 0"),
        (REGIONS, {"times": 2, "weights": RASTER}, "negative values"),
        (REGIONS, {"times": 2, "weights": abs(RASTER).values}, "one weight each, or a raster"),
        (REGIONS, {"times": 2, "covariates": RASTER.expand_dims(z=2)}, "varies along 'z'"),
        (REGIONS, {"times": 2, "covariates": DATA.drop(columns="t")}, "different values"),
        (REGIONS, {"times": 2, "covariates": RASTER.rename("dem")}, "Rename them"),
        (REGIONS, {"times": 2, "covariates": REGIONS}, "overlay"),
        (REGIONS.iloc[0], {"times": 2}, "For one row"),
        (DATA, {"covariates": RASTER}, "is for polygons"),
    ],
)
def test_bad_regions_are_refused_with_a_cure(fit, targets, options, message):
    with pytest.raises(DataError, match=message):
        fit.average(targets, **options)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.floats(0.01, 30), st.integers(2, 200))
def test_pieces_keep_a_shapes_area_and_centre(seed, width, count):
    shape = shapely.LineString(np.random.default_rng(seed).uniform(0, 100, (4, 2))).buffer(width)
    x, y, areas = cut(shape, count, None, False)
    assert areas.sum() == pytest.approx(shape.area) and areas.max() <= 1.001 * shape.area / count
    assert shapely.intersects_xy(shape.buffer(1e-9), x, y).all()
    centre = np.average([x, y], 1, areas)
    assert centre == pytest.approx(shape.centroid.coords[0], abs=100 / count)


def test_a_name_in_place_of_the_quantiles_points_to_by_and_a_numeral_is_read(fit):
    with pytest.raises(ValueError, match="write by='name'"):
        fit.average(DATA, "name")
    assert fit.average(DATA, "0.5")["quantile"].values.tolist() == [0.5]


PEOPLE = np.exp(1.5 * RASTER).where(RASTER > -1)


@pytest.mark.parametrize("covariates", [None, RASTER.coarsen(x=2, boundary="pad").mean()[:, :6]])
def test_a_raster_of_people_weighs_a_polygon(fit, covariates):
    regions = REGIONS[:2] if covariates is None else REGIONS[:2].drop(columns="w")
    options = {"by": "name", "times": 2, "weights": PEOPLE, "covariates": covariates}
    mean, total = (one(regions, **options, random_seed=0) for one in (fit.average, fit.total))
    for name in regions["name"]:
        cells = lattice(SHAPES[name], 1500).assign(t=2, w=0.3)
        nearest = {"method": "nearest", **cells[["x", "y"]].to_xarray()}
        cells["w"] = 0.3 if covariates is None else covariates.sel(**nearest)
        people = PEOPLE.fillna(0).sel(**nearest).to_numpy() * SHAPES[name].area / 900 / len(cells)
        agrees(mean.sel(name=name), *brute(cells, people / people.sum()))
        assert (total / mean)["mean"].sel(name=name) == pytest.approx(people.sum(), rel=0.03)


def test_people_are_counted_in_degrees_in_blocks_and_where_the_raster_ends(monkeypatch):
    data = DATA.assign(x=DATA["x"] / 40, y=55 + DATA["y"] / 40)
    fit = pmst.fit(data, "v", lonlat=["x", "y"], time="t", priors=known.POINTS[0])
    axes = {"lat": np.arange(64.95, 55, -0.1), "lon": np.arange(0.05, 10, 0.1)}
    people = xr.DataArray(np.random.default_rng(0).poisson(2, (100, 100)), axes)
    monkeypatch.setattr(polygon_cells, "_MOST_CUT", 2000)
    with pytest.warns(pmst.DataWarning, match="weights do not cover"):
        mean, total = [
            one(shapely.box(-2, 54, 11, 66), times=2, weights=people)["mean"]
            for one in (fit.average, fit.total)
        ]
    assert float(total / mean) == pytest.approx(people.sum().item(), rel=0.005)
