"""A validation by groups, and its residuals, on simulated data that the model does not suit."""

import numpy as np
import pandas as pd
import pytest

import pmst
from tests import known


@pytest.fixture(scope="module")
def data():
    """White noise, twice as wide in February, with a weekly cycle whose phase differs by place."""
    rows = known.table(8, 59, 0).sort_values("t")
    dates = pd.Timestamp("2023-01-01") + pd.to_timedelta(rows["t"], "D")
    noise = np.random.default_rng(0).normal(size=len(rows)) * dates.dt.month
    cycle = np.sin(2 * np.pi * rows["t"] / 7 + rows["x"])
    return rows.assign(t=dates, v=noise + cycle, side=np.where(rows["x"] < 200, "west", "east"))


@pytest.fixture(scope="module")
def result(data):
    priors = known.POINTS[0] | {"sigma": 1.6}
    return pmst.fit(data, "v", **known.COLUMNS, priors=priors, draws=4).cross_validate("station")


def test_groups_have_the_scores_of_their_own_rows(data, result):
    squares = (result.predictions["mean"] - data["v"]) ** 2
    for groups, keys in [
        ("month", data["t"].dt.month),
        ("station", [data["x"], data["y"]]),
        ("y", data["y"]),
        (data["side"][::-1], data["side"]),
        (data["side"].to_numpy(), data["side"]),
    ]:
        found = result.by(groups)
        assert list(found.index) == list(squares.groupby(keys).size().index)
        np.testing.assert_allclose(found["rmse"] ** 2, squares.groupby(keys).mean())
        assert found["rows"].sum() == len(data)
    assert result.by("month")["coverage90"].is_monotonic_decreasing


def test_a_row_without_a_label_is_not_lost(data, result):
    assert result.by(data["side"].where(data["w"] > 0))["rows"].sum() == len(data)


@pytest.mark.parametrize(("groups", "message"), [("side", r"data\['side'\]"), ([1], "one label")])
def test_bad_groups_are_refused(result, groups, message):
    with pytest.raises(pmst.DataError, match=message):
        result.by(groups)


def test_the_plot_shows_the_wider_month_and_the_week(result):
    over_time, places, spectrum = pmst.plot.residuals(result).axes[:3]
    spread = over_time.lines[0].get_ydata()
    assert spread[-3:].min() > 1 > spread[:3].max()
    assert len(places.collections[0].get_offsets()) == 8
    periods, power = spectrum.lines[0].get_data()
    assert periods[power.argmax()] == pytest.approx(7, abs=0.3)


def test_a_survey_without_times_gets_the_map_alone():
    data = known.table(90, 1, 0)
    priors = {"ls_space": 100, "power_space": 1, "variance": 0.1, "sigma": 0.7}
    fit = pmst.fit(data, "v", space=["x", "y"], priors=priors, draws=4)
    figure = pmst.plot.residuals(fit.cross_validate("point"))
    assert len(figure.axes[0].collections[0].get_offsets()) == 4
    with pytest.raises(TypeError, match="cross_validate"):
        pmst.plot.residuals(fit)
