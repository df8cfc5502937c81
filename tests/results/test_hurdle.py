"""A hurdle on simulated data, against its two parts fitted apart."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmst
from pmst._compat import groups_of
from tests import known

pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective|Pareto)")

POINT = {name: value for name, value in known.POINTS[0].items() if name != "sigma"}
PRESENCE = POINT | {"variance": 1.5} | known.TREND
AMOUNT = POINT | {"dispersion": 0.3} | known.TREND
PRIORS = AMOUNT | {f"presence_{name}": value for name, value in PRESENCE.items()}
OPTIONS = known.COLUMNS | {"random_seed": 0, "progressbar": False}
DATA = known.table(6, 8)
DATA["v"] *= np.random.default_rng(0).random(len(DATA)) < stats.norm.cdf(DATA["w"])
NEW = DATA[:6].assign(t=DATA["t"][:6] + 0.5, x=DATA["x"][:6] + 20)


def hurdle(data=DATA, formula="v ~ w", priors=PRIORS, likelihood="hurdle_gamma", **options):
    return pmst.fit(data, formula, priors=priors, likelihood=likelihood, **OPTIONS | options)


def apart(data=DATA, amounts="gamma"):
    logs = {"transform": "log", "priors": POINT | known.TREND | {"sigma": np.log(1.3) ** 0.5}}
    logs["priors"]["Intercept"] = pm.Normal.dist(2 - np.log(1.3) / 2, 3)
    own = {"likelihood": "gamma", "priors": AMOUNT} if amounts == "gamma" else logs
    present = data.assign(v=data["v"] > 0)
    return (
        pmst.fit(present, "v ~ w", likelihood="binomial", priors=PRESENCE, **OPTIONS),
        pmst.fit(data[data["v"] > 0], "v ~ w", **own, **OPTIONS),
    )


def assert_like(found, true, slack=0.04):
    np.testing.assert_allclose(found["mean"], true.mean(axis=0), rtol=slack)
    np.testing.assert_allclose(found["sd"], true.std(axis=0), rtol=2 * slack)
    expected = np.quantile(true, [0.05, 0.5, 0.95], axis=0)
    assert (abs(found["quantiles"] - expected) < 3 * slack * true.std(axis=0)).all()


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("amounts", ["gamma", "lognormal"])
def test_predictions_and_totals_are_of_the_product(amounts, noise):
    fit = hurdle(likelihood=f"hurdle_{amounts}")
    present, amount = (
        one.predict(NEW, noise=noise, draws=60_000, random_seed=seed)["draws"].to_numpy()
        for seed, one in enumerate(apart(amounts=amounts))
    )
    assert_like(fit.predict(NEW, noise=noise), present * amount)
    total = fit.total(NEW, noise=noise, weights=1, draws=20_000, random_seed=0)
    assert_like(total, (present * amount).sum(axis=1))
    if noise:
        chance = fit.predict(NEW, exceed=0)["exceedance"]
        np.testing.assert_allclose(chance, present.mean(axis=0), atol=0.015)


def test_scores_add_up_and_each_part_can_be_seen():
    fit, (present, amount) = hurdle(), apart()
    expected = present.validate(NEW.assign(v=NEW["v"] > 0)).predictions["log_score"]
    own = amount.validate(NEW[NEW["v"] > 0]).predictions["log_score"]
    np.testing.assert_allclose(
        fit.validate(NEW).predictions["log_score"], expected.add(own, fill_value=0), atol=0.01
    )
    np.testing.assert_allclose(
        fit.parts["amount"].validate(NEW).predictions["log_score"], own, atol=0.01
    )
    for name, one in {"presence": present, "amount": amount}.items():
        np.testing.assert_allclose(
            fit.parts[name].predict(NEW)["mean"], one.predict(NEW)["mean"], 0.01
        )
        found, true = fit.effect("w", [0, 1]).sel(part=name), one.effect("w", [0, 1])
        np.testing.assert_allclose(*(x["mean"].diff("w") for x in (found, true)), atol=0.01)
    assert len(pmst.plot.effects(fit).axes) == 2
    plt.close("all")
    with pytest.raises(pmst.DataError, match="parts"):
        pmst.plot.covariance(fit)


@pytest.mark.parametrize("scheme", ["station", "future"])
def test_validation_matches_a_fit_without_the_fold(scheme):
    out = DATA["x"] == DATA["x"].iloc[0] if scheme == "station" else DATA["t"] == DATA["t"].max()
    priors = PRIORS | {"Intercept": 1, "w": 0.2, "presence_Intercept": 0, "presence_w": 1.5}
    found = hurdle(priors=priors).cross_validate(scheme, horizon=1 if scheme == "future" else None)
    expected = hurdle(DATA[~out], priors=priors).validate(DATA[out]).predictions
    for name in ("mean", "log_score"):
        np.testing.assert_allclose(
            found.predictions[name][expected.index], expected[name], 0.04, 0.02
        )


@pytest.fixture(scope="module")
def sampled():
    priors = {n: p for n, p in PRIORS.items() if n not in ("dispersion", "presence_variance")}
    return hurdle(priors=priors, draws=25)


def test_loo_is_for_the_product_and_ranks_against_tweedie(sampled):
    assert {"dispersion", "presence_variance", "presence_trend[w]"} <= set(sampled.summary().index)
    scores = sampled.cross_validate("point").predictions["log_score"]
    sampled.compute_log_likelihood()
    terms = sampled.idata.log_likelihood["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(-terms, scores, atol=0.15)
    other = hurdle(priors=POINT | {"tweedie_power": 1.2}, likelihood="tweedie", draws=25)
    assert len(pmst.compare({"hurdle": sampled, "tweedie": other})) == 2
    again = sampled.sample_posterior_predictive(random_seed=0).posterior_predictive["y"]
    assert (again == 0).mean() == pytest.approx((DATA["v"] == 0).mean(), abs=0.05)
    assert not sampled.check_approximation().any()


def test_it_is_saved_and_sent_whole(sampled, tmp_path):
    sampled.save(tmp_path / "fit.nc")
    expected = sampled.predict(NEW, posterior_draws=5)
    for again in (pmst.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(sampled))):
        assert repr(again) == repr(sampled)
        xr.testing.assert_equal(*(groups_of(one.idata)["posterior"] for one in (again, sampled)))
        np.testing.assert_allclose(
            again.predict(NEW, chunks=3, posterior_draws=5)["mean"], expected["mean"], 1e-3
        )
    sampled.parts["presence"].save(tmp_path / "part.nc")
    assert "variance" in pmst.load(tmp_path / "part.nc").summary().index


def test_twice_the_effort_gives_twice_the_catch():
    fit = hurdle(DATA.assign(hours=DATA["error"] * 10), "v ~ w + offset(log(hours))")
    once, twice = (fit.predict(NEW.assign(hours=hours))["mean"] for hours in (1, 2))
    np.testing.assert_allclose(twice, 2 * once)


def test_one_of_several_variables_may_have_it():
    priors = POINT | {f"v: presence_{name}": value for name, value in POINT.items()}
    priors |= {
        f"{term}{name}": value
        for term in ("", "site_", "lasting_")
        for name, value in {"sd_ratio": 1, "correlation": 0.3}.items()
    }
    data = DATA.assign(u=DATA["w"] + DATA["t"] / 5)
    fit = hurdle(data, "u + v", priors | {"sigma": 1, "v: dispersion": 0.3}, {"v": "hurdle_gamma"})
    assert list(fit.parts) == ["v: presence", "amount"]
    drawn = fit.predict(data[:5], draws=2000, random_seed=0)["draws"]
    assert (drawn.sel(variable="v") == 0).mean() == pytest.approx(0.5, abs=0.25)
    assert np.isfinite(fit.cross_validate("station").scores.to_numpy()).all()


@pytest.mark.parametrize(
    ("likelihood", "values", "options", "cure"),
    [
        ("hurdle_gamma", [0, 1, 2, 3, -1], {}, "below 0.*row 1"),
        ("hurdle_lognormal", [1, 2, 3, 4], {}, "'gamma'"),
        ("hurdle_gamma", [0, 1, 2, 3], {"censor_below": 0.5}, "lower limit"),
        ("zero_inflated_poisson", [0, 1, 2.5], {}, "fraction.*row 1"),
        ("beta", [0.2, 0.4, 1], {}, "row 1.*censor_above"),
        ("beta", [20, 40, 60], {}, "percentages"),
    ],
)
def test_what_a_likelihood_cannot_give_is_refused(likelihood, values, options, cure):
    with pytest.raises(pmst.DataError, match=cure):
        hurdle(DATA.assign(v=np.resize(values, len(DATA))), "v", {}, likelihood, **options)
