"""Further rows for a fit: against quadrature, and against fitting all the rows at once."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pmst
from pmst._compat import groups_of
from pmst.data import Recording, extend, read_variables
from pmst.engines import Panel, Vecchia
from tests import known

DATA = known.table(6, 30, 0.05).sort_values("t")
FIXED = {k: v for k, v in known.POINTS[0].items() if k not in ("ls_time", "variance")}
FIXED |= known.TREND | {"sigma": 0.5}
PRIORS = FIXED | {"ls_time": pm.LogNormal.dist(0.5, 0.7), "variance": pm.LogNormal.dist(0, 0.7)}
OPTIONS = known.COLUMNS | {"priors": PRIORS, "draws": 1000, "chains": 2, "random_seed": 0}
OPTIONS |= {"progressbar": False}
LATE = DATA["t"] >= 28


@cache
def early():
    return pmst.fit(DATA[~LATE], "v ~ w", **OPTIONS)


def quadrature(data):
    return known.quadrature(data, FIXED, np.linspace(-2.4, 1.6, 21), np.linspace(-1.2, 1.8, 21))


def means(fit):
    draws = groups_of(fit.idata)["posterior"]
    logs = [np.log(draws[name]).mean() for name in ("ls_time", "variance")]
    return np.r_[logs, draws["trend"].mean(["chain", "draw"])]


def added(fit):
    return groups_of(fit.idata)["sample_stats"].attrs.get("added")


def test_reweighting_for_a_few_rows_gives_the_posterior_of_all(tmp_path):
    before = groups_of(early().idata)["posterior"].copy(deep=True)
    late = DATA[LATE].assign(v=lambda rows: rows["v"] + 1.2 * rows["w"])
    early().update(late[:5]).save(tmp_path / "fit.nc")
    fit = pmst.load(tmp_path / "fit.nc").update(late)
    assert added(fit) == len(late)
    assert f"{len(DATA)} rows" in repr(fit)
    (was, _), (now, sd) = map(quadrature, [DATA[~LATE], pd.concat([DATA[~LATE], late])])
    assert np.abs((now - was) / sd).max() > 0.5
    np.testing.assert_allclose((means(fit) - means(early())) / sd, (now - was) / sd, atol=0.1)
    xr.testing.assert_identical(groups_of(early().idata)["posterior"], before)


@pytest.mark.parametrize("change", ["double", "variance"])
def test_rows_that_change_much_are_sampled_again(change):
    more = known.table(6, 60, 0.05).query("t >= 28")
    more = more if change == "double" else DATA[LATE].assign(v=lambda rows: 3 * rows["v"])
    fit, (mean, sd) = early().update(more), quadrature(pd.concat([DATA[~LATE], more]))
    assert added(fit) is None
    np.testing.assert_allclose(means(fit) / sd, mean / sd, atol=0.15)


def test_rows_that_the_fit_has_change_nothing():
    again = early().update(DATA[~LATE].astype("float32").sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(again.summary(), early().summary())
    assert repr(again) == repr(early())


@pytest.mark.parametrize("column", ["v", "w"])
def test_a_changed_reading_is_refused_by_name(column):
    rows = DATA.copy()
    rows.loc[rows.index[3], column] += 0.01
    with pytest.raises(pmst.DataError, match=rf"1 row.*row {rows.index[3]} .* has {column} "):
        early().update(rows)


def test_new_rows_are_checked_as_the_first_ones_were():
    counts = DATA.assign(v=DATA["v"].round())
    priors = {name: known.POINTS[0][name] for name in known.NAMES if name != "sigma"}
    fit = pmst.fit(counts[~LATE], "v", **known.COLUMNS, likelihood="poisson", priors=priors)
    with pytest.raises(pmst.DataError, match=f"row {DATA[LATE].index[0]}"):
        fit.update(DATA[LATE])
    with pytest.warns(pmst.DataWarning, match="10000"):
        early().update(DATA[LATE][:1].assign(v=10_000.0))


def read(table, formula, **options):
    each = [{"recording": Recording()}] * (1 + formula.count("+ u ~"))
    return read_variables(table, formula, each, **known.COLUMNS, **options)


KINDS = DATA.assign(kind=np.where(DATA["x"] > DATA["x"].median(), "a", "b"), u=DATA["w"] ** 2)
KINDS["name"] = KINDS["x"].round().astype(str)


@pytest.mark.parametrize(
    ("formula", "options", "change", "alike"),
    [
        ("v ~ w", {"scale": {"noise": "kind"}, "varying": "w + C(kind)"}, {}, True),
        ("v + u ~ w + (1 | name)", {"station": "name"}, {}, True),
        ("v ~ kind", {}, {"kind": "c"}, False),
        ("v ~ (1 | kind)", {}, {"kind": "c"}, False),
        ("v ~ s(w)", {}, {"w": 9}, False),
        ("v ~ bs(w, df=4)", {}, {"w": 9}, False),
        ("v", {}, {"v": "<0.5"}, False),
    ],
)
def test_rows_are_read_as_if_they_had_come_at_once(formula, options, change, alike):
    late = KINDS[LATE].assign(**change)
    found = extend(read(KINDS[~LATE], formula, **options), late)
    whole = read(pd.concat([KINDS[~LATE], late]), formula, **options)
    for name, array in whole._arrays.items():
        np.testing.assert_allclose(getattr(found.afresh, name), array, atol=1e-9)
    assert found.afresh.schema.recording == whole.schema.recording
    assert (found.alike is not None) == alike
    assert found.added.sum() == len(late) * len(whole.parts)


def test_another_instrument_at_a_station_is_no_changed_reading():
    twins = KINDS[KINDS["x"] == KINDS["x"].max()][:6].assign(v=lambda rows: rows["v"] + 0.3)
    assert extend(read(KINDS, "v", station="name"), twins.assign(name="new")).added.sum() == 6
    assert extend(read(KINDS, "v ~ kind"), twins.assign(kind="c")).added.sum() == 6


FIELD = {name: known.POINTS[0][name] for name in known.NAMES if name != "sigma"}
FIELD["variance"] = pm.LogNormal.dist(-1, 0.7)
SEASON = {"season_overtones": 0, "season_memory": 100, "ls_season": 200, "season_nugget": 0.1}


@pytest.mark.parametrize(
    "options",
    [
        {
            "likelihood": "hurdle_gamma",
            "priors": FIELD | {f"presence_{n}": FIELD[n] for n in FIELD},
        },
        {"season": 7, "anisotropic": True, "engine": Panel(lags=3), "priors": FIELD | SEASON},
        {"censor_below": 2.0, "engine": Vecchia(neighbors=10), "priors": FIELD},
    ],
    ids=["hurdle", "season", "censored"],
)
@pytest.mark.slow
def test_a_loaded_fit_keeps_its_options_whether_it_reweights_or_samples(options, tmp_path):
    table = DATA.assign(v=DATA["v"] * (DATA["v"] > 1.9 * ("likelihood" in options)))
    options = known.COLUMNS | options | {"random_seed": 0, "progressbar": False}
    whole = pmst.fit(table, "v ~ w", **options).summary()
    for count in (2, 80):
        pmst.fit(table[:-count], "v ~ w", **options).save(tmp_path / "fit.nc")
        fit = pmst.load(tmp_path / "fit.nc").update(table[:-1]).update(table)
        assert added(fit) == (2 if count == 2 else 1)
        assert list((found := fit.summary()).index) == list(whole.index)
        assert (abs(found["50%"] - whole["50%"]) < 0.3 * whole["sd"]).all()
        assert np.isfinite(fit.predict(table[:3])["mean"]).all()


@pytest.mark.parametrize("version", ["1", "4", "4_counts", "4_several"])
def test_a_fit_of_an_older_format_takes_further_rows(version):
    old = pmst.load(Path(__file__).with_name(f"simulated_version_{version}.nc"))._model
    first = old.observations.parts[0].table
    found = extend(
        old.observations,
        pd.concat([first, first[:2].assign(x=[7.0, 99.0])]),
    )
    assert found.added.sum() == 2
    names = {rv.name for rv in old.pymc.free_RVs}
    for model in (old.extended(found.alike), old.afresh(found.afresh)):
        assert names <= {rv.name for rv in model.pymc.free_RVs}
