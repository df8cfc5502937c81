"""Real networks with and without ``scale=`` and ``season=``. Usage: seasons.py [case ...]."""

import sys

import cases
import numpy as np
import pandas as pd
from measure import timed

import pmst


def noaa() -> None:
    """Day-ahead intervals, by month."""
    case = cases.noaa_whole()
    for options in ({"scale": "harmonics(date, 2)"}, {}):
        fit, seconds = timed(lambda: case.fit(1, **options))  # noqa: B023
        print(fit, f"{seconds:.0f} s", flush=True)
        ahead = fit.cross_validate("future", horizon=1, progressbar=False)
        print(ahead, ahead.by("month")["coverage90"].round(3).tolist(), sep="\n", flush=True)


def colorado() -> None:
    """Every tenth station that has at least ten years loses two of them."""
    case, rng = cases.colorado(), np.random.default_rng(1)
    records = [rows for _, rows in case.data.groupby("station") if len(rows) >= 120]
    starts = [(rows, rng.integers(len(rows) - 24)) for rows in records[::10]]
    out = pd.concat([rows.sort_values("date")[first : first + 24] for rows, first in starts])
    case = case._replace(data=case.data.drop(out.index))
    for options in ({"season": "1Y"}, {}):
        fit, seconds = timed(lambda: case.fit(1, **options))  # noqa: B023
        print(fit, fit.summary().round(3).to_string(), f"{seconds:.0f} s", sep="\n")
        print(fit.validate(out, progressbar=False), flush=True)


def hourly() -> None:
    """Simulated: 12 stations for six weeks, with cycles of a day and a week, and no other."""
    rng, hours = np.random.default_rng(1), np.arange(6 * 7 * 24)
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
    for options in ({"season": ["24h", "50h", "7D"]}, {}):
        fit, seconds = timed(lambda: cases.Case(table, "v", cases.PLANE).fit(1, **options))  # noqa: B023
        print(fit, fit.summary().round(3).to_string(), f"{seconds:.0f} s", sep="\n", flush=True)
    pmst.plot.residuals(fit.cross_validate("station")).savefig("residuals.png", dpi=80)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["noaa", "colorado", "hourly"]:
        {"noaa": noaa, "colorado": colorado, "hourly": hourly}[name]()
