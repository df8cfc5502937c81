"""The means that kriging on a network ends with, against dense algebra."""

import numpy as np
import pytest
import scipy.fft

import pmst
from pmst.engines import Draw, Exact, ExactMeans, Panel, Vecchia, _iterative, lay_out
from tests import brute


def simulated(kernel, by_row=False):
    X, rng = brute.network(8, 60, 0.2), np.random.default_rng(0)
    draw = Draw(brute.KERNELS[kernel], rng.uniform(0.05, 0.3, len(X)) if by_row else np.array(0.1))
    K = brute.matrix(draw.kernel, X, draw.noise)
    return X, draw, K, np.linalg.cholesky(K) @ rng.normal(size=len(X))


def means(plan, draw, y, targets):
    krige = plan.kriging(targets)
    local = krige(draw, y[:, None])[0][:, 0]
    return local, local + ExactMeans.of(plan, draw, y[:, None]).missed(targets, krige, plan.kriging)


@pytest.mark.parametrize("kernel", brute.KERNELS)
@pytest.mark.parametrize(
    ("engine", "by_row"),
    [(Panel(1, 1), False), (Panel(1, 1), True), (Panel(2, 2, 8), False), (Vecchia(5), True)],
    ids=str,
)
def test_a_poor_engine_ends_with_the_exact_means(kernel, engine, by_row):
    X, draw, K, y = simulated(kernel, by_row)
    places = np.vstack([np.unique(X[:, :2], axis=0), [[90, 200], [-300, 700]]])
    targets = np.array([[*place, t] for place in places for t in (-5, 3, 30, 59, 60, 75)])
    exact = draw.kernel.between(targets, X) @ np.linalg.solve(K, y)
    local, found = means(lay_out(engine, X, draw), draw, y, targets)
    assert np.abs(found - exact).max() < 0.2 * np.abs(local - exact).max()
    np.testing.assert_allclose(found, exact, atol=0.005)


@pytest.mark.parametrize("engine", [Panel(1, 1), Panel(2, 2, 8), Vecchia(5)], ids=str)
@pytest.mark.parametrize("prior_sd", [1, 1000])
def test_the_trend_ends_as_the_exact_one_too(engine, prior_sd):
    X, draw, K, y = simulated("gneiting")
    targets = X[-30:] + np.array([5, 0, 10])
    D, new = (prior_sd * np.c_[np.ones(len(A)), np.sin(A[:, 2] / 3)] for A in (X, targets))
    exact = (draw.kernel.between(targets, X) + new @ D.T) @ np.linalg.solve(K + D @ D.T, y)
    plan, R = lay_out(engine, X, draw), np.c_[y, D]
    krige, trend = plan.kriging(targets), plan.solve_at(draw, plan.prepare(R)).trend
    local = trend.predict(*krige(draw, R), new)[0]
    assert np.abs(local - exact).max() > 0.02
    means = ExactMeans.of(plan, draw, R)
    found = local + means.missed(targets, krige, plan.kriging) + new @ means.shift
    np.testing.assert_allclose(found, exact, atol=0.005)


def test_targets_off_the_clock_gain_too_and_do_not_change_the_others():
    X, draw, K, y = simulated("product_sum")
    plan, on = lay_out(Panel(1, 1), X, draw), X[:40]
    off = np.vstack([on + np.array([0, 0, 0.3]), on + np.array([0, 0, 500])])
    exact = draw.kernel.between(off, X) @ np.linalg.solve(K, y)
    local, found = means(plan, draw, y, np.vstack([off, on]))
    assert np.std(found[:40] - exact[:40]) < np.std(local[:40] - exact[:40])
    assert np.std(found[40:80] - exact[40:]) < np.std(local[40:80] - exact[40:])
    np.testing.assert_allclose(found[80:], means(plan, draw, y, on)[1], atol=1e-10)


def test_nothing_is_added_where_it_is_needless_or_cannot_be_trusted(monkeypatch):
    X, draw, _, y = simulated("gneiting")
    shaken = X + np.random.default_rng(0).normal(0, 0.1, X.shape)
    assert ExactMeans.of(lay_out(Exact(), X, draw), draw, y[:, None]) is None
    assert ExactMeans.of(lay_out(Vecchia(5), shaken, draw), draw, y[:, None]) is None
    monkeypatch.setattr(_iterative, "_ITERATIONS", 1)
    with pytest.warns(pmst.FitWarning, match="means come from neighbours"):
        assert ExactMeans.of(lay_out(Vecchia(5), X, draw), draw, y[:, None]) is None


def test_no_transform_of_scipy_starts_the_threads_that_a_fork_can_deadlock_in():
    class Refusing:
        __ua_domain__ = "numpy.scipy.fft"

        @staticmethod
        def __ua_function__(method, *_):
            pytest.fail(f"scipy.fft.{method.__name__} was called")

    X, draw, _, y = simulated("gneiting")
    with scipy.fft.set_backend(Refusing, only=True):
        assert ExactMeans.of(lay_out(Panel(1, 1), X, draw), draw, y[:, None])


@pytest.mark.parametrize("engine", [Panel(2, 3), Panel(2, 4, 30), Vecchia(30)], ids=str)
def test_in_a_long_outage_the_sds_are_the_exact_ones(engine):
    def drifting(space, u):
        h = brute.norm(space)
        return np.exp(-h / 600 - abs(u)) + 0.3 * (h == 0) / (1 + abs(u) / 60)

    whole, draw = brute.network(10, 200), Draw(brute.Kernel(drifting, True), np.array(0.02))
    out = np.isin(whole[:, 0], np.unique(whole[:, 0])[::4]) & (abs(whole[:, 2] - 120) < 30)
    X, targets = whole[~out], np.vstack([whole[out], [[90, 200, 120], [*whole[0, :2], 210]]])
    cross = draw.kernel.between(X, targets)
    exact = 1.3 - (cross * np.linalg.solve(brute.matrix(draw.kernel, X, 0.02), cross)).sum(axis=0)
    plan, R = lay_out(engine, X, draw), np.zeros((len(X), 1))
    local, means = plan.kriging(targets)(draw, R)[1], ExactMeans.of(plan, draw, R)
    shares = means.variance_shares(targets)
    errors = [np.sqrt(np.mean((np.sqrt(one / exact) - 1) ** 2)) for one in (local * shares, local)]
    assert errors[0] < min(0.02, errors[1] / 2)
    np.testing.assert_array_equal(shares[-2:], 1)
    np.testing.assert_allclose(means.variance_shares(targets[:3]), shares[:3])
