"""A fit's joint draws on the large-data route, against dense algebra, on simulated data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from scipy import integrate, stats

import pmst
from pmst._compat import inference_data
from pmst.engines import Panel, Route, Vecchia
from tests import known, laws

pytestmark = pytest.mark.filterwarnings("ignore::pmst.FitWarning")

POINT, DATA = known.POINTS[0], known.table(stations=6, steps=14)
DATA["u"] = (3 + np.cos(DATA["t"] + DATA["w"])).where(DATA["x"] < DATA["x"].max())
DATA["crew"] = np.resize(list("abc"), len(DATA))
PLACES = pd.DataFrame(
    {"x": [90, 120, 300, DATA["x"].iloc[0]], "y": [90, 110, 50, DATA["y"].iloc[0]]}
)
CELLS = PLACES.assign(w=[0.3, 2, -1, 1], crew=list("azza")).merge(
    pd.DataFrame({"t": range(16)}), "cross"
)
WEIGHTS = np.array(
    [CELLS["x"] == 90, CELLS["t"] == 3, CELLS["t"] >= 0, 2 * (CELLS["t"] > 7) - 1], float
).T

LARGE = Route(dense=0)
SITE = {
    n: POINT[n] for n in ("ls_space", "ls_time", "nugget", "ls_site", "offset_variance", "sigma")
}
POWERS, K = {"power_space": 1.2, "power_time": 1.5}, {"k1": 0.6, "k2": 0.2, "k3": 0.3}
FIELD = {"variance": 1, "lasting_variance": 0.2}
FAMILIES = {
    "product_sum": POWERS | K,
    "separable": POWERS | FIELD,
    "metric": FIELD | {"power": 1.2},
    "sum_metric": POWERS | K | {"ls_joint_space": 150, "ls_joint_time": 1.5, "power": 1.2},
    "integrated": POWERS | K,
    "cressie_huang": FIELD | {"power_time": 1.5},
    "lagrangian": POWERS | FIELD | {"beta": 0.7, "velocity": [120, -40], "moving": 0.5},
}
SEASON = {"season_variance": 0.3, "season_overtones": 0.3, "season_memory": 300}
SEVERAL = {"sd_ratio": 2.0, "site_sd_ratio": 3.0, "lasting_sd_ratio": 0.7, "sigma": [0.15, 0.6]}
SEVERAL |= {"correlation": 0.8, "site_correlation": -0.3, "lasting_correlation": 0.5}
CASES = {name: ({"family": name}, SITE | own) for name, own in FAMILIES.items()} | {
    "anisotropic": ({"anisotropic": True}, POINT | {"angle": 0.5, "ratio": 0.3}),
    "season": ({"season": 4}, POINT | SEASON | {"ls_season": 100, "season_nugget": 0.3}),
    "scale and errors": ({"scale": "w", "noise": "error"}, POINT | {"scale": [0.3]}),
    "varying": ({"varying": "w + C(crew)"}, POINT | {"varying_sd": [0.3, 0.5], "ls_varying": 150}),
    "several": ({"formula": "v + u ~ w"}, POINT | SEVERAL),
    "panel": ({"engine": Panel(2, 2)}, POINT),
    "stencils": ({"engine": Panel(2, 2, 8)}, POINT),
    "vecchia": ({"engine": Vecchia(10)}, POINT),
}


def fixed(priors=POINT, formula="v ~ w", data=DATA, **options):
    return pmst.fit(data, formula, priors=priors, draws=4, **known.COLUMNS, **options)


def sums(fit, count=6000, **options):
    def function(field):
        return field.dot(field["point"].copy().expand_dims(sum=4).copy(data=WEIGHTS.T), "point")

    found = fit.derive(CELLS, function, draws=count, random_seed=0, **options)
    return found["draws"].values.reshape(count, -1)


@pytest.mark.parametrize("case", CASES)
def test_every_family_term_and_engine_has_the_dense_routes_sums(case):
    options, priors = CASES[case]
    dense = sums(fixed(priors, **options | {"engine": "exact"}), 40_000)
    found = sums(
        fixed(priors, **options | {"engine": Route(options.get("engine", "auto"), dense=0)})
    )
    np.testing.assert_allclose((found.mean(0) - dense.mean(0)) / dense.std(0), 0, atol=0.06)
    np.testing.assert_allclose(found.std(0), dense.std(0), rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(found.T), np.corrcoef(dense.T), atol=0.06)


@pytest.mark.parametrize("case", laws.CASES)
def test_every_likelihood_has_the_dense_routes_draws(case):
    name, below, above = laws.CASES[case]
    own, rng = dict(laws.LAWS[name].values), np.random.default_rng(0)
    options = {"likelihood": name, "trials": own.pop("trials", None)}
    options |= {"censor_below": below} if np.isfinite(below) else {}
    options |= {"censor_above": above} if np.isfinite(above) else {}
    eta = rng.multivariate_normal(np.ones(len(DATA)), known.field(POINT, DATA))
    priors = {n: v for n, v in POINT.items() if n != "sigma"} | own
    data = DATA.assign(v=laws.observed(case, eta, rng))
    dense = sums(fixed(priors, "v", data, **options), 40_000)
    found = sums(fixed(priors, "v", data, engine=LARGE, **options), 4000)
    for level in (0.1, 0.5, 0.9):
        chances = (found < np.quantile(dense, level, axis=0)).mean(axis=0)
        np.testing.assert_allclose(chances, level, atol=0.03)


def test_draws_hold_the_uncertainty_of_the_parameters_and_the_trend():
    parts = [known.predict(point, DATA, CELLS) for point in known.POINTS]
    means = np.array([mean @ WEIGHTS for mean, _ in parts])
    variance = np.mean([np.diag(WEIGHTS.T @ cov @ WEIGHTS) for _, cov in parts], 0) + means.var(0)
    found = (
        known.fit_at(DATA, LARGE).predict(CELLS, draws=6000, random_seed=0)["draws"].values
        @ WEIGHTS
    )
    np.testing.assert_allclose((found.mean(0) - means.mean(0)) / variance**0.5, 0, atol=0.05)
    np.testing.assert_allclose(found.std(0), variance**0.5, rtol=0.05)


def test_a_varying_coefficient_is_correlated_between_new_places():
    fit = fixed(POINT | {"varying_sd": 2.0, "ls_varying": 60.0}, varying="w", data=DATA)
    cells = pd.DataFrame({"x": np.linspace(900, 1000, 50), "y": 0, "t": 3, "w": 20.0})
    matern = (1 + (r := 3**0.5 * abs(cells[["x"]].values - cells["x"].values) / 60)) * np.exp(-r)
    own = (2 * (20 - DATA["w"].mean())) ** 2
    shared = float(fit.predict(cells[:1], noise=False)["sd"][0]) ** 2 - own
    wanted = np.sqrt(shared + own * matern.mean())
    assert float(fit.average(cells)["sd"]) == pytest.approx(wanted, rel=0.01)
    draws = fit.predict(cells, draws=6000, random_seed=0)["draws"]
    assert float(draws.mean("point").std()) == pytest.approx(wanted, rel=0.04)


@pytest.mark.parametrize("dense", [0, 5000])
def test_what_belongs_to_single_places_cancels_over_an_area_but_lifts_its_mean(dense):
    point, box = POINT | {"offset_variance": 0.8}, shapely.box(100, 100, 101, 101)
    centre = pd.DataFrame({"x": [100.5], "y": 100.5, "t": 3, "w": 0.0})
    fit = fixed(point | known.TREND, transform="log", engine=Route(dense=dense))
    mean, cov = known.predict(point, DATA, centre, "log", noise=False)
    local = 0.8 + point["variance"] * point["nugget"]
    law = stats.norm(mean[0] + (local + point["sigma"] ** 2) / 2, np.sqrt(cov[0, 0] - local))
    found = fit.average(box, times=3, covariates=pd.DataFrame({"t": [3], "w": 0.0}), random_seed=0)
    np.testing.assert_allclose(law.cdf(np.log(found["quantiles"])), [0.05, 0.5, 0.95], atol=0.015)


@pytest.mark.parametrize(
    ("transform", "back", "df"),
    [
        ("log", np.exp, None),
        ("log1p", np.expm1, None),
        ("sqrt", lambda z: np.maximum(z, 0) ** 2, None),
        ("sqrt", lambda z: np.maximum(z, 0) ** 2, 4),
    ],
)
def test_without_noise_results_are_an_observations_expected_value(transform, back, df):
    priors = POINT | {"sigma": 0.7, "Intercept": 0.4, "w": 0.0} | ({"df": df} if df else {})
    options = {"transform": transform} | ({"likelihood": "student_t"} if df else {})
    fit, far = fixed(priors, **options), CELLS[:1].assign(x=1e6, t=1e7)
    field = stats.norm(0.4, np.sqrt(known.field(POINT, far)[0, 0]))
    noise = stats.t(df, scale=0.7) if df else stats.norm(scale=0.7)

    def expected(z):
        return integrate.quad(lambda e: back(z + e) * noise.pdf(e), -9, 300, points=[-z, 5])[0]

    quantiles = [expected(z) for z in field.ppf([0.05, 0.5, 0.95])]
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    values, weights = (
        np.array([expected(0.4 + field.std() * z) for z in nodes]),
        weights / weights.sum(),
    )
    mean, sd = values @ weights, np.sqrt(values**2 @ weights - (values @ weights) ** 2)
    found = fit.predict(far, noise=False, exceed=quantiles[2]).squeeze()
    np.testing.assert_allclose(found["quantiles"], quantiles, rtol=1e-3)
    assert [found["mean"], found["sd"], found["exceedance"]] == pytest.approx(
        [mean, sd, 0.05], 2e-3
    )
    drawn = fit.derive(far, lambda v: v.sum("point"), draws=20_000, random_seed=0)
    for result in (fit.total(far, random_seed=0), drawn):
        assert float(result["mean"]) == pytest.approx(mean, abs=0.03 * sd)
        assert "comment" not in result.attrs


def test_under_a_square_root_quantiles_mix_draws_with_different_noise():
    fit = known.fit_at(DATA, transform="sqrt", points=[POINT, POINT | {"sigma": 1.5}])
    found = fit.predict(CELLS[:3], noise=False, draws=20_000, random_seed=0)
    chances = (found["draws"] < found["quantiles"]).mean("draw")
    np.testing.assert_allclose(chances, [[0.05, 0.5, 0.95]] * 3, atol=0.012)


def test_student_t_under_a_log_has_no_mean_and_so_gives_the_median_and_says_so():
    priors = POINT | {"df": 30, "Intercept": 0.4, "w": 0.0}
    fit, far = (
        fixed(priors, transform="log", likelihood="student_t"),
        CELLS[:1].assign(x=1e6, t=1e7),
    )
    results = fit.predict(far, noise=False), fit.total(far, random_seed=0)
    for found in (*results, fit.derive(far, lambda v: v, draws=8000, random_seed=0)):
        assert found["quantiles"].sel(quantile=0.5).item() == pytest.approx(np.exp(0.4), rel=0.03)
        assert "median" in found.attrs["comment"] == found["mean"].attrs["comment"]
    assert "comment" not in fit.predict(far).attrs


def test_an_areas_mean_of_censored_values_stops_at_the_limit():
    data = DATA.assign(v=DATA["v"].clip(lower=3))
    fit = fixed(POINT | {"Intercept": pm.Normal.dist(2, 3)}, "v", data, censor_below=3)
    found = fit.average(shapely.box(100, 100, 104, 104), times=4, noise=True, random_seed=0)
    point = fit.predict(pd.DataFrame({"x": [102], "y": 102, "t": 4}))
    assert float(found["mean"]) == pytest.approx(point["mean"].item(), abs=0.01)
    assert found["quantiles"].min() >= 3


@pytest.mark.parametrize("layout", ["one station", "one time", "a line", "a globe"])
def test_degenerate_layouts_have_the_dense_routes_sums(layout):
    data, cells, where, priors = known.table(8, 30), CELLS, dict(known.COLUMNS), dict(POINT)
    if layout in ("one station", "one time"):
        alike = ["x", "y"] if layout == "one station" else ["t"]
        data = data[data[alike[0]] == data[alike[0]].iloc[0]]
        cells = cells.assign(**data[alike].iloc[0])
        priors = {n: v for n, v in POINT.items() if "site" not in n and "_variance" not in n}
        priors["nugget"] = 0
    elif layout == "a line":
        where["space"] = "x"
    else:
        data, cells = (one.assign(y=one["y"] / 5) for one in (data, cells))
        where, priors["ls_space"] = {"lonlat": ["x", "y"], "time": "t"}, 5000
    fits = (pmst.fit(data, "v", priors=priors, draws=4, engine=e, **where) for e in ("auto", LARGE))
    cells = cells.assign(g=CELLS["t"] // 8)
    dense, found = (fit.total(cells, by="g", random_seed=0) for fit in fits)
    assert (abs(found["mean"] - dense["mean"]) < 0.05 * dense["sd"]).all()
    np.testing.assert_allclose(found["sd"], dense["sd"], rtol=0.05)


def test_a_few_targets_among_many_rows_lose_nothing_by_their_neighbours():
    routes = "panel", Route("panel", dense=100, nearby=100)
    fits = (fixed(data=known.table(10, 50), engine=route) for route in routes)
    dense, found = (fit.total(CELLS[:6], random_seed=0) for fit in fits)
    assert float(found["mean"]) == pytest.approx(
        float(dense["mean"]), abs=0.05 * dense["sd"].item()
    )
    assert float(found["sd"]) == pytest.approx(float(dense["sd"]), rel=0.05)


@pytest.mark.parametrize("series", [True, False])
def test_your_own_models_draws_take_the_same_route(series):
    X = DATA[["t"] if series else ["w", "x", "y", "t"]].to_numpy()
    new = np.arange(20.0)[:, None] if series else CELLS[["w", "x", "y", "t"]].to_numpy()
    cov = pmst.cov.Cauchy(1, 3, 1.0)
    if not series:
        field = pmst.cov.PoweredExponential(4, [200, 200, 3], 1.0, active_dims=[1, 2, 3])
        cov = field + pm.gp.cov.Linear(4, 0, active_dims=[0]) * field
    with pm.Model():
        pm.Normal("unused")
        gp = pmst.gp.Marginal(cov_func=cov, engine=LARGE)
        gp.marginal_likelihood("y", X, DATA["v"], sigma=0.3)
    idata = inference_data({"posterior": xr.Dataset({"unused": (("chain", "draw"), [[0.0]])})})
    mean, covariance = gp.predict(new)
    found = gp.krige(idata, new, noise=False, draws=6000, random_seed=0)["draws"].sum("point")
    assert float(found.mean()) == pytest.approx(mean.sum(), abs=0.06 * covariance.sum() ** 0.5)
    assert float(found.std()) == pytest.approx(covariance.sum() ** 0.5, rel=0.05)


def test_a_long_sum_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("pmst.results._aggregate._SHOWN", 0)
    monkeypatch.setattr("pmst.gp._joint._SHOWN", 0)
    for transform, label in ((None, "Kriging"), ("log", "Drawing")):
        fit = known.fit_at(DATA, transform=transform)
        fit.total(CELLS, progressbar=False)
        assert label not in capsys.readouterr().err
        fit.total(CELLS)
        assert label in capsys.readouterr().err
