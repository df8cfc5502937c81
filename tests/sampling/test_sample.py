import signal

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmst
from pmst._compat import groups_of
from pmst.sampling._direct import Direct
from pmst.sampling._method import Method
from pmst.sampling._target import Target


def run(model, **options):
    return groups_of(pmst.sample(model=model, progressbar=False, random_seed=0, **options))


@pytest.fixture
def skewed():
    with pm.Model() as model:
        pm.Gamma("g", 2.0, 1e6)
        pm.Beta("b", 8.0, 1.5)
        pm.MvNormal("v", [0, 1e3], [[1, 99], [99, 1e4]])
    return model


def test_draws_follow_known_distributions(skewed):
    posterior = run(skewed, draws=1500)["posterior"].isel(draw=slice(None, None, 4))
    known = [
        (posterior["g"], stats.gamma(2, scale=1e-6)),
        (posterior["b"], stats.beta(8, 1.5)),
        (posterior["v"][..., 1], stats.norm(1e3, 100)),
    ]
    for draws, distribution in known:
        assert stats.kstest(np.ravel(draws), distribution.cdf).pvalue > 1e-3


def test_a_seed_repeats_the_draws_and_few_draws_are_warned_of(skewed):
    with pytest.warns(pmst.FitWarning) as caught:
        first, second = (run(skewed, draws=20, tune=20)["posterior"] for _ in range(2))
    assert first.equals(second)
    assert any("Take more draws" in str(w.message) and "ESS" in str(w.message) for w in caught)


def test_divergences_bring_smaller_steps_and_then_a_warning():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wall", pm.math.switch(x > 0.5, -np.inf, 0))
    with pytest.warns(pmst.FitWarning) as caught:
        groups = run(model, draws=100)
    assert groups["sample_stats"].attrs["tuning_steps"] > 200
    assert groups["posterior"]["x"].max() < 0.5
    assert any("diverged" in str(w.message) for w in caught)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(skewed, monkeypatch, cores):
    original, raised = Direct.heard, []

    def interrupt_once(method, steps):
        original(method, steps)
        if method.chains.tuned and method.chains.steps > 5000 and not raised:
            raised.append(True)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Direct, "heard", interrupt_once)
    # A job that was started in the background ignores Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(pmst.FitWarning) as caught:
        posterior = run(skewed, draws=200_000, chains=cores, cores=cores)["posterior"]
    assert 0 < posterior.sizes["draw"] < 200_000
    assert "Interrupted" in str(caught[0].message)
    assert posterior["b"].to_numpy()[:, -20:].std() > 0.01


@pytest.mark.parametrize("method", ["direct", "surrogate"])
@pytest.mark.slow
def test_a_fit_that_cannot_converge_stops_and_names_the_parameter(method, monkeypatch):
    monkeypatch.setattr("pmst.sampling._direct._MOST_EVALUATIONS", 3000)
    monkeypatch.setattr(Method, "most", 1200)
    if method == "surrogate":
        monkeypatch.setattr("pmst.sampling._method._STEPS_A_DRAW", 30)
    X = np.arange(6.0)[:, None]
    with pm.Model() as model:
        gp = pmst.gp.Marginal(cov_func=pm.LogNormal("v") * pm.gp.cov.Matern32(1, 2.0))
        gp.marginal_likelihood("y", X, np.sin(X[:, 0]), sigma=0.3)
        # A ring so thin that NUTS cannot get round it.
        pm.Normal("radius", pm.math.sum(pm.Normal("ring", 0.1, shape=2) ** 2), 1e-5, observed=1.0)
    with pytest.warns(pmst.FitWarning) as caught:
        groups = run(model, method=method, chains=2)
    assert any("stopped after" in str(w.message) and "is ring" in str(w.message) for w in caught)
    assert groups["sample_stats"].attrs["gradients"] < 12_000
    assert groups["posterior"].sizes["draw"] > 0


def test_an_error_inside_a_chain_reaches_the_user(skewed, monkeypatch):
    original, calls = Target.__call__, iter(range(200))
    monkeypatch.setattr(Target, "__call__", lambda *a: (1 / (199 - next(calls)), original(*a))[1])
    with pytest.raises(ZeroDivisionError):
        run(skewed)


def test_what_cannot_be_sampled_is_refused(skewed):
    with pytest.raises(ValueError, match="draws must"):
        run(skewed, draws=0)
    with skewed:
        pm.Poisson("n", 3)
    with pytest.raises(ValueError, match=r"discrete n. Use pm\.sample"):
        run(skewed)
