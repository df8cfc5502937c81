from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pmst import DataError
from pmst.classical import variogram
from pmst.datasets import simulate_wind

WHERE = {"space": ["x", "y"], "time": "date"}


def scattered(n=80):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.uniform(0, 10, (n, 4)), columns=["x", "y", "date", "z"])


def all_pairs(table):
    rows = table[["x", "y", "date", "z"]].to_numpy()
    dx, dy, du, dz = np.array([a - b for a, b in combinations(rows, 2)]).T
    angle = np.degrees(np.arctan2(dy, dx)) % 180
    return pd.DataFrame({"h": np.hypot(dx, dy), "u": abs(du), "angle": angle, "half": dz**2 / 2})


def test_pm10_matches_gstat(shared, pm10):
    expected = pd.read_csv(shared / "reference/gstat_variogram.csv")
    sample = variogram(pm10, "pm10", **WHERE, distance_bins=range(0, 301, 20), time_lags=range(7))
    found = sample.dataset.to_dataframe().dropna().reset_index()
    assert_array_equal(found[["time_lag", "distance"]], expected[["time_lag", "bin_centre"]])
    assert_array_equal(found.pairs, expected.pairs)
    columns = ["gamma", "mean_distance"]
    assert_allclose(found[columns], expected[columns], rtol=0, atol=1e-6)
    assert_allclose(sample.space_marginal.gamma[1:], expected.query("time_lag == 0").gamma)
    assert_allclose(sample.time_marginal.gamma[1:], expected.query("bin_centre == 0").gamma)


def test_irish_lag_correlations_and_asymmetry_match_the_reference(irish):
    found = variogram(irish, "velocity", **WHERE, time_lags=range(4), station="station")
    found = found.correlations()
    own = np.einsum("kii->ki", found.correlation).mean(axis=1)
    assert_allclose(own, [1, 0.527, 0.268, 0.181], atol=5e-4)
    next_day = found.sel(time_lag=1)
    # The reference prints .529 here, but NumPy too gets .5284 from its file. The paper has .53.
    wide = irish.pivot(index="date", columns="station", values="velocity")
    downwind = next_day.correlation.loc["SHA", "KIL"].item()
    assert downwind == pytest.approx(np.corrcoef(wide.SHA[:-1], wide.KIL[1:])[0, 1])
    assert round(downwind, 2) == 0.53
    assert next_day.correlation.loc["KIL", "SHA"] == pytest.approx(0.422, abs=5e-4)
    assert next_day.asymmetry.loc["SHA", "KIL"] == pytest.approx(0.529 - 0.422, abs=1e-3)


def test_correlations_with_gaps_match_pandas():
    wind = simulate_wind(5, 30).sample(frac=0.8, random_state=0)
    wide = wind.pivot(index="date", columns="station", values="speed").asfreq("D")
    found = variogram(wind, "speed", **WHERE, time_lags=[0, 2], station="station").correlations()
    found = found.correlation.sel(earlier=list(wide), later=list(wide))
    assert_allclose(found.sel(time_lag=0), wide.corr())
    expected = [[wide[a].corr(wide[b].shift(-2)) for b in wide] for a in wide]
    assert_allclose(found.sel(time_lag=2), expected)


def test_scattered_points_match_a_loop_over_pairs_in_every_direction():
    edges, pairs = [1, 2, 5, 6.5], all_pairs(scattered())
    sample = variogram(scattered(), "z", **WHERE, distance_bins=edges, time_lags=[0, 2, 4])
    keys = [pd.cut(pairs.angle.add(30).mod(180), [0, 60, 120, 180])]
    keys += [pd.cut(pairs.u, [-1, 1, 3, 5]), pd.cut(pairs.h, edges)]
    for found, by in [(sample.dataset, keys[1:]), (sample.directional(3), keys)]:
        groups = pairs.groupby(by, observed=False)
        found = found.isel(distance=slice(1, None)).to_dataframe()
        assert_array_equal(found.pairs, groups.size())
        names = ["gamma", "mean_distance", "mean_time_lag"]
        assert_allclose(found[names], groups[["half", "h", "u"]].mean())


def test_a_regular_clock_does_not_pool_lags_unless_asked():
    wind = simulate_wind(3, 30)
    exact = variogram(wind, "speed", **WHERE, time_lags=["0D", "7D"])
    assert exact.time_marginal.pairs.values.tolist() == [0, 3 * 23]
    pooled = variogram(wind, "speed", **WHERE, time_lags=[7], time_tolerance="36h")
    assert pooled.time_marginal.pairs.item() == 3 * (24 + 23 + 22)


def test_a_pair_on_an_edge_stays_in_the_lower_bin_despite_rounding():
    line = pd.DataFrame({"x": np.arange(11) * 0.1, "t": 0, "z": np.arange(11.0)})
    sample = variogram(line, "z", space="x", time="t", distance_bins=[0, 0.1, 0.2, 0.3])
    assert sample.space_marginal.pairs.values.tolist() == [0, 10, 9, 8]


def test_replicates_give_the_cell_at_zero():
    wind = simulate_wind(4, 10)
    twice = pd.concat([wind, wind.assign(speed=wind.speed + 2)])
    assert variogram(twice, "speed", **WHERE).dataset.gamma[0, 0] == pytest.approx(2)


def test_a_formula_gives_the_variogram_of_its_residuals():
    wind = simulate_wind()
    root = np.sqrt(wind.speed)
    plain = wind.assign(rest=root - np.polyval(np.polyfit(wind.x, root, 1), wind.x))
    found = variogram(wind, "speed ~ x", **WHERE, transform="sqrt").dataset.gamma
    assert_allclose(found, variogram(plain, "rest", **WHERE).dataset.gamma)


def test_results_carry_units():
    sample = variogram(simulate_wind(), "speed", **WHERE)
    units = [sample.dataset[name].attrs["units"] for name in ("gamma", "distance", "time_lag")]
    assert units == ["(knots)²", "km", "days"]
    assert "pairs" in repr(sample)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance_bins": [0, 5, 3]}, "rising"),
        ({"distance_bins": 0}, "number of bins"),
        ({"distance_bins": [500, 600]}, "No two observations"),
        ({"time_lags": 6}, "list of"),
        ({"time_lags": [-1, 0]}, "negative"),
        ({"time_lags": ["6h"]}, "plain numbers"),
        ({"time_lags": [0, 1], "time_tolerance": 2}, "half the gap"),
        ({"station": "name"}, "name"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        variogram(scattered(), "z", **WHERE, **options)


def test_views_that_the_data_cannot_give_are_refused():
    sample = variogram(scattered(), "z", space="x", time="date", time_lags=[1, 2])
    with pytest.raises(DataError, match="again and again"):
        sample.correlations()
    with pytest.raises(DataError, match="plane"):
        sample.directional()
    with pytest.raises(DataError, match="Add 0"):
        _ = sample.space_marginal
