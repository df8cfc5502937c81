"""Fit three months of daily rain, and check the chance of rain at stations that were withheld.

Usage: noaa_rain.py [first day]
"""

import sys
import time

import numpy as np
import pandas as pd

import pmst


def main(first: str = "1993-05-01") -> None:
    rain = pmst.datasets.noaa_daily().dropna(subset="Precip")
    days = pd.Timestamp(first), pd.Timestamp(first) + pd.DateOffset(months=3)
    rain = rain[rain["date"].between(*days, inclusive="left")]
    out = rain["id"].isin(np.unique(rain["id"])[::5])
    options = {"transform": "sqrt", "censor_below": 0, "random_seed": 1}
    started = time.perf_counter()
    fit = pmst.fit(rain[~out], "Precip", lonlat=["lon", "lat"], time="date", **options)
    print(fit, f"{time.perf_counter() - started:.0f} s", fit.summary().round(2), sep="\n")

    chance = fit.predict(rain[out], quantiles=None, exceed=0)["exceedance"].values
    both = pd.DataFrame({"predicted": chance, "observed": rain["Precip"][out].values > 0})
    fifths = both.groupby(pd.cut(chance, np.linspace(0, 1, 6), include_lowest=True), observed=True)
    print(fifths.mean().round(3).assign(rows=fifths.size()))


if __name__ == "__main__":
    main(*sys.argv[1:])
