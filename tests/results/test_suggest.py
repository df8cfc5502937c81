"""Suggested stations, against trying every candidate in plain NumPy."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import pmst
from pmst.engines import Route
from tests import known

DATA = known.table(stations=5, steps=6)
TIMES = np.unique(DATA["t"])


@pytest.fixture(scope="module")
def fit():
    return known.fit_at(DATA)


def places(count, seed):
    values = np.random.default_rng(seed).uniform([0, 0, -1, 0], [400, 400, 1, 1], (count, 4))
    return pd.DataFrame(values, np.arange(count) + 50, ["x", "y", "w", "people"])


def at(table, times):
    return table.merge(pd.DataFrame({"t": times}), how="cross")


def variance(stations, targets, times, data=DATA):
    rows = pd.concat([data, at(stations, times).assign(v=0.0)])
    return (known.mixture(rows, targets, noise=False)[1] ** 2 @ targets["people"]).sum()


def brute_force(candidates, count, targets, times):
    chosen, left = [], []
    for _ in range(count):
        others = candidates.index.difference(chosen)
        each = {k: variance(candidates.loc[[*chosen, k]], targets, times) for k in others}
        chosen.append(best := min(each, key=each.get))
        left.append(each[best] / variance(candidates[:0], targets, times))
    return chosen, left


@given(st.integers(0, 1000), st.sampled_from(["targets", "candidates", "own times"]))
@settings(max_examples=6)
def test_it_picks_what_brute_force_picks(fit, seed, kind):
    candidates, targets = places(7, seed), places(9, seed + 1)
    times = [4, 7] if kind == "own times" else TIMES
    given = (
        at(candidates, times).set_axis(candidates.index.repeat(2)) if times is not TIMES else None
    )
    found = fit.suggest(
        candidates if given is None else given,
        3,
        None if kind == "candidates" else targets,
        weights="people",
    )
    wanted = at(candidates if kind == "candidates" else targets, times)
    chosen, left = brute_force(candidates, 3, wanted, times)
    pd.testing.assert_frame_equal(found.drop(columns="variance_left"), candidates.loc[chosen])
    np.testing.assert_allclose(found["variance_left"], left, rtol=1e-3)


def test_samples_of_the_rows_times_and_targets_choose_nearly_as_well():
    data, candidates, targets = known.table(8, 12), places(12, 0), places(60, 1)
    times, wanted = np.unique(data["t"]), at(places(60, 1), np.unique(data["t"]))
    found = known.fit_at(data, Route("exact", dense=60)).suggest(
        candidates, 1, targets, weights="people"
    )
    each = pd.Series(
        {k: variance(candidates.loc[[k]], wanted, times, data) for k in candidates.index}
    )
    gains = 1 - each / variance(candidates[:0], wanted, times, data)
    assert gains[found.index[0]] > 0.9 * gains.max()
    assert 1 - found["variance_left"].item() == pytest.approx(gains.max(), rel=0.25)


def test_grids_and_polygons_draw_the_stations_to_them(fit):
    grid = fit.grid(40, times=2).assign(w=0.0)
    grid["mask"] = grid["y"] > 100
    district = gpd.GeoDataFrame({"w": [0.0]}, geometry=[shapely.box(180, 180, 220, 220)])
    found = fit.suggest(grid, targets=district)
    assert np.hypot(found["x"] - 200, found["y"] - 200).item() < 40
    assert (fit.suggest(grid, n=4)["y"] > 100).all()


def test_a_count_or_an_effect_counts_for_what_it_tells():
    rows = DATA.assign(v=np.random.default_rng(0).poisson(DATA["v"]))
    fixed = known.POINTS[0] | {"varying_sd": 0.3, "ls_varying": 200}
    del fixed["sigma"]
    fit = pmst.fit(rows, "v ~ w", **known.COLUMNS, likelihood="poisson", varying="w", priors=fixed)
    plain = pmst.fit(rows, "v ~ w", **known.COLUMNS, varying="w", priors=fixed | {"sigma": 0.6})
    found, like = (one.suggest(places(7, 0), 2, places(9, 1)) for one in (fit, plain))
    np.testing.assert_allclose(found["variance_left"], like["variance_left"], atol=0.05)
    both = pd.concat([rows, at(like, TIMES).assign(v=1)])
    more = pmst.fit(both, "v ~ w", **known.COLUMNS, varying="w", priors=fixed | {"sigma": 0.6})
    sds = [one.predict(at(places(9, 1), TIMES), noise=False)["sd"] for one in (more, plain)]
    share = float((sds[0] ** 2).sum() / (sds[1] ** 2).sum())
    assert like["variance_left"].iloc[-1] == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("n", [0, 8, 1.5])
def test_a_number_that_the_candidates_cannot_give_is_refused(fit, n):
    with pytest.raises(pmst.DataError, match="from 1 to the 7 candidates"):
        fit.suggest(places(7, 0), n)
