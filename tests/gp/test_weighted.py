"""`ScaledCov`, `Coregion` and `Linear` weights on the fast engines, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmst
from pmst.cov import Weighted
from pmst.engines import Exact, Panel, Vecchia
from tests import brute, known

pytestmark = pytest.mark.filterwarnings("ignore::pmst.FitWarning")


def points(stations=3, steps=7):
    """Space, time, and last a variable's number. Simulated."""
    both = [np.c_[X, np.full(len(X), k)] for k in (0, 1) for X in [brute.network(stations, steps)]]
    both[1][:, 1] += 5
    return np.vstack(both)[3:]


X, NEW = points(), points(2, 2) + np.array([9, 9, 0.5, 0])
Y = np.sin(np.arange(len(X)))


def on_three(ls=200.0):
    return pm.gp.cov.Matern32(4, pt.stack([ls, ls, 2.0]), active_dims=[0, 1, 2])


def coregion(a):
    W = pt.stack([a, -0.5])[:, None]
    return pm.gp.cov.Coregion(4, W=W, kappa=np.array([0.2, 0.4]), active_dims=[3])


KERNELS = {
    "coregion": lambda a: coregion(a) * on_three() + 0.3 * coregion(2 * a) * on_three(50.0),
    "linear": lambda a: on_three() + pm.gp.cov.Linear(4, a, active_dims=[3]) * on_three(90.0),
    "polynomial": lambda a: pm.gp.cov.Polynomial(4, [a], 2, 0.5, active_dims=[3]) * on_three(),
    "by_place": lambda a: pm.gp.cov.ScaledCov(
        4, on_three(), lambda X, a: pt.exp(a * X[:, 0] / 400), (a,)
    ),
    "by_time": lambda a: pm.gp.cov.ScaledCov(
        4, on_three(), lambda X, a: 1 + a * X.sum(axis=1) / 900, (a,)
    ),
}
RICHEST = [Exact(), Panel(lags=30), Vecchia(80)]


def fitted(kernel, engine, X=X, y=Y):
    with pm.Model() as model:
        gp = pmst.gp.Marginal(cov_func=KERNELS[kernel](pm.Normal("a", 0.7)), engine=engine)
        gp.marginal_likelihood("y", X, y, 0.4)
    return model, gp


@pytest.mark.parametrize("engine", RICHEST, ids=repr)
@pytest.mark.parametrize("kernel", KERNELS)
def test_density_and_predictions_match_the_dense_matrix(kernel, engine):
    both, n = np.vstack([X, NEW]), len(X)
    K = KERNELS[kernel](0.7)(both).eval(mode="FAST_COMPILE") + np.diag(
        0.16 * (np.arange(len(both)) < n)
    )
    model, gp = fitted(kernel, engine)
    found = known.Target(model).likelihood(np.array([0.7])).value
    assert found == pytest.approx(brute.log_density(K[:n, :n], Y), abs=1e-4)
    mean, cov = brute.conditional(K, np.r_[Y, 0 * NEW[:, 0]], np.arange(n), np.arange(n, len(both)))
    for jitter in (0.0, 1e-12):  # The second takes PyMC's own formulas.
        centre, spread = gp.predict(NEW, {"a": 0.7}, jitter=jitter, model=model)
        np.testing.assert_allclose(centre, mean, atol=2e-3)
        np.testing.assert_allclose(spread, cov, atol=2e-3)


@pytest.mark.parametrize("engine", [Panel(2, 1), Vecchia(6)], ids=repr)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_matches_finite_differences(kernel, engine):
    np.testing.assert_allclose(*known.slopes_and_differences(fitted(kernel, engine)[0]), 1e-5)


@pytest.mark.parametrize("kernel", ["coregion", "by_place", "by_time"])
@pytest.mark.slow
def test_a_large_model_samples_on_a_fast_engine(kernel):
    many = points(8, 70)
    K = KERNELS[kernel](0.7)(many).eval(mode="FAST_COMPILE") + 0.16 * np.eye(len(many))
    y = np.linalg.cholesky(K) @ np.random.default_rng(1).normal(size=len(many))
    model, gp = fitted(kernel, "auto", many, y)
    assert not gp._process.plan().exact
    a = pmst.sample(chains=1, model=model, random_seed=1, progressbar=False).posterior["a"]
    # The exact posterior is close to normal, so three points give its mean and sd.
    exact, near = known.Target(fitted(kernel, "exact", many, y)[0]), float(a.mean())
    steps = np.array([-0.03, 0, 0.03])
    bend, slope, _ = np.polyfit(steps, [exact(np.array([near + step]))[0] for step in steps], 2)
    sd = (-2 * bend) ** -0.5
    assert abs(slope) * sd < 0.5
    assert float(a.std()) == pytest.approx(sd, rel=0.3)


def test_pymc_compiles_the_same_density():
    model, _ = fitted("by_place", Panel(2, 1))
    found = model.compile_logp(vars=[model["y"]], mode="FAST_COMPILE")({"a": 0.7})
    assert found == pytest.approx(known.Target(model).likelihood(np.array([0.7])).value)


@pytest.mark.parametrize(
    "cov",
    [
        pm.gp.cov.ScaledCov(4, on_three(), lambda X, _: X[:, 0] - X[:, 0].mean()),
        pm.gp.cov.ScaledCov(4, on_three(), lambda X, _: X[:, 0] / X[0, 0]),
        pm.gp.cov.ScaledCov(4, on_three(), lambda X, _: X[:, 0] * np.arange(39)),
        pm.gp.cov.ScaledCov(4, on_three(), lambda X, _: X[::-1, 0]),
        pm.gp.cov.ScaledCov(4, on_three(), lambda X, _: np.arange(39.0)),
        pm.gp.cov.Linear(4, 0.0) + on_three(),
        pm.gp.cov.WarpedInput(4, on_three(), lambda X, _: X**2),
    ],
    ids=range(7),
)
def test_other_forms_are_left_to_the_exact_engine(cov):
    assert Weighted.of(cov) is None
