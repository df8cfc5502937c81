"""`pmst.fit` under other likelihoods, on simulated data."""

import copy
import logging
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmst
from pmst._compat import groups_of
from pmst.model._families import FAMILIES
from pmst.results import _fitting
from tests import known, laws

POINT = {name: value for name, value in known.POINTS[0].items() if name != "sigma"}
TREND = {"Intercept": pm.Normal.dist(1.0, 0.5), "w": 0.2}


def table(case, stations=3, steps=3, seed=0):
    data, rng = known.table(stations, steps, 0, seed), np.random.default_rng(seed)
    eta = rng.multivariate_normal(1 + 0.2 * data["w"], known.field(POINT, data))
    return data.assign(v=laws.observed(case, eta, rng))


def fixed(data, case="poisson", formula="v ~ w", priors=TREND, **options):
    """With every parameter known, nothing is sampled."""
    name, below, above = laws.CASES[case]
    own = dict(laws.LAWS[name].values)
    given = {"likelihood": name, "trials": own.pop("trials", None)}
    given |= {"censor_below": below} if np.isfinite(below) else {}
    given |= {"censor_above": above} if np.isfinite(above) else {}
    options = {"draws": 4, "random_seed": 1, **known.COLUMNS} | given | options
    return pmst.fit(data, formula, priors=POINT | own | priors, **options)


@pytest.fixture
def unsampled(monkeypatch):
    monkeypatch.setattr(_fitting, "infer", lambda *_: None)
    return lambda data, formula="v", **options: pmst.fit(data, formula, **known.COLUMNS, **options)


def simulate_new(case, data, new):
    """New values at the targets (draws × targets), from the posterior by brute force."""
    both, n, rng = pd.concat([data, new]), len(data), np.random.default_rng(1)
    K, mean = known.field(POINT, both) + 0.25, 1 + 0.2 * both["w"].to_numpy()
    _, eta, weights = laws.posterior_by_sampling(case, data["v"].to_numpy(), mean[:n], K[:n, :n])
    eta, slopes = (
        eta[rng.choice(len(eta), 200_000, p=weights)],
        np.linalg.solve(K[:n, :n], K[:n, n:]),
    )
    field = rng.multivariate_normal(mean[n:], K[n:, n:] - K[n:, :n] @ slopes, len(eta))
    return laws.observed(case, field + (eta - mean[:n]) @ slopes, rng)


@pytest.mark.parametrize("case", laws.CASES)
def test_predictions_and_scores_match_brute_force(case):
    whole = table(case, steps=4)
    data, new = whole[whole["t"] < 3], whole[whole["t"] == 3]
    fit, values = fixed(data, case), simulate_new(case, data, new)
    sd, observed = values.std(axis=0), new["v"].to_numpy()
    found = fit.predict(new, quantiles=[0.1, 0.9], exceed=1.2, draws=1500, random_seed=1)
    assert np.abs((found["mean"] - values.mean(axis=0)) / sd).max() < 0.03
    np.testing.assert_allclose(found["sd"], sd, rtol=0.04)
    np.testing.assert_allclose(found["exceedance"], (values > 1.2).mean(axis=0), atol=0.015)
    for level, quantile in zip([0.1, 0.9], found["quantiles"].to_numpy(), strict=True):
        assert ((values < quantile - 1e-9).mean(axis=0) < level + 0.012).all()
        assert ((values <= quantile + 1e-9).mean(axis=0) > level - 0.012).all()
    total = values.mean(axis=1)
    assert float(found["draws"].mean("point").std()) == pytest.approx(total.std(), rel=0.15)
    average = fit.average(new, noise=True, random_seed=1)
    assert float(average["mean"]) == pytest.approx(total.mean(), abs=0.07 * total.std())
    scored = fit.validate(new).predictions
    crps = np.abs(values - observed).mean(0) - np.abs(values - values[::-1]).mean(0) / 2
    assert np.abs((scored["crps"] - crps) / sd).max() < 0.03
    assert (scored["pit"] > (values < observed).mean(axis=0) - 0.015).all()
    assert (scored["pit"] < (values <= observed).mean(axis=0) + 0.015).all()
    if (atoms := (mass := (values == observed).mean(axis=0)) > 0.02).any():
        np.testing.assert_allclose(scored["log_score"][atoms], -np.log(mass[atoms]), atol=0.07)


@pytest.mark.parametrize("engine", ["exact", "vecchia"])
@pytest.mark.parametrize("case", ["poisson", "censored"])
@pytest.mark.slow
def test_cross_validation_is_close_to_refitting(case, engine):
    fit = fixed(table(case, 4, 8), case, engine=engine)
    quick, slow = (fit.cross_validate("station", refit=r, progressbar=False) for r in (False, True))
    quick, slow = quick.predictions, slow.predictions
    assert ((quick["mean"] - slow["mean"]).abs() / slow["sd"]).max() < 0.1
    np.testing.assert_allclose(quick["log_score"], slow["log_score"], atol=0.1)


def test_a_forecast_sees_only_the_past():
    data, priors = table("poisson", 4, 6), {"Intercept": 1.0, "w": 0.2}
    past, last = data[data["t"] < 5], data[data["t"] == 5]
    expected = fixed(past, priors=priors).validate(last).predictions["mean"]
    ahead = fixed(past, priors=priors).validate(last, horizon=1).predictions["mean"]
    folded = fixed(data, priors=priors).cross_validate("future", horizon=1).predictions["mean"]
    np.testing.assert_allclose(ahead, expected, rtol=0.02)
    np.testing.assert_allclose(folded[last.index], expected, rtol=0.02)


@pytest.mark.parametrize("case", ["poisson", "binomial", "tweedie", "censored"])
def test_the_randomised_pit_of_the_true_model_is_uniform(case):
    result = fixed(table(case, 12, 25), case).cross_validate("point")
    assert stats.kstest(result.predictions["pit"], "uniform").pvalue > 0.01
    assert pmst.plot.calibration(result).axes[0].patches


def test_an_offset_multiplies_the_rate_and_has_no_coefficient():
    data = table("poisson").assign(effort=np.arange(1.0, 10))
    fit = fixed(data, formula="v ~ w + offset(log(effort))")
    once, twice = (fit.predict(data.assign(effort=e), noise=False)["mean"] for e in (1, 2))
    np.testing.assert_allclose(twice, 2 * once)
    assert list(fit.summary().filter(like="trend", axis=0).index) == [
        "trend[Intercept]",
        "trend[w]",
    ]
    same = fixed(
        data.assign(e=np.log(data["effort"])), formula="v ~ w + e", priors=TREND | {"e": 1}
    )
    np.testing.assert_allclose(same.predict(data.assign(e=0), noise=False)["mean"], once, 1e-6)


def test_a_binomial_field_is_a_probability_and_a_count_needs_its_trials():
    data = table("binomial").assign(n=6)
    fit = fixed(data, "binomial", trials="n")
    chance = fit.predict(data.drop(columns="n"), noise=False)["mean"]
    np.testing.assert_allclose(fit.predict(data.assign(n=10))["mean"], 10 * chance)
    with pytest.raises(pmst.DataError, match="Add the column 'n' to the targets themselves"):
        fit.predict(data.drop(columns="n"))


def test_rain_has_its_mass_at_zero():
    data = table("censored", 4, 4)
    data["v"] = (data["v"] - 0.9).clip(0) ** 2
    options = {"transform": "sqrt", "censor_below": 0, "censor_above": None}
    fit = fixed(data, "censored", priors={"Intercept": 0.0, "w": 0.0}, **options)
    found = fit.predict(data.assign(t=1e9, x=1e9)[:1], [0.4, 0.9], 0, draws=2000, random_seed=1)
    sd = np.sqrt(known.field(POINT, data[:1])[0, 0] + 0.09)
    assert float(found["exceedance"][0]) == pytest.approx(0.5, abs=1e-3)
    np.testing.assert_allclose(found["quantiles"][:, 0], [0, (sd * special.ndtri(0.9)) ** 2], 1e-3)
    assert float(found["mean"][0]) == pytest.approx(sd**2 / 2, rel=0.01)
    assert float((found["draws"] == 0).mean()) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("text", ["<0.9", "< 0,9", "ND<0.9", "≤0.9", "nd (<0.9)"])
def test_text_is_read_as_a_limit_and_counted(text, caplog):
    data = table("gamma", 4, 4)
    options, low = {"censor_above": None, "transform": "log"}, data["v"] <= 0.9
    expected = fixed(data, "censored", censor_below=0.9, **options)
    with caplog.at_level(logging.INFO, "pmst"):
        typed = data.assign(v=data["v"].astype(str).mask(low, text))
        fit = fixed(typed, "censored", censor_below=None, **options)
    assert f"Read {low.sum()} values" in caplog.text
    assert f"{low.sum()} values censored" in repr(fit)
    xs = [one.predict(data, noise=False)["mean"] for one in (fit, expected)]
    np.testing.assert_allclose(*xs, rtol=1e-6)


def test_limits_may_differ_by_row_and_be_missing():
    data = table("gamma", 4, 4)
    data["limit"] = np.where(data["t"] < 2, 2.0, np.nan)
    low, options = data["v"] <= data["limit"], {"censor_above": None}
    by_column = fixed(data, "censored", censor_below="limit", **options)
    typed = data.assign(v=data["v"].astype(str).mask(low, "<2"))
    by_text = fixed(typed, "censored", censor_below=None, **options)
    xs = [one.predict(data, noise=False)["mean"] for one in (by_column, by_text)]
    np.testing.assert_allclose(*xs, rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1, {"likelihood": "poisson"}, "below 0.*row 104.*'normal'"),
        (1.5, {"likelihood": "negative_binomial"}, "fraction.*row 104.*'(gamma|tweedie)'"),
        (7, {"likelihood": "binomial", "trials": 6}, "number of trials.*row 104.*'poisson'"),
        (0, {"likelihood": "gamma"}, "row 104.*'tweedie'"),
        (-1, {"likelihood": "tweedie"}, "below 0.*row 104"),
        ("ND", {}, "detection limit.*row 104.*censor_below="),
        (1, {"censor_below": 99}, "all censored"),
        (1, {"censor_below": 3, "censor_above": 2}, "swapped"),
        (1, {"censor_below": [1, 2]}, "a number or the name of a column"),
        (1, {"likelihood": "poisson", "transform": "log"}, "own log link"),
        (1, {"likelihood": "poisson", "noise": "error"}, "offset"),
        (1, {"likelihood": "poisson", "trials": 3}, "belongs to"),
        (1, {"likelihood": "nbinom2"}, "Did you mean 'negative_binomial'"),
        (1, {"likelihood": pmst.likelihoods.Poisson()}, "without brackets"),
    ],
)
def test_impossible_values_and_choices_are_refused(value, options, message, unsampled):
    data = table("poisson").assign(v=pd.Series([1, 2, value, 3, 4, 5, 6, 1, 2]).to_numpy())
    with pytest.raises(pmst.DataError, match=message):
        unsampled(data, **options)


def test_no_variation_and_an_infinite_offset_are_refused(unsampled):
    data = table("poisson").assign(effort=[1, 2, 0, 3, 4, 5, 6, 1, 2])
    with pytest.raises(pmst.DataError, match="all zero"):
        unsampled(data.assign(v=0), likelihood="poisson")
    with pytest.raises(pmst.DataError, match=r"offset\(log\(effort\)\).*row 104"):
        unsampled(data, "v ~ offset(log(effort))", likelihood="poisson")


@pytest.mark.parametrize(
    ("change", "cure"),
    [
        (lambda v: 1.0 * (v > 2), "likelihood='binomial'"),
        (lambda v: (v - 2).clip(0), "censor_below=0.*'tweedie'"),
        (lambda v: (v - 2).clip(0).round(), "'negative_binomial'"),
    ],
)
def test_a_gaussian_fit_to_a_heap_names_the_better_choice(change, cure, unsampled):
    data = table("gamma", 6, 8)
    with pytest.warns(pmst.DataWarning, match=cure):
        unsampled(data.assign(v=change(data["v"])))


@pytest.mark.filterwarnings("ignore")
def test_compare_ranks_masses_with_masses_and_never_with_densities():
    data, priors = table("poisson", 4, 4), TREND | {"variance": pm.LogNormal.dist(-1, 0.1)}
    fits = {}
    for name, case in {"p": "poisson", "nb": "negative_binomial", "t": "student_t"}.items():
        model = fixed_model(data, case, priors)
        fits[name] = known.at_points(model, [{"variance": v} for v in np.linspace(0.3, 0.4, 40)])
    assert set(pmst.compare({n: fits[n] for n in ("p", "nb")}).index) == {"p", "nb"}
    with pytest.raises(pmst.DataError, match="density is no probability mass"):
        pmst.compare(fits)


def fixed_model(data, case, priors):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_fitting, "infer", lambda *_: None)
        return fixed(data, case, priors=priors)._model


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_every_family_takes_a_likelihood(family, unsampled):
    model = unsampled(table("poisson", 4, 4), family=family, likelihood="poisson")._model
    model.process.check(model.process.start)
    assert "sigma" not in model.pymc.named_vars


@pytest.mark.parametrize("case", ["tweedie", "binomial", "censored"])
def test_a_fit_is_the_same_when_loaded_and_when_lazy(case, tmp_path):
    fit = fixed(table(case, 4, 4), case)
    grid = fit.grid(100, times=[1, 2]).assign(w=0.3)
    fit.save(tmp_path / "fit.nc")
    lazy = pmst.load(tmp_path / "fit.nc").predict(grid, exceed=1, chunks={"t": 1})
    for name, expected in fit.predict(grid, exceed=1).items():
        np.testing.assert_allclose(lazy[name], expected, 1e-6, 1e-9)


def test_saved_counts_of_format_4_still_predict_as_brute_force_does():
    # Made by `fixed(table("censored_counts"), "censored_counts").save`. Never write it again.
    fit = pmst.load(Path(__file__).with_name("simulated_version_4_counts.nc"))
    data = fit._rows.table
    values = simulate_new("censored_counts", data, new := data[:3].assign(t=3))
    np.testing.assert_allclose(fit.predict(new)["mean"], values.mean(axis=0), rtol=0.01)


class InverseGaussian(pmst.likelihoods.Likelihood):
    law = stats.invgauss
    bounds: ClassVar = {"spread": pmst.cov.Interval(0)}

    def arguments(self, mean):
        return {"mu": self.spread, "scale": mean / self.spread}


class WithAnUnusualPrior(InverseGaussian):
    priors: ClassVar = {"spread": lambda: pm.LogitNormal.dist(0, 1)}


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_a_likelihoods_own_default_prior_travels_with_a_copy():
    options = {"likelihood": WithAnUnusualPrior, "priors": POINT | TREND, "random_seed": 0}
    fit = pmst.fit(table("gamma")[:12], "v ~ w", **known.COLUMNS, draws=4, chains=1, **options)
    assert known.log_density(copy.copy(fit)) == known.log_density(fit)


def test_a_likelihood_of_ones_own_works_everywhere(tmp_path):
    data = table("gamma")
    priors = POINT | TREND | {"spread": 0.3}
    fit = pmst.fit(data, "v ~ w", **known.COLUMNS, likelihood=InverseGaussian, priors=priors)
    rate, new = fit.predict(data, noise=False), fit.predict(data, draws=2)
    square = rate["mean"] ** 2 + rate["sd"] ** 2
    np.testing.assert_allclose(new["sd"] ** 2, rate["sd"] ** 2 + 0.3 * square, rtol=1e-5)
    assert np.isfinite(fit.cross_validate("station").scores).all()
    fit.save(path := tmp_path / "fit.nc")
    with pytest.raises(pmst.DataError, match="Pass it again"):
        pmst.load(path)
    with pytest.raises(pmst.DataError, match="Unknown prior"):
        pmst.load(path, likelihood=pmst.likelihoods.Poisson)
    again = pmst.load(path, likelihood=InverseGaussian)
    np.testing.assert_allclose(again.predict(data)["mean"], new["mean"])


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_student_t_shrugs_off_a_gross_outlier():
    data = known.table(5, 8, 0).assign(v=lambda d: np.log(d["v"]))
    dirty = data.assign(v=data["v"].mask(data.index == 110, 500.0))
    clean, found = (
        fixed(rows, "student_t").predict(data, noise=False) for rows in (data.drop(110), dirty)
    )
    assert np.abs((found["mean"] - clean["mean"]) / clean["sd"]).max() < 0.05


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_a_sampled_fit_finds_the_dispersion_and_has_predictive_checks():
    data = table("negative_binomial", 10, 12)
    options = {"likelihood": "negative_binomial", "chains": 1, "draws": 100, "random_seed": 1}
    fit = pmst.fit(data, "v ~ w", **known.COLUMNS, priors=POINT, progressbar=False, **options)
    found = fit.summary().loc["dispersion"]
    assert abs(found["mean"] - 0.4) < 3 * found["sd"] < 0.6
    values = groups_of(fit.sample_posterior_predictive(random_seed=1))["posterior_predictive"]["y"]
    assert not (values % 1).any()
    assert float(values.mean()) == pytest.approx(data["v"].mean(), rel=0.15)


def test_the_intercept_of_a_long_record_of_counts_is_the_exact_engines():
    rng, days = np.random.default_rng(0), np.arange(60)
    places = rng.uniform(0, 300, (20, 2))
    space = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 100)
    time = 1 / (1 + abs(days[:, None] - days) / 3)
    field = np.linalg.cholesky(time) @ rng.normal(size=(60, 20)) @ np.linalg.cholesky(space).T
    table = pd.DataFrame(np.tile(places, (60, 1)), columns=["x", "y"])
    table = table.assign(t=days.repeat(20), n=rng.poisson(np.exp(1 + 0.7 * field.ravel())))
    priors = {"ls_space": 100, "power_space": 1, "ls_time": 3, "power_time": 1, "beta": 0}
    options = {"priors": priors | {"nugget": 0, "variance": 0.5}, "random_seed": 1}
    fits = [
        pmst.fit(table, "n", **known.COLUMNS, likelihood="poisson", engine=engine, **options)
        for engine in ("exact", pmst.engines.Vecchia(10))
    ]
    exact, near = (fit.summary().loc["trend[Intercept]"] for fit in fits)
    assert abs(near["mean"] - exact["mean"]) < 0.2 * exact["sd"]
    assert abs(fits[1].check_approximation()["trend[Intercept]"]) < 0.2
