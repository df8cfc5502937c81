"""Every model that PyMC's NUTS takes, against SciPy's densities."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from scipy import special, stats

import pmst
from pmst._compat import groups_of
from pmst.sampling._target import Target
from tests import brute

X = brute.network(4, 8, 0, 0)
Y = np.sin(X[:, -1]) + np.random.default_rng(0).normal(0, 0.3, len(X))


def observe(variance, ls, engine="exact", **options):
    cov = variance * pm.gp.cov.Matern12(3, ls=np.array([200, 200, 2.0]) * ls)
    pmst.gp.Marginal(cov_func=cov, engine=engine).marginal_likelihood("y", X, Y, 0.3, **options)


def dense(variance, ls, mean=0.0):
    r = np.linalg.norm((X[:, None] - X) / [200, 200, 2] / ls, axis=2)
    return brute.log_density(variance * np.exp(-r) + 0.09 * np.eye(len(X)), Y - mean)


def check(model, logp, *points):
    """The target's density and gradient are those of `logp`, a function of the vector."""
    target = Target(model)
    for x in map(np.array, points):
        value, slope = target(x)
        assert value == pytest.approx(logp(x), abs=1e-3)
        expected = [(logp(x + h) - logp(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
        np.testing.assert_allclose(slope, expected, rtol=1e-3, atol=1e-4)


def test_a_steep_logistic_regression_has_a_density_far_out():
    z = np.linspace(-5, 5, 20)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 10) * z, observed=(z > 0) * 1)
    check(
        model,
        lambda x: stats.norm.logpdf(x[0], 0, 10) + special.log_expit(x * abs(z)).sum(),
        [30.0],
    )


def test_an_exposure_of_zero_spoils_no_gradient():
    exposure, counts = np.array([0, 1.0, 2]), [0, 1, 0]
    with pm.Model() as model:
        pm.Poisson("n", pm.math.exp(pm.Normal("m")) * exposure, observed=counts)
    check(
        model,
        lambda x: (
            stats.norm.logpdf(x[0]) + stats.poisson.logpmf(counts, np.exp(x) * exposure).sum()
        ),
        [0.4],
    )


def test_a_nan_gradient_in_the_likelihood_is_not_taken_for_zero_density():
    with pm.Model() as model:
        a = pm.Normal("a")
        observe(pt.switch(a > 0, 1 + pt.sqrt(a), pt.exp(a)), 1.0)
    check(model, lambda x: stats.norm.logpdf(x[0]) + dense(np.exp(x[0]), 1), [-0.5])


def test_ifelse_works_in_a_prior_and_in_a_kernel():
    with pm.Model() as model:
        a = pm.Normal("a")
        size = ifelse(a > 0, 1 + a, pt.exp(a))
        pm.Normal("b", size)
        observe(size, 1.0)

    def logp(x):
        size = 1 + x[0] if x[0] > 0 else np.exp(x[0])
        return stats.norm.logpdf([x[0], x[1] - size]).sum() + dense(size, 1)

    check(model, logp, [-0.5, 1.0], [0.7, 1.0])


@pytest.mark.parametrize("engine", ["exact", pmst.engines.Panel(8), pmst.engines.Vecchia(40)])
@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_do_and_observe_fix_a_parameter(engine, change):
    with pm.Model() as model:
        observe(pm.LogNormal("v"), pm.LogNormal("ls"), engine)
    changed = change(model, {"ls": 2.0})
    seen = stats.lognorm.logpdf(2, 1) if change is pm.observe else 0
    check(changed, lambda x: stats.norm.logpdf(x[0]) + seen + dense(np.exp(x[0]), 2), [0.3])
    target = Target(changed)
    assert target.pilot(target.processes[0], np.zeros(1)) == {"v": 1, "ls": 2}


def test_variables_with_named_dimensions_work():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pymc.dims as pmd

    with pm.Model(coords={"a": ["low", "high"]}) as model:
        b = pmd.Normal("b", 0, 1, dims="a")
        observe(pmd.HalfNormal("v").values, 1.0, mean=b.values[0] * np.ones(len(X)))

    def logp(x):
        prior = stats.norm.logpdf(x[:2]).sum() + stats.halfnorm.logpdf(np.exp(x[2])) + x[2]
        return prior + dense(np.exp(x[2]), 1, x[0])

    check(model, logp, [0.2, -1.0, 0.3])
    idata = pmst.sample(model=model, random_seed=0, progressbar=False)
    assert groups_of(idata)["posterior"]["b"].sel(a="high").std() == pytest.approx(1, abs=0.15)


def test_a_start_drawn_from_the_prior_follows_the_seed():
    with pm.Model() as model:
        observe(pm.LogNormal("v", initval="prior"), pm.Gamma("ls", 2, 2, initval="prior"))
    first, again, other = (Target(model, np.random.default_rng(seed)).start for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.slow
def test_single_precision_gives_the_same_posterior():
    script = (
        "import pmst; wind = pmst.datasets.simulate_wind(stations=5, days=8)\n"
        "fit = pmst.fit(wind, 'speed', space=['x', 'y'], time='date', random_seed=0)\n"
        "print(*fit.summary().loc['power_space', ['mean', 'sd']])"
    )
    results = []
    for precision in ("float32", "float64"):
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},floatX={precision}".lstrip(",")
        options = {"env": os.environ | {"PYTENSOR_FLAGS": flags}, "capture_output": True}
        printed = subprocess.run([sys.executable, "-c", script], check=True, **options).stdout
        results.append(np.array(printed.split(), float))
    np.testing.assert_allclose(*results, atol=0.25 * results[1][1])
