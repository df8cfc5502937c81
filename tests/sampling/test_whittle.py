import numpy as np
import pymc as pm
import pytest

import pmst
from pmst._program import Program
from pmst.data import read_observations
from pmst.model import Model, Spec
from pmst.sampling import _whittle
from pmst.sampling._bands import bands
from pmst.sampling._climbing import climb
from pmst.sampling._target import Target
from pmst.sampling._whittle import WhittleClimber
from tests import brute


@pytest.fixture(scope="module")
def target():
    wind = pmst.datasets.simulate_wind(stations=6, days=150)
    rows = read_observations(wind, "speed", space=["x", "y"], time="date", transform="sqrt")
    return Target(Model(rows, Spec()).pymc)


@pytest.fixture(scope="module")
def summit(target):
    return climb(target, target.start, np.diag(target.widths()))


def test_the_climber_reaches_the_summit_of_lbfgs_in_fewer_evaluations(target, summit):
    end, spent = WhittleClimber.of(target, target.widths()).climb(target.start, ())
    assert end.logp == pytest.approx(summit[0].logp, abs=0.2)
    assert spent < 0.7 * summit[1]


def test_lbfgs_takes_over_from_a_climber_that_does_not_finish(target, summit, monkeypatch):
    monkeypatch.setattr(_whittle, "_LONGEST", 2)
    end, _ = WhittleClimber.of(target, target.widths()).climb(target.start, ())
    assert end.logp == pytest.approx(summit[0].logp, abs=0.2)


def test_the_climbers_slope_matches_differences(target):
    climber, rng = WhittleClimber.of(target, target.widths()), np.random.default_rng(0)
    seen = [climber._look(target.start + 0.2 * z) for z in rng.normal(size=(3, len(target.start)))]
    model, z = climber._model(seen[0], seen), 0.1 * rng.normal(size=len(target.start))
    expected = [(model(z + h)[0] - model(z - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(z))]
    np.testing.assert_allclose(model(z)[1], expected, rtol=1e-3, atol=1e-2)


def hand_written(power, mean=False):
    X = brute.network(30, 15)
    with pm.Model() as model:
        space = pmst.cov.PoweredExponential(2, pm.LogNormal("ls", np.log(400), 1), power)
        cov = pmst.cov.Separable(space, pmst.cov.PoweredExponential(1, 3.0, 1.0))
        level = pm.gp.mean.Constant(pm.Normal("level") if mean else 0.0)
        gp = pmst.gp.Marginal(mean_func=level, cov_func=cov)
        gp.marginal_likelihood("y", X, np.zeros(len(X)), sigma=1e-3)
    return Target(model)


def test_a_mean_with_parameters_is_beyond_the_climber():
    assert WhittleClimber.of(hand_written(1.0), np.ones(1))
    assert WhittleClimber.of(hand_written(1.0, mean=True), np.ones(2)) is None


@pytest.mark.parametrize(("power", "count"), [(1.0, 6 * 6), (2.0, 10 * 6)])
def test_only_a_smooth_field_gets_finer_bands(power, count):
    target = hand_written(power)
    (found,) = bands(target, target.start)
    assert Program([target.x], [found.variances])(target.start)[0].shape == (count,)
    assert found.counts.sum() == pytest.approx(30 * 15)
