"""``scale=``, against the same model in plain NumPy, on simulated data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmst
from pmst._compat import groups_of
from pmst.engines import Panel, Vecchia
from pmst.gp import _adjoint, _propagation
from pmst.results import _fitting
from tests import brute, known, laws

POINT, SLOPES = known.POINTS[0], [0.3, -0.1]
DATA = known.table()
NEW = known.table(3, 12, seed=1)[::6].assign(error=0.2)


def fixed(data=DATA, priors=None, **options):
    priors = POINT | known.TREND | {"scale": SLOPES} | (priors or {})
    priors = {name: prior for name, prior in priors.items() if prior is not None}
    options = {"scale": "w + t", "draws": 4, "random_seed": 1, **known.COLUMNS} | options
    return pmst.fit(data, "v ~ w", priors=priors, **options)


def matrix(rows, fitted=DATA, errors=False, sigma=POINT["sigma"]):
    s = np.exp((rows[["w", "t"]] - fitted[["w", "t"]].mean()).to_numpy() @ SLOPES)
    K = np.outer(s, s) * (known.field(POINT, rows) + sigma**2 * np.eye(len(rows)))
    return K + 9 + 0.25 * np.outer(rows["w"], rows["w"]) + np.diag(errors * rows["error"] ** 2)


def given(rows, seen, wanted, **options):
    mean, cov = brute.conditional(matrix(rows, **options), rows["v"].to_numpy() - 2, seen, wanted)
    return mean + 2, cov


@pytest.mark.parametrize("noise", [None, "error"])
@pytest.mark.parametrize("engine", known.RICHEST, ids=repr)
def test_density_predictions_and_folds_match_brute_force(engine, noise):
    fit, n, errors = fixed(engine=engine, noise=noise), len(DATA), bool(noise)
    joint = groups_of(fit.compute_log_likelihood(joint=True))["log_likelihood"]["y"]
    expected = brute.log_density(matrix(DATA, errors=errors), DATA["v"] - 2)
    np.testing.assert_allclose(joint, expected, atol=1e-6)
    both = pd.concat([DATA, NEW])
    mean, cov = given(both, np.arange(n), np.arange(n, len(both)), errors=errors)
    found = fit.predict(NEW)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-3)
    np.testing.assert_allclose(found["sd"], np.sqrt(cov.diagonal()), rtol=1e-2)
    assert float(fit.average(NEW, noise=True)["sd"]) == pytest.approx(np.sqrt(cov.mean()), 1e-3)
    for by, fold in {"point": DATA.index == 106, "station": DATA["x"] == DATA["x"].max()}.items():
        mean, cov = given(DATA, np.flatnonzero(~fold), np.flatnonzero(fold), errors=errors)
        found = fit.cross_validate(by).predictions[fold]
        np.testing.assert_allclose(found["mean"], mean, atol=1e-3)
        np.testing.assert_allclose(found["sd"], np.sqrt(cov.diagonal()), rtol=1e-2)


@pytest.mark.parametrize("limit", [None, -99])
def test_a_forecast_of_new_rows_uses_their_own_scale(limit):
    past, later = DATA[DATA["t"] < 7], DATA[DATA["t"] >= 7]
    fit = fixed(past, {"Intercept": 2.0, "w": 0.0}, noise="error", censor_below=limit)
    K = matrix(DATA, past, True) - 9 - 0.25 * np.outer(DATA["w"], DATA["w"])
    last = np.flatnonzero(DATA["t"] == 8)
    mean, cov = brute.conditional(K, DATA["v"].to_numpy() - 2, np.flatnonzero(DATA["t"] < 8), last)
    found = fit.validate(later, horizon=1).predictions.loc[DATA.index[last]]
    np.testing.assert_allclose(found["mean"], mean + 2, atol=2e-3)
    np.testing.assert_allclose(found["sd"], np.sqrt(cov.diagonal()), rtol=5e-3)


def test_counts_match_importance_sampling():
    data = known.table(3, 3, 0).assign(v=[0, 3, 9, 4, 1, 2, 12, 5, 7])
    priors = {"sigma": None, "Intercept": 1.0, "w": 0.0}
    fit = fixed(data, priors, likelihood="poisson")
    K = matrix(data, data, sigma=0) - 9 - 0.25 * np.outer(data["w"], data["w"])
    total, eta, weights = laws.posterior_by_sampling("poisson", data["v"], np.ones(9), K)
    joint = groups_of(fit.compute_log_likelihood(joint=True))["log_likelihood"]["y"]
    np.testing.assert_allclose(joint, total, atol=0.05)
    np.testing.assert_allclose(fit.predict(data, noise=False)["mean"], weights @ np.exp(eta), 0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "exact", "noise": "error"},
        {"engine": Panel(2, 1)},
        {"engine": Panel(2, 1), "noise": "error"},
        {"engine": Panel(2, 1, 6)},
        {"engine": Vecchia(5), "noise": "error"},
        {"engine": Vecchia(5), "likelihood": "gamma"},
        {"engine": "exact", "likelihood": "student_t", "noise": "error"},
    ],
    ids=str,
)
def test_the_gradient_matches_finite_differences(options, monkeypatch):
    monkeypatch.setattr(_fitting, "infer", lambda *_: None)
    monkeypatch.setattr(_propagation, "TOLERANCE", 1e-6)
    monkeypatch.setattr(_adjoint, "TOLERANCE", 1e-3)
    model = fixed(priors=dict.fromkeys(["scale", "variance", "sigma"]), **options).model
    slack = 0.03 if "likelihood" in options else 1e-4
    np.testing.assert_allclose(*known.slopes_and_differences(model), slack, slack)


def test_joint_draws_and_prior_draws_have_the_scale():
    fit, both = fixed(), pd.concat([DATA, NEW])
    cov = given(both, np.arange(len(DATA)), np.arange(len(DATA), len(both)))[1]
    draws = fit.predict(NEW, draws=4000, random_seed=1)["draws"]
    np.testing.assert_allclose(draws.std("draw"), np.sqrt(cov.diagonal()), rtol=0.05)
    model = fixed(priors={"Intercept": 0.0, "w": 0.0}).model
    simulated = pm.draw(model["y"], 300, random_seed=1, mode="FAST_COMPILE")
    variances = matrix(DATA).diagonal() - 9 - 0.25 * DATA["w"] ** 2
    assert stats.kstest(simulated[:, 0] / np.sqrt(variances.iloc[0]), "norm").pvalue > 0.01
    np.testing.assert_allclose(simulated.var(axis=0), variances, rtol=0.3)


def test_a_saved_fit_and_a_lazy_map_keep_the_scale(tmp_path):
    fit = fixed(transform="log")
    fit.save(tmp_path / "fit.nc")
    again = pmst.load(tmp_path / "fit.nc")
    assert "scale 'w + t'" in repr(again)
    np.testing.assert_allclose(again.predict(NEW, chunks=2)["sd"], fit.predict(NEW)["sd"])


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
@pytest.mark.parametrize("unit", [1, 1000])
def test_simulated_slopes_are_recovered_in_any_unit(unit, tmp_path):
    data = known.table(8, 12)
    data["v"] = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(data)), matrix(data, data)
    )
    options = {"draws": 200, "chains": 1, "progressbar": False}
    fit = fixed(data.assign(u=data["w"] * unit), {"scale": None}, scale="u + t", **options)
    fit.save(tmp_path / "fit.nc")
    fit = pmst.load(tmp_path / "fit.nc")
    assert len(pmst.plot.prior_posterior(fit).axes) == 2
    found = fit.summary().loc[["scale[u]", "scale[t]"], ["mean", "sd"]].mul([unit, 1], axis=0)
    assert ((found["mean"] - SLOPES).abs() < 3 * found["sd"]).all()
    assert (found["sd"] < [0.1, 0.04]).all()


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        ("1", "no term but a constant"),
        ("v~w", "right side of a formula"),
        (["w"], "right side of a formula"),
        ("v", "two roles"),
        ("depth", "depth"),
        ("w + I(2 * w)", "collinear"),
        ("offset(w)", "no offset"),
    ],
)
def test_a_bad_formula_is_refused(scale, message):
    with pytest.raises(pmst.DataError, match=message):
        fixed(scale=scale)


@pytest.mark.parametrize("limit", [None, -50], ids=["plain", "stand-ins"])
def test_field_and_noise_may_each_have_their_own(limit, tmp_path):
    data, point = known.table(), known.POINTS[0]
    priors = point | {"Intercept": 2, "field_scale": 0.3, "noise_scale": [0.5, -0.1]}
    options = {"scale": {"field": "w", "noise": "w + t"}, "censor_below": limit, **known.COLUMNS}
    pmst.fit(data[1:], "v", priors=priors, **options).save(tmp_path / "fit.nc")
    fit, (w, t) = (
        pmst.load(tmp_path / "fit.nc"),
        (data[["w", "t"]] - data[1:][["w", "t"]].mean()).T.values,
    )
    K = known.field(point, data) * np.exp(0.3 * (w[:, None] + w))
    K += np.diag(np.square(point["sigma"] * np.exp(0.5 * w - 0.1 * t)))
    y, found = data["v"].to_numpy() - 2, fit.predict(data[:1])
    assert known.log_density(fit) == pytest.approx(brute.log_density(K[1:, 1:], y[1:]))
    mean, variance = brute.conditional(K, y, np.arange(1, len(y)), np.arange(1))
    np.testing.assert_allclose([found["mean"] - 2, found["sd"] ** 2], [mean, variance[0]], 1e-3)
    free = pmst.model.Model(fit._rows, pmst.model.Spec())
    np.testing.assert_allclose(*known.slopes_and_differences(free.pymc), rtol=2e-3, atol=2e-3)
