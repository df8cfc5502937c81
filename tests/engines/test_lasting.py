"""Vecchia on stations, with a covariance of which a part never decays."""

import numpy as np
import pytest

import pmst
from pmst.engines import Vecchia
from pmst.engines._contract import Draw
from pmst.engines._points import Points
from pmst.engines._vecchia.lasting import decaying_part
from tests import brute

DRAW = Draw(brute.KERNELS["product_sum"], np.array(0.1))
X = brute.network(6, 20, 0.1)
DATA = np.random.default_rng(0).normal(size=(len(X), 3))


def density(plan, table, noise=DRAW.noise):
    return plan.solve(table, noise, plan.prepare(DATA)).trend.log_density(len(X))


def test_lasting_levels_are_exact_with_one_neighbour():
    kernel = brute.Kernel(lambda h, u: np.exp(-brute.norm(h) / 200) * (1 + 0 * u))
    plan = Vecchia(1)._plan(X, Draw(kernel, DRAW.noise))
    total = brute.matrix(kernel, X, DRAW.noise) + DATA[:, 1:] @ DATA[:, 1:].T
    assert density(plan, plan.table(kernel)) == pytest.approx(brute.log_density(total, DATA[:, 0]))


@pytest.mark.parametrize("room", [0, np.inf], ids=["factorised twice", "factors kept"])
def test_gradients_match_finite_differences(room, monkeypatch):
    monkeypatch.setattr("pmst.engines._neighbours.sets._MOST_KEPT", room)
    plan, rng = Vecchia(5)._plan(X, DRAW), np.random.default_rng(1)
    table, solution = plan.table(DRAW.kernel), plan.solve_at(DRAW, plan.prepare(DATA))
    by_table, by_noise = solution.gradient(solution.trend.square)
    step = 1e-6 * rng.normal(size=table.shape)
    change = density(plan, table + step) - density(plan, table - step)
    assert np.vdot(by_table, step) == pytest.approx(change / 2, rel=1e-5)
    change = density(plan, table, np.array(0.1 + 1e-6)) - density(plan, table, np.array(0.1 - 1e-6))
    assert by_noise == pytest.approx(change / 2e-6, rel=1e-5)


def test_simulations_have_the_covariance():
    few, rng = brute.network(3, 4), np.random.default_rng(0)
    plan = Vecchia(len(few))._plan(few, DRAW)
    table = plan.table(DRAW.kernel)
    draws = [plan.simulate(table, DRAW.noise, rng) for _ in range(3000)]
    # Four standard errors of a variance of 2.3.
    expected = brute.matrix(DRAW.kernel, few, DRAW.noise)
    np.testing.assert_allclose(np.cov(np.transpose(draws)), expected, atol=0.24)


def test_a_kernel_that_oscillates_for_ever_is_not_split():
    kernel = brute.Kernel(lambda h, u: np.exp(-brute.norm(h) / 200) * (2 + np.cos(u)))
    with pytest.warns(pmst.FitWarning, match="cycle that never fades"):
        plan = Vecchia(len(X))._plan(X, Draw(kernel, DRAW.noise))
    total = brute.matrix(kernel, X, DRAW.noise) + DATA[:, 1:] @ DATA[:, 1:].T
    assert density(plan, plan.table(kernel)) == pytest.approx(brute.log_density(total, DATA[:, 0]))


def test_too_many_stations_get_a_warning():
    with pytest.warns(pmst.FitWarning, match="never decays"):
        Vecchia(2)._plan(brute.network(1001, 2), DRAW)


def test_a_long_record_keeps_its_exact_levels():
    assert decaying_part(Points(brute.network(200, 1000)), DRAW.kernel)
