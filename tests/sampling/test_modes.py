import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmst
from pmst._compat import groups_of
from pmst.data import read_observations
from pmst.model import Model, Spec
from pmst.sampling._batches import Batches
from pmst.sampling._modes import ModeSearch
from pmst.sampling._target import Target


def search(model, seed):
    target = Target(model)
    found = ModeSearch(target, Batches(lambda *_, **__: None), np.random.default_rng(seed))
    found.run()
    return [target.point(mode.x) for mode in found.modes]


def test_a_second_mode_is_reported():
    with pm.Model():
        x = pm.Normal("x", 0.1, 2)
        pm.Normal("y", x**2, 0.1, observed=2.0)
        with pytest.warns(pmst.FitWarning, match=r"second mode.*x = -1\.4"):
            idata = pmst.sample(random_seed=0, progressbar=False)
    assert groups_of(idata)["sample_stats"].attrs["modes"] == 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("true", [5.0, 7.0])
@pytest.mark.slow
def test_a_period_is_found_among_its_multiples(true, seed):
    X = np.array([[s, t] for t in range(40) for s in (0.0, 1.0)])
    y = np.sin(2 * np.pi * X[:, 1] / true) + np.random.default_rng(seed).normal(0, 0.4, len(X))
    with pm.Model() as model:
        period = pm.LogNormal("period", np.log(10), 0.5)
        cov = pm.LogNormal("v") * pm.gp.cov.Periodic(2, period=period, ls=1.0, active_dims=[1])
        pmst.gp.Marginal(cov_func=cov).marginal_likelihood("y", X, y, sigma=pm.HalfNormal("sigma"))
    assert search(model, seed)[0]["period"] == pytest.approx(true, rel=0.03)


def test_a_wide_mode_outweighs_a_higher_narrow_one():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 2, initval=-1.0)
        pm.NormalMixture("y", [0.02, 0.98], [x + 1, x - 1], [0.003, 0.3], observed=0.0)
    assert search(model, 0)[0]["x"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_new_york_ozone_has_one_mode(shared, seed):
    data = pd.read_csv(shared / "data/ny_ozone.csv", parse_dates=["date"])
    data = data[~data["s.index"].isin([8, 11, 12, 14, 18, 21, 24, 28])]
    columns = {"space": ["utmx", "utmy"], "time": "date", "transform": "sqrt"}
    rows = read_observations(data, "y8hrmax ~ xmaxtemp + xwdsp + xrh", **columns)
    assert len(search(Model(rows, Spec()).pymc, seed)) == 1


@pytest.mark.parametrize("shoulder", [True, False])
def test_a_place_that_is_too_high_for_its_distance_is_a_ridge(shoulder):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1)
        narrow = -((x / 0.03) ** 2) / 2
        pm.Potential("peak", pm.math.logaddexp(narrow, -6 - x**2) if shoulder else narrow)
    search = ModeSearch(Target(model), Batches(lambda *a, **k: None), np.random.default_rng(0))
    (mode,) = search.run()
    assert [mode.distance(x) > 10 for x in search.ridges()] == [True] * shoulder
