"""The data sets and calls that the benchmarks share."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import pmst

PLANE, GLOBE = {"space": ["x", "y"], "time": "date"}, {"lonlat": ["lon", "lat"], "time": "date"}
ROOT = {"transform": "sqrt"}


class Case(NamedTuple):
    data: pd.DataFrame
    formula: str
    options: dict
    withheld: pd.DataFrame | None = None

    def fit(self, seed: int, **more: object) -> pmst.Fit:
        options = self.options | {"random_seed": seed, "progressbar": False} | more
        return pmst.fit(self.data, self.formula, **options)


def table(name: str) -> pd.DataFrame:
    """A table from the folder above the one that `PMST_DATA` names."""
    path = Path(os.environ["PMST_DATA"]).parent / name
    return pd.read_csv(path, parse_dates=["date"], dtype={"station": str})


def noaa() -> Case:
    rows = pmst.datasets.noaa_daily().query("'1993-07' <= date < '1993-08'").dropna(subset="Tmax")
    out = rows["id"].isin(np.unique(rows["id"])[::5])
    return Case(rows[~out], "Tmax ~ lat", GLOBE, rows[out])


def noaa_whole() -> Case:
    rows = pmst.datasets.noaa_daily().dropna(subset="Tmax")
    return Case(rows, "Tmax ~ lat + harmonics(date, 1)", GLOBE)


def colorado() -> Case:
    rows = table("colorado_monthly.csv.gz").dropna(subset="tmax")
    return Case(rows, "tmax ~ elev + harmonics(date, 2)", GLOBE)


def new_york() -> Case:
    rows = pmst.datasets.new_york_ozone()
    out = rows["s.index"].isin([8, 11, 12, 14, 18, 21, 24, 28])
    options = {"space": ["utmx", "utmy"], "time": "date"} | ROOT
    return Case(rows[~out], "y8hrmax ~ xmaxtemp + xwdsp + xrh", options, rows[out])


def croatia() -> Case:
    trend = "principal_coordinates(x, y, elevation, sea_distance, wetness, k=10)"
    formula = f"temperature ~ {trend} + harmonics(month, 2, period=12)"
    return Case(
        pmst.datasets.croatia(), formula, PLANE | {"time": "month", "family": "product_sum"}
    )


def pm10() -> Case:
    options = PLANE | ROOT | {"family": "product_sum"}
    return Case(pmst.datasets.german_pm10(), "pm10 ~ altitude * harmonics(date, 1)", options)


def beijing() -> Case:
    path = Path(os.environ["PMST_DATA"]).parent / "beijing_pm25.csv.gz"
    rows = pd.read_csv(path, parse_dates=["time"]).rename(columns={"time": "date"})
    out = rows["withheld"] == 1
    return Case(rows[~out], "pm25", GLOBE | ROOT | {"family": "gneiting"}, rows[out])


def irish() -> Case:
    wind = pmst.datasets.irish_wind().query("station != 'ROS'")
    return Case(wind, "speed ~ harmonics(date, 3)", GLOBE | ROOT)


def jason() -> Case:
    return Case(pmst.datasets.jason3(), "windspeed", GLOBE | {"time": "seconds"})


def lagrangian() -> Case:
    wind = irish().data.query("date < '1963'")
    return Case(wind, "speed ~ harmonics(date, 1)", GLOBE | ROOT | {"family": "lagrangian"})


def anisotropic() -> Case:
    wind = irish().data.query("'1970' <= date < '1971'")
    return Case(wind, "speed ~ harmonics(date, 1)", GLOBE | ROOT | {"anisotropic": True})


def modis() -> Case:
    rows = pd.read_csv(Path(os.environ["PMST_DATA"]).parent / "modis_temperature.csv.gz")
    out = rows.pop("withheld") == 1
    return Case(rows[~out], "temp", GLOBE | {"time": None}, rows[out])
