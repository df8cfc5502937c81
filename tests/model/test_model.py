"""Families, priors and the table's quirks, seen through the log posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmst
from pmst._compat import groups_of
from pmst._parallel import cores
from pmst.data import read_observations
from pmst.model import Model, Spec
from pmst.model._families import FAMILIES
from pmst.results._predictor import Predictor
from pmst.sampling._target import Target
from tests import brute, known

DATA = known.table()
FIXED = known.POINTS[0]
SITE = ("nugget", "ls_site", "offset_variance", "lasting_variance")


def model_of(data=DATA, *spec, space=("x", "y"), formula="v ~ w"):
    return Model(read_observations(data, formula, space=space, time="t"), Spec(*spec))


def fit(data=DATA, formula="v ~ w", **options):
    return pmst.fit(data, formula, **{**known.COLUMNS, "progressbar": False, **options})


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("space", [["x"], ["x", "y", "z"]], ids=len)
def test_default_priors_stay_valid_and_gradients_match_differences(family, space):
    data = DATA.assign(z=np.sin(DATA["x"]))
    target = Target(model_of(data, family, {}, len(space) > 1, space=space).pymc)
    shifts = np.random.default_rng(0).normal(size=(20, len(target.start)))
    assert all(np.isfinite(target(target.start + 2 * shift)[0]) for shift in shifts)
    x, step = target.start + 0.3 * shifts[0], 1e-6 * shifts[1]
    assert target(x)[1] @ step == pytest.approx(
        (target(x + step)[0] - target(x - step)[0]) / 2, 1e-4
    )


def test_the_likelihood_is_the_dense_one_with_the_trend_integrated_out():
    model = model_of(DATA, "gneiting", FIXED | known.TREND)
    K = known.field(FIXED, DATA) + 9 + 0.25 * np.outer(DATA["w"], DATA["w"])
    expected = brute.log_density(K + 0.15**2 * np.eye(len(K)), DATA["v"] - 2)
    assert model.pymc.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected)


def test_the_trends_draws_follow_generalised_least_squares():
    result = fit(priors=FIXED, draws=4000, random_seed=0)
    H = np.c_[np.ones(len(DATA)), DATA["w"]]
    weighted = np.linalg.solve(known.field(FIXED, DATA) + 0.15**2 * np.eye(len(H)), H).T
    cov = np.linalg.inv(weighted @ H)
    summary, sd = result.summary().drop("sigma"), np.sqrt(cov.diagonal())
    assert list(summary.index) == ["trend[Intercept]", "trend[w]"]
    np.testing.assert_allclose((summary["mean"] - cov @ weighted @ DATA["v"]) / sd, 0, atol=0.05)
    np.testing.assert_allclose(summary["sd"], sd, rtol=0.03)


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=2)
@given(
    units=st.tuples(*[st.sampled_from([1e-9, 1e-3, 24.0, 1e9])] * 4),
    origin=st.floats(-1e4, 1e4),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_order_units_and_origins_do_not_change_the_posterior(family, units, origin, seed):
    def moved(rows):
        space, time, value, covariate = units
        return rows.assign(
            x=(rows["x"] + origin) * space,
            y=(rows["y"] - origin) * space,
            t=(rows["t"] + round(origin)) * time,
            v=(rows["v"] + origin) * value,
            w=(rows["w"] + origin) * covariate,
        )

    results = []
    for data in (DATA, moved(DATA).sample(frac=1, random_state=seed)):
        model = model_of(data, family)
        target = Target(model.pymc)
        shift = np.linspace(-0.5, 0.5, len(target.start))
        if family == "lagrangian" and data is not DATA:
            names = [v.name for v in model.pymc.free_RVs]
            shift[names.index("velocity") + np.arange(2)] *= units[0] / units[1]
        results.append(target(target.start + shift)[0] - target(target.start)[0])
    assert results[1] == pytest.approx(results[0], abs=1e-5)


def test_anisotropy_has_the_angle_and_ratio_that_it_reports():
    model = model_of(DATA, "separable", {"nugget": 0, "power_space": 1, "ls_space": 100}, True)
    target = Target(model.pymc)
    point = target.point(target.start + np.r_[0.3, -0.4, np.zeros(len(target.start) - 2)])
    angle, ratio = point["angle"], point["ratio"]
    along, across = 100 / np.sqrt(ratio), 100 * np.sqrt(ratio)
    lags = np.array([[along, 0], [0, across]]) @ [
        [np.cos(angle), np.sin(angle)],
        [-np.sin(angle), np.cos(angle)],
    ]
    given = model_of(DATA, "separable", {**model.spec.priors, "angle": angle, "ratio": ratio}, True)
    for each in (model, given):
        values = each.process.kernels()(point).kernel.at([*lags.T, np.zeros(2)])
        np.testing.assert_allclose(values, point["variance"] / np.e)


def test_priors_replace_defaults_and_numbers_fix_parameters():
    shared = pm.Uniform.dist(1.0, 1.1)
    priors = FIXED | {"ls_time": shared, "power_time": shared, "w": 0.25}
    posterior = groups_of(fit(priors=priors, random_seed=0).idata)["posterior"]
    assert set(posterior) == {"ls_time", "power_time", "trend"}
    assert 1 < posterior["ls_time"].min() < posterior["ls_time"].max() < 1.1
    assert not posterior["ls_time"].equals(posterior["power_time"])
    assert (posterior["trend"].sel(term="w") == 0.25).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gneitting"}, "Did you mean 'gneiting'"),
        ({"priors": {"ls_spcae": 1.0}}, "Did you mean 'ls_space'"),
        ({"priors": {"variance": 1}, "family": "product_sum"}, "Unknown prior 'variance'"),
        ({"priors": {"beta": "wide"}}, "unnamed continuous"),
        ({"priors": {"beta": pm.Poisson.dist(1)}}, "unnamed continuous"),
        ({"priors": {"beta": [0.1, 0.2]}}, "shape"),
        ({"priors": {"beta": 1.5}}, "beta"),
        ({"priors": {"nugget": 1}}, "share"),
        ({"priors": {"sigma": -1}}, "at least 0"),
        ({"priors": {"lasting_variance": -1}}, "at least 0"),
        ({"method": "fast"}, "method must be"),
        ({"cores": 0}, "cores must be"),
        ({"priors": {"power_time": pm.Normal.dist(3, 1)}}, "power"),
        ({"priors": {"w": pm.HalfNormal.dist()}}, "integrated out"),
        ({"family": lambda: 3}, "must return a covariance"),
        ({"family": lambda: pm.gp.cov.Matern32(2, 1.0)}, "takes 2 columns"),
        ({"anisotropic": True, "space": ["x"]}, "two columns"),
        ({"engine": "fast"}, "Unknown engine"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_singular_matrix_names_its_rows():
    data = pd.concat([DATA, DATA.loc[[104]].set_axis([999]).assign(v=1.0)])
    with pytest.raises(pmst.DataError, match=r"row 104 .* and row 999 .* share a place and time"):
        fit(data, priors={"sigma": 0})


QUIRKS = {
    "replicates": pd.concat([DATA, DATA[:5].assign(v=DATA["v"] + 0.1)]),
    "moving sensor": DATA.assign(x=np.arange(len(DATA)) * 9.0, t=np.sqrt(np.arange(len(DATA)))),
    "one station": known.table(1, 30, 0),
    "one time": known.table(30, 1, 0),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_odd_samplings_are_fitted_and_predicted_as_brute_force_says(quirk):
    data = QUIRKS[quirk]
    free = {v.name for v in model_of(data).pymc.free_RVs}
    p = FIXED | ({} if "nugget" in free else {"nugget": 0, "lasting_variance": 0})
    priors = {k: v for k, v in p.items() if "nugget" in free or k not in SITE}
    result = fit(data, priors=priors | known.TREND).predict(DATA[:3])
    np.testing.assert_allclose(result["mean"], known.predict(p, data, DATA[:3])[0])


@pytest.mark.parametrize(("quirk", "name"), [("one station", "ls_space"), ("one time", "ls_time")])
def test_a_scale_that_the_data_cannot_show_is_never_made_up(quirk, name):
    data = QUIRKS[quirk]
    result = fit(data, priors={k: v for k, v in FIXED.items() if k not in (name, *SITE)})
    assert result.predict(data[:2])["sd"].min() > 0
    with pytest.raises(pmst.DataError, match=f"prior for '{name}'"):
        result.predict(data[:2].assign(x=1.0, t=0.5))


def test_dropped_rows_are_counted_and_the_table_is_left_alone():
    data = DATA.assign(v=DATA["v"].mask(DATA["t"] == 0))
    before = data.copy()
    result = fit(data, priors=FIXED)
    assert result.dropped == (DATA["t"] == 0).sum()
    assert "Exact(), because" in repr(result)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.slow
def test_check_approximation_measures_the_shift_to_the_exact_posterior():
    data = pmst.datasets.simulate_wind(6, 25).rename(columns={"date": "t"})
    priors = {k: v for k, v in FIXED.items() if k not in ("ls_space", "variance")}
    options = {"formula": "speed", "transform": "sqrt", "priors": priors, "random_seed": 0}
    engines = pmst.engines.Vecchia(1), "exact"
    poor, rich = (fit(data, engine=engine, draws=700, **options) for engine in engines)
    expected = (rich.summary()["mean"] - poor.summary()["mean"]) / poor.summary()["sd"]
    with pytest.warns(pmst.FitWarning, match=r"Exact\(\)"):
        shift = poor.check_approximation()
    np.testing.assert_allclose(shift, expected, atol=0.2, rtol=0.3)
    assert not known.fit_at(DATA).check_approximation().any()


@pytest.mark.slow
def test_pm10_from_degrees_equals_pm10_from_utm(real_data):
    from pyproj import Transformer

    data = pmst.datasets.german_pm10().query("date < '2005-01-04'")
    to_degrees = Transformer.from_crs(32632, 4326, always_xy=True).transform
    data["lon"], data["lat"] = to_degrees(data["x"] * 1000, data["y"] * 1000)
    withheld = data["station"].isin(data["station"].unique()[::3])
    options = {"time": "date", "transform": "sqrt", "family": "separable", "random_seed": 0}
    options["priors"] = {"power_space": 1, "power_time": 1, "nugget": 0}
    first, second = (
        pmst.fit(data[~withheld], "pm10", **where, **options, progressbar=False).predict(
            data[withheld], posterior_draws=500
        )
        for where in ({"space": ["x", "y"]}, {"lonlat": ["lon", "lat"]})
    )
    # The parameters' share of the sd is below a third, and the ESS at least 400.
    error = 3 * np.sqrt(2 / 400) * first["sd"].to_numpy() / 3
    for name in ("mean", "sd"):
        assert (abs(first[name].data - second[name].data) < 0.01 * data["pm10"].std() + error).all()


def test_without_a_site_term_the_nugget_can_only_be_zero():
    once = DATA.drop_duplicates("x")
    assert "nugget" not in model_of(once, "gneiting", {"nugget": 0}).pymc.named_vars
    for prior in (0.1, pm.Beta.dist(2, 2)):
        with pytest.raises(pmst.DataError, match="belongs to the site term"):
            model_of(once, "gneiting", {"nugget": prior})


def test_a_covariance_class_is_not_a_family():
    with pytest.raises(pmst.DataError, match="the class Gneiting"):
        fit(family=pmst.cov.Gneiting)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("anisotropic", [False, True])
def test_every_family_has_a_spatial_field_that_lasts(family, anisotropic):
    process = model_of(DATA, family, {}, anisotropic).process
    point = {name: value + 0.1 for name, value in process.start.items()}
    if family == "lagrangian":
        point["velocity"] = np.zeros(2)
    lags = [np.array([40.0, 90]), np.array([10.0, -60])]
    now, endless = (process.kernels()(point).kernel.at([*lags, np.full(2, u)]) for u in (0.0, 1e30))
    if "k2" in point:
        assert (endless > 0.01 * point["k2"]).all()
    else:
        moving = point["variance"] * (1 - point["nugget"])
        np.testing.assert_allclose(endless, now / (1 + moving / point["lasting_variance"]))


@pytest.mark.parametrize(
    "priors", [{"lasting_variance": 0}, {"nugget": 0}, {"offset_variance": 0}, {"variance": 0.3}]
)
def test_the_lasting_field_goes_with_a_zero_or_with_a_field_that_the_user_has_fixed(priors):
    process = model_of(DATA, "gneiting", priors).process
    lags = [np.array([40.0]), np.array([10.0]), np.array([1e30])]
    assert process.kernels()(process.start).kernel.at(lags) == pytest.approx(0, abs=1e-12)
    asked = priors | {"lasting_variance": pm.HalfNormal.dist()}
    assert "lasting_variance" in model_of(DATA, "gneiting", asked).pymc.named_vars


@pytest.mark.slow
def test_a_surface_without_noise_is_predicted_well_and_warned_of():
    def surface(rows):
        return 300 + 20 * np.sin(rows["x"] / 90) + 10 * np.cos(rows["y"] / 75) + 0.5 * rows["t"]

    data = known.table(40, 3, 0)
    data["v"] = surface(data).round(2)
    with pytest.warns(pmst.FitWarning) as caught:
        result = fit(data, "v", chains=1, draws=60, random_seed=0)
    assert any("show no noise" in str(w.message) for w in caught)
    targets = (data[["x", "y"]] + 3).assign(t=1.0)
    assert np.abs(result.predict(targets)["mean"].data - surface(targets)).mean() < 0.05


def test_a_fit_keeps_to_its_cores(monkeypatch):
    result, seen = fit(priors=FIXED, cores=1), []
    query = Predictor.query
    monkeypatch.setattr(Predictor, "query", lambda *a: seen.append(cores()) or query(*a))
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    result.predict(DATA[:2])
    assert seen == [1]
    assert cores() == 3
