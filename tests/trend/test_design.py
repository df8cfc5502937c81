import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pmst
from pmst import DataError
from pmst.data import read_observations, read_targets
from pmst.trend import harmonics, principal_coordinates


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 5, (60, 4)), columns=["v", "x", "a", "b"])
    return table.assign(
        date=pd.date_range("2020-01-01", periods=60, freq="5D"),
        month=np.arange(60) % 12 + 1,
        soil=rng.choice(["sand", "clay", "peat"], 60),
        use=rng.choice(["farm", "wood"], 60),
    )


def read(table, formula):
    return read_observations(table, formula, space="x", time="date")


@pytest.mark.parametrize(
    "trend",
    [
        "1",
        "a * b - 1",
        "soil * use + a",
        "0 + soil + use",
        "soil:use",
        "a:soil + (a + b)**2",
        "C(month) + C(soil, contr.treatment('peat'))",
        "C(soil, contr.sum) * a",
        "C(soil, contr.helmert) + C(use, levels=['wood', 'farm'])",
        "np.log(a) + I(a**2 / -b) + {np.maximum(a, 3)} + np.where((a > 2) & (b < 4), 1, 0)",
        "bs(a, df=4) + scale(b) + cr(month, df=3, constraints='center')",
        "cc(month, df=3, constraints='center', lower_bound=0.5, upper_bound=12.5)",
        "bs(a, df=5, include_intercept=True) + b %in% use",
        "0 + bs(a, df=5, include_intercept=True)",
        "harmonics(date, 2):use + harmonics(month, period=6)",
        "principal_coordinates(a, soil, k=3)",
    ],
)
def test_the_design_is_formulaics_for_old_rows_and_new(table, trend):
    context = {"harmonics": harmonics, "principal_coordinates": principal_coordinates}
    expected = formulaic.model_matrix(trend, table, context=context, na_action="ignore")
    obs = read(table, f"v ~ {trend}")
    assert obs.design_names == tuple(expected.columns)
    assert_allclose(obs.design, expected.to_numpy(float), atol=1e-10)
    assert_allclose(read_targets(obs.schema, table[7:8]).design, obs.design[7:8], atol=1e-12)


@pytest.mark.parametrize("name", ["site height", "höhe", "pm2.5", "class", "µg", "C", "log"])
def test_unusual_names_need_no_quotes(table, name):
    table = table.rename(columns={"a": name, "v": "NO₂ (µg/m³)"})
    obs = read(table, f"NO₂ (µg/m³) ~ {name} + np.log({name})")
    assert obs.design_names == ("Intercept", name, f"np.log({name})")
    assert_allclose(obs.design[:, 2], np.log(table[name]))


@pytest.mark.parametrize("name", ["Treatment", "Sum"])
def test_a_column_may_share_its_name_with_a_contrast(table, name):
    named = table.rename(columns={"soil": name})
    for trend in ("{}", "C({})", "C({}, Treatment('peat'))", "C({}, Sum())", "C({}, contr.sum)"):
        expected = read(table, "v ~ " + trend.format("soil")).design
        assert_array_equal(read(named, "v ~ " + trend.format(name)).design, expected)


def test_any_name_works_in_backticks(table):
    table = table.rename(columns={"a": "a~b: it's (m)", "v": "v+1"})
    obs = read(table, "`v+1` ~ sqrt(`a~b: it's (m)`) + Q('b')")
    assert_allclose(obs.design[:, 1:], np.c_[table["a~b: it's (m)"] ** 0.5, table.b])


def test_dates_give_days_and_calendar_fields(table):
    obs = read(table, "v ~ date + I(date.dt.dayofweek > 4) + I(soil == 'clay')")
    weekend = [day.weekday() > 4 for day in table.date]
    assert_array_equal(obs.design[:, 1:], np.c_[np.arange(60) * 5, weekend, table.soil == "clay"])


def test_a_category_is_the_same_as_integer_float_or_text(table):
    obs = read(table, "v ~ C(month, Treatment(12))")
    assert_array_equal(obs.design[:, 1:], np.eye(12)[table.month - 1, :11])
    for kind in (float, str):
        assert_array_equal(
            read_targets(obs.schema, table.astype({"month": kind})).design, obs.design
        )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(v) ~ a", "transform="),
        ("~ a", "no response"),
        ("v ~ a +* (", "Cannot read"),
        ("v ~ a | b", "several parts"),
        ("v ~ v", "two roles"),
        ("v ~ my_function(a)", "cannot hold"),
        ("v ~ I(a - a.mean())", "cannot hold"),
        ("v ~ np.load('file')", "cannot hold"),
        ("v ~ I(a[0])", "cannot hold"),
        ("v ~ I(a ^ 2)", r"\*\* for powers"),
        ("v ~ scale(a, _state=1)", "cannot hold"),
        ("v ~ np.log(a, b)", "takes 1 argument"),
        ("v ~ log(a - 3)", "not finite"),
        ("v ~ log(soil)", "Cannot compute"),
        ("v ~ harmonics(month)", "period="),
        ("v ~ harmonics(month, 6, period=12)", r"sin6\]' is constant"),
        ("v ~ harmonics(date, period='5D')", "constant"),
        ("v ~ a + b + x + I(1e9 * a - 1e-3 * b + 7)", "collinear with 'a'"),
        ("v ~ soil + I(soil == 'clay')", "collinear with.*peat"),
        ("v ~ C(a > 0)", "one category"),
    ],
)
def test_bad_formulas_are_refused(table, formula, message):
    with pytest.raises(DataError, match=message):
        read(table, formula)


def test_units_and_offsets_do_not_look_like_collinearity(table):
    obs = read(table.assign(a=table.a * 1e-12, b=table.b + 1e9, x=table.x * 1e12), "v ~ a + b + x")
    assert obs.design.shape == (60, 4)


def test_harmonics_are_sines_and_cosines_of_the_phase():
    t = np.arange(10.0)
    waves = [f(2 * np.pi * j * t / 7) for j in (1, 2) for f in (np.sin, np.cos)]
    assert_allclose(harmonics(t, 2, period=7), np.transpose(waves), atol=1e-12)
    hours = pd.date_range("1970-01-01", periods=10, freq="h")
    assert_allclose(harmonics(hours, 2, period="7h"), np.transpose(waves), atol=1e-12)
    assert_allclose(harmonics(hours).sin1, np.sin(2 * np.pi * t / 24 / 365.2425))


@pytest.mark.parametrize(("values", "period"), [(range(1, 13), 12), (range(0, 361, 30), 360)])
def test_a_cyclic_spline_closes_after_a_whole_turn(table, values, period):
    table = table.assign(c=np.resize(values, len(table)))
    obs = read(table, "v ~ cc(c, df=4, constraints='center')")
    targets = table[:3].assign(c=[values[0], values[0] + period, values[0] + period * 11 / 12])
    first, again, before = read_targets(obs.schema, targets).design
    assert_allclose(again, first, atol=1e-10)
    assert abs(before - first).max() > 0.1


@pytest.mark.parametrize(
    "trend", ["cr(a, df=4)", "0 + soil + cc(month, df=4)", "0 + cr(a, df=4) + use"]
)
def test_a_spline_that_holds_a_constant_is_told_of_its_constraint(table, trend):
    with pytest.raises(DataError, match='constraints="center"'):
        read(table, f"v ~ {trend}")


@pytest.mark.parametrize(
    "trend", ["poly(a, 3)", "bs(a, df=6)", "a + I(a**2)", "cr(a, df=4, constraints='center') + a:b"]
)
def test_curved_terms_level_off_beyond_the_data(table, trend):
    rows = read(table, f"v ~ {trend}")
    ends = table.loc[[table["a"].idxmin(), table["a"].idxmax()]]
    with pytest.warns(pmst.DataWarning, match="beyond the fitted range of 'a'"):
        beyond = rows.further(ends.assign(a=ends["a"] + [-50, 50]))
    np.testing.assert_allclose(beyond.design, rows.further(ends).design)


def test_a_curve_in_a_part_of_the_date_leaves_a_line_in_the_date_free(table):
    rows = read(table, "v ~ date + poly(date.dt.day, 2)")
    later = rows.further(table.assign(date=table["date"] + pd.Timedelta("1000D")))
    np.testing.assert_allclose(later.design[:, 1], rows.design[:, 1] + 1000)


def test_lines_and_cycles_go_on_beyond_the_data(table):
    rows, new = (
        read(table, "v ~ b + poly(a, 1) + I(sin(b)**2)"),
        table[:3].assign(a=[50, 60, 70], b=90.0),
    )
    design = rows.further(new).design
    np.testing.assert_allclose(design[:, [1, 3]], [[90, np.sin(90) ** 2]] * 3)
    assert (np.diff(design[:, 2]) > 0).all()
