import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmst
from pmst._compat import groups_of, inference_data
from pmst.engines import Panel, Vecchia
from pmst.engines._exact import ExactPlan
from pmst.sampling._target import Target
from tests import brute

X = brute.network(4, 8, gaps=0.1)
Y = np.random.default_rng(1).normal(size=len(X))
NEW = np.array([[100.0, 100, 2], [250, 50, 9.5], X[3]])
POINTS = [{"ls": 150.0, "sigma": 0.3, "level": 0.2}, {"ls": 300.0, "sigma": 0.5, "level": -0.4}]
ENGINES = ["exact", Panel(lags=20), Vecchia(neighbors=50)]


def build(engine="exact", X=X, y=Y):
    with pm.Model() as model:
        space = pmst.cov.PoweredExponential(2, pm.LogNormal("ls", 5, 0.5), 1.0)
        cov = pmst.cov.Separable(space, pmst.cov.Cauchy(1, 2.0, 1.0))
        mean = pm.gp.mean.Constant(pm.Normal("level"))
        gp = pmst.gp.Marginal(mean_func=mean, cov_func=cov, engine=engine)
        data = (X(), y()) if callable(X) else (X, y)
        gp.marginal_likelihood("y", *data, sigma=pm.LogNormal("sigma", -1, 0.5))
    return model, gp


def dense(point, X):
    kernel = brute.Kernel(lambda h, u: np.exp(-brute.norm(h) / point["ls"]) / (1 + abs(u) / 2))
    return brute.matrix(kernel, X, point["sigma"] ** 2)


def kriged(point, X=X, y=Y):
    K, n = dense(point, np.vstack([X, NEW])), len(X)
    mean, cov = brute.conditional(K, y - point["level"], np.arange(n), n + np.arange(3))
    return mean + point["level"], cov


def posterior():
    arrays = {name: (("chain", "draw"), [[p[name] for p in POINTS]]) for name in POINTS[0]}
    return inference_data({"posterior": xr.Dataset(arrays, {"chain": [0], "draw": [0, 1]})})


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_kriging_is_the_mixture_of_the_dense_conditionals(engine):
    result = build(engine)[1].krige(posterior(), NEW, exceed=0.5, draws=4000, random_seed=0)
    means, covs = map(np.array, zip(*map(kriged, POINTS), strict=True))
    sds = np.sqrt(covs.diagonal(axis1=1, axis2=2))
    np.testing.assert_allclose(result["mean"], means.mean(0), atol=1e-9)
    np.testing.assert_allclose(result["sd"] ** 2, (sds**2).mean(0) + means.var(0))
    np.testing.assert_allclose(result["exceedance"], stats.norm.sf(0.5, means, sds).mean(0))
    below = stats.norm.cdf(result["quantiles"].to_numpy()[:, None], means, sds).mean(1)
    np.testing.assert_allclose(below.T, [[0.05, 0.5, 0.95]] * 3)
    np.testing.assert_allclose(result["draws"].std("draw"), result["sd"], rtol=0.06)


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_each_log_likelihood_term_is_a_row_given_the_others(engine):
    idata = build(engine)[1].compute_log_likelihood(posterior(), progressbar=False)
    rows = np.arange(len(X))
    for terms, point in zip(groups_of(idata)["log_likelihood"]["y"][0], POINTS, strict=True):
        K, r = dense(point, X), Y - point["level"]
        parts = [brute.conditional(K, r, np.delete(rows, i), [i]) for i in rows]
        expected = [stats.norm.logpdf(r[i], m[0], c[0, 0] ** 0.5) for i, (m, c) in enumerate(parts)]
        np.testing.assert_allclose(terms, expected)


def test_predict_and_conditional_follow_pymc():
    model, gp = build()
    mean, cov = kriged(POINTS[0])
    got = gp.predict(NEW, POINTS[0], pred_noise=True)
    np.testing.assert_allclose(got[0], mean)
    np.testing.assert_allclose(got[1], cov, atol=1e-12)
    with model:
        f = gp.conditional("f", NEW, pred_noise=True)
    inputs = {model[name]: value for name, value in POINTS[0].items()}
    density = pm.logp(f, np.zeros(3)).eval(inputs, mode="FAST_COMPILE")
    assert density == pytest.approx(stats.multivariate_normal(mean, cov).logpdf(np.zeros(3)))


@pytest.mark.parametrize("engine", ["exact", Panel(2, 2), Vecchia(5)], ids=str)
def test_the_gradient_matches_finite_differences(engine):
    target = Target(build(engine)[0])
    x, steps = target.start + 0.1, 1e-6 * np.eye(3)
    expected = [(target(x + step)[0] - target(x - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(target(x)[1], expected, rtol=1e-5)


@pytest.mark.parametrize(
    "wrap", [lambda a: a.tolist(), lambda a: pd.DataFrame(a).squeeze(), lambda a: np.c_[a]]
)
def test_lists_series_and_columns_give_the_dense_density(wrap):
    target, point = Target(build(X=wrap(X), y=wrap(Y))[0]), POINTS[0]
    x = np.array([np.log(point["ls"]), point["level"], np.log(point["sigma"])])
    expected = brute.log_density(dense(point, X), Y - point["level"])
    assert target.likelihood(x).value == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_new_values_of_pm_data_are_never_ignored(engine):
    model, gp = build(engine, lambda: pm.Data("X", X), lambda: pm.Data("values", Y))
    other = brute.network(5, 6, seed=3)
    y = np.sin(np.arange(len(other)))
    logp = model.compile_fn(model.observedlogp, mode="FAST_COMPILE", inputs=model.value_vars)
    point = {"ls_log__": np.log(150), "sigma_log__": np.log(0.3), "level": 0.2}
    for rows, values in ((X, Y), (other, y)):
        pm.set_data({"X": rows, "values": values}, model)
        expected = brute.log_density(dense(POINTS[0], rows), values - 0.2)
        assert logp(point) == pytest.approx(expected)
        mean = gp.predict(NEW, POINTS[0], diag=True)[0]
        np.testing.assert_allclose(mean, kriged(POINTS[0], rows, values)[0])


def test_value_and_gradient_take_one_factorisation(monkeypatch):
    model, calls, solve = build()[0], [], ExactPlan.solve
    outputs = [model.logp(), model.dlogp()]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    monkeypatch.setattr(ExactPlan, "solve", lambda *a: calls.append(1) or solve(*a))
    function({"ls_log__": 5.0, "sigma_log__": 0.0, "level": 0.0})
    assert len(calls) == 1


def test_a_failed_factorisation_is_a_rejected_step():
    target = Target(build(X=np.vstack([X, X[:1]]), y=np.r_[Y, 0])[0])
    assert target(np.array([5.0, 0.0, -40.0]))[0] == -np.inf


def test_a_prior_that_starts_outside_the_valid_region_is_named():
    with pm.Model():
        cov = pmst.cov.PoweredExponential(3, 100.0, pm.Normal("p", 3, 1))
        with pytest.warns(pmst.FitWarning, match="power"):
            pmst.gp.Marginal(cov_func=cov).marginal_likelihood("y", X, Y, sigma=0.1)
        with pytest.raises(pmst.ValidityError, match="power"):
            pmst.sample(progressbar=False)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [(X[:, :2], Y, "2 columns"), (X, Y[1:], "rows"), (X, np.r_[np.nan, Y[1:]], "row 0")],
)
def test_bad_arrays_are_refused(X, y, message):
    with pytest.raises(pmst.DataError, match=message):
        build(X=X, y=y)


def test_a_kernel_that_is_not_stationary_gets_the_exact_engine():
    with pm.Model() as model:
        cov = pm.HalfNormal("s") * pm.gp.cov.Linear(3, 0.0)
        pmst.gp.Marginal(cov_func=cov).marginal_likelihood("y", X / 100, Y, sigma=0.5)
        with pytest.raises(ValueError, match="stationary"):
            pmst.gp.Marginal(cov_func=cov, engine="panel").marginal_likelihood("z", X, Y, 0.5)
    value = model.observedlogp.eval({"s_log__": 0.0}, mode="FAST_COMPILE")
    assert value == pytest.approx(brute.log_density(X @ X.T / 1e4 + np.eye(len(X)) / 4, Y))


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.slow
def test_pymcs_samplers_agree_with_ours_and_loo_sees_every_row(sampler):
    model, gp = build()
    with model:
        ours = groups_of(pmst.sample(random_seed=0, progressbar=False))["posterior"]
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(400, tune=200, nuts_sampler=sampler, random_seed=0, **options)
    for name, draws in groups_of(idata)["posterior"][list(ours)].items():
        assert abs(draws.mean() - ours[name].mean()) < 0.35 * ours[name].std()
    gp.compute_log_likelihood(idata, progressbar=False)
    assert az.loo(idata, pointwise=True).pareto_k.shape == (len(X),)


@pytest.mark.slow
def test_find_map_and_predictive_sampling_work():
    model, _ = build()
    quick = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0}
    with model:
        best = pm.find_MAP(progressbar=False)
        prior = pm.sample_prior_predictive(5, **quick)
        many = groups_of(posterior())["posterior"].isel(draw=[0] * 1500)
        many = many.assign_coords(draw=np.arange(1500))
        draws = pm.sample_posterior_predictive(many, progressbar=False, **quick)
    assert groups_of(prior)["prior_predictive"]["y"].shape == (1, 5, len(X))
    sample = groups_of(draws)["posterior_predictive"]["y"][0]
    np.testing.assert_allclose(np.cov(sample.T), dense(POINTS[0], X), atol=0.17)

    def density(p):
        prior = stats.lognorm.logpdf([p["ls"], p["sigma"]], 0.5, scale=np.exp([5, -1])).sum()
        return prior - p["level"] ** 2 / 2 + brute.log_density(dense(p, X), Y - p["level"])

    for name in POINTS[0]:
        assert all(density(best | {name: best[name] * f}) < density(best) for f in (0.9, 1.1))


def test_a_mean_or_sigma_for_other_points_is_refused():
    X = np.arange(10.0).reshape(5, 2)
    idata = inference_data({"posterior": xr.Dataset({"ls": (("chain", "draw"), [[1.0]])})})
    with pm.Model():
        gp = pmst.gp.Marginal(cov_func=pm.gp.cov.Matern12(2, ls=pm.LogNormal("ls")))
        with pytest.raises(pmst.DataError, match="mean has 3 values for 5 points"):
            gp.marginal_likelihood("y", X, X[:, 0], sigma=0.1, mean=np.ones(3))
        gp.marginal_likelihood("y", X, X[:, 0], sigma=0.1, mean=X[:, 1])
    with pytest.raises(pmst.DataError, match="mean has 5 values for 2 points"):
        gp.krige(idata, X[:2], mean=X[:, 1])
    with pytest.raises(pmst.DataError, match="sigma has 5 values for 2 points"):
        gp.krige(idata, X[:2], mean=0, sigma=np.ones(5))
