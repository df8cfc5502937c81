"""Several variables, against the same model in plain NumPy, on simulated data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given as for_any
from hypothesis import settings
from hypothesis import strategies as st
from scipy import special

import pmst
from pmst._compat import groups_of
from pmst.engines import Panel, Vecchia
from pmst.gp import _adjoint, _propagation
from pmst.likelihoods import LIKELIHOODS
from pmst.results import _fitting
from tests import brute, known, laws

pytestmark = pytest.mark.filterwarnings("ignore::pmst.FitWarning")

POINT, SIGMA = known.POINTS[0], np.array([0.15, 0.6])
SHARED = {"sd_ratio": 2.0, "site_sd_ratio": 3.0, "lasting_sd_ratio": 0.7}
SHARED |= {"correlation": 0.8, "site_correlation": -0.3, "lasting_correlation": 0.5}
TREND = {f"{name}: {term}": prior for name in "vu" for term, prior in known.TREND.items()}
PRIORS = POINT | SHARED | TREND | {"sigma": SIGMA}
NEW = known.table(3, 12, seed=1)[::8]


def wide(stations=4, steps=9):
    """u lacks a station, and v some days."""
    data = known.table(stations, steps)
    data["u"] = (3 + np.cos(data["t"] + data["w"])).where(data["x"] < data["x"].max())
    return data.assign(v=data["v"].where(data["t"] % 4 > 0))


DATA = wide()


def fixed(data=DATA, priors=None, formula="v + u ~ w", **options):
    priors = {name: p for name, p in (PRIORS | (priors or {})).items() if p is not None}
    options = {"draws": 4, "random_seed": 1, "progressbar": False, **known.COLUMNS} | options
    return pmst.fit(data, formula, priors=priors, **options)


def long(data, every=False):
    rows = pd.concat([data.assign(k=k, value=data.get(name)) for k, name in enumerate("vu")])
    return rows if every else rows.dropna(subset="value")


def matrix(rows, s=1.0):
    k = rows["k"].to_numpy()
    same, nugget = k[:, None] == k, POINT["nugget"]
    field = known.field(POINT | {"nugget": 0, "lasting_variance": 0}, rows) * (1 - nugget)
    lasting = known.field(POINT | {"nugget": 0, "variance": 0}, rows)
    terms = {"": field, "lasting_": lasting, "site_": known.field(POINT, rows) - field - lasting}
    K = np.diag(SIGMA[k] ** 2)
    for prefix, term in terms.items():
        sd = SHARED[prefix + "sd_ratio"] ** k
        K += np.outer(sd, sd) * np.where(same, 1, SHARED[prefix + "correlation"]) * term
    return np.outer(s, s) * K + same * (9 + 0.25 * np.outer(rows["w"], rows["w"]))


def given(rows, seen, wanted):
    mean, cov = brute.conditional(matrix(rows), rows["value"].to_numpy(float) - 2, seen, wanted)
    return mean + 2, cov


def at_new(data=DATA):
    both, n = pd.concat([long(data), long(NEW, every=True)]), len(long(data))
    return given(both, np.arange(n), np.arange(n, len(both)))


@pytest.mark.parametrize("engine", [*known.RICHEST, Panel(30, 0, 400)], ids=repr)
def test_density_predictions_and_folds_match_brute_force(engine):
    fit, rows, (mean, cov) = fixed(engine=engine), long(DATA), at_new()
    expected = brute.log_density(matrix(rows), rows["value"] - 2)
    assert known.log_density(fit) == pytest.approx(expected, abs=1e-6)
    found = fit.predict(NEW)
    assert found["mean"].dims == ("variable", "point")
    np.testing.assert_allclose(found["mean"].sel(variable=["v", "u"]).data.ravel(), mean, atol=1e-3)
    np.testing.assert_allclose(found["sd"].data.ravel(), np.sqrt(cov.diagonal()), rtol=1e-2)
    sd = fit.average(NEW, noise=True)["sd"].sel(variable="u")
    assert float(sd) == pytest.approx(np.sqrt(cov[len(NEW) :, len(NEW) :].mean()), 1e-3)
    last, station = np.arange(len(rows)) == len(rows) - 1, (rows["x"] == rows["x"].min()).to_numpy()
    for by, fold in [("point", last), ("station", station), (DATA["x"] > DATA["x"].min(), station)]:
        mean, cov = given(rows, np.flatnonzero(~fold), np.flatnonzero(fold))
        found = fit.cross_validate(by).predictions[fold]
        np.testing.assert_allclose(found["mean"], mean, atol=2e-3)
        np.testing.assert_allclose(found["sd"], np.sqrt(cov.diagonal()), rtol=1e-2)


@pytest.mark.parametrize("engine", [Panel(), Panel(neighbors=60), Vecchia()], ids=repr)
@pytest.mark.slow
def test_default_engines_are_close_to_the_exact_one(engine):
    data, rng = wide(14, 40), np.random.default_rng(1)
    rows = long(data)
    rows["value"] = rng.multivariate_normal(np.full(len(rows), 2.0), matrix(rows))
    data = data.assign(**{name: rows["value"][rows["k"] == k] for k, name in enumerate("vu")})
    fit, (mean, cov) = fixed(data, engine=engine), at_new(data)
    expected = brute.log_density(matrix(rows), rows["value"] - 2)
    # In nats a row. Stencils have this bound with one variable too.
    slack = 0.01 if engine == Panel(neighbors=60) else 0.002
    assert known.log_density(fit) == pytest.approx(expected, abs=slack * len(rows))
    found, sd = fit.predict(NEW), np.sqrt(cov.diagonal())
    assert (abs(found["mean"].data.ravel() - mean) < 0.05 * sd).all()
    np.testing.assert_allclose(found["sd"].data.ravel(), sd, rtol=0.03)


@pytest.mark.parametrize("engine", ["exact", Panel(2, 1), Panel(2, 1, 8), Vecchia(6)], ids=repr)
def test_the_gradient_matches_finite_differences(engine, monkeypatch):
    monkeypatch.setattr(_fitting, "infer", lambda *_: None)
    free = dict.fromkeys([*SHARED, "sigma", "ls_space"])
    model = fixed(priors=free, engine=engine, scale="t", varying="w", season=4).model
    np.testing.assert_allclose(*known.slopes_and_differences(model), 1e-4, 1e-4)


def test_each_variable_has_its_own_transform_and_draws_are_joint(tmp_path):
    fit = fixed(DATA.assign(u=np.exp(DATA["u"])), transform={"u": "log"})
    assert "transform [None, 'log']" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    fit, (mean, cov), rows = pmst.load(tmp_path / "fit.nc"), at_new(), long(DATA)
    expected = brute.log_density(matrix(rows), rows["value"] - 2) - DATA["u"].sum()
    assert known.log_density(fit) == pytest.approx(expected, abs=1e-6)
    found = fit.predict(NEW, draws=4000, random_seed=1)
    medians, draws = found["quantiles"].sel(quantile=0.5), found["draws"]
    np.testing.assert_allclose(np.r_[medians[0], np.log(medians[1])], mean, atol=1e-6)
    sd = np.sqrt(cov.diagonal())
    drawn = np.corrcoef(np.hstack([draws[0], np.log(draws[1])]).T)
    np.testing.assert_allclose(drawn, cov / np.outer(sd, sd), atol=0.06)
    xr.testing.assert_allclose(fit.predict(NEW, chunks=2).compute(), found.drop_vars("draws"))
    replicates = groups_of(fit.sample_posterior_predictive())["posterior_predictive"]["y"]
    logs = np.log(replicates.to_numpy()[..., rows["k"].to_numpy() == 1])
    assert logs.mean() == pytest.approx(DATA["u"].mean(), abs=0.3)


@settings(max_examples=5)
@for_any(st.floats(-1, 1), st.floats(0.1, 10), st.randoms())
@pytest.mark.slow
def test_swapping_the_variables_or_the_rows_changes_nothing(correlation, ratio, random):
    first = {name: correlation if "correlation" in name else ratio for name in SHARED}
    other = {name: 1 / ratio for name in SHARED if "ratio" in name} | {"sigma": SIGMA[::-1]}
    other |= {name: POINT[name] * ratio**2 for name in POINT if "variance" in name}
    shuffled = DATA.sample(frac=1, random_state=random.randrange(99))
    swapped = fixed(shuffled, first | other, "u + v ~ w")
    assert known.log_density(swapped) == pytest.approx(known.log_density(fixed(priors=first)))


def test_a_saved_fit_of_format_4_still_has_the_density_of_brute_force():
    # Made by `fixed(priors={"varying_sd": 0.4}, varying="C(t)").save`. Never write it again.
    fit, rows = pmst.load(Path(__file__).with_name("simulated_version_4_several.nc")), long(DATA)
    k, t = rows[["k", "t"]].to_numpy().T
    K = matrix(rows) + 0.16 * ((k[:, None] == k) & (t[:, None] == t))
    assert known.log_density(fit) == pytest.approx(brute.log_density(K, rows["value"] - 2))


def test_each_variable_has_its_own_scale():
    rows, slopes = long(DATA), np.array([0.1, -0.05])
    s = np.exp(
        slopes[rows["k"]] * (rows["t"] - rows.groupby("k")["t"].transform("mean").to_numpy())
    )
    expected = brute.log_density(matrix(rows, s), rows["value"] - 2)
    assert known.log_density(fixed(priors={"scale": slopes}, scale="t")) == pytest.approx(expected)


def test_a_withheld_table_may_lack_a_variable_and_is_scored_by_variable():
    past, later = DATA[DATA["t"] < 7], DATA[DATA["t"] >= 7]
    fit, rows = fixed(past), long(DATA)
    wanted = (rows["t"] >= 7) & (rows["k"] == 1)
    error = given(rows, np.flatnonzero(rows["t"] < 7), np.flatnonzero(wanted))[0]
    error -= rows["value"][wanted]
    for table in (later, later.drop(columns="v")):
        scores = fit.validate(table).scores
        assert scores.loc["u", "rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert list(scores.index) == ["u"]
    ahead = fit.validate(later, horizon=1)
    assert ahead.by("t").index.names == ["variable", "t"]
    assert "u " in repr(ahead) and "transform None\n" in repr(fit)
    assert len(pmst.plot.residuals(ahead).axes) == 4


def test_stations_that_wobble_are_shared_between_tables_of_one_variable_each():
    parts = [DATA.drop(columns=other) for other in "uv"]
    data = pd.concat(parts, ignore_index=True).assign(site=lambda rows: rows["x"].round())
    data["x"] += np.where(data["u"].notna(), 1e-3, 0)
    assert known.log_density(fixed(data, station="site")) == pytest.approx(
        known.log_density(fixed()), abs=1e-2
    )


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.slow
def test_simulated_correlations_are_recovered_in_any_unit(unit, tmp_path):
    data = known.table(8, 14, gaps=0)
    rows = long(data, every=True)
    v, u = np.random.default_rng(0).multivariate_normal(0 * rows["k"], matrix(rows)).reshape(2, -1)
    free = dict.fromkeys([*SHARED, *TREND, "sigma"])
    fit = fixed(data.assign(v=v, u=unit * u), free, draws=150, chains=1)
    fit.save(tmp_path / "fit.nc")
    fit = pmst.load(tmp_path / "fit.nc")
    assert fit.idata.sample_stats.attrs["method"] == "surrogate"
    found = fit.summary().loc[["correlation[v, u]", "sd_ratio[u]", "sigma[u]"], ["mean", "sd"]]
    found = found.div([1, unit, unit], axis=0)
    assert ((found["mean"] - [0.8, 2, 0.6]).abs() < 3 * found["sd"]).all()
    assert (found["sd"] < [0.2, 0.5, 0.15]).all()
    assert "trend[u: w]" in fit.summary().index
    assert len(fit.loo().pareto_k) == len(rows)
    assert len(pmst.plot.prior_posterior(fit).axes) == 8


def test_a_map_marks_only_the_stations_of_its_own_variable(tmp_path):
    data = DATA.assign(u=DATA["u"].mask(DATA["x"] == DATA["x"].max()))
    fit = fixed(data)
    assert f"{data[['v', 'u']].count().sum()} values at 4 places" in repr(fit)
    fit.predict(fit.grid(100, 2).assign(w=0)).to_netcdf(tmp_path / "maps.nc", engine="h5netcdf")
    maps = xr.load_dataset(tmp_path / "maps.nc", engine="h5netcdf")
    for name, axis in zip("vu", pmst.plot.maps(maps, "sd").axes, strict=False):
        places = np.unique(data.dropna(subset=name).query("t == 2")[["x", "y"]], axis=0)
        np.testing.assert_array_equal(axis.collections[1].get_offsets(), places)


def test_plots_take_one_variable_at_a_time():
    fit = fixed()
    titles = [
        a.get_title() for a in pmst.plot.maps(fit.predict(fit.grid(100, 2).assign(w=0)), "sd").axes
    ]
    assert titles[:2] == ["v: sd, t 2", "u: sd, t 2"]
    sill = pmst.plot.covariance(fit, variable="u").axes[0].lines[1].get_ydata()[0]
    last = long(DATA)[-1:].assign(w=0)
    assert sill == pytest.approx(matrix(last)[0, 0] - 9 - SIGMA[1] ** 2)
    one = DATA[DATA["x"] == DATA["x"].min()]
    assert pmst.plot.series(fit, one, variable="u").axes[0].get_ylabel() == "u"
    with pytest.raises(pmst.DataError, match="Choose one with variable="):
        pmst.plot.covariance(fit)


def test_three_variables_with_a_family_function_follow_their_partial_correlations():
    data = DATA.dropna().assign(s=lambda rows: rows["error"])
    priors = {"sigma": 0.5, "sd_ratio": [2, 3], "partial_correlation": [0.6, -0.5, 0.4]}
    family = lambda: pm.gp.cov.Matern12(3, [200, 200, 2])  # noqa: E731
    fit = pmst.fit(data, "v + u + s ~ 0", **known.COLUMNS, family=family, priors=priors, draws=4)
    third = 0.6 * -0.5 + 0.4 * np.sqrt((1 - 0.6**2) * (1 - 0.5**2))
    B = np.outer([1, 2, 3], [1, 2, 3]) * [[1, 0.6, -0.5], [0.6, 1, third], [-0.5, third, 1]]
    X = data[["x", "y", "t"]].to_numpy() / [200, 200, 2]
    K = np.kron(B, np.exp(-np.linalg.norm(X[:, None] - X, axis=2))) + 0.25 * np.eye(3 * len(X))
    expected = brute.log_density(K, data[["v", "u", "s"]].to_numpy().T.ravel())
    assert known.log_density(fit) == pytest.approx(expected)


def four(**options):
    data = known.table(3, 4, gaps=0).assign(a=lambda r: np.sin(r["v"]), b=lambda r: r["w"] ** 2)
    priors = POINT | {"sigma": 0.5, "sd_ratio": 2, "site_sd_ratio": 1, "lasting_sd_ratio": 1}
    options["priors"] = priors | options["priors"]
    return data, pmst.fit(data, "v + w + a + b ~ 0", **known.COLUMNS, draws=4, **options)


def density_of_four(data, first, site, lasting):
    """Only the first two variables are correlated."""
    field = known.field(POINT | {"nugget": 0, "lasting_variance": 0}, data) * (1 - POINT["nugget"])
    level = known.field(POINT | {"nugget": 0, "variance": 0}, data)
    own, K = known.field(POINT, data) - field - level, 0.25 * np.eye(4 * len(data))
    for correlation, ratio, term in [(first, 2, field), (site, 1, own), (lasting, 1, level)]:
        B, sds = np.eye(4), np.array([1, ratio, ratio, ratio])
        B[0, 1] = B[1, 0] = correlation
        K += np.kron(B * np.outer(sds, sds), term)
    return brute.log_density(K, data[["v", "w", "a", "b"]].to_numpy().T.ravel())


def test_among_four_variables_each_term_has_its_own_correlations():
    values = {"": 0.6, "site_": -0.5, "lasting_": 0.2}
    data, fit = four(priors={f"{n}partial_correlation": [v, *[0] * 5] for n, v in values.items()})
    assert known.log_density(fit) == pytest.approx(density_of_four(data, *values.values()))


def test_four_variables_of_format_4_keep_their_one_set_of_correlations(tmp_path):
    # Made from the table and the priors of `four`, with one draw of the correlations.
    pmst.load(Path(__file__).with_name("simulated_version_4_four.nc")).save(tmp_path / "fit.nc")
    fit = pmst.load(tmp_path / "fit.nc")
    data = known.table(3, 4, gaps=0).assign(a=lambda r: np.sin(r["v"]), b=lambda r: r["w"] ** 2)
    assert known.log_density(fit) == pytest.approx(density_of_four(data, 0.6, 0.6, 0.6))


def mixed(case, **options):
    """v is Gaussian, and u is observed as the case says. The coefficients are known."""
    (name, below, above), rng = laws.CASES[case], np.random.default_rng(0)
    rows, own = long(data := known.table(2, 4, gaps=0), every=True), dict(laws.LAWS[name].values)
    K = matrix(rows.assign(w=0)) - 9 * np.equal.outer(*[rows["k"].to_numpy()] * 2)
    K -= np.diag(SIGMA[rows["k"]] ** 2 * (rows["k"] == 1))
    v, eta = rng.multivariate_normal(np.ones(len(K)), K).reshape(2, -1)
    data = data.assign(v=v, u=laws.observed(case, eta, rng))
    recorded = {"trials": own.pop("trials", None), "censor_below": below, "censor_above": above}
    given = {role: {"u": value} for role, value in recorded.items() if value and np.isfinite(value)}
    sigma = [SIGMA[0], own.pop("sigma")] if "sigma" in own else SIGMA[:1]
    priors = (
        {f"u: {n}": value for n, value in own.items()} | dict.fromkeys(TREND) | {"sigma": sigma}
    )
    priors |= {"v: Intercept": 1, "u: Intercept": 1} | options.pop("priors", {})
    return data, K, fixed(data, priors, "v + u ~ 1", likelihood={"u": name}, **given, **options)


@pytest.mark.parametrize("case", laws.CASES)
def test_each_variable_has_its_own_likelihood_and_limits(case, tmp_path):
    data, K, fit = mixed(case)
    fit.save(tmp_path / "fit.nc")
    fit, n = pmst.load(tmp_path / "fit.nc"), len(data)
    mean, cov = brute.conditional(K, np.r_[data["v"] - 1, np.zeros(n)], range(n), range(n, 2 * n))
    total, eta, weights = laws.posterior_by_sampling(case, data["u"], 1 + mean, cov)
    total += brute.log_density(K[:n, :n], data["v"] - 1)
    assert known.log_density(fit) == pytest.approx(total, abs=0.05)
    link = LIKELIHOODS[laws.CASES[case][0]].link
    values = {"log": np.exp, "logit": special.expit, "identity": np.positive}[link](eta)
    expected, sd = weights @ values, np.sqrt(np.cov(values.T, aweights=weights).diagonal())
    found = fit.predict(data, noise=False, draws=2000, random_seed=0).sel(variable="u")
    assert (abs(found["mean"] - expected) < 0.06 * sd).all()
    assert (abs(found["draws"].mean("draw") - expected) < 0.15 * sd).all()
    for by, more in [("station", {}), ("future", {"horizon": 1})]:
        assert np.isfinite(fit.cross_validate(by, **more).scores).all(axis=None)
    assert np.isfinite(fit.total(data, noise=True, weights=1)["mean"]).all()
    new = groups_of(fit.sample_posterior_predictive())["posterior_predictive"]["y"].to_numpy()
    assert (new[..., :n] % 1).all()
    assert laws.LAWS[laws.CASES[case][0]].whole != (new[..., n:] % 1).any()


@pytest.mark.parametrize("engine", ["exact", Vecchia(6)], ids=repr)
@pytest.mark.parametrize("case", ["negative_binomial", "student_t", "censored"])
def test_the_gradient_under_several_likelihoods_matches_differences(case, engine, monkeypatch):
    monkeypatch.setattr(_fitting, "infer", lambda *_: None)
    monkeypatch.setattr(_propagation, "TOLERANCE", 1e-6)
    monkeypatch.setattr(_adjoint, "TOLERANCE", 1e-3)
    free = dict.fromkeys(["sigma", "correlation", "sd_ratio", "u: dispersion", "u: df"])
    model = mixed(case, priors=free, engine=engine, scale="t")[2].model
    np.testing.assert_allclose(*known.slopes_and_differences(model), 0.03, 0.03)


def test_a_slash_in_a_variables_name_does_not_reach_its_parameters(tmp_path):
    data = DATA.assign(**{"kg/ha": np.exp(DATA["u"] / 5)})
    priors = dict.fromkeys(TREND) | {"sigma": SIGMA[:1]}
    options = {"likelihood": {"kg/ha": "gamma"}, "chains": 1}
    fixed(data, priors, "v + `kg/ha` ~ 1", **options).save(tmp_path / "fit.nc")
    assert "kg_ha: dispersion" in pmst.load(tmp_path / "fit.nc").summary().index


def test_a_variables_folds_do_not_depend_on_the_others_unit():
    def means(unit):
        priors = {"sigma": SIGMA * [1, unit], "sd_ratio": unit, "u: Intercept": 0}
        priors |= {"site_sd_ratio": unit, "lasting_sd_ratio": unit, "v: Intercept": 2}
        data, priors = DATA.assign(u=DATA["u"] * unit), dict.fromkeys(TREND) | priors
        fit = fixed(data, priors, "v + u ~ 1", censor_below={"v": DATA["v"].median()})
        return fit.cross_validate("point").predictions.query("variable == 'v'")["mean"]

    np.testing.assert_allclose(means(1e7), means(1), rtol=1e-4)


def test_limits_as_text_belong_to_their_own_variable():
    low = DATA["u"] < 2.5
    written = fixed(DATA.assign(u=DATA["u"].astype(object).mask(low, "<2.5")))
    assert f"{low.sum()} values censored" in repr(written)
    assert known.log_density(written) == pytest.approx(
        known.log_density(fixed(censor_below={"u": 2.5}))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": {"z": "gamma"}}, "likelihood= names 'z'"),
        ({"likelihood": {"u": "gamma"}, "transform": "log"}, "own log link"),
        ({"likelihood": {"u": "poisson"}, "priors": {"sigma": 0.2}}, "column 'u'"),
        ({"noise": "error"}, "own sigma"),
        ({"transform": {"z": "log"}}, "names 'z'"),
        ({"formula": "v + v"}, "different variables"),
        ({"formula": "v + u + w + x + y + t"}, "up to 5"),
        ({"formula": "v + z"}, "no column 'z'"),
        ({"formula": "v + u ~ u"}, "two roles"),
        ({"data": DATA.assign(u=np.nan)}, "'u' has no values"),
        ({"priors": {"sigma": [0, 1]}}, "above 0"),
        ({"priors": {"correlation": 1.2}}, "between -1 and 1"),
    ],
    ids=range(12),
)
def test_other_mixtures_are_refused(options, message):
    with pytest.raises((pmst.DataError, pmst.ValidityError), match=message):
        fixed(**options)


@pytest.mark.parametrize("engine", [Panel(neighbors=40), Vecchia(20)], ids=repr)
@pytest.mark.slow
def test_neighbours_chosen_without_a_correlation_still_see_it(engine):
    data = known.table(25, 12, gaps=0)
    rows = long(data, every=True)
    v, u = np.random.default_rng(0).multivariate_normal(0 * rows["k"], matrix(rows)).reshape(2, -1)
    priors = dict.fromkeys(name for name in SHARED if "correlation" in name)
    fit = fixed(data.assign(v=v, u=u), priors, engine=engine, draws=1000, chains=1)
    mean, sd = fit.summary().loc["correlation[v, u]", ["mean", "sd"]]
    assert abs(mean - 0.8) < 3 * sd < 0.3
