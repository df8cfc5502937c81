"""A withheld row reaches no prediction of itself, on simulated data with known parameters."""

import numpy as np
import pytest

import pmst
from pmst.engines import Panel, Vecchia
from tests import brute, known, laws

POINT = known.POINTS[0] | {"Intercept": 1.0}
FIELD = {name: value for name, value in POINT.items() if name != "sigma"}


def fit(data, priors=POINT, **options):
    return pmst.fit(data, "v", **known.COLUMNS, priors=priors, draws=4, **options)


def with_effects(stations, steps):
    """A level for each three steps, and a slope that varies in space."""
    data = known.table(stations, steps).assign(spell=lambda rows: rows["t"] // 3)
    w, spell = (data["w"] - data["w"].mean()).to_numpy(), data["spell"].to_numpy()
    r = 3**0.5 * np.hypot(*(np.subtract.outer(*[data[n].to_numpy()] * 2) for n in "xy")) / 150
    K = known.field(POINT, data) + POINT["sigma"] ** 2 * np.eye(len(data))
    K += 0.25 * np.outer(w, w) * (1 + r) * np.exp(-r) + 4 * (spell[:, None] == spell)
    data["v"] = np.random.default_rng(0).multivariate_normal(np.ones(len(K)), K)
    priors = POINT | {"varying_sd": [0.5, 2], "ls_varying": 150}
    return data, K, {"priors": priors, "varying": "w + C(spell)"}


def forecasts(data, K, rows, horizon):
    y, t = data["v"].to_numpy() - 1, data["t"].to_numpy()
    each = [brute.conditional(K, y, np.flatnonzero(t <= t[i] - horizon), [i]) for i in rows]
    return np.array([(1 + mean[0], cov[0, 0] ** 0.5) for mean, cov in each]).T


@pytest.mark.parametrize("horizon", [1, 2])
@pytest.mark.parametrize("limit", [None, -99])
def test_a_forecast_knows_the_effects_only_from_its_past(horizon, limit):
    data, K, options = with_effects(5, 30)
    found = fit(data, censor_below=limit, **options).cross_validate("future", horizon=horizon)
    expected = forecasts(data, K, data.index.get_indexer(found.predictions.index), horizon)
    np.testing.assert_allclose(found.predictions[["mean", "sd"]].T, expected, atol=2e-3)


def test_new_rows_tell_later_ones_of_a_new_category():
    data = with_effects(4, 12)[0]
    early, late = data[data["t"] < 6], data[data["t"] >= 6]
    w, spell = (data["w"] - early["w"].mean()).to_numpy(), data["spell"].to_numpy()
    K = known.field(POINT, data) + POINT["sigma"] ** 2 * np.eye(len(data))
    K += (0.25 * np.outer(w, w) + 4) * (spell[:, None] == spell)
    options = {"priors": POINT | {"varying_sd": [2, 0.5]}, "varying": "C(spell) + w:C(spell)"}
    found = fit(early, **options).validate(late, horizon=1).predictions
    expected = forecasts(data, K, data.index.get_indexer(late.index), 1)
    np.testing.assert_allclose(found[["mean", "sd"]].T, expected, atol=1e-6)


@pytest.mark.parametrize("engine", [Panel(), Panel(neighbors=60), Vecchia(30)], ids=repr)
def test_approximate_engines_forecast_effects_nearly_exactly(engine):
    data, K, options = with_effects(10, 40)
    found = fit(data, engine=engine, **options).cross_validate("future", horizon=1).predictions
    mean, sd = forecasts(data, K, data.index.get_indexer(found.index), 1)
    assert np.sqrt(np.mean(((found["mean"] - mean) / sd) ** 2)) < 0.1
    assert np.mean(found["sd"] / sd) == pytest.approx(1, abs=0.03)


def observed(case, stations=6, steps=8):
    (name, below, above), rng = laws.CASES[case], np.random.default_rng(0)
    data, own = known.table(stations, steps, 0), dict(laws.LAWS[name].values)
    eta = rng.multivariate_normal(np.ones(len(data)), known.field(POINT, data))
    options = {"likelihood": name, "trials": own.pop("trials", None), "priors": FIELD | own}
    options |= {"censor_below": below} if np.isfinite(below) else {}
    options |= {"censor_above": above} if np.isfinite(above) else {}
    return data.assign(v=laws.observed(case, eta, rng)), options


@pytest.mark.filterwarnings("ignore::pmst.DataWarning", "ignore::pmst.FitWarning")
@pytest.mark.parametrize("by", ["point", "station", "future"])
@pytest.mark.parametrize("case", ["poisson", "binomial", "student_t", "censored"])
def test_no_stand_in_carries_a_withheld_value(case, by):
    data, options = observed(case)
    rows = {"point": data.index == 110, "station": data["x"] == data["x"].max()}
    withheld = np.asarray(rows.get(by, data["t"] >= 5))
    other = data.assign(v=data["v"].mask(withheld, data["v"].max() + data["v"].min() - data["v"]))
    horizon = {"horizon": 1} if by == "future" else {}
    first, second = (
        fit(one, **options).cross_validate(by, **horizon).predictions["mean"]
        for one in (data, other)
    )
    same = data.index[withheld & (data["t"] <= 5 if by == "future" else True)]
    np.testing.assert_allclose(first[same], second[same], rtol=1e-5)
    assert abs(first - second).max() > 1e-3


@pytest.mark.parametrize("case", ["poisson", "binomial", "student_t", "censored"])
def test_folds_and_forecasts_match_a_fit_without_the_rows(case):
    data, options = observed(case)
    whole, station = fit(data, **options), data["x"] == data["x"].max()
    for found, withheld in [
        (whole.cross_validate("station"), station),
        (whole.cross_validate("future", horizon=1), data["t"] == 7),
    ]:
        expected = fit(data[~withheld], **options).validate(data[withheld]).predictions
        found = found.predictions.loc[expected.index]
        assert (abs(found["mean"] - expected["mean"]) < 0.05 * expected["sd"]).all()
        np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.05)
