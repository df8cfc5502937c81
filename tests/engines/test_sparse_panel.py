"""What is particular to stencils. They pass the contract of all engines too."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmst
from pmst.engines import Draw, Panel, Route, lay_out
from tests import brute, known

KERNELS = {"levels": brute.Kernel(brute.levels), "lagrangian": brute.KERNELS["lagrangian"]}


def setting(kernel, engine, stations, steps, gaps, seed=0):
    X, draw = brute.network(stations, steps, gaps, seed), Draw(KERNELS[kernel], np.array(0.1))
    R = np.random.default_rng(seed).normal(size=(len(X), 3))
    return lay_out(engine, X, draw), draw, R, brute.matrix(draw.kernel, X, draw.noise)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_with_few_terms_the_density_is_close_to_the_exact_one(kernel, gaps):
    plan, draw, R, K = setting(kernel, Panel(neighbors=40), 25, 20, gaps)
    assert plan._splits == (kernel == "levels")
    solution = plan.solve_at(draw, plan.prepare(np.eye(len(R))))
    divergence = np.vdot(solution.gram, K) - len(K) + solution.logdet - np.linalg.slogdet(K)[1]
    assert 0 < divergence / 2 < 0.01 * len(K)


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
def test_default_stencils_leave_folds_out_nearly_exactly(kernel, scheme):
    plan, draw, R, K = setting(kernel, Route(Panel(neighbors=60), dense=100), 20, 40, 0.15)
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
