"""Each engine at its richest setting against brute force, and its gradient at a poor setting."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmst.engines import Exact, LowRank, Panel, RowSequence, Vecchia
from pmst.engines._contract import Draw, SingularError
from pmst.engines._holdout import by_kriging, each_left_out, stacked
from tests import brute

RICHEST = [Exact(), Panel(lags=100), Panel(20, 0, 500), Vecchia(neighbors=100)]
POOR = [Exact(), Panel(lags=2, windows=3), Panel(2, 3, 8), Vecchia(neighbors=6)]
KERNELS = brute.KERNELS | {"levels": brute.Kernel(brute.levels)}


def name(engine):
    return "stencils" if on_stencils(engine) else engine.name


def on_stencils(engine):
    return isinstance(engine, Panel) and bool(engine.neighbors)


class Case:
    def __init__(self, kernel="lagrangian", gaps=0.15, by_row=False, stations=4, steps=12, seed=0):
        rng = np.random.default_rng(seed)
        self.X = brute.network(stations, steps, gaps, seed)
        n = len(self.X)
        self.kernel = KERNELS[kernel]
        self.draw = Draw(self.kernel, rng.uniform(0.05, 0.3, n) if by_row else np.array(0.1))
        self.K = brute.matrix(self.kernel, self.X, self.draw.noise)
        self.y = np.linalg.cholesky(self.K) @ rng.normal(size=n)
        self.H = np.column_stack([np.ones(n), rng.normal(size=n)])
        self.R = np.column_stack([self.y, self.H])
        self.total = self.K + self.H @ self.H.T

    def plan(self, engine):
        return engine._plan(self.X, self.draw)


@pytest.fixture(
    params=[
        (kernel, gaps, by_row)
        for kernel in KERNELS
        for gaps, by_row in [(0, False), (0.15, False), (0.15, True)]
    ],
    ids=str,
)
def case(request, engine):
    kernel, gaps, by_row = request.param
    return Case(kernel, gaps, by_row and not on_stencils(engine))


@pytest.fixture(
    params=[("lagrangian", 0, False), ("levels", 0.15, False), ("lagrangian", 0.15, True)], ids=str
)
def long_case(request, engine):
    """Stencils refuse noise that differs by row, and so get the same for all."""
    kernel, gaps, by_row = request.param
    return lambda steps: Case(kernel, gaps, by_row and not on_stencils(engine), steps=steps)


@pytest.mark.parametrize("engine", RICHEST, ids=name)
class TestRichest:
    def test_density_and_precision_equal_dense_algebra(self, engine, case):
        plan = case.plan(engine)
        solution = plan.solve_at(case.draw, plan.prepare(case.R))
        density = solution.trend.log_density(len(case.X))
        assert density == pytest.approx(brute.log_density(case.total, case.y), abs=1e-8)
        Q = np.linalg.inv(case.K)
        np.testing.assert_allclose(solution.precision_times(np.eye(3)), Q @ case.R, atol=1e-8)
        np.testing.assert_allclose(solution.precision_diagonal(), Q.diagonal(), rtol=1e-8)

    @pytest.mark.parametrize("horizon", [None, 2])
    def test_kriging_equals_conditioning(self, engine, case, horizon):
        fresh = [[90, 200, 3], [90, 200, 4.4], [300, 10, 15], [5, 5, -3], [*case.X[0, :2], 6]]
        targets = np.vstack([case.X[:3], fresh])
        until = None if horizon is None else targets[:, -1] - horizon
        kriged, variance = case.plan(engine).kriging(targets, until)(case.draw, case.R)
        n = len(case.X)
        K = case.kernel.between(np.vstack([case.X, targets])).copy()
        K[:n, :n] = case.K
        for i in range(len(targets)):
            known = np.flatnonzero(case.X[:, -1] <= (np.inf if until is None else until[i]))
            mean, cov = brute.conditional(K, case.R, known, [n + i])
            np.testing.assert_allclose(kriged[i], mean[0], atol=1e-8)
            assert variance[i] == pytest.approx(cov[0, 0], abs=1e-8)

    @pytest.mark.parametrize("scheme", ["point", "station", "thirds", "afresh"])
    def test_leaving_out_equals_conditioning_on_the_rest(self, engine, case, scheme):
        rows, plan = np.arange(len(case.X)), case.plan(engine)
        labels = {"point": rows, "station": case.X[:, 0]}.get(scheme, rows % 3)
        folds = [rows[labels == label] for label in np.unique(labels)]
        if scheme == "point":
            error, variance = stacked([each_left_out(plan, case.draw, plan.prepare(case.R))])
        elif scheme == "afresh":
            error, variance = by_kriging(plan, folds, [case.draw], case.R)
        else:
            error, variance = plan.leave_out(folds, [case.draw], case.R)
        for fold in folds:
            mean, cov = brute.conditional(case.total, case.y, np.setdiff1d(rows, fold), fold)
            np.testing.assert_allclose(error[0, fold], case.y[fold] - mean, atol=1e-7)
            np.testing.assert_allclose(variance[0, fold], cov.diagonal(), atol=1e-7)

    def test_each_row_is_kriged_from_those_before_it(self, engine, case):
        sequence = RowSequence(case.plan(engine))
        kriged, variance = sequence.krige(case.draw, case.R)
        assert (np.diff(case.X[sequence.order, -1]) >= 0).all()
        for count, row in enumerate(sequence.order[:40]):
            mean, cov = brute.conditional(case.K, case.R, sequence.order[:count], [row])
            np.testing.assert_allclose(kriged[row], mean[0], atol=1e-8)
            noise = case.draw.take(row).noise
            assert variance[row] + noise == pytest.approx(cov[0, 0], abs=1e-8)

    def test_effects_of_any_rank_add_their_covariance(self, engine, case):
        plan, B = case.plan(engine), np.outer([1, -2], [1, -2])
        solution = LowRank(plan.solve_at(case.draw, plan.prepare(case.R)), B, lambda *both: both)
        Q = np.linalg.inv(K := case.K + case.H @ B @ case.H.T)
        assert solution.trend.log_density(len(K)) == pytest.approx(brute.log_density(K, case.y))
        np.testing.assert_allclose(solution.precision_diagonal(), Q.diagonal(), rtol=1e-7)
        score = case.H.T @ Q @ case.y
        expected = (np.outer(score, score) - case.H.T @ Q @ case.H) / 2
        np.testing.assert_allclose(solution.gradient(np.ones((1, 1)))[0][1], expected, atol=1e-7)

    def test_simulations_have_the_model_covariance(self, engine):
        case, rng = Case("levels", 0.15, not on_stencils(engine), 3, 4), np.random.default_rng(0)
        plan = case.plan(engine)
        table = plan.table(case.kernel)
        draws = np.array([plan.simulate(table, case.draw.noise, rng) for _ in range(1000)])
        white = np.linalg.solve(np.linalg.cholesky(case.K), draws.T)
        np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=4 * np.sqrt(2 / 1000))

    @given(stations=st.integers(1, 4), steps=st.integers(1, 8), seed=st.integers(0, 99))
    def test_any_small_network_has_the_dense_density(self, engine, stations, steps, seed):
        case = Case("product_sum", 0.2 * (steps > 4 and stations > 1), False, stations, steps, seed)
        plan = case.plan(engine)
        density = plan.solve_at(case.draw, plan.prepare(case.R)).trend.log_density(len(case.X))
        assert density == pytest.approx(brute.log_density(case.total, case.y), abs=1e-8)


@pytest.mark.parametrize("engine", POOR, ids=name)
class TestApproximate:
    def test_gradients_match_finite_differences(self, engine, long_case):
        case, rng = long_case(40), np.random.default_rng(1)
        plan = case.plan(engine)
        start = [plan.table(case.kernel), case.draw.noise, case.R]

        def solve(table, noise, columns):
            return plan.solve(table, np.asarray(noise), plan.prepare(columns))

        solution = solve(*start)
        mix = solution.trend.combination
        residual = np.pad(-solution.precision_times(mix[:, :1]), [(0, 0), (0, 2)])
        for i, gradient in enumerate([*solution.gradient(mix @ mix.T), residual]):
            step = 1e-6 * rng.normal(size=start[i].shape) * ([1, 0, 0] if i == 2 else 1)
            up, down = (
                solve(*start[:i], start[i] + s, *start[i + 1 :]).trend.log_density(len(case.X))
                for s in (step, -step)
            )
            assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-5)

    def test_the_density_integrates_to_one(self, engine, long_case):
        case = long_case(25)
        plan = case.plan(engine)
        solution = plan.solve_at(case.draw, plan.prepare(np.eye(len(case.X))))
        assert np.linalg.slogdet(solution.gram)[1] == pytest.approx(-solution.logdet, abs=1e-8)

    def test_row_order_changes_nothing(self, engine, long_case):
        case = long_case(40)
        grams = []
        for rows in (np.arange(len(case.X)), np.argsort(case.y)):
            plan = engine._plan(case.X[rows], case.draw.take(rows))
            grams.append(plan.solve_at(case.draw.take(rows), plan.prepare(case.R[rows])).gram)
        np.testing.assert_allclose(*grams, rtol=1e-9)

    def test_a_forecast_never_sees_later_rows(self, engine, long_case):
        case = long_case(40)
        krige = case.plan(engine).kriging(case.X, case.X[:, -1] - 1)
        changed = case.R + 100 * (case.X[:, -1:] >= 30)
        early = case.X[:, -1] <= 30
        before, after = (krige(case.draw, R)[0][early] for R in (case.R, changed))
        np.testing.assert_allclose(before, after, atol=1e-10)


@pytest.mark.parametrize("engine", [Exact(), Vecchia()], ids=name)
def test_a_repeated_point_without_noise_is_singular_at_one_of_its_rows(engine):
    X = brute.network(4, 10)
    X[7] = X[3]
    draw = Draw(brute.KERNELS["gneiting"], np.array(0.0))
    plan = engine._plan(X, draw)
    with pytest.raises(SingularError) as caught:
        plan.solve_at(draw, plan.prepare(np.ones((len(X), 1))))
    assert caught.value.row in (3, 7)


def test_the_panel_gradient_of_a_few_steps_at_many_stations_is_the_exact_engines():
    case, slopes = Case(gaps=0, stations=14, steps=4), []
    other = brute.KERNELS["product_sum"]
    for engine in (Exact(), Panel(lags=3)):
        plan = case.plan(engine)
        solution = plan.solve_at(case.draw, plan.prepare(case.R))
        table, noise = solution.gradient(solution.trend.square)
        slopes.append([np.vdot(table, plan.table(other)), noise])
    np.testing.assert_allclose(*slopes, rtol=1e-8)


def _rows_to_drop(X, which):
    return {"later": X[:, -1] == 11, "station": X[:, 0] == X[0, 0], "gaps": np.arange(len(X)) < 5}[
        which
    ]


@pytest.mark.parametrize("which", ["later", "station", "gaps"])
@pytest.mark.parametrize("engine", RICHEST, ids=name)
def test_a_restricted_plan_gives_the_density_of_the_kept_rows(engine, which):
    case = Case("levels")
    kept = np.flatnonzero(~_rows_to_drop(case.X, which))
    plan = case.plan(engine).restricted(kept)
    found = plan.solve_at(case.draw, plan.prepare(case.R[kept])).trend.log_density(len(kept))
    assert found == pytest.approx(brute.log_density(case.total[np.ix_(kept, kept)], case.y[kept]))


@pytest.mark.parametrize("engine", POOR, ids=name)
def test_a_restricted_plan_errs_as_the_whole_one_does(engine):
    case = Case("levels", stations=8, steps=40)
    kept = np.flatnonzero(case.X[:, -1] < 39)
    errors = []
    for rows in (np.arange(len(case.X)), kept):
        plan = case.plan(engine).restricted(rows)
        found = plan.solve_at(case.draw, plan.prepare(case.R[rows])).trend.log_density(len(rows))
        errors.append(found - brute.log_density(case.total[np.ix_(rows, rows)], case.y[rows]))
    assert abs(errors[0] - errors[1]) <= 0.25 * abs(errors[0]) + 1e-6
