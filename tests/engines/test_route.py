import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pmst
from pmst.engines import ITERATIVE, Exact, Panel, Route, Vecchia, _route, lay_out
from pmst.engines._contract import Draw
from pmst.sampling._target import Target
from tests import brute, known

SCATTERED = np.random.default_rng(0).random((2000, 3))
DRAW = Draw(brute.KERNELS["product_sum"], np.array(0.1))


@pytest.mark.parametrize(
    ("X", "kind", "reason"),
    [
        (brute.network(10, 30), Exact, "300 points"),
        (brute.network(10, 300, gaps=0.1), Panel, "10 stations"),
        (brute.network(10, 300, gaps=0.5), Panel, "gaps"),
        (brute.network(100, 8), Exact, "800 points"),
        (brute.network(300, 10), Panel, "300 stations"),
        (brute.network(50, 100, gaps=0.5), Panel, "50 stations"),
        (brute.network(50, 400, gaps=0.85), Vecchia, "gaps"),
        (SCATTERED, Vecchia, "regular clock"),
    ],
)
def test_auto_suits_the_layout_and_says_why(X, kind, reason):
    engine, why = _route.choose("auto", X, True, False)
    assert isinstance(engine, kind)
    assert reason in why


def test_a_long_record_with_outages_takes_small_stencils():
    X = brute.network(36, 3000, gaps=0.08)
    assert lay_out("auto", X[X[:, -1] % 500 > 80], DRAW).engine.neighbors == 36


def test_a_network_with_noise_by_row_keeps_the_panel_engine_while_it_can():
    assert isinstance(_route.choose("auto", brute.network(100, 31), True, True)[0], Panel)
    engine, why = _route.choose("auto", brute.network(1000, 100), True, True)
    assert (type(engine), "noise that differs by row" in why) == (Vecchia, True)


@pytest.mark.parametrize(("stations", "stencils"), [(99, False), (101, False), (250, True)])
@pytest.mark.slow
def test_stencils_take_over_only_where_they_are_much_quicker(stations, stencils):
    assert bool(Panel()._plan(brute.network(stations, 6), DRAW).engine.neighbors) == stencils


def test_a_request_beyond_memory_is_refused_with_the_alternative():
    with pytest.raises(pmst.DataError, match="engine='vecchia'"):
        Exact()._plan(brute.network(100, 5000), DRAW)


def test_the_panel_engine_refuses_scattered_points():
    with pytest.raises(pmst.DataError, match="vecchia"):
        Panel()._plan(SCATTERED, DRAW)


@pytest.mark.parametrize("gaps", [0, 0.01])
def test_a_long_record_reduced_to_sums_gives_the_same_density_and_gradient(gaps):
    X = brute.network(3, 600, gaps)
    y = np.random.default_rng(0).normal(size=len(X))
    columns = np.column_stack([y, np.ones(len(X)), X[:, 0] / 100, np.sin(X[:, 2] / 9)])
    plan, mix = Panel(2, 4)._plan(X, DRAW), np.tril(np.arange(16.0).reshape(4, 4) + 1)
    reduced = plan.prepare(columns, repeated=True)
    assert reduced.starts[-1] < 300
    whole, short = (plan.solve_at(DRAW, data) for data in (plan.prepare(columns), reduced))
    np.testing.assert_allclose(short.gram, whole.gram, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(
        short.gradient(mix @ mix.T)[0], whole.gradient(mix @ mix.T)[0], rtol=1e-7, atol=1e-5
    )


@pytest.mark.parametrize("columns", [3, 12])
def test_vecchia_gives_the_exact_gradient_with_few_and_many_trend_columns(columns):
    X, rng = brute.network(4, 10, 0.1), np.random.default_rng(0)
    data, mix = rng.normal(size=(len(X), columns)), rng.normal(size=(columns, columns))
    slopes = []
    for engine in (Exact(), Vecchia(len(X))):
        plan = engine._plan(X, DRAW)
        table, noise = plan.solve_at(DRAW, plan.prepare(data)).gradient(mix @ mix.T)
        slopes.append([np.vdot(table, plan.table(DRAW.kernel)), noise])
    np.testing.assert_allclose(*slopes, rtol=1e-8)


def test_vecchia_on_scattered_points_is_exact_at_its_richest():
    X, rng = SCATTERED[:12] * [400, 400, 5], np.random.default_rng(0)
    draw = Draw(brute.KERNELS["lagrangian"], rng.uniform(0.05, 0.3, len(X)))
    plan, K = Vecchia(len(X))._plan(X, draw), brute.matrix(draw.kernel, X, draw.noise)
    gram = plan.solve_at(draw, plan.prepare(np.eye(len(X)))).gram
    np.testing.assert_allclose(gram, np.linalg.inv(K), atol=1e-9)
    draws = [plan.simulate(plan.table(draw.kernel), draw.noise, rng) for _ in range(1500)]
    # Four standard errors of a variance of 1.3.
    np.testing.assert_allclose(np.cov(np.transpose(draws)), K, atol=0.19)


@pytest.mark.parametrize(("engine", "threads"), [("exact", 2), ("panel", 1), ("vecchia", 1)])
def test_only_the_exact_engine_lets_blas_use_threads(engine, threads, monkeypatch):
    def counts():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    fit, seen = known.fit_at(known.table(), engine), []
    target, plan = Target(fit.model), fit._model.process.plan()
    solve = plan.solve
    monkeypatch.setattr(plan, "solve", lambda *args: seen.append(counts()) or solve(*args))
    with threadpool_limits(2, "blas"):
        target.likelihood(target.start)
        assert (seen, counts()) == ([{threads}], {2})


@pytest.mark.parametrize(
    ("X", "stand_ins", "reference"),
    [
        (brute.network(10, 150), False, Exact()),
        (brute.network(10, 1500), False, ITERATIVE),
        (brute.network(50, 400, gaps=0.85), False, ITERATIVE),
        (brute.network(10, 300), True, ITERATIVE),
        (brute.network(50, 1000, gaps=0.95), False, ITERATIVE),
        (SCATTERED, False, Exact()),
        (np.random.default_rng(0).random((3100, 3)), False, Vecchia(88)),
    ],
)
def test_an_open_engine_is_corrected_as_far_as_can_be_afforded(X, stand_ins, reference):
    assert lay_out("auto", X, DRAW, stand_ins).route.reference == reference
    assert not lay_out(Vecchia(3), X, DRAW, stand_ins).route.reference


def test_outliers_keep_to_engines_whose_stand_ins_have_an_adjoint():
    route = lay_out("auto", brute.network(10, 300), DRAW, True, False).route
    assert (route.engine, route.reference, route.further) == tuple(map(Vecchia, (45, 90, 180)))


def test_sensors_at_one_place_stay_on_the_panel_engine_and_get_the_dense_density():
    X = brute.network(4, 10, 0.1)
    X = np.vstack([X, X[X[:, 0] == X[0, 0]][1:], X[:2]])
    y, plan = np.random.default_rng(0).normal(size=(len(X), 1)), Panel(10)._plan(X, DRAW)
    found = plan.solve_at(DRAW, plan.prepare(y)).trend.log_density(len(X))
    assert found == pytest.approx(brute.log_density(brute.matrix(DRAW.kernel, X, 0.1), y[:, 0]))
    X = brute.network(10, 300)
    assert _route.choose("auto", np.vstack([X, X[X[:, 0] < 150]]), True, False)[0] == Panel()


def test_any_part_of_a_route_can_be_forced_and_is_shown():
    plain = repr(known.fit_at(known.table()))
    assert "Exact(), because it was asked for\n Kriging is exact, at every draw" in plain
    forced = repr(known.fit_at(known.table(), Route("vecchia", anchors=True, exact_means=False)))
    assert "takes means from neighbours and sds from neighbours, at a few draws" in forced
    assert "means from all rows" in repr(known.fit_at(known.table(), "vecchia"))
