"""A network's exact gradient, by conjugate gradients and probes, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmst
from pmst._program import Program
from pmst.data import Recording, read_variables
from pmst.engines import ITERATIVE, Draw, Exact, Network, Panel, Route, Trend, Vecchia
from pmst.engines._conjugate import conjugate_gradients
from pmst.gp import _iterative as gradients
from pmst.model import Model, Spec
from pmst.sampling._target import Target
from tests import brute, known

ENGINES = [Panel(1, 1), Panel(2, 2, 8), Vecchia(5)]
KERNELS = brute.KERNELS | {
    "isotropic": brute.Kernel(brute.gneiting, isotropic=True),
    "levels": brute.Kernel(brute.levels),
    "cycle": brute.Kernel(lambda h, u: brute.product_sum(h, u) * np.cos(u), isotropic=True),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("stations", "steps"), [(7, 150), (1, 30), (30, 1)])
def test_the_product_and_its_gradient_are_those_of_the_dense_matrix(kernel, stations, steps):
    X, rng = brute.network(stations, steps, 0.2 * (stations == 7)), np.random.default_rng(0)
    kernel, (u, v) = KERNELS[kernel], rng.normal(size=(2, len(X), 2))
    network, expected = Network(X, Draw(kernel, np.array(0.1))), kernel.between(X) @ v
    table = kernel.at(network.lags)
    for covariance in (network.at(kernel), network.from_table(table)):
        np.testing.assert_allclose(covariance.times(v), expected, atol=1e-4)
    # The form is linear in the table, so its gradient there gives it back.
    assert np.vdot(network.pull_back(u, v), table) == pytest.approx(np.vdot(u, expected), abs=1e-3)


@pytest.mark.parametrize("kernel", ["lagrangian", "levels"])
@pytest.mark.parametrize(
    ("engine", "by_row"), [*((one, False) for one in ENGINES), (Panel(1, 1), True)], ids=str
)
def test_an_engine_multiplies_by_its_precision_and_draws_probes_from_it(kernel, engine, by_row):
    X, rng = brute.network(4, 12, 0.15), np.random.default_rng(0)
    draw = Draw(KERNELS[kernel], rng.uniform(0.05, 0.3, len(X)) if by_row else np.array(0.1))
    plan, every = engine._plan(X, draw), np.eye(len(X))
    Q = plan.solve_at(draw, plan.prepare(every)).gram
    solution = plan.solve_at(draw, plan.prepare(every[:, :2]))
    np.testing.assert_allclose(solution.weigh(solution.errors(every)), Q, atol=1e-8)
    white = np.linalg.solve(
        np.linalg.cholesky(Q), solution.weigh(solution.random_errors(20_000, rng))
    )
    np.testing.assert_allclose(np.cov(white), every, atol=4.5 * np.sqrt(2 / 20_000))


def likelihoods(engine, formula="v ~ w", noise=None, scale=None, varying=None, **options):
    """At a point: the evaluations of the engine, of the iteration, and of dense algebra."""
    data = known.table(6, 30, 0.1).assign(u=lambda d: np.cos(d["x"] + d["t"]) + d["v"])
    each, terms = (
        [{}] * (1 + ("+" in formula)),
        {"noise": noise, "scale": scale, "varying": varying},
    )
    rows = read_variables(data, formula, each, **known.COLUMNS, **terms)
    target = Target(Model(rows, Spec(engine=engine, **options)).pymc)
    x = target.start + 0.3 * np.cos(np.arange(len(target.start)))
    return [target.on([reference])(x) for reference in (None, ITERATIVE, Exact())]


@pytest.mark.parametrize(
    ("engine", "options"),
    [
        *((engine, {}) for engine in ENGINES),
        (Panel(1, 1), {"family": "lagrangian", "anisotropic": True}),
        (Panel(1, 1), {"family": "product_sum", "season": 7}),
        (Vecchia(5), {"noise": "error", "scale": "w", "varying": "w"}),
        (Panel(1, 1), {"formula": "v + u ~ w"}),
    ],
    ids=str,
)
def test_with_many_probes_the_gradient_and_the_trend_are_the_exact_ones(
    monkeypatch, engine, options
):
    monkeypatch.setattr(gradients, "_PROBES", 600)
    monkeypatch.setattr(gradients, "_SOLVED", 1e-8)
    rough, found, exact = likelihoods(engine, **options)
    errors = [np.linalg.norm(one.slope - exact.slope) for one in (found, rough)]
    assert errors[0] < 0.1 * errors[1]
    ours, true = (Trend(one.gram) for one in (found, exact))
    np.testing.assert_allclose(ours.mean, true.mean, atol=1e-4)
    # The covariance is that of the engine's estimates, which no exact one exceeds.
    ratios = np.linalg.svd(np.linalg.solve(true.root, ours.root))[1]
    assert ratios.min() > 1 - 1e-4


def measured(likelihood, engine, stations=8, steps=60, **terms):
    """A model of simulated counts or amounts, whose route ends at the exact likelihood."""
    X, rng = brute.network(stations, steps, 0.1), np.random.default_rng(0)
    field = np.linalg.cholesky(brute.matrix(KERNELS["gneiting"], X, 0.01)) @ rng.normal(size=len(X))
    counts = likelihood != "normal"
    values = rng.poisson(np.exp(0.5 + 2 * field)) if counts else np.maximum(field, 0)
    data = pd.DataFrame(X, columns=["x", "y", "t"]).assign(v=values, w=rng.normal(size=len(X)))
    each = [{"recording": Recording.of(counts, censor_below=None if counts else 0)}]
    rows = read_variables(data, "v ~ w", each, **known.COLUMNS, **terms)
    return Model(
        rows, Spec(engine=Route(engine, reference=ITERATIVE), likelihoods={"v": likelihood})
    )


MEASURED = [("poisson", {}), ("negative_binomial", {"varying": "w"}), ("normal", {"scale": "w"})]


@pytest.mark.parametrize(("likelihood", "terms"), MEASURED)
def test_under_stand_ins_the_gradient_is_that_of_dense_propagation(monkeypatch, likelihood, terms):
    monkeypatch.setattr(gradients, "_PROBES", 100)
    target = Target(measured(likelihood, Vecchia(4), **terms).pymc)
    rough, found, exact = (target.on([one])(target.start) for one in (None, ITERATIVE, Exact()))
    errors = [np.linalg.norm(one.slope - exact.slope) for one in (found, rough)]
    assert errors[0] < 0.2 * errors[1]
    ours, true = (Trend(one.gram) for one in (found, exact))
    assert np.abs(np.linalg.solve(true.root, ours.mean - true.mean)).max() < 0.1


@pytest.mark.parametrize(("likelihood", "terms"), MEASURED)
def test_the_sampler_explores_with_a_density_that_touches_the_true_one(likelihood, terms):
    model = measured(likelihood, Vecchia(60), 4, 12, **terms).pymc
    np.testing.assert_allclose(*known.slopes_and_differences(model), rtol=2e-3, atol=2e-3)
    target = Target(model)
    rough, exact = (target.on([one])(target.start) for one in (None, Exact()))
    np.testing.assert_allclose([rough.value, *rough.slope], [exact.value, *exact.slope], atol=0.03)


@pytest.mark.parametrize(("likelihood", "terms"), [*MEASURED[:2], ("normal", {})])
def test_like_stand_ins_are_explored_on_the_panel_with_a_true_gradient(likelihood, terms):
    model = measured(likelihood, Vecchia(4), 8, 200, **terms).pymc
    assert isinstance(Target(model).processes[0].plan().engine, Panel)
    np.testing.assert_allclose(*known.slopes_and_differences(model), rtol=2e-3, atol=2e-3)


def test_wild_parameters_are_impossible_to_the_explorer_and_no_error():
    target = Target(measured("negative_binomial", Vecchia(4), 8, 200).pymc)
    for shift in (-700, -100, 100, 700):
        value = target.likelihood(target.start + shift * (np.arange(len(target.start)) > 8)).value
        assert value < target.likelihood(target.start).value + 1e3


def test_a_limit_that_no_value_reaches_is_explored_as_gaussian_rows_are():
    X = brute.network(8, 200)
    y = np.random.default_rng(0).normal(size=len(X))

    def evaluated(limited):
        with pm.Model() as model:
            cov = pm.gp.cov.Exponential(3, [100, 100, 2]) * pm.HalfNormal("variance")
            sigma, gp = pm.HalfNormal("sigma"), pmst.gp.Marginal(cov_func=cov)
            normal = pmst.likelihoods.Normal(sigma=sigma, censor_below=-50)
            gp.marginal_likelihood(
                "y", X, y, **{"likelihood": normal} if limited else {"sigma": sigma}
            )
        found = (target := Target(model)).likelihood(target.start + 0.5)
        return [found.value, *found.slope]

    np.testing.assert_allclose(evaluated(True), evaluated(False), 1e-4)


def test_outside_the_sampler_the_stand_ins_always_settle():
    target = Target(measured("poisson", Vecchia(60), 4, 12).pymc)
    x, model = target.start + 1, target.model
    (value,) = Program(model.value_vars, [model.observedlogp])(*x)
    exact = target.on([Exact()])(x).value
    assert abs(value - exact) < 0.01 < abs(target.likelihood(x).value - exact)


def test_a_gradient_that_only_values_could_mend_is_a_failure():
    X = brute.network(4, 12)
    with pm.Model() as model:
        sigma = 0.2 + pm.math.sqrt(pm.HalfNormal("a") * (X[:, 2] > 5))
        gp = pmst.gp.Marginal(cov_func=pm.gp.cov.Exponential(3, [100, 100, 2]), engine=Vecchia(5))
        gp.marginal_likelihood("y", X, np.cos(X[:, 2]), sigma=sigma)
    target = Target(model)
    assert np.isfinite(target.likelihood(target.start).slope).all()
    assert target.on([ITERATIVE])(target.start).value == -np.inf


def test_a_solve_goes_on_where_a_poor_guess_hides_its_error():
    rng = np.random.default_rng(0)
    sizes = np.r_[np.geomspace(0.1, 0.5, 60), rng.uniform(0.5, 1.5, 900)][:, None]
    truth = rng.normal(size=(len(sizes), 5))

    def error(done):
        solved = conjugate_gradients(lambda x: sizes * x, np.copy, sizes * truth, done, 100)[0]
        return np.square(solved - truth).sum(axis=0).max()

    assert error(lambda _, errors: errors.max() < 0.05) < 0.1
    assert error(lambda left, _: np.square(left).sum(axis=0).max() < 0.05) > 0.3
