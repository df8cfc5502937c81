"""The posterior of a function of the field, on simulated data."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats

import pmst
from pmst import DataError
from pmst.gp import _joint
from tests import known

DATA = known.table(stations=5, steps=8)
WELLS = pd.DataFrame({"well": ["a", "b"], "x": [50, 250], "y": [80, 300], "w": [0.0, 1.0]})


@pytest.fixture(scope="module")
def fit():
    return known.fit_at(DATA)


def test_days_above_a_limit_have_the_brute_force_mean_and_sd(fit):
    found = fit.derive(
        WELLS, lambda v: (v > 3).sum("t"), times=range(10), noise=True, draws=8000, random_seed=0
    )
    cells, rng = WELLS.merge(pd.DataFrame({"t": range(10)}), "cross"), np.random.default_rng(1)
    dense = [rng.multivariate_normal(*known.predict(p, DATA, cells), 20_000) for p in known.POINTS]
    days = (np.vstack(dense) > 3).reshape(-1, 2, 10).sum(axis=2)
    assert found["draws"].dims == ("draw", "point") and found["well"].values.tolist() == ["a", "b"]
    np.testing.assert_allclose((found["mean"] - days.mean(0)) / days.std(0), 0, atol=0.04)
    np.testing.assert_allclose(found["sd"], days.std(0), rtol=0.04)
    np.testing.assert_allclose(found["quantiles"], np.quantile(days, [0.05, 0.5, 0.95], 0), atol=1)


def test_a_tables_columns_group_its_points_as_they_do_for_total(fit):
    cells = WELLS.merge(pd.DataFrame({"t": range(4)}), "cross").sample(frac=1, random_state=0)
    found = fit.derive(cells, lambda v: v.groupby("well").sum(), draws=8000, random_seed=0)
    wanted = fit.total(cells, by="well")
    assert (abs(found["mean"] - wanted["mean"]) < 0.04 * wanted["sd"]).all()
    np.testing.assert_allclose(found["sd"], wanted["sd"], rtol=0.04)


def test_a_grid_keeps_its_dimensions_its_variables_and_its_mask(fit):
    grid = fit.grid(100, times=[1, 2]).assign(w=0.0)
    grid = grid.assign(mask=grid["x"] > grid["x"].min(), people=grid["y"] + 100)
    found = fit.derive(grid, lambda v: v * v["people"], draws=3000, quantiles=0.9, random_seed=0)
    wanted = fit.predict(grid, noise=False, quantiles=0.9)
    assert found["mean"].dims == wanted["mean"].dims
    assert (found["mean"].isnull() == ~grid["mask"]).all()
    assert abs((found["mean"] / grid["people"] - wanted["mean"]) / wanted["sd"]).max() < 0.08


def test_several_variables_are_a_dimension():
    data = DATA.assign(u=DATA["v"] + np.cos(DATA["t"]))
    ratios = dict.fromkeys(["sd_ratio", "site_sd_ratio", "lasting_sd_ratio"], 1.0)
    alike = dict.fromkeys(["correlation", "site_correlation", "lasting_correlation"], 0.9)
    priors = known.POINTS[0] | ratios | alike
    fit = pmst.fit(data, "v + u", **known.COLUMNS, priors=priors, transform={"v": "log"}, draws=4)
    found = fit.derive(WELLS[:1], lambda z: z.squeeze(), times=3, draws=3000, random_seed=0)[
        "draws"
    ]
    wanted = fit.predict(WELLS[:1].assign(t=3), noise=False).squeeze()
    assert (abs(found.mean("draw") - wanted["mean"]) < 0.08 * wanted["sd"]).all()
    assert stats.spearmanr(found.sel(variable="v"), found.sel(variable="u")).statistic > 0.7


def test_the_function_sees_small_batches_however_many_draws_are_wanted(fit, monkeypatch):
    monkeypatch.setattr(_joint, "_NUMBERS", 1000)
    sizes = []
    fit.derive(WELLS, lambda v: sizes.append(v.size) or v.max("t"), times=range(10), draws=2000)
    assert max(sizes) <= 1000 < sum(sizes)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda v: v.mean(), "keep the dimension 'draw'"),
        (lambda v: v.isel(draw=[0]), "keep the dimension 'draw'"),
        (lambda v: v.sum("day"), r"raised ValueError.*\n.*\('draw', 't', 'point'\)"),
        (lambda v: v.values, "one DataArray.*ndarray"),
        (lambda v: v.sum("t") / v.sum(), "mixes draws"),
        (lambda v: v.astype(str), "numbers"),
        (lambda v: v.quantile(0.9, "t"), None),
        (lambda v: v.quantile([0.5, 0.9], "t"), "need the name 'quantile'"),
        (lambda v: v.where(v.max(["draw", "point"]) > 4.5, drop=True), "same dimensions"),
        ("mean", "then a function"),
    ],
)
def test_a_bad_function_is_refused_before_any_draw_is_made(fit, function, message, monkeypatch):
    monkeypatch.setattr(_joint.JointPosterior, "__init__", None)
    with pytest.raises(DataError if message else TypeError, match=message):
        fit.derive(WELLS, function, times=range(30))


def test_a_function_may_add_noise_of_its_own(fit):
    rng = np.random.default_rng(0)
    found = fit.derive(WELLS, lambda v: 0 * v + rng.normal(size=v.shape), times=1, draws=2000)
    np.testing.assert_allclose(found["sd"], 1, rtol=0.06)


def test_polygons_and_a_single_draw_are_refused(fit):
    with pytest.raises(DataError, match="within=polygons"):
        fit.derive(shapely.box(0, 0, 1, 1), abs, times=1)
    with pytest.raises(ValueError, match="at least 2"):
        fit.derive(WELLS, abs, times=1, draws=1)


def test_a_job_that_is_too_large_is_refused_with_its_cost_and_a_size_that_would_do(fit):
    with pytest.raises(DataError, match=r"20,000,000 values.*GB.*minutes.*one time in 50"):
        fit.average(WELLS, times=range(10**7))
    with pytest.raises(DataError, match="limits are"):
        fit.total(shapely.box(0, 0, 1, 1), times=np.arange(190_000), covariates=WELLS)
    axis = np.arange(2000.0)
    grid = xr.Dataset({"w": 0.0}, {"x": axis, "y": axis, "t": [1]})
    for job in (fit.total, lambda g: fit.derive(g, abs), lambda g: fit.predict(g, draws=2)):
        with pytest.raises(DataError, match=r"4,000,000 places.*cells 2\.9 times as wide"):
            job(grid)
    assert fit.total(grid.isel(x=slice(800)).assign(mask=grid["x"][:800] + grid["y"] < 5))["sd"] > 0


@pytest.mark.slow
def test_a_clusters_workers_make_the_same_draws(fit):
    from distributed import Client, LocalCluster

    def function(v):
        import os

        return v.max("t").assign_coords(point=[0, 1]) + xr.DataArray([0, os.getpid()], dims="own")

    asked = {"times": range(5), "draws": 40, "random_seed": 0}
    local = fit.derive(WELLS, function, **asked)["draws"]
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        remote = fit.derive(WELLS, function, **asked)["draws"]
    np.testing.assert_allclose(remote[..., 0], local[..., 0], rtol=1e-8)
    assert (abs(remote[..., 1] - local[..., 1]) > 0.5).all()
