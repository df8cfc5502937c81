import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr

import pmst
from tests import known

DATA = known.table(6, 12)
DATA.attrs["units"] = {"v": "m/s", "x": "km", "y": "km"}


@pytest.fixture(scope="module")
def fit():
    return known.fit_at(DATA)


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def test_maps_show_each_variable_at_each_time_with_the_stations(fit):
    maps = fit.predict(fit.grid(50, [1, 2]).assign(w=0.0), exceed=3)
    axes = pmst.plot.maps(maps).axes
    assert [axis.get_title() for axis in axes[3:6]] == [
        "mean, t 2",
        "sd, t 2",
        "P(above 3 m/s), t 2",
    ]
    mesh, stations = axes[4].collections
    np.testing.assert_array_equal(mesh.get_array(), maps["sd"].sel(t=2))
    observed = np.unique(DATA.query("t == 2")[["x", "y"]], axis=0)
    assert len(observed) < 6
    np.testing.assert_array_equal(stations.get_offsets(), observed)
    assert axes[0].get_xlabel() == "x (km)"
    assert axes[6].get_ylabel().endswith("(m/s)")


def test_maps_take_scattered_points_selections_and_axes(fit):
    figure, axis = plt.subplots()
    points = fit.predict(DATA[DATA["t"] == 3])
    assert pmst.plot.maps(points, "mean", ax=axis) is figure
    np.testing.assert_array_equal(axis.collections[0].get_array(), points["mean"])
    one = fit.predict(fit.grid(50, [1, 2]).assign(w=0.0)).sel(t=2)
    assert pmst.plot.maps(one, "quantiles").axes[2].get_title() == "quantile 0.95, t 2"
    with pytest.raises(ValueError, match="2 panels"):
        pmst.plot.maps(one, ax=axis)


def test_a_series_shows_the_prediction_and_the_observations(fit):
    rows = DATA[DATA["x"] == DATA["x"].max()]
    mean, observed = pmst.plot.series(fit, rows).axes[0].lines
    expected = known.mixture(DATA, rows.sort_values("t"))[0].mean(0)
    np.testing.assert_allclose(mean.get_ydata(), expected)
    np.testing.assert_array_equal(observed.get_ydata(), rows["v"])
    along = rows.set_index("t")[["x", "y", "w"]].to_xarray().set_coords(["x", "y"])
    np.testing.assert_allclose(pmst.plot.series(fit, along).axes[0].lines[0].get_ydata(), expected)
    with pytest.raises(pmst.DataError, match="up to 12 places"):
        pmst.plot.series(fit, DATA.assign(x=DATA["w"]))


def test_series_name_their_stations_and_mark_non_detects_on_a_log_axis():
    table = DATA.assign(name=DATA["x"].rank(method="dense").map("S{:.0f}".format))
    options = {"station": "name", "transform": "log", "censor_below": 2.2}
    fit = pmst.fit(table, "v", **known.COLUMNS, **options, priors=known.POINTS[0])
    two = table.query("name in ('S2', 'S5')").sort_values("name")
    for targets in (two, two.drop(columns="name")):
        for axis, name in zip(pmst.plot.series(fit, targets).axes, ["S2", "S5"], strict=True):
            assert (axis.get_title(), axis.get_yscale()) == (name, "log")
            low = two.query("name == @name and v <= 2.2")
            assert axis.lines[-1].get_marker() == "v"
            assert sorted(axis.lines[-1].get_xdata()) == sorted(low["t"])


def test_quantiles_share_a_colour_scale(fit):
    maps = fit.predict(fit.grid(50, 2).assign(w=0.0))
    *axes, _ = pmst.plot.maps(maps, "quantiles").axes
    whole = maps["quantiles"].min().item(), maps["quantiles"].max().item()
    assert [axis.collections[0].get_clim() for axis in axes] == [whole] * 3


def test_averages_are_mapped_on_their_polygons(fit):
    boxes = [shapely.box(200, 0, 400, 400), shapely.box(0, 0, 200, 400)]
    regions = gpd.GeoDataFrame({"name": ["west", "east"][::-1], "w": 0.0}, geometry=boxes)
    found = fit.average(regions, by=["name", "t"], times=[1, 2])
    axis = pmst.plot.maps(found, "mean", boundary=regions[::-1].set_index("name")).axes[1]
    assert axis.get_title() == "mean, t 2"
    expected = found["mean"].sel(t=2, name=["west", "east"])
    np.testing.assert_array_equal(axis.collections[0].get_array(), expected)
    with pytest.raises(pmst.DataError, match="pass as boundary="):
        pmst.plot.maps(found)


def test_a_process_of_ones_own_is_mapped_or_told_what_it_needs():
    result = xr.Dataset({"mean": ("point", [1.0, 2, 3]), "sd": ("point", [1.0, 1, 2])})
    with pytest.raises(pmst.DataError, match="assign_coords"):
        pmst.plot.maps(result)
    placed = result.assign_coords(x=("point", [0, 1, 2]), y=("point", [0, 2, 1]))
    assert list(pmst.plot.maps(placed).axes[0].collections[0].get_array()) == [1, 2, 3]
    with pytest.raises(TypeError, match="family="):
        pmst.plot.covariance(pmst.gp.Marginal())


@pytest.mark.parametrize("along", ["space", "time"])
def test_the_covariance_curve_is_the_posterior_median(fit, along):
    lags, values = pmst.plot.covariance(fit, along, at=[2.0]).axes[0].lines[0].get_data()
    h, u = (lags[40], 2) if along == "space" else (2, lags[40])
    pair = DATA[:2].assign(x=[0, h], y=0, t=[0, u])
    assert values[40] == pytest.approx(
        np.median([known.field(p, pair)[0, 1] for p in known.POINTS])
    )


def test_prior_and_posterior_are_drawn_for_each_parameter(fit):
    labels = [axis.get_xlabel() for axis in pmst.plot.prior_posterior(fit).axes]
    assert [label.split()[0] for label in labels] == known.NAMES
    assert {"ls_space (km)", "sigma (m/s)"} < set(labels)


def test_the_coverage_curve_passes_through_the_score(fit):
    result = fit.cross_validate("station")
    curve = pmst.plot.calibration(result).axes[1].lines[1].get_ydata()
    assert curve[90] == pytest.approx(100 * result.scores["coverage90"])


def test_the_variogram_shows_sample_curve_and_band(fit):
    sample = pmst.classical.variogram(DATA, "v ~ w", **known.COLUMNS, time_lags=[0, 1, 2])
    wls = pmst.classical.fit_wls(sample, "separable")
    (axis,) = pmst.plot.variogram(sample, wls, fit).axes
    assert (len(axis.lines), len(axis.collections)) == (6, 3)
    np.testing.assert_array_equal(axis.lines[2].get_ydata(), sample.dataset["gamma"][1])
    with pytest.raises(pmst.DataError, match="same response, transform"):
        pmst.plot.variogram(sample, fit=known.fit_at(DATA, transform="log"))


def test_maps_take_a_mean_over_time_and_spell_long_times_out(fit):
    maps = fit.predict(fit.grid(50, [1, 2]).assign(w=0.0))
    mean = maps.mean("t", keep_attrs=True)
    axis = pmst.plot.maps(mean, "mean").axes[0]
    assert axis.get_title() == "mean"
    np.testing.assert_array_equal(axis.collections[0].get_array(), mean["mean"])
    later = maps.assign_coords(t=[20240101, 20240102])
    assert pmst.plot.maps(later, "mean").axes[1].get_title() == "mean, t 20240102"


def test_column_names_may_hold_a_slash():
    data = DATA.rename(columns={"x": "x/km", "t": "t/s"})
    fit = pmst.fit(data, "v", space=["x/km", "y"], time="t/s", priors=known.POINTS[0], draws=2)
    assert pmst.plot.maps(fit.predict(fit.grid(50, 1))).axes[0].get_title() == "mean, t_s 1"
    assert pmst.plot.series(fit, data[data["y"] == data["y"].max()]).axes[0].get_xlabel() == "t/s"


def test_one_number_serves_for_one_covariance_curve(fit):
    assert pmst.plot.covariance(fit, at=2).axes[0].lines[0].get_label() == "2"


@pytest.mark.parametrize("plot", [pmst.plot.maps, pmst.plot.calibration])
def test_a_fit_in_place_of_its_result_is_refused(fit, plot):
    with pytest.raises(TypeError, match="takes"):
        plot(fit)
