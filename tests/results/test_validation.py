from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import pmst
from pmst._compat import groups_of, set_group
from tests import brute, known

DATA = known.table()
FIXED = known.POINTS[0] | known.TREND
engines = pytest.mark.parametrize("engine", known.RICHEST, ids=lambda engine: engine.name)
LABELS = {
    "point": pd.Series(range(len(DATA)), DATA.index),
    "station": DATA["x"],
    "folds": pd.Series(np.arange(len(DATA)) % 3, DATA.index).map("fold {}".format),
}


def left_out(labels, **options):
    means, sds = np.empty((2, 3, len(DATA)))
    for label in labels.unique():
        fold = (labels == label).to_numpy()
        means[:, fold], sds[:, fold] = known.mixture(DATA[~fold], DATA[fold], **options)
    return means, sds


def forecast(p, fitted, data, rows, horizon):
    """Kriging from the past, with the trend's posterior from the `fitted` rows."""
    noise, H = p["sigma"] ** 2, np.c_[np.ones(len(fitted)), fitted["w"]]
    weighted = np.linalg.solve(known.field(p, fitted) + noise * np.eye(len(H)), H).T
    cov = np.linalg.inv(weighted @ H + np.diag([1 / 9, 4]))
    beta = cov @ (weighted @ fitted["v"] + [2 / 9, 0])
    K, H = known.field(p, data) + noise * np.eye(len(data)), np.c_[np.ones(len(data)), data["w"]]
    for i in data.index.get_indexer(rows):
        past = np.flatnonzero(data["t"] <= data["t"].iloc[i] - horizon)
        kriged, variance = brute.conditional(K, np.c_[data["v"], H], past, [i])
        rest = H[i] - kriged[0, 1:]
        yield kriged[0, 0] + rest @ beta, np.sqrt(variance[0, 0] + rest @ cov @ rest)


def assert_scores(result, means, sds):
    y, table = result.predictions["observed"].to_numpy(), result.predictions
    np.testing.assert_allclose(table["mean"], means.mean(0))
    np.testing.assert_allclose(table["sd"] ** 2, (sds**2).mean(0) + means.var(0))
    pit, error = stats.norm.cdf(y, means, sds).mean(0), means.mean(0) - y
    np.testing.assert_allclose(table["pit"], pit, atol=1e-9)
    expected = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.abs(error).mean(),
        "bias": error.mean(),
        "crps": scoringrules.crps_mixnorm(y, means.T, sds.T).mean(),
        "log_score": -np.log(stats.norm.pdf(y, means, sds).mean(0)).mean(),
        "coverage90": np.mean(np.abs(pit - 0.5) <= 0.45),
    }
    assert result.scores.to_dict() == pytest.approx(expected, rel=1e-5)


@engines
@pytest.mark.parametrize("by", LABELS)
def test_leaving_folds_out_equals_brute_force(engine, by):
    result = known.fit_at(DATA, engine).cross_validate(LABELS[by][::-1] if by == "folds" else by)
    assert_scores(result, *left_out(LABELS[by]))
    assert result.predictions.index.equals(DATA.index)
    assert not result.refit
    assert "reused" in repr(result)


@engines
@pytest.mark.parametrize("horizon", [1, 3])
def test_forecasts_equal_brute_force(engine, horizon):
    result = known.fit_at(DATA, engine).cross_validate("future", horizon=horizon)
    rows = DATA.index[DATA["t"] >= horizon]
    expected = np.array([list(forecast(p, DATA, DATA, rows, horizon)) for p in known.POINTS])
    assert_scores(result, expected[..., 0], expected[..., 1])


@engines
def test_a_withheld_table_is_scored_from_the_fit_or_from_its_own_past(engine):
    early, late = DATA[DATA["t"] < 6], DATA[DATA["t"] >= 6]
    fit = known.fit_at(early, engine)
    assert_scores(fit.validate(late), *known.mixture(early, late))
    expected = np.array([list(forecast(p, early, DATA, late.index, 1)) for p in known.POINTS])
    assert_scores(fit.validate(late, horizon=1), expected[..., 0], expected[..., 1])
    with pytest.raises(pmst.DataError, match="count twice"):
        fit.validate(DATA, horizon=1)


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_scores_and_log_likelihood_are_on_the_datas_scale(transform):
    fit = known.fit_at(DATA, transform=transform)
    means, sds = left_out(LABELS["point"], transform=transform)
    forward, v = known.FORWARD[transform], DATA["v"].to_numpy()

    def cdf(values):
        return stats.norm.cdf(forward(values), means, sds)

    density = (cdf(v + 1e-5) - cdf(v - 1e-5)) / 2e-5
    terms = groups_of(fit.compute_log_likelihood(progressbar=False))["log_likelihood"]["y"][0]
    np.testing.assert_allclose(terms, np.log(density), atol=1e-5)
    table = fit.cross_validate("point").predictions
    np.testing.assert_allclose(table["log_score"], -np.log(density.mean(0)), atol=1e-5)
    share = (np.arange(4000) + 0.5)[:, None, None] / 4000
    crps = (cdf(share * v).mean(1) ** 2).mean(0) * v
    crps += ((1 - cdf(v + 40 * share).mean(1)) ** 2).mean(0) * 40
    np.testing.assert_allclose(table["crps"], crps, rtol=1e-3)


def test_refitting_withholds_each_fold_from_the_parameters(monkeypatch):
    seen, infer = [], pmst.results._fit.infer
    monkeypatch.setattr(
        "pmst.results._fit.infer", lambda m, o: seen.append(m.observations.table) or infer(m, o)
    )
    fit = pmst.fit(DATA, "v ~ w", **known.COLUMNS, priors=FIXED)
    result = fit.cross_validate("station", refit=True, progressbar=False)
    assert [rows["x"].nunique() for rows in seen] == [3] * 4
    assert result.refit
    assert_scores(result, *(part[:1] for part in left_out(LABELS["station"])))
    result = fit.cross_validate("future", horizon=2, refit=True, progressbar=False)
    assert [rows["t"].max() for rows in seen[4:]] == [3, 3, 5, 6]
    for row, t in result.predictions["t"].items():
        ((mean, _),) = forecast(known.POINTS[0], DATA[DATA["t"] <= t - 2], DATA, [row], 2)
        assert result.predictions.loc[row, "mean"] == pytest.approx(mean)


@pytest.mark.parametrize(
    ("by", "options", "message"),
    [
        ("site", {}, "Unknown scheme"),
        ("future", {}, "needs horizon"),
        ("future", {"horizon": 50}, "shorter horizon"),
        ("point", {"horizon": 1}, "belongs to"),
        ([1, 2], {}, "one fold label for each"),
        ([0] * len(DATA), {}, "only one fold"),
        ([None] + [0] * (len(DATA) - 1), {}, "row 100 .* no fold label"),
    ],
)
def test_bad_schemes_are_refused(by, options, message):
    with pytest.raises(ValueError, match=message):
        known.fit_at(DATA).cross_validate(by, **options)


def cloud(data, spread=0.05, **options):
    """A fit whose draws scatter round one point."""
    factors = np.exp(np.random.default_rng(0).normal(0, spread, (200, 2)))
    points = [known.POINTS[0] | {"variance": 0.3 * a, "sigma": 0.15 * b} for a, b in factors]
    return known.fit_at(data, points=points, **options)


def elpd(table):
    return table.filter(regex="^elpd(_loo)?$").iloc[:, 0]


def test_power_scaling_cannot_add_up_the_leave_one_out_terms(tmp_path):
    fit = cloud(DATA)
    fit.compute_log_likelihood(progressbar=False)
    fit.save(tmp_path / "fit.nc")
    new = hasattr(az, "psense")
    scale = (
        partial(az.psense, group="likelihood") if new else partial(az.psens, component="likelihood")
    )
    for one in (fit, pmst.load(tmp_path / "fit.nc")):
        with pytest.raises(ValueError, match="more than one index"):
            scale(one.idata)
        assert np.isfinite(scale(one.compute_log_likelihood(joint=True))["sigma"])


def test_compare_spans_transforms_and_row_orders():
    fits = {"plain": cloud(DATA, 0.01), "log": cloud(DATA, 0.01, transform="log")}
    table = pmst.compare(fits, progressbar=False)
    for name, fit in fits.items():
        terms = groups_of(fit.idata)["log_likelihood"]["y"][0].to_numpy()
        harmonic = -np.log(np.exp(-terms).mean(axis=0)).sum()
        assert elpd(table)[name] == pytest.approx(harmonic, abs=0.01)
    fits["log"] = cloud(DATA[::-1], 0.01, transform="log")
    np.testing.assert_allclose(pmst.compare(fits, progressbar=False)["dse"], table["dse"])


@pytest.mark.parametrize(
    "other", [DATA[1:], DATA.assign(v=DATA["v"] * 2), DATA.assign(x=-DATA["x"])]
)
def test_compare_refuses_different_rows(other):
    with pytest.raises(pmst.DataError, match="different observations"):
        pmst.compare({"a": known.fit_at(DATA), "b": known.fit_at(other)})


@pytest.mark.filterwarnings("ignore:.*far beyond all the others")
def test_a_high_pareto_k_is_reported_with_its_place_and_time():
    data = DATA.copy()
    data.loc[104, "v"] = 30
    fit = cloud(data, 0.3)
    with pytest.warns(pmst.FitWarning, match="Pareto k") as caught:
        k = np.asarray(fit.loo(progressbar=False).pareto_k)
    k = np.nan_to_num(k, nan=np.inf, posinf=np.inf)
    row = data.iloc[k.argmax()]
    where = f"row {row.name} (x={row['x']:.12g}, y={row['y']:.12g}, t={row['t']:g})"
    assert f"Worst: {where}, k = {k.max():.2f}" in str(caught[0].message)


def test_validating_fitted_rows_is_warned_of_and_replicates_are_not():
    fit = known.fit_at(DATA)
    with pytest.warns(pmst.DataWarning, match="5 of these rows"):
        fit.validate(DATA[:5])
    fit.validate(DATA[:5].assign(v=3.0))


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_loo_replaces_the_joint_log_likelihood_that_pymc_stores():
    fit = cloud(DATA)
    joint = groups_of(fit.idata)["posterior"][["sigma"]].rename(sigma="y")
    set_group(fit.idata, "log_likelihood", joint)
    assert fit.loo(progressbar=False).n_data_points == len(DATA)


def test_the_pit_is_uniform_when_a_square_root_meets_many_zeros():
    fit, rng = (
        known.fit_at(DATA, transform="sqrt", points=known.POINTS[:1]),
        np.random.default_rng(0),
    )
    far = pd.DataFrame({"x": 5000 + np.arange(2000.0), "y": 0, "t": 3, "w": -8.0})
    latent = known.fit_at(DATA.assign(v=np.sqrt(DATA["v"])), points=known.POINTS[:1]).predict(far)
    rain = np.maximum(rng.normal(latent["mean"], latent["sd"]), 0) ** 2
    assert 0.15 < np.mean(rain == 0) < 0.85
    pit = fit.validate(far.assign(v=rain)).predictions["pit"]
    assert stats.kstest(pit, "uniform").pvalue > 1e-3


def test_a_time_scale_of_zero_is_refused():
    with pytest.raises(pmst.ValidityError, match="ls_time"):
        pmst.fit(DATA, "v", **known.COLUMNS, family="metric", priors={"ls_time": 0, "ls_space": 1})


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_no_forecast_is_refitted_to_a_single_time():
    priors = {"ls_space": 100, "power_space": 1, "power_time": 1, "beta": 0, "nugget": 0}
    fit = pmst.fit(DATA, "v ~ w", **known.COLUMNS, priors=priors, draws=4, chains=1, random_seed=0)
    times = np.unique(DATA["t"])
    found = fit.cross_validate("future", horizon=times[-1] - times[1], refit=True)
    assert set(found.predictions["t"]) == {times[-1]}
