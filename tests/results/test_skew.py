"""Simulated values that bound the field from one side, against the posterior by brute force."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pmst
from pmst.engines import Route, Vecchia
from pmst.gp._hamiltonian import NODES, tabulated
from pmst.model._terms.trend import _even
from tests import known

pytestmark = pytest.mark.filterwarnings("ignore:The mean misleads")

POINT = {name: value for name, value in known.POINTS[0].items() if name != "sigma"}
# The last station's values, the options, their log likelihood, and their mean given the field.
CASES = {
    "zeros": (0, {"likelihood": "poisson"}, lambda f: -np.exp(f), np.exp),
    "absent": (0, {"likelihood": "binomial"}, lambda f: special.log_expit(-f), special.expit),
    "not detected": (
        1,
        {"transform": "log", "censor_below": 1},
        lambda f: special.log_ndtr(-f / 0.3),
        lambda f: np.exp(f + 0.3**2 / 2),
    ),
}
ROUTES = {"exact": "exact", "large": Route(Vecchia(30), dense=0, exact_means=True)}


def stratum(case, route="exact", **options):
    """A fit in which only the last station is `deep`, its rows, and their field by brute force.

    All else is known to be at zero, and the other stations are too far away to tell of that one.
    """
    value, own, log, _ = CASES[case]
    data = known.table(3, 5, 0)
    deep = data["x"] == data["x"].max()
    data = data.assign(
        deep=1.0 * deep, x=data["x"] + 1e5 * deep, v=np.where(deep, value, value + 1)
    )
    priors = POINT | {"Intercept": 0.0, "deep": pm.Normal.dist(0, 5)}
    priors |= {"sigma": 0.3} if "transform" in own else {}
    options = known.COLUMNS | own | {"engine": ROUTES[route], "random_seed": 0} | options
    fit, rng = pmst.fit(data, "v ~ deep", priors=priors, **options), np.random.default_rng(0)
    slope = rng.normal(0, 5, (400_000, 1))
    field = slope + rng.multivariate_normal(np.zeros(5), known.field(POINT, data[deep]), len(slope))
    kept = np.log(rng.random(len(field))) < log(field).sum(axis=1)
    return fit, data[deep], field[kept], slope[kept]


def assert_like(mean, quantiles, true):
    """Within 10% or 0.1 sd."""
    expected = np.vstack([true.mean(axis=0), np.quantile(true, [0.05, 0.95], axis=0)])
    errors = abs(np.vstack([mean, np.asarray(quantiles).reshape(2, -1)]) - expected)
    np.testing.assert_array_less(errors, 0.1 * np.maximum(abs(expected), true.std(axis=0)))


@pytest.mark.filterwarnings("ignore::pmst.DataWarning")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", CASES)
def test_an_empty_stratum_has_the_true_posterior(case, route):
    fit, rows, field, slope = stratum(case, route, draws=2000)
    true, options = CASES[case][3](field), {"noise": False, "posterior_draws": 1, "random_seed": 0}
    found = fit.predict(rows, [0.05, 0.95], draws=20_000, **options)
    assert_like(found["mean"], found["quantiles"], true)
    draws = found["draws"].to_numpy()
    assert_like(draws.mean(axis=0), np.quantile(draws, [0.05, 0.95], axis=0), true)
    total = fit.total(rows, quantiles=[0.05, 0.95], weights=1, draws=10_000, **options)
    assert_like(total["mean"], total["quantiles"], true.sum(axis=1, keepdims=True))
    drawn = fit.idata.posterior["trend"].sel(term="deep").to_numpy()
    assert_like(drawn.mean(), np.quantile(drawn, [0.05, 0.95]), slope)
    assert stats.skew(drawn, axis=None) == pytest.approx(stats.skew(slope, axis=None), abs=0.2)


@pytest.mark.filterwarnings("ignore::pmst.DataWarning")
def test_new_counts_in_an_empty_stratum_have_no_false_tail():
    fit, rows, field, _ = stratum("zeros")
    found = fit.predict(rows, exceed=[0, 1], posterior_draws=3)["exceedance"]
    expected = [stats.poisson.sf(k, np.exp(field)).mean(axis=0) for k in (0, 1)]
    np.testing.assert_allclose(found, expected, rtol=0.15)


def test_a_tables_slope_matches_differences_and_its_source():
    factors = tabulated(np.array([-np.exp(NODES / 2), special.log_ndtr(NODES)]))
    x = np.random.default_rng(0).uniform(-9, 9, (50, 2))
    differences = [(factors(x + h)[0] - factors(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(factors(x)[1], np.transpose(differences), atol=1e-5)
    x /= 2
    assert np.ptp(factors(x)[0] + np.exp(x[:, 0] / 2) - special.log_ndtr(x[:, 1])) < 0.01


@given(st.lists(st.integers(3, 300), min_size=1, max_size=5))
def test_every_category_counts_for_as_much_whatever_its_size(sizes):
    levels = np.eye(len(sizes)).repeat(sizes, axis=0)
    weights = _even(np.c_[levels[:, 1:], np.linspace(0.1, 1, len(levels)) ** 9])
    np.testing.assert_allclose(weights, levels @ (1 / np.array(sizes)) / len(sizes))


@pytest.mark.parametrize("share", [0.5, 0.96])
def test_the_default_variance_allows_for_what_limits_hide(share, monkeypatch):
    monkeypatch.setattr("pmst.results._fitting.infer", lambda *_: None)
    data = known.table(20, 25, 0)
    scores = stats.norm.ppf((np.random.default_rng(0).permutation(500) + 0.5) / 500)
    data["v"], limit = np.exp(1.5 * scores), np.exp(1.5 * stats.norm.ppf(share))
    fit = pmst.fit(data, "v", **known.COLUMNS, transform="log", censor_below=limit)
    variances = pm.draw(fit.model["variance"], 10_000, random_seed=0)
    # The fewer values are seen, the more the prior leaves open.
    assert 0.3 < np.mean(variances < 1.5**2) < 0.8
    assert np.mean(variances > 3 * 1.5**2) == pytest.approx(0.1 * (share > 0.9), abs=0.05)


@pytest.mark.parametrize("family", ["gneiting", "product_sum"])
def test_under_a_logarithm_the_prior_variances_add_up_to_the_datas(family, monkeypatch):
    monkeypatch.setattr("pmst.results._fitting.infer", lambda *_: None)
    data = known.table(20, 25, 0).assign(v=np.random.default_rng(0).lognormal(0, 2, 500))
    model = pmst.fit(data, "v", **known.COLUMNS, transform="log", family=family).model
    parts = [rv for rv in model.free_RVs if rv.name.endswith("variance") or rv.name[0] == "k"]
    total = sum(pm.draw(parts, 20_000, random_seed=0))
    assert total.mean() == pytest.approx(np.log(data["v"]).var(), rel=0.1)
    assert total.max() < 5 * total.mean()


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("size", [1e11, 1e14])
def test_counts_of_any_size_give_the_same_map(likelihood, size):
    data = known.table()

    def mapped(size):
        priors = (
            POINT
            | {"Intercept": np.log(size)}
            | ({} if likelihood == "poisson" else {"dispersion": 0.1})
        )
        rows = data.assign(v=(size * data["v"]).round())
        fit = pmst.fit(rows, "v", **known.COLUMNS, likelihood=likelihood, priors=priors, draws=1)
        return fit.predict(data.assign(t=data["t"] + 0.5))["quantiles"] / size

    np.testing.assert_allclose(mapped(size), mapped(1e7), rtol=2e-3)


@pytest.mark.parametrize("transform", ["log", "log1p", "sqrt"])
@pytest.mark.parametrize("computed", [False, True], ids=["one error", "a share of each value"])
def test_known_errors_under_a_transform_leave_the_mean_unbiased(transform, computed):
    data, rng = known.table(20, 30, 0), np.random.default_rng(0)
    data["v"] = 10 + 2 * stats.norm.ppf((rng.permutation(600) + 0.5) / 600)
    data["error"] = 0.2 * data["v"] if computed else 2.0
    priors = POINT | {"variance": 1e-8, "lasting_variance": 0, "offset_variance": 0, "sigma": 1e-3}
    fit = pmst.fit(data, "v", **known.COLUMNS, transform=transform, noise="error", priors=priors)
    for noise in (False, True):
        found = fit.predict(data[:1], noise=noise, posterior_draws=1)["mean"].item()
        assert found == pytest.approx(10, rel=0.015)


def test_the_likelihood_under_known_errors_is_that_of_the_readings():
    data, rng = known.table(10, 20, 0), np.random.default_rng(0)
    data = data.assign(v=abs(rng.normal(10, 3, 200)), error=3.0)
    priors = POINT | {"variance": 1e-8, "lasting_variance": 0, "offset_variance": 0, "sigma": 1e-3}
    options = {"transform": "log", "noise": "error", "priors": priors | {"Intercept": np.log(10)}}
    fit = pmst.fit(data, "v", **known.COLUMNS, **options, draws=1)
    expected = stats.norm.logpdf(data["v"], 10, 3).sum()
    assert known.log_density(fit) == pytest.approx(expected, abs=0.02 * len(data))
