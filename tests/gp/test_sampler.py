import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmst
from pmst._compat import groups_of
from pmst.gp._sampler.team import Team


def run(model, **options):
    return groups_of(pmst.sample(model=model, progressbar=False, random_seed=0, **options))


@pytest.fixture
def skewed():
    with pm.Model() as model:
        pm.Gamma("g", 2.0, 1e6)
        pm.Beta("b", 8.0, 1.5)
        pm.MvNormal("v", [0, 1e3], [[1, 99], [99, 1e4]])
    return model


def test_draws_follow_known_distributions(skewed):
    posterior = run(skewed, draws=1500)["posterior"].isel(draw=slice(None, None, 4))
    known = [
        (posterior["g"], stats.gamma(2, scale=1e-6)),
        (posterior["b"], stats.beta(8, 1.5)),
        (posterior["v"][..., 1], stats.norm(1e3, 100)),
    ]
    for draws, distribution in known:
        assert stats.kstest(np.ravel(draws), distribution.cdf).pvalue > 1e-3


def test_a_seed_repeats_the_draws_and_few_draws_are_warned_of(skewed):
    with pytest.warns(pmst.FitWarning) as caught:
        first, second = (run(skewed, draws=20, tune=20)["posterior"] for _ in range(2))
    assert first.equals(second)
    assert any("Take more draws" in str(w.message) and "ESS" in str(w.message) for w in caught)


def test_a_second_mode_is_reported():
    with pm.Model() as model:
        x = pm.Normal("x", 0.1, 2)
        pm.Normal("y", x**2, 0.1, observed=2.0)
    with pytest.warns(pmst.FitWarning, match=r"second mode.*x = -1\.4"):
        assert run(model)["sample_stats"].attrs["modes"] == 2


def test_divergences_bring_full_tuning_and_then_a_warning():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wall", pm.math.switch(x > 0.5, -np.inf, 0))
    with pytest.warns(pmst.FitWarning) as caught:
        assert run(model, draws=100)["sample_stats"].attrs["tuning_steps"] > 300
    assert any("diverged" in str(w.message) for w in caught)


def test_ctrl_c_keeps_the_draws_so_far(skewed, monkeypatch):
    original = Team.run

    def interrupted(team, length):
        if not team.tuning and length > 100:
            raise KeyboardInterrupt
        original(team, length)

    monkeypatch.setattr(Team, "run", interrupted)
    with pytest.warns(pmst.FitWarning) as caught:
        assert run(skewed, draws=1000)["posterior"].sizes["draw"] == 100
    assert "Interrupted" in str(caught[0].message)


def diverge_once(monkeypatch, interrupt=False):
    """Mark one late draw of the first run as divergent, and perhaps interrupt what follows."""
    original, marked = Team.run, []

    def run_with_fault(team, length):
        if marked and interrupt:
            raise KeyboardInterrupt
        original(team, length)
        if not team.tuning and length == 200 and not marked:
            marked.append(True)
            team.draws[0][-1]["diverging"] = True

    monkeypatch.setattr(Team, "run", run_with_fault)


@pytest.mark.parametrize("costly", [False, True])
def test_a_lone_divergence_restarts_only_a_cheap_run(costly, monkeypatch, recwarn):
    diverge_once(monkeypatch)
    if costly:
        monkeypatch.setattr("pmst.sampling._run._COSTLY", -1)
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    stats = run(model, draws=300, chains=2)["sample_stats"]
    assert (stats.attrs["tuning_steps"] == 75) == costly
    assert any("diverged" in str(w.message) for w in recwarn) == costly


def test_ctrl_c_during_a_fresh_start_keeps_the_run_before(monkeypatch):
    diverge_once(monkeypatch, interrupt=True)
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    with pytest.warns(pmst.FitWarning):
        assert run(model, draws=300, chains=2)["posterior"].sizes["draw"] == 200


def test_what_cannot_be_sampled_is_refused(skewed):
    with pytest.raises(ValueError, match="draws must"):
        run(skewed, draws=0)
    with skewed:
        pm.Poisson("n", 3)
    with pytest.raises(ValueError, match=r"discrete n. Use pm\.sample"):
        run(skewed)
