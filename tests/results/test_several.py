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

import pmst
from pmst._compat import groups_of
from pmst.engines import Panel, Vecchia
from pmst.results import _fitting
from tests import brute, known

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
    one = {"priors": POINT | known.TREND, "draws": 4, **known.COLUMNS}
    alone = [known.log_density(pmst.fit(data, "v ~ w", engine=e, **one)) for e in (engine, "exact")]
    # A row may cost the engine as much as it does with one variable.
    slack = 1 + abs(np.diff(alone)[0]) * len(rows) / data["v"].count()
    expected = brute.log_density(matrix(rows), rows["value"] - 2)
    assert known.log_density(fit) == pytest.approx(expected, abs=slack)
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
        places = np.unique(data.dropna(subset=name)[["x", "y"]], axis=0)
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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "gamma"}, "must all be Gaussian"),
        ({"censor_below": 2.5}, "has limits"),
        ({"data": DATA.assign(u=DATA["u"].astype(object).fillna("<2"))}, "'u' has limits"),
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
