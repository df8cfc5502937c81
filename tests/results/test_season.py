"""``season=``, against the same model in plain NumPy, on simulated data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pmst
from pmst._compat import groups_of
from pmst.engines import Panel, Vecchia
from pmst.gp import NumericKernel
from pmst.results import _fitting, model_of
from tests import brute, known

POINT, PERIODS = known.POINTS[0], [6, 14.5]
SEASON = {"season_variance": [0.5, 0.2], "season_overtones": [0.3, 0.0], "season_memory": 400}
SEASON |= {"ls_season": 120, "season_nugget": 0.4}


def cycles(rows, variances=(0.5, 0.2)):
    def formula(space, u):
        h, total = brute.norm(space), 0
        for period, variance, r in zip(PERIODS, variances, [0.3, 0], strict=True):
            waves = [r ** (k - 1) * np.cos(2 * np.pi * k * u / period) for k in range(1, 30)]
            total += variance * (1 - r) * sum(waves)
        return (0.6 * np.exp(-h / 120) + 0.4 * (h == 0)) * total * np.exp(-abs(u) / 400)

    return brute.Kernel(formula).between(rows[["x", "y", "t"]].to_numpy())


def matrix(rows):
    return known.field(POINT, rows) + cycles(rows) + POINT["sigma"] ** 2 * np.eye(len(rows))


DATA = known.table(6, 90, 0.03)
K = matrix(DATA)
DATA["v"] = np.linalg.cholesky(K) @ np.random.default_rng(1).normal(size=len(DATA))
OUT = ((DATA["x"] == DATA["x"].max()) & DATA["t"].between(50, 70)).to_numpy()


def fixed(data=DATA, priors=POINT | SEASON, **options):
    options = {"season": PERIODS, "draws": 4, **known.COLUMNS} | options
    return pmst.fit(data, "v ~ 0", priors=priors, **options)


def joint(fit):
    return float(groups_of(fit.compute_log_likelihood(joint=True))["log_likelihood"]["y"][0, 0])


def test_the_covariance_is_a_sum_of_drifting_harmonics():
    assert joint(fixed(engine="exact")) == pytest.approx(brute.log_density(K, DATA["v"]))


@pytest.mark.parametrize("engine", [Panel(), Panel(neighbors=60), Vecchia()], ids=repr)
def test_a_fast_engine_bridges_an_outage_as_exact_kriging_does(engine):
    fit, y = fixed(DATA[~OUT], engine=engine), DATA["v"].to_numpy()
    mean, cov = brute.conditional(K, y, np.flatnonzero(~OUT), np.flatnonzero(OUT))
    found, sd = fit.predict(DATA[OUT]), np.sqrt(cov.diagonal())
    assert np.abs((found["mean"] - mean) / sd).max() < 0.05
    np.testing.assert_allclose(found["sd"], sd, rtol=0.1)


@pytest.mark.parametrize("engine", [Panel(), Panel(neighbors=60)], ids=repr)
def test_looking_whole_periods_back_brings_a_panel_closer_to_exact(engine, monkeypatch):
    exact, found = brute.log_density(K, DATA["v"]), joint(fixed(engine=engine))
    monkeypatch.setattr(NumericKernel, "periods", ())
    blind = joint(fixed(engine=engine))
    assert abs(found - exact) < abs(blind - exact) / 2


def test_vecchia_keeps_the_exact_station_effect_or_says_so():
    assert model_of(fixed(engine="vecchia")).process.plan().lasting

    def undamped():
        return pmst.cov.Separable(pm.gp.cov.Matern12(2, 100.0), pm.gp.cov.Periodic(1, 6, 0.7))

    with pytest.warns(pmst.FitWarning, match="cycle that never fades"):
        fixed(priors={"sigma": 1}, season=None, family=undamped, engine="vecchia")


def test_it_joins_a_family_function_a_scale_and_a_likelihood_and_is_saved(tmp_path):
    def family():
        return pmst.cov.PoweredExponential(3, [100.0, 100.0, 2.0], 1.0)

    data = DATA[DATA["t"] < 20].assign(v=lambda d: np.exp(d["v"]).round())
    options = {"family": family, "scale": "w", "likelihood": "poisson"}
    fit = fixed(data, SEASON | {"scale": 0.1}, **options)
    fit.save(tmp_path / "fit.nc")
    again = pmst.load(tmp_path / "fit.nc", family=family)
    assert "season ['6', '14.5']" in repr(again)
    np.testing.assert_allclose(again.predict(data[:5])["mean"], fit.predict(data[:5])["mean"])


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_the_variances_match_a_grid_and_bear_the_labels_of_the_periods():
    data, days = DATA[DATA["t"] < 30], ("ls_time", "ls_site", "season_memory")
    priors = {name: v / 24 if name in days else v for name, v in (POINT | SEASON).items()}
    priors["season_variance"] = pm.LogNormal.dist(-1, 1)
    options = {"draws": 400, "chains": 1, "random_seed": 1, "progressbar": False}
    hourly = data.assign(t=pd.to_datetime(data["t"], unit="h"))
    found = fixed(hourly, priors, season=["6h", "14.5h"], **options).summary()
    parts = np.array([cycles(data, one) for one in np.eye(2)])
    logs = np.stack(np.meshgrid(*[np.linspace(-3.5, 0.5, 12)] * 2), -1).reshape(-1, 2)
    rest = matrix(data) - cycles(data)
    heights = [brute.log_density(rest + parts.T @ np.exp(at), data["v"]) for at in logs]
    means = special.softmax(heights - np.square(logs + 1).sum(axis=1) / 2) @ np.exp(logs)
    assert list(found.index) == ["season_variance[6h]", "season_variance[14.5h]"]
    assert ((found["mean"] - means).abs() < 0.25 * found["sd"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"season": 365}, "longer than the record"),
        ({"season": 1}, "shorter than two time steps"),
        ({"season": -6}, "shorter than two time steps"),
        ({"season": [6, 6.0]}, "twice"),
        ({"season": "1Y"}, "plain numbers"),
        ({"season": 6, "time": None, "data": DATA[DATA["t"] == 80]}, "no season"),
    ],
)
def test_a_period_that_cannot_be_seen_is_refused(options, message, monkeypatch):
    monkeypatch.setattr(_fitting, "infer", lambda *_: None)
    with pytest.raises(pmst.DataError, match=message):
        fixed(priors={}, **options)
