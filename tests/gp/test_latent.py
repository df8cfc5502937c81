"""Expectation propagation in a model of one's own, on simulated data."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import pmst
from pmst._compat import groups_of, inference_data
from pmst.engines import Vecchia
from pmst.gp import _adjoint, _propagation
from pmst.likelihoods import LIKELIHOODS, Binomial, NegativeBinomial, Poisson
from pmst.sampling._target import Target
from tests import brute, laws

LEVEL, VARIANCE, RANGE = 0.9, 0.7, 150.0


def matrix(X):
    space, time = cdist(X[:, :2], X[:, :2]), cdist(X[:, 2:], X[:, 2:])
    return VARIANCE * np.exp(-space / RANGE) * (0.3 + 0.7 / (1 + time / 2))


def simulated(case, stations, steps, seed=0):
    X, rng = brute.network(stations, steps, seed=seed), np.random.default_rng(seed)
    return X, laws.observed(case, rng.multivariate_normal(np.full(len(X), LEVEL), matrix(X)), rng)


def build(case, X, y, engine="exact", free=False):
    """If `free`, each parameter has a prior about the value that it has otherwise."""
    name, below, above = laws.CASES[case]

    def parameter(label, value):
        return pm.LogNormal(label, np.log(value), 0.05) if free and label != "trials" else value

    with pm.Model() as model:
        space = pmst.cov.PoweredExponential(2, parameter("range", RANGE), 1.0)
        time = 0.3 + 0.7 * pmst.cov.Cauchy(1, 2.0, 1.0)
        cov = parameter("variance", VARIANCE) * pmst.cov.Separable(space, time)
        own = {label: parameter(label, value) for label, value in laws.LAWS[name].values.items()}
        likelihood = LIKELIHOODS[name](**own, censor_below=below, censor_above=above)
        level = pm.gp.mean.Constant(pm.Normal("level", LEVEL, 1))
        gp = pmst.gp.Marginal(mean_func=level, cov_func=cov, engine=engine)
        gp.marginal_likelihood("y", X, y, likelihood=likelihood)
    return model, gp


def evidence(model):
    target = Target(model)
    return target.likelihood(target.start).value


def one_draw():
    posterior = xr.Dataset({"level": (("chain", "draw"), [[LEVEL]])}, {"chain": [0], "draw": [0]})
    return inference_data({"posterior": posterior})


@pytest.mark.parametrize("case", laws.CASES)
def test_evidence_field_and_loo_terms_match_importance_sampling(case):
    X, y = simulated(case, 3, 3)
    model, gp = build(case, X, y)
    total, eta, weights = laws.posterior_by_sampling(case, y, np.full(9, LEVEL), matrix(X))
    mean, sd = weights @ eta, np.sqrt(np.cov(eta.T, aweights=weights).diagonal())
    assert evidence(model) == pytest.approx(total, abs=0.05)
    found, variance = gp.predict(X, {"level": LEVEL}, diag=True)
    assert np.abs((found - mean) / sd).max() < 0.06
    np.testing.assert_allclose(np.sqrt(variance), sd, rtol=0.08)
    rest = laws.posterior_by_sampling(case, y[1:], np.full(8, LEVEL), matrix(X[1:]))[0]
    terms = groups_of(gp.compute_log_likelihood(one_draw(), progressbar=False))["log_likelihood"]
    assert float(terms["y"][0, 0, 0]) == pytest.approx(total - rest, abs=0.05)


@pytest.mark.parametrize(
    ("case", "pick"),
    [("poisson", np.argmin), *product(["tweedie", "censored"], [np.argmin, np.argmax])],
)
def test_a_loo_term_is_what_the_evidence_loses_without_the_row(case, pick):
    X, y = simulated(case, 8, 8)
    (model, gp), row = build(case, X, y), pick(y)
    terms = groups_of(gp.compute_log_likelihood(one_draw(), progressbar=False))["log_likelihood"]
    lost = evidence(model) - evidence(build(case, np.delete(X, row, 0), np.delete(y, row))[0])
    assert float(terms["y"][0, 0, row]) == pytest.approx(lost, abs=0.05)


def test_the_largest_counts_loo_term_is_that_of_a_normal_field_with_the_true_moments():
    """So far out the field's skew shows, and no normal comes within 0.05 of the true term."""
    # Simulated once and kept as hex digits, since a seed's draw depends on the LAPACK in use.
    digits = "22556361412122303523150142477033542311250201333331632213e0013573"
    X, y = brute.network(8, 8, seed=0), np.array([int(digit, 16) for digit in digits], float)
    K, row = matrix(X), y.argmax()
    rest, counts = np.delete(np.arange(len(y)), row), np.delete(y, row)
    prior = stats.multivariate_normal(np.full(len(rest), LEVEL), K[np.ix_(rest, rest)])
    Q, top = np.linalg.inv(prior.cov), np.log(counts + 0.5)
    for _ in range(30):
        top += np.linalg.solve(Q + np.diag(np.exp(top)), counts - np.exp(top) - Q @ (top - LEVEL))
    proposal = stats.multivariate_normal(top, np.linalg.inv(Q + np.diag(np.exp(top))))
    eta = proposal.rvs(200_000, random_state=0)
    logs = (counts * eta - np.exp(eta)).sum(axis=1) + prior.logpdf(eta) - proposal.logpdf(eta)
    weights, slopes = special.softmax(logs), Q @ K[rest, row]
    means, left = LEVEL + (eta - LEVEL) @ slopes, K[row, row] - slopes @ K[rest, row]
    nodes, shares = np.polynomial.hermite_e.hermegauss(40)

    def chance(mean, variance):
        rates = np.exp(np.add.outer(mean, np.sqrt(variance) * nodes))
        return stats.poisson.pmf(y[row], rates) @ shares / shares.sum()

    true = np.log(weights @ chance(means, left))
    normal = np.log(chance(weights @ means, left + np.cov(means, aweights=weights)))
    assert abs(normal - true) > 0.05
    terms = build("poisson", X, y)[1].compute_log_likelihood(one_draw(), progressbar=False)
    assert float(groups_of(terms)["log_likelihood"]["y"][0, 0, row]) == pytest.approx(
        normal, abs=0.02
    )


@pytest.mark.parametrize("engine", ["exact", Vecchia(6)], ids=["exact", "vecchia"])
@pytest.mark.parametrize("case", laws.CASES)
def test_the_gradient_matches_finite_differences(case, engine, monkeypatch):
    monkeypatch.setattr(_propagation, "TOLERANCE", 1e-6)
    monkeypatch.setattr(_adjoint, "TOLERANCE", 1e-3)
    monkeypatch.setattr(_adjoint, "_MOST_STEPS", 40)
    target = Target(build(case, *simulated(case, 6, 7), engine, free=True)[0])
    x = target.start + 0.1 * np.cos(np.arange(len(target.start)))
    steps = 1e-3 * np.eye(len(x))
    values = np.array([[target.likelihood(x + s * step).value for s in (1, -1)] for step in steps])
    np.testing.assert_allclose(target.likelihood(x).slope, values @ [500, -500], 0.01, 0.03)


@pytest.mark.parametrize("case", ["poisson", "student_t", "censored"])
def test_vecchia_nears_the_exact_engine_as_it_gets_neighbours(case):
    X, y = simulated(case, 8, 8)
    exact = evidence(build(case, X, y)[0])
    assert evidence(build(case, X, y, Vecchia(63))[0]) == pytest.approx(exact, abs=1e-3)
    assert evidence(build(case, X, y, Vecchia(25))[0]) == pytest.approx(exact, abs=0.3)


def test_limits_that_no_value_reaches_give_the_gaussian_density():
    X, y = simulated("student_t", 4, 5)
    y = y.clip(0.41, 1.79)
    expected = brute.log_density(matrix(X) + 0.09 * np.eye(20), y - LEVEL)
    assert evidence(build("censored", X, y)[0]) == pytest.approx(expected, abs=1e-6)


def test_the_value_does_not_depend_on_the_points_before_it():
    target = Target(build("student_t", *simulated("student_t", 5, 5), free=True)[0])
    first = target.likelihood(target.start + 0.2).value
    target.likelihood(target.start - 1)
    assert target.likelihood(target.start + 0.2).value == first


def test_an_iteration_that_stalls_is_never_used_in_silence(monkeypatch):
    model, gp = build("poisson", *(data := simulated("poisson", 4, 4)))
    monkeypatch.setattr(_propagation, "_MOST_SWEEPS", 1)
    with pytest.raises(pmst.DataError, match="did not converge at the starting values"):
        pmst.sample(model=model, progressbar=False)
    with pytest.warns(pmst.FitWarning, match="did not converge at 1 of 1 draws"):
        gp.predict(data[0], {"level": LEVEL}, diag=True)


def test_krige_gives_the_rate_or_a_new_count():
    X, y = simulated("poisson", 4, 4)
    gp, new = build("poisson", X, y)[1], X[:3] + 7
    mean, variance = gp.predict(new, {"level": LEVEL}, diag=True)
    rate = stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    found = gp.krige(one_draw(), new, noise=False)
    np.testing.assert_allclose(found["quantiles"][0], rate.ppf(0.05))
    counts = gp.krige(one_draw(), new, exceed=0, draws=5, random_seed=1)
    np.testing.assert_allclose(counts["sd"] ** 2, rate.mean() + rate.var(), rtol=1e-6)
    rates = rate.ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    np.testing.assert_allclose(counts["exceedance"], 1 - np.exp(-rates).mean(0), atol=1e-3)
    assert not (counts["draws"] % 1).any()


def test_pymc_compiles_the_density_and_simulates_from_it():
    X, y = simulated("negative_binomial", 3, 3)
    model, _ = build("negative_binomial", X, y, free=True)
    target, point = Target(model), model.initial_point()
    logp, slope = target(np.array([point[v.name] for v in model.value_vars]))
    assert model.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(logp)
    np.testing.assert_allclose(model.compile_dlogp(mode="FAST_COMPILE")(point), slope, atol=1e-8)
    counts = pm.draw(pm.do(model, {"level": 0.0})["y"], 400, random_seed=1, mode="FAST_COMPILE")
    assert not (counts % 1).any()
    assert counts.mean() == pytest.approx(np.exp(VARIANCE / 2), rel=0.12)


@pytest.mark.parametrize(
    ("y", "given", "error", "message"),
    [
        ([1, -2, 3], {"likelihood": Poisson()}, pmst.DataError, "below 0.*row 1"),
        ([1, 2, 3], {"likelihood": Binomial([2, 2, 2])}, pmst.DataError, "trials.*row 2"),
        ([1, 2, 3], {"likelihood": Binomial([5, 5])}, pmst.DataError, "3 rows"),
        ([1, 2, 3], {"likelihood": NegativeBinomial(-1)}, pmst.ValidityError, "dispersion"),
        ([1, 2, 3], {"likelihood": Poisson(), "sigma": 1}, ValueError, "its own noise"),
        ([1, 2, 3], {"likelihood": "poisson"}, TypeError, "instance"),
        ([1, 2, 3], {"likelihood": Poisson(), "mean": [0, np.inf, 0]}, pmst.DataError, "mean"),
        ([1, 2, 3], {}, TypeError, "sigma=, or give a likelihood"),
    ],
)
def test_bad_arguments_are_refused(y, given, error, message):
    gp = pmst.gp.Marginal(cov_func=pmst.cov.PoweredExponential(3, 100.0, 1.0))
    with pm.Model(), pytest.raises(error, match=message):
        gp.marginal_likelihood("y", brute.network(3, 1), y, **given)


def test_what_needs_gaussian_noise_says_so():
    model, gp = build("poisson", *(data := simulated("poisson", 3, 2)))
    with model, pytest.raises(ValueError, match="Use krige"):
        gp.conditional("new", data[0])
    with pytest.raises(ValueError, match="panel engine takes only Gaussian"):
        build("poisson", *data, "panel")
