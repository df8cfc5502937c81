"""The panel engine on stencils: against brute force with every term, and its gradient with few."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmst
from pmst.engines import Draw, Panel, each_left_out, stacked
from tests import brute, known


def levels(space, u):
    """Weather that soon fades, on a pattern and offsets that last."""
    h = brute.norm(space)
    return brute.lagrangian(space, u) * np.exp(-abs(u)) + np.exp(-h / 150) + 0.3 * (h == 0)


KERNELS = {"levels": brute.Kernel(levels), "lagrangian": brute.KERNELS["lagrangian"]}


def setting(kernel, engine, stations, steps, gaps, seed=0):
    X, draw = brute.network(stations, steps, gaps, seed), Draw(KERNELS[kernel], np.array(0.1))
    R = np.random.default_rng(seed).normal(size=(len(X), 3))
    return engine._plan(X, draw), draw, R, brute.matrix(draw.kernel, X, draw.noise)


@given(st.sampled_from(list(KERNELS)), st.integers(1, 6), st.integers(1, 10), st.integers(0, 99))
def test_with_every_term_it_equals_dense_algebra(kernel, stations, steps, seed):
    gaps = 0.2 * (steps > 4 and stations > 1)
    plan, draw, R, K = setting(kernel, Panel(20, 0, 500), stations, steps, gaps, seed)
    Q, solution = np.linalg.inv(K), plan.solve_at(draw, plan.prepare(R))
    assert solution.logdet == pytest.approx(np.linalg.slogdet(K)[1], abs=1e-8)
    np.testing.assert_allclose(solution.gram, R.T @ Q @ R, atol=1e-8)
    np.testing.assert_allclose(solution.precision_times(np.eye(3)), Q @ R, atol=1e-8)
    errors, variances = stacked([each_left_out(plan, draw, plan.prepare(R[:, :1]))])
    np.testing.assert_allclose(
        [errors[0], variances[0]], [Q @ R[:, 0], np.ones(len(R))] / Q.diagonal(), atol=1e-8
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("gaps", [0, 0.3])
class TestFewTerms:
    def test_gradients_match_finite_differences(self, kernel, gaps):
        plan, draw, R, _ = setting(kernel, Panel(2, 3, 12), 9, 40, gaps)
        assert plan._splits == (kernel == "levels")
        start, rng = [plan.table(draw.kernel), draw.noise, R], np.random.default_rng(1)

        def solve(table, noise, columns):
            return plan.solve(table, np.asarray(noise), plan.prepare(columns))

        solution = solve(*start)
        combination = solution.trend.combination
        residual = np.pad(-solution.precision_times(combination[:, :1]), [(0, 0), (0, 2)])
        for i, gradient in enumerate([*solution.gradient(combination), residual]):
            step = 1e-6 * rng.normal(size=start[i].shape) * ([1, 0, 0] if i == 2 else 1)
            up, down = (
                solve(*start[:i], start[i] + s, *start[i + 1 :]).trend.log_density(0)
                for s in (step, -step)
            )
            assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-5)

    def test_the_density_is_proper_and_close_to_the_exact_one(self, kernel, gaps):
        plan, draw, R, K = setting(kernel, Panel(neighbors=40), 25, 20, gaps)
        solution = plan.solve_at(draw, plan.prepare(np.eye(len(R))))
        assert np.linalg.slogdet(solution.gram)[1] == pytest.approx(-solution.logdet, abs=1e-7)
        divergence = np.vdot(solution.gram, K) - len(K) + solution.logdet - np.linalg.slogdet(K)[1]
        assert 0 < divergence / 2 < 0.01 * len(K)

    def test_row_order_changes_nothing(self, kernel, gaps):
        plan, draw, R, _ = setting(kernel, Panel(2, 3, 12), 9, 40, gaps)
        other = plan.engine._plan(plan.X[::-1], draw)
        grams = [p.solve_at(draw, p.prepare(r)).gram for p, r in ((plan, R), (other, R[::-1]))]
        np.testing.assert_allclose(*grams, rtol=1e-9)


def test_simulations_have_the_covariance():
    plan, draw, _, K = setting("levels", Panel(20, 0, 500), 3, 6, 0.1)
    rng, table = np.random.default_rng(0), plan.table(draw.kernel)
    draws = [plan.simulate(table, draw.noise, rng) for _ in range(1500)]
    # Four standard errors of a variance of 2.4.
    np.testing.assert_allclose(np.cov(np.transpose(draws)), K, atol=0.35)


def test_a_fit_on_stencils_predicts_validates_and_is_saved(tmp_path):
    data = known.table()
    known.fit_at(data, Panel(20, 0, 500)).save(tmp_path / "fit.nc")
    fit, targets = pmst.load(tmp_path / "fit.nc"), data[:4].assign(x=50.0)
    assert fit.engine == Panel(20, 0, 500)
    np.testing.assert_allclose(
        fit.predict(targets)["mean"], known.mixture(data, targets)[0].mean(0)
    )
    for by in ("point", "station"):
        exact = known.fit_at(data).cross_validate(by).scores
        np.testing.assert_allclose(fit.cross_validate(by).scores, exact, atol=1e-8)


def test_noise_by_row_is_refused_with_the_alternative():
    with pytest.raises(pmst.DataError, match="vecchia"):
        known.fit_at(known.table(), Panel(neighbors=9), noise="error")


def left_out(plan, draw, y, K, labels):
    """The plan's errors and variances, and those of conditioning on all the other rows."""
    rows = np.arange(len(y))
    folds = [rows[labels == label] for label in np.unique(labels)]
    exact = np.empty((2, len(y)))
    for fold in folds:
        mean, cov = brute.conditional(K, y, np.setdiff1d(rows, fold), fold)
        exact[:, fold] = y[fold] - mean, cov.diagonal()
    return np.array(plan.leave_out(folds, [draw], y[:, None]))[:, 0], exact


@given(st.sampled_from(list(KERNELS)), st.integers(2, 5), st.integers(1, 9), st.integers(0, 99))
def test_with_every_term_a_station_is_left_out_exactly(kernel, stations, steps, seed):
    plan, draw, R, K = setting(kernel, Panel(20, 0, 500), stations, steps, 0.2 * (steps > 4), seed)
    np.testing.assert_allclose(*left_out(plan, draw, R[:, 0], K, plan.X[:, 0]), atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("scheme", ["station", "halves"])
def test_default_stencils_leave_folds_out_nearly_exactly(kernel, scheme, monkeypatch):
    monkeypatch.setattr("pmst.engines._panel.sparse.DENSE_FOLD", 100)
    plan, draw, R, K = setting(kernel, Panel(neighbors=60), 20, 40, 0.15)
    # Without these steps, the shortest interval is no longer the clock's.
    labels = plan.X[:, 0] if scheme == "station" else np.isin(plan.X[:, -1] % 5, [0, 2])
    found, exact = left_out(plan, draw, np.linalg.cholesky(K) @ R[:, 0], K, labels)
    assert np.sqrt(np.mean((found[0] - exact[0]) ** 2 / exact[1])) < 0.15
    assert np.mean(found[1] / exact[1]) == pytest.approx(1, abs=0.03)


def test_a_station_left_out_hardly_reaches_its_prediction_through_the_gaps_of_others():
    plan, draw, _, _ = setting("levels", Panel(neighbors=60), 20, 40, 0.15)
    folds = [np.flatnonzero(plan.X[:, 0] == x) for x in np.unique(plan.X[:, 0])]
    own = np.isin(np.arange(len(plan.X)), folds[0])[:, None] * 1.0
    np.testing.assert_allclose(plan.leave_out(folds, [draw], own)[0][0, folds[0]], 1, atol=0.02)
