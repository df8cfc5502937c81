import numpy as np
import pandas as pd
import pytest

from pmst.data import read_observations


@pytest.fixture(scope="session")
def make_table():
    """Build a simulated network of 5 stations over 6 days."""

    def make():
        rng = np.random.default_rng(0)
        sites = pd.DataFrame(
            {
                "x": [10.5, 40.25, 25.0, 70.75, 55.5],
                "y": [5.0, 60.5, 30.25, 20.0, 80.75],
                "height": [120.0, 15.0, 480.0, 260.0, 75.0],
                "soil": ["clay", "sand", "clay", "peat", "sand"],
            }
        )
        days = pd.DataFrame({"date": pd.date_range("2021-03-10", periods=6)})
        table = days.merge(sites, how="cross")
        return table.assign(v=rng.gamma(5, 2, 30).round(2), sd=rng.uniform(0.1, 0.5, 30))

    return make


@pytest.fixture
def table(make_table):
    return make_table()


@pytest.fixture(scope="session")
def read():
    def read(data, formula="v", **options):
        where = {} if "lonlat" in options else {"space": ["x", "y"]}
        return read_observations(data, formula, **{"time": "date", **where, **options})

    return read
