import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmst
from pmst.gp import _posterior
from tests import known

DATA = known.table()
STATION = DATA.iloc[0]
# A new place, an observed row, a gap (the missing day), the future, and between two steps.
TARGETS = pd.DataFrame(
    [
        (200, 200, 3, 0.5),
        STATION[["x", "y", "t", "w"]].tolist(),
        (STATION["x"], STATION["y"], 4, -1),
        (STATION["x"], STATION["y"], 11, 0),
        (190, 210, 2.5, 2),
    ],
    columns=["x", "y", "t", "w"],
)
INVERSE = {None: lambda z: z, "log": np.exp, "sqrt": lambda z: np.maximum(z, 0) ** 2}
engines = pytest.mark.parametrize("engine", known.RICHEST, ids=lambda engine: engine.name)


@engines
@pytest.mark.parametrize(("transform", "noise"), [(None, False), ("log", True), ("sqrt", True)])
def test_every_summary_equals_brute_force(engine, transform, noise):
    result = known.fit_at(DATA, engine, transform).predict(TARGETS, exceed=[2, 4], noise=noise)
    means, sds = known.mixture(DATA, TARGETS, transform=transform, noise=noise)
    z = np.linspace(-10, 10, 20_001)
    values = INVERSE[transform](means[..., None] + sds[..., None] * z)
    first, second = (np.trapezoid(values**k * stats.norm.pdf(z), z).mean(0) for k in (1, 2))
    np.testing.assert_allclose(result["mean"], first, rtol=1e-7)
    np.testing.assert_allclose(result["sd"], np.sqrt(second - first**2), rtol=1e-6)

    def below(values):
        return stats.norm.cdf(known.FORWARD[transform](values)[:, None], means, sds).mean(1)

    np.testing.assert_allclose(result["exceedance"], 1 - below(np.c_[[2.0, 4]]), atol=1e-8)
    np.testing.assert_allclose(below(result["quantiles"].to_numpy()).T, [[0.05, 0.5, 0.95]] * 5)


@engines
def test_known_errors_weigh_the_rows_and_widen_the_targets(engine):
    targets = TARGETS.assign(error=np.linspace(0, 0.4, 5))
    result = known.fit_at(DATA, engine, noise="error").predict(targets)
    means, sds = known.mixture(*(t.rename(columns={"error": "known"}) for t in (DATA, targets)))
    np.testing.assert_allclose(result["mean"], means.mean(0))
    np.testing.assert_allclose(result["sd"] ** 2, (sds**2).mean(0) + means.var(0))


@engines
def test_joint_draws_and_averages_have_the_brute_force_covariance(engine):
    fit = known.fit_at(DATA, engine)
    parts = [known.predict(p, DATA, TARGETS, noise=False) for p in known.POINTS]
    means = np.array([mean for mean, _ in parts])
    cov = np.mean([cov for _, cov in parts], axis=0) + np.cov(means.T, ddof=0)
    draws = fit.predict(TARGETS, noise=False, draws=30_000, random_seed=0)["draws"]
    np.testing.assert_allclose(np.cov(draws.T), cov, atol=0.015)
    weights = np.arange(1, 6) / 15
    average = fit.average(TARGETS, weights=np.arange(1, 6))
    assert float(average["mean"]) == pytest.approx(means.mean(0) @ weights)
    assert float(average["sd"]) ** 2 == pytest.approx(weights @ cov @ weights)


def test_a_transformed_average_is_the_mean_on_the_datas_scale():
    average = known.fit_at(DATA, transform="log").average(TARGETS, random_seed=0)
    first = second = 0
    for p in known.POINTS:
        mean, cov = known.predict(p, DATA, TARGETS, "log", noise=False)
        each = np.exp(mean + cov.diagonal() / 2)
        first += each.mean() / 3
        second += (np.outer(each, each) * np.exp(cov)).mean() / 3
    sd = np.sqrt(second - first**2)
    assert float(average["mean"]) == pytest.approx(first, abs=4 * sd / 4000**0.5)
    assert float(average["sd"]) == pytest.approx(sd, rel=0.08)


@pytest.mark.parametrize("engine", [pmst.engines.Panel(2, 2), pmst.engines.Vecchia(8)], ids=str)
def test_a_target_does_not_depend_on_the_others_or_the_chunks(engine, monkeypatch):
    data = known.table(5, 30)
    whole = known.fit_at(data, engine).predict(TARGETS)
    monkeypatch.setattr(_posterior, "_CHUNK", 2)
    fit = known.fit_at(data, engine)
    xr.testing.assert_allclose(fit.predict(TARGETS, progressbar=False), whole, rtol=1e-9)
    xr.testing.assert_allclose(fit.predict(TARGETS[3:4]), whole.isel(point=[3]), rtol=1e-9)


@pytest.fixture(scope="module")
def fit():
    return known.fit_at(DATA, pmst.engines.Panel(3, 1), "sqrt")


@pytest.fixture(scope="module")
def grid(fit):
    grid = fit.grid(40, [2, 3, 10])
    return grid.assign(w=grid["x"] / 200, mask=grid["y"] > grid["y"][1])


def test_a_grid_carries_covariates_and_a_mask(fit, grid):
    maps = fit.predict(grid)
    assert maps["mean"].dims == ("t", "y", "x")
    assert maps["mean"][:, :2].isnull().all()
    rows = grid.to_dataframe().reset_index().query("mask").sort_values(["t", "y", "x"])
    np.testing.assert_allclose(maps["sd"][:, 2:].values.ravel(), fit.predict(rows)["sd"])


@pytest.mark.parametrize("chunks", [7, 50, "auto", {"t": 1}])
def test_the_lazy_result_equals_the_local_one(fit, grid, chunks):
    lazy = fit.predict(grid, exceed=3, chunks=chunks)
    assert lazy["mean"].chunks
    xr.testing.assert_allclose(lazy.compute(), fit.predict(grid, exceed=3), rtol=1e-10)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.slow
def test_two_workers_write_the_local_result_to_zarr(fit, grid, tmp_path):
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        fit.predict(grid, chunks=40).to_zarr(tmp_path / "maps.zarr")
    written = xr.open_zarr(tmp_path / "maps.zarr").compute()
    xr.testing.assert_allclose(written, fit.predict(grid), rtol=1e-10)


def test_a_repeated_call_builds_no_program(fit, monkeypatch):
    fit.predict(TARGETS)
    monkeypatch.setattr("pmst._program.Program.__init__", None)
    assert fit.predict(TARGETS)["sd"].min() > 0


def test_predictions_follow_a_changed_posterior():
    fit = known.fit_at(DATA)
    before = fit.predict(TARGETS)["sd"]
    fit.idata.posterior["sigma"].values[:] = 2.0
    assert (fit.predict(TARGETS)["sd"] > before + 1).all()


def test_a_map_beyond_memory_points_to_chunks(fit):
    with pytest.raises(pmst.DataError, match="chunks="):
        fit.predict(fit.grid(0.1, np.arange(800)).assign(w=0.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"draws": -1}, "draws must"),
        ({"draws": 2, "chunks": 10}, "without chunks"),
        ({"chunks": {"lat": 1}}, "'lat'"),
        ({"posterior_draws": 0}, "posterior_draws"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(TARGETS, **options)


@pytest.mark.filterwarnings("ignore:.*far beyond all the others")
@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_a_value_within_its_error_of_zero_does_not_swamp_predictions(transform):
    data = DATA.assign(error=0.3, v=DATA["v"].where(DATA.index != 100, 1e-4))
    fit = known.fit_at(data, transform=transform, noise="error")
    # An error has mean zero, so it widens a prediction and leaves its mean alone.
    exact, found = fit.predict(TARGETS.assign(error=0.0)), fit.predict(TARGETS)
    np.testing.assert_allclose(found["mean"], exact["mean"], rtol=1e-3)
    assert ((exact["sd"] < found["sd"]) & (found["sd"] < 1.5 * exact["sd"])).all()

    rest = known.fit_at(data[1:], transform=transform, noise="error")
    expected = rest.predict(data[:1].assign(error=0.0))["mean"].item()
    assert rest.validate(data[:1]).predictions["mean"][100] == pytest.approx(expected, rel=1e-3)
    # The other rows' weights go by the spread of all 30 or so values, this one included.
    assert fit.cross_validate("point").predictions["mean"][100] == pytest.approx(expected, rel=1e-2)


def test_single_joint_draws_range_over_the_posterior():
    fit = known.fit_at(DATA, points=[known.POINTS[0] | {"sigma": s} for s in (0.1, 1e6)])
    draws = [fit.predict(TARGETS[:1], draws=1, random_seed=s)["draws"].item() for s in range(30)]
    assert 0 < np.sum(np.abs(draws) > 100) < 30


def test_weights_in_a_series_are_matched_by_index():
    fit, targets = known.fit_at(DATA), TARGETS.set_axis(list("abcde"))
    weights = pd.Series([1.0, 0, 0, 0, 0], targets.index)
    first = float(fit.predict(targets)["mean"][0])
    assert float(fit.average(targets, weights=weights[::-1])["mean"]) == pytest.approx(first)
    with pytest.raises(pmst.DataError, match="index"):
        fit.average(targets, weights=weights.reset_index(drop=True))
    with pytest.raises(pmst.DataError, match="unique index"):
        fit.average(targets.set_axis(list("abcab")), weights=weights)


def test_a_grid_takes_a_set_of_times():
    assert list(known.fit_at(DATA).grid(50, {8, 1, 3})["t"]) == [1, 3, 8]
