"""Real networks with and without ``scale=``, ``season=``, ``varying=`` and a second variable.

Usage: seasons.py [--year=N] [case ...]. The year is NOAA's, and also sets the seed.
"""

import sys

import cases
import numpy as np
import pandas as pd
from measure import apart, timed

import pmst

YEAR = next((int(word[7:]) for word in sys.argv if word.startswith("--year=")), 1993)
SEED = 1994 - YEAR


def fitted(case: cases.Case, **options: object) -> pmst.Fit:
    fit, seconds = timed(lambda: case.fit(SEED, **options))
    print(fit, fit.summary().round(3).to_string(), f"{seconds:.0f} s", sep="\n", flush=True)
    return fit


def noaa_year(year: int = YEAR) -> cases.Case:
    case = cases.noaa_whole()
    return case._replace(data=case.data[case.data["date"].dt.year == year])


def noaa() -> None:
    """Intervals by month: plain, with a scale, and with one that suits last year's forecasts."""

    def by_month(**options: object) -> pmst.Fit:
        fit = fitted(noaa_year(), **options)
        for found in (fit.cross_validate("future", horizon=1), fit.cross_validate("station")):
            print(found, found.by("month")["coverage90"].round(3).tolist(), sep="\n", flush=True)
        return fit

    ahead = by_month().validate(noaa_year(YEAR - 1).data, horizon=1).predictions
    by_month(scale="harmonics(date, 2)")
    days = ((ahead["mean"] - ahead["observed"]) ** 2).groupby(ahead["date"]).mean()
    waves = pmst.trend.harmonics(days.index.to_series(), 2)
    slopes = np.linalg.lstsq(np.c_[waves, np.ones(len(days))], np.log(days) / 2)[0][:-1]
    by_month(scale="harmonics(date, 2)", priors={"scale": slopes})


def parts() -> None:
    """The same, with a scale for the field and one for the noise."""
    fit = fitted(noaa_year(), scale=dict.fromkeys(["field", "noise"], "harmonics(date, 2)"))
    found = fit.cross_validate("future", horizon=1)
    print(found, found.by("month")["coverage90"].round(3).tolist(), sep="\n", flush=True)


def varying() -> None:
    """The annual cycle's size and phase, as fields."""
    for options in ({"varying": "harmonics(date, 1)"}, {}):
        print(fitted(cases.pm10(), **options).cross_validate("station"), flush=True)


def both() -> None:
    for left in ("Tmax + Tmin", "Tmin"):
        print(f"Peak of fit and prediction: {apart(lost_minima, left)[1]:.1f} GB", flush=True)


def lost_minima(left: str) -> None:
    """Every other station has lost its minimum thermometer."""
    rows = pmst.datasets.noaa_daily().query(f"date.dt.year == {YEAR}")
    out = rows["id"].isin(np.unique(rows["id"])[SEED % 2 :: 2])
    data = rows.assign(Tmin=rows["Tmin"].mask(out))
    fit = fitted(cases.Case(data, f"{left} ~ lat + harmonics(date, 1)", cases.GLOBE))
    print(fit.validate(rows[out].drop(columns="Tmax"), progressbar=False), flush=True)


def pm10() -> None:
    """LOO chooses among the options, and whole stations are then left out."""
    season, case = "harmonics(date, 1)", cases.pm10()
    raised = {"space": ["x", "y", "altitude"], "anisotropic": True, "scale": f"altitude * {season}"}
    for options in ({}, {"family": "gneiting"}, {"season": "7D"}):
        fit = fitted(case, **raised, **options)
        loo = fit.cross_validate("point", progressbar=False).scores["log_score"]
        print(f"LOO log score {loo:.4f}", fit.cross_validate("station"), sep="\n", flush=True)


def colorado() -> None:
    """Every tenth station that has at least ten years loses two of them."""
    case, rng = cases.colorado(), np.random.default_rng(SEED)
    records = [rows for _, rows in case.data.groupby("station") if len(rows) >= 120]
    starts = [(rows, rng.integers(len(rows) - 24)) for rows in records[::10]]
    out = pd.concat([rows.sort_values("date")[first : first + 24] for rows, first in starts])
    case = case._replace(data=case.data.drop(out.index))
    for options in ({"season": "1Y"}, {}):
        print(fitted(case, **options).validate(out, progressbar=False), flush=True)


def hourly() -> None:
    """Simulated: 12 stations for six weeks, with cycles of a day and a week, and no other."""
    rng, hours = np.random.default_rng(SEED), np.arange(6 * 7 * 24)
    places = rng.uniform(0, 100, (12, 2))
    space = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 40))
    time = np.linalg.cholesky(1 / (1 + abs(hours[:, None] - hours) / 4))
    values = time @ rng.normal(size=(len(hours), 12)) @ space.T + rng.normal(
        0, 0.3, (len(hours), 12)
    )
    for period, variance in {24: 1.0, 168: 0.3}.items():
        waves = np.exp(2j * np.pi * hours / period)[:, None] * (
            space @ rng.normal(size=(12, 2)) @ [1, 1j]
        )
        values += np.sqrt(variance) * waves.real
    table = pd.DataFrame(np.tile(places, (len(hours), 1)), columns=["x", "y"])
    table = table.assign(date=pd.to_datetime(hours.repeat(12), unit="h"), v=values.ravel())
    table.attrs["crs"] = "+proj=aeqd +units=km"
    for options in ({"season": ["24h", "50h", "7D"]}, {}):
        fit = fitted(cases.Case(table, "v", cases.PLANE), **options)
    figure = pmst.plot.residuals(fit.cross_validate("station"))
    figure.suptitle("Simulated hourly data at 12 stations, each left out in turn")
    figure.savefig("residuals.png", dpi=80)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (noaa, parts, varying, both, pm10, colorado, hourly)}
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or jobs:
        print(f"\n{name}", flush=True)
        jobs[name]()
