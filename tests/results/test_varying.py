"""``varying=``, against the same model in plain NumPy, on simulated data."""

import numpy as np
import pandas as pd
import pytest

import pmst
from pmst.engines import Panel, Vecchia
from pmst.gp import _adjoint, _propagation
from pmst.model import _knots
from pmst.results import _fitting
from tests import brute, known, laws

pytestmark = pytest.mark.filterwarnings("ignore::pmst.FitWarning")

POINT, SD, LS = known.POINTS[0], [0.3, 0.5], 150.0


def crewed(data, crews="abc"):
    return data.assign(crew=np.resize(list(crews), len(data)))


DATA, NEW = crewed(known.table()), crewed(known.table(3, 12, seed=1)[::6], "azzy")
NEW.iloc[0, :2] = DATA.iloc[0, :2]


def fixed(data=DATA, priors=None, **options):
    priors = POINT | known.TREND | {"varying_sd": SD, "ls_varying": LS} | (priors or {})
    priors = {name: prior for name, prior in priors.items() if prior is not None}
    options = {"varying": "w + C(crew)", "draws": 4, "random_seed": 1, **known.COLUMNS} | options
    return pmst.fit(data, "v ~ w", priors=priors, progressbar=False, **options)


def slopes(first, second):
    r = np.linalg.norm(
        first[["x", "y"]].to_numpy()[:, None] - second[["x", "y"]].to_numpy(), axis=2
    )
    return SD[0] ** 2 * (1 + 3**0.5 * r / LS) * np.exp(-(3**0.5) * r / LS)


def matrix(rows, fitted=DATA, sigma=POINT["sigma"], trend=1):
    w, crew = (rows["w"] - fitted["w"].mean()).to_numpy(), rows["crew"].to_numpy()
    K = known.field(POINT, rows) + sigma**2 * np.eye(len(rows))
    K += np.outer(w, w) * slopes(rows, rows) + SD[1] ** 2 * (crew[:, None] == crew)
    return K + trend * (9 + 0.25 * np.outer(rows["w"], rows["w"]))


def given(rows, seen, wanted):
    mean, cov = brute.conditional(matrix(rows), rows["v"].to_numpy() - 2, seen, wanted)
    return mean + 2, cov


def at_new(new=NEW):
    return given(pd.concat([DATA, new]), np.arange(len(DATA)), len(DATA) + np.arange(len(new)))


@pytest.mark.parametrize("engine", known.RICHEST, ids=repr)
def test_density_predictions_and_folds_match_brute_force(engine):
    fit, (mean, cov) = fixed(engine=engine), at_new()
    assert known.log_density(fit) == pytest.approx(brute.log_density(matrix(DATA), DATA["v"] - 2))
    found = fit.predict(NEW)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-3)
    np.testing.assert_allclose(found["sd"], np.sqrt(cov.diagonal()), rtol=1e-2)
    assert float(fit.average(NEW, noise=True)["sd"]) == pytest.approx(np.sqrt(cov.mean()), 0.02)
    for by, fold in {"point": DATA.index == 106, "station": DATA["x"] == DATA["x"].max()}.items():
        mean, cov = given(DATA, np.flatnonzero(~fold), np.flatnonzero(fold))
        found = fit.cross_validate(by).predictions[fold]
        np.testing.assert_allclose(found["mean"], mean, atol=2e-3)
        np.testing.assert_allclose(found["sd"], np.sqrt(cov.diagonal()), rtol=1e-2)


def test_targets_without_the_category_share_a_new_one(tmp_path):
    fixed().save(tmp_path / "fit.nc")
    fit, (mean, cov) = pmst.load(tmp_path / "fit.nc"), at_new(NEW.assign(crew="new"))
    assert "varying 'w + C(crew)'" in repr(fit)
    found = fit.predict(NEW.drop(columns="crew"), draws=4000, random_seed=1)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(np.cov(found["draws"].T), cov, atol=0.06 * cov.max())
    np.testing.assert_allclose(fit.predict(NEW, chunks=2)["mean"], at_new()[0], atol=1e-6)


def test_a_coefficient_matches_brute_force():
    fit, Q = fixed(), np.linalg.inv(matrix(DATA))
    crews = SD[1] ** 2 * (np.array(list("abc"))[:, None] == DATA["crew"].to_numpy())
    field = (
        slopes(NEW, DATA) * (DATA["w"] - DATA["w"].mean()).to_numpy() + 0.25 * DATA["w"].to_numpy()
    )
    for found, cross, variance in [
        (fit.coefficient("C(crew)").sel(level=list("abc")), crews, SD[1] ** 2),
        (fit.coefficient("w", NEW[["x", "y"]]), field, SD[0] ** 2 + 0.25),
    ]:
        np.testing.assert_allclose(found["mean"], cross @ Q @ (DATA["v"] - 2), atol=1e-6)
        np.testing.assert_allclose(found["sd"] ** 2, variance - (cross @ Q * cross).sum(1), 1e-6)
    figure = pmst.plot.maps(fit.coefficient("w", fit.grid(50, 0), exceed=0))
    assert (
        figure.axes[3].get_ylabel().replace("\n", " ") == "posterior mean of the coefficient of w"
    )
    with pytest.raises(pmst.DataError, match="Did you mean 'C\\(crew\\)'"):
        fit.coefficient("(crew)")
    with pytest.raises(pmst.DataError, match="Give targets"):
        fit.coefficient("w")


def test_fewer_knots_than_places_lose_little(monkeypatch):
    data = crewed(known.table(90, 4))
    data["v"] = np.random.default_rng(1).multivariate_normal(2 + 0 * data["w"], matrix(data, data))
    exact = fixed(data).coefficient("w", data)
    monkeypatch.setattr(_knots, "_MOST", 30)
    coarse = fixed(data).coefficient("w", data)
    assert np.sqrt(np.mean(((coarse["mean"] - exact["mean"]) / exact["sd"]) ** 2)) < 0.3
    assert float((coarse["sd"] / exact["sd"]).mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("knots", [100, 99, 30])
def test_a_coefficient_keeps_its_variance_between_and_beyond_the_knots(knots, monkeypatch):
    monkeypatch.setattr(_knots, "_MOST", knots)
    data, new = crewed(known.table(100, 3, gaps=0)), known.table(40, 1, gaps=0, seed=1)
    new["x"] *= 3
    fit, Q = fixed(data), np.linalg.inv(matrix(data, data))
    cross = (
        slopes(new, data) * (data["w"] - data["w"].mean()).to_numpy() + 0.25 * data["w"].to_numpy()
    )
    sd = np.sqrt(SD[0] ** 2 + 0.25 - (cross @ Q * cross).sum(axis=1))
    ratio = fit.coefficient("w", new)["sd"].to_numpy() / sd
    # Few knots cannot hold all that the rows tell, so between them the sd errs on the wide side.
    np.testing.assert_allclose(ratio if knots > 30 else ratio[new["x"] > 500], 1, atol=0.02)
    assert ratio.min() > 0.9
    assert (f"on {knots} knots" in repr(fit)) == (knots < 100)


@pytest.mark.parametrize("limit", [None, -99])
def test_a_forecast_of_new_rows_uses_their_effects(limit):
    past, later = DATA[DATA["t"] < 7], DATA[DATA["t"] >= 7]
    fit = fixed(past, censor_below=limit)
    first = np.flatnonzero(DATA["t"] == 7)
    K, y = matrix(DATA, past), DATA["v"].to_numpy() - 2
    mean, cov = brute.conditional(K, y, np.flatnonzero(DATA["t"] < 7), first)
    found = fit.validate(later, horizon=1).predictions.loc[DATA.index[first]]
    np.testing.assert_allclose(found["mean"], mean + 2, atol=2e-3)
    np.testing.assert_allclose(found["sd"], np.sqrt(cov.diagonal()), rtol=5e-3)


def test_counts_match_importance_sampling():
    data = crewed(known.table(3, 3, 0), "ab").assign(v=[0, 3, 9, 4, 1, 2, 12, 5, 7])
    fit = fixed(data, {"sigma": None, "Intercept": 1.0, "w": 0.0}, likelihood="poisson")
    K = matrix(data, data, sigma=0, trend=0)
    total, eta, weights = laws.posterior_by_sampling("poisson", data["v"], np.ones(9), K)
    assert known.log_density(fit) == pytest.approx(total, abs=0.05)
    np.testing.assert_allclose(fit.predict(data, noise=False)["mean"], weights @ np.exp(eta), 0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "exact", "noise": "error"},
        {"engine": Panel(2, 1)},
        {"engine": Panel(2, 1, 6), "scale": "t"},
        {"engine": Vecchia(5), "likelihood": "gamma", "scale": "t"},
        {"engine": Vecchia(5), "likelihood": "student_t"},
    ],
    ids=str,
)
def test_the_gradient_matches_finite_differences(options, monkeypatch):
    monkeypatch.setattr(_fitting, "infer", lambda *_: None)
    monkeypatch.setattr(_propagation, "TOLERANCE", 1e-6)
    monkeypatch.setattr(_adjoint, "TOLERANCE", 1e-3)
    free = dict.fromkeys(["varying_sd", "ls_varying", "variance", "sigma"])
    slack = 0.03 if "likelihood" in options else 1e-4
    model = fixed(priors=free, **options).model
    np.testing.assert_allclose(*known.slopes_and_differences(model), slack, slack)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1000, 1e4)])
@pytest.mark.slow
def test_simulated_effects_are_recovered_in_any_unit(unit, origin):
    data = crewed(known.table(15, 12), "abcdefghijklmnopq")
    data["v"] = np.random.default_rng(0).multivariate_normal(0 * data["w"], matrix(data, data))
    free = dict.fromkeys(["varying_sd", "ls_varying", *known.TREND])
    fit = fixed(data.assign(w=data["w"] * unit + origin), free, draws=200, chains=1, scale="t")
    found = fit.summary().loc[["varying_sd[w]", "varying_sd[C(crew)]"], ["mean", "sd"]]
    found = found.mul([unit, 1], axis=0)
    assert ((found["mean"] - SD).abs() < 3 * found["sd"]).all()
    assert (found["sd"] < 0.2).all()
    assert {"ls_varying[w]", "trend[w]"} <= set(fit.summary().index)
    assert len(fit.loo().pareto_k) == len(data)


def test_an_intercept_and_slopes_by_category_follow_their_formulas():
    fit = fixed(varying="1 + w:C(crew)")
    w, crew = (DATA["w"] - DATA["w"].mean()).to_numpy(), DATA["crew"].to_numpy()
    K = known.field(POINT, DATA) + POINT["sigma"] ** 2 * np.eye(len(w)) + slopes(DATA, DATA)
    K += SD[1] ** 2 * np.outer(w, w) * (crew[:, None] == crew) + 9
    K += 0.25 * np.outer(DATA["w"], DATA["w"])
    assert known.log_density(fit) == pytest.approx(brute.log_density(K, DATA["v"] - 2))


@pytest.mark.parametrize(
    ("varying", "message"),
    [
        ("0", "no term but a constant"),
        ("v ~ w", "right side of a formula"),
        ("s(w)", "takes no s"),
        ("depth", "depth"),
        ("I(0 * w)", "constant"),
        ("C(error)", "some with several rows"),
        ("offset(w)", "no offset"),
    ],
)
def test_a_bad_formula_is_refused(varying, message):
    with pytest.raises(pmst.DataError, match=message):
        fixed(varying=varying)


def test_a_forecast_at_a_new_station_uses_that_stations_own_slope():
    # Next to no slope is left unseen at this range, and the nearest knot's is another.
    fit, place = (
        fixed(priors={"ls_varying": 3000.0, "varying_sd": [5.0, 0.5]}),
        DATA[["x", "y"]].mean(),
    )
    new = crewed(known.table(1, 6, gaps=0, seed=2)).assign(**place, t=np.arange(9, 15), w=3.0)
    found = fit.validate(new, horizon=1).predictions["mean"].to_numpy()
    alone = fit.predict(new)["mean"].to_numpy()
    # Rows that are just as predicted change no forecast.
    same = fit.validate(new.assign(v=alone), horizon=1).predictions["mean"].to_numpy()
    np.testing.assert_allclose(same, alone, atol=0.01)
    assert abs(found - alone)[1:].min() > 0.05
