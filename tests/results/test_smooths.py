"""Smooths, groups and effects, on simulated data, against dense algebra and the truth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate

import pmst
from pmst.data import read_observations
from pmst.engines import Vecchia
from pmst.model import Model, Spec
from pmst.trend import parse_formula
from tests import brute, known

POINT = known.POINTS[0]
NO_FIELD = POINT | {"variance": 1e-10, "lasting_variance": 0, "offset_variance": 0}


def table(stations=8, steps=15):
    data, rng = known.table(stations, steps, 0), np.random.default_rng(1)
    data["z"], data["g"] = rng.uniform(0, 6, len(data)), rng.choice(list("abc"), len(data))
    return data.assign(v=np.sin(data["z"]) + rng.normal(0, 0.15, len(data)))


DATA = table()


def fit(formula, data=DATA, priors=NO_FIELD, **options):
    options = known.COLUMNS | {"random_seed": 0, "progressbar": False} | options
    return pmst.fit(data, formula, priors=priors, **options)


def test_a_smooth_is_scipys_smoothing_spline():
    data = DATA.sort_values("z")
    z, span, k = data["z"].to_numpy(), np.ptp(data["z"]), np.arange(1, 21)
    size = np.sqrt((np.sin(np.pi * np.outer(z - z[0], k) / span) / k**2).var(axis=0).sum())
    # Wave k has the squared curvature (k π / span)⁴ span / 2.
    weight = (0.15 * size / 0.3) ** 2 * 2 * span**3 / np.pi**4
    expected = interpolate.make_smoothing_spline(z, data["v"], lam=weight)(z)
    found = fit("v ~ s(z)", priors=NO_FIELD | {"smooth_sd": 0.3}).predict(data, noise=False)
    np.testing.assert_allclose(found["mean"], expected, atol=2e-3)


def test_a_curve_is_recovered_and_then_levels_off_while_its_band_widens():
    own = fit("v ~ s(z)")
    assert "smooth_sd[s(z)]" in own.summary().index
    curve = own.effect("z")
    true = np.sin(curve["z"]) - np.sin(DATA["z"]).mean()
    assert (abs(curve["mean"] - true) < 3 * curve["sd"]).all()
    assert curve["sd"].max() < 0.1
    far = own.effect("z", [DATA["z"].max(), 8, 1e6])
    np.testing.assert_allclose(far["mean"], curve["mean"][-1], atol=1e-9)
    assert (np.diff(far["sd"]) > 0).all()
    assert far["sd"][-1] < DATA["v"].std()


@given(st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_no_unit_or_origin_changes_a_smooth(power, origin):
    moved = DATA.assign(z=(DATA["z"] + origin) * 10**power)
    first, second = (read_observations(d, "v ~ s(z, by=g)", **known.COLUMNS) for d in (DATA, moved))
    np.testing.assert_allclose(first.smooth_design, second.smooth_design, atol=1e-8)


def test_cycles_categories_and_dates(tmp_path):
    data = DATA.assign(v=DATA["v"] + np.where(DATA["g"] == "a", 3 - 2 * np.sin(DATA["z"]), 0))
    priors = NO_FIELD | {"smooth_sd": 1}
    curves = fit("v ~ s(z, by=g, period=2 * np.pi)", data, priors).effect(
        "z", [1.5, 4.7, 1.5 + 2 * np.pi]
    )
    means = curves["mean"].transpose("z", "g")
    np.testing.assert_allclose(means[0] - means[1], [-2, 2, 2], atol=0.25)
    np.testing.assert_allclose(means[0], means[2], atol=1e-8)
    dated = data.assign(
        t=pd.Timestamp("2024") + pd.to_timedelta(data["t"], "D"),
        v=DATA["v"] * 0.1 + np.sin(data["t"] / 3),
    )
    fit("v ~ s(t) + s(t, period='7D') + g + (1 | x)", dated, priors | {"varying_sd": 0.01}).save(
        tmp_path / "fit.nc"
    )
    loaded = pmst.load(tmp_path / "fit.nc")
    ends = loaded.effect("t", ["2024-01-01", "2024-01-06"])["mean"]
    assert float(ends[1] - ends[0]) == pytest.approx(np.sin(5 / 3), abs=0.15)
    assert [axis.get_xlabel() for axis in pmst.plot.effects(loaded).axes] == ["g", "t", "x"]
    plt.close("all")


def test_the_effect_of_what_a_smooth_is_by_holds_at_the_middle_of_its_curve():
    data = DATA.assign(v=DATA["v"] + np.where(DATA["g"] == "a", DATA["z"], 0))
    means = fit("v ~ s(z, by=g)", data, NO_FIELD | {"smooth_sd": 1}).effect("g")["mean"]
    gaps = means.sel(g="a") - means.sel(g=["b", "c"])
    np.testing.assert_allclose(gaps, DATA["z"].median(), atol=0.25)


def test_linear_and_categorical_effects_are_the_coefficients():
    own = fit("v ~ w + C(g) + offset(z)", priors=POINT, draws=20_000)
    trend, line = own.idata.posterior["trend"], own.effect("w", DATA["w"].mean() + 2)
    slope = trend.sel(term="w").to_numpy()
    assert line["mean"].item() == pytest.approx(2 * slope.mean(), abs=0.03 * line["sd"].item())
    assert line["sd"].item() == pytest.approx(2 * slope.std(), rel=0.02)
    levels = own.effect("g")["mean"]
    step = trend.sel(term="C(g)[T.b]").to_numpy()
    assert float(levels.sel(g="b") - levels.sel(g="a")) == pytest.approx(
        step.mean(), abs=0.03 * step.std()
    )
    with pytest.raises(pmst.DataError, match="Unknown covariate 'z'"):
        own.effect("z")


@pytest.mark.parametrize(
    ("bars", "varying"),
    [
        ("(1 | g)", "C(g)"),
        ("(w | g)", "C(g) + w:C(g)"),
        ("(0 + w || g)", "w:C(g)"),
        ("(1 | g / x)", "C(g) + C(g):C(x)"),
    ],
)
def test_groups_in_the_formula_are_those_of_varying(bars, varying):
    priors = POINT | {"varying_sd": 0.3}
    expected = known.log_density(fit("v ~ w", priors=priors, varying=varying))
    for formula in (f"v ~ w + {bars}", f"v ~ {bars} + w"):
        assert known.log_density(fit(formula, priors=priors)) == pytest.approx(expected)


def test_a_bar_inside_a_call_is_still_an_or():
    assert not parse_formula("v ~ I((w > 0) | (z > 1))", DATA).grouped


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("v ~ s(z, w)", "one covariate"),
        ("v ~ s(z):g", "by=group"),
        ("v ~ s(g)", "needs numbers"),
        ("v ~ s(z > 1)", "too few"),
        ("v ~ s(z, k=1)", "whole number"),
        ("v ~ w * (1 | g)", "Cannot read|several parts"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, cure):
    with pytest.raises(pmst.DataError, match=cure):
        fit(formula)


def test_a_variogram_does_not_ignore_a_smooth():
    with pytest.raises(pmst.DataError, match="bs"):
        pmst.classical.variogram(DATA, "v ~ s(z)", **known.COLUMNS)


@pytest.mark.parametrize("engine", ["exact", "panel", Vecchia(20)])
def test_the_gradient_matches_differences(engine):
    rows = read_observations(DATA, "v ~ s(z, k=5) + (1 | g)", **known.COLUMNS)
    slope, differences = known.slopes_and_differences(Model(rows, Spec(engine=engine)).pymc)
    np.testing.assert_allclose(slope, differences, rtol=1e-4, atol=1e-4)


def test_validation_and_sums_see_the_smooth():
    own = fit("v ~ s(z)", priors=POINT | {"smooth_sd": 0.5, "Intercept": 0})
    rows, total = own._rows, DATA["v"].var(ddof=0)
    K = known.field(POINT, DATA) + 0.15**2 * np.eye(len(DATA))
    K += rows.smooth_design * np.r_[4 * total, [0.25] * 22] @ rows.smooth_design.T
    expected = brute.conditional(K, rows.y, np.arange(1, len(DATA)), np.arange(1))[0]
    assert own.cross_validate("point").predictions["mean"].iloc[0] == pytest.approx(
        expected[0], 1e-3
    )
    targets = DATA[:9].assign(z=np.linspace(-2, 9, 9))
    mean = own.predict(targets, noise=False)["mean"].mean()
    assert own.average(targets)["mean"].item() == pytest.approx(mean.item())
