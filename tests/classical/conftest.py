import pandas as pd
import pytest


@pytest.fixture(scope="session")
def pm10(shared):
    return pd.read_csv(shared / "data/german_pm10.csv", parse_dates=["date"])


@pytest.fixture(scope="session")
def irish(shared):
    """Gneiting's velocity measures, one row an observation."""
    wide = pd.read_csv(shared / "reference/irish_velocity.csv", parse_dates=["date"])
    stations = pd.read_csv(shared / "reference/irish_velocity_stations.csv")
    return wide.melt("date", var_name="station", value_name="velocity").merge(stations)
