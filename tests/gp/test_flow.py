import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmst
from pmst._compat import groups_of
from pmst.gp._sampler.flow import Flow, _masks
from pmst.gp._sampler.metric import Metric

sizes, seeds = st.integers(1, 5), st.integers(0, 10**6)


def random_flow(size, rng):
    return Flow(*(mask * rng.normal(0, 0.1, mask.shape) for mask in _masks(size)))


def differences(function, x, h=1e-6):
    steps = h * np.eye(len(x))
    return np.array([(function(x + step) - function(x - step)) / (2 * h) for step in steps])


@given(sizes, seeds)
def test_the_density_in_z_has_the_jacobian_and_its_gradient(size, seed):
    rng = np.random.default_rng(seed)
    root = np.eye(size) + rng.normal(0, 0.1, (size, size))
    metric = Metric.linear(rng.normal(size=size), root)
    metric = metric._replace(bend=rng.uniform(-0.5, 0.5, size), flow=random_flow(size, rng))

    def pulled(z):
        x = metric.place(z)
        return metric.pull(z, np.sin(x).sum(), np.cos(x))

    def by_hand(z):
        return np.sin(metric.place(z)).sum() + np.linalg.slogdet(differences(metric.place, z))[1]

    z, other = rng.uniform(-1, 1, (2, size))
    assert metric.locate(metric.place(z)) == pytest.approx(z, abs=1e-9)
    change = pulled(z)[0] - pulled(other)[0]
    assert change == pytest.approx(by_hand(z) - by_hand(other), abs=1e-6)
    assert pulled(z)[1] == pytest.approx(differences(lambda z: pulled(z)[0], z), abs=1e-6)


@given(sizes, seeds)
def test_the_misfit_has_the_slope_of_finite_differences(size, seed):
    rng = np.random.default_rng(seed)
    flow, way = random_flow(size, rng), random_flow(size, rng)
    u, score = rng.normal(size=(2, 7, size))

    def along(t):
        return Flow(*(a + t[0] * b for a, b in zip(flow, way, strict=True))).misfit(u, score)[0]

    slope = sum((a * b).sum() for a, b in zip(flow.misfit(u, score)[1], way, strict=True))
    assert slope == pytest.approx(differences(along, np.zeros(1))[0], rel=1e-5, abs=1e-5)


def test_a_fitted_flow_makes_fresh_draws_of_a_curved_funnel_normal():
    normal = np.random.default_rng(0).standard_normal((2000, 2))
    x, noise = normal.T
    width = 0.5 * np.exp(x / 2)
    u = np.column_stack([x, x**2 / 2 + width * noise])
    score = np.column_stack([-x - 0.5 + noise * (x / width + noise / 2), -noise / width])
    flow = Flow.fit(u[:1000], score[:1000])
    z = np.array([flow.locate(point) for point in u[1000:]])
    assert np.abs(z - normal[1000:]).mean() < 0.1


def test_variances_that_share_a_sum_are_drawn_correctly_through_a_flow(monkeypatch, recwarn):
    monkeypatch.setattr("pmst.gp._sampler.run._CURVED", 0)
    with pm.Model():
        logs = pm.Normal("logs", [0, -1], 1)
        pm.Normal("total", pm.math.logsumexp(logs), 0.03, observed=0.5)
        result = groups_of(pmst.sample(750, chains=2, random_seed=0, progressbar=False))
    assert result["sample_stats"].attrs["tuning_steps"] > 75

    grid = np.linspace(-7, 1, 2001)
    a, b = np.meshgrid(grid, grid, indexing="ij")
    density = np.exp(-(a**2 + (b + 1) ** 2 + ((np.logaddexp(a, b) - 0.5) / 0.03) ** 2) / 2)
    for i in range(2):
        cdf = np.cumsum(density.sum(axis=1 - i)) / density.sum()
        draws = result["posterior"]["logs"].values[:, ::5, i].ravel()
        assert stats.kstest(np.interp(draws, grid, cdf), "uniform").pvalue > 1e-3
