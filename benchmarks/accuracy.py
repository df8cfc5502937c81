"""How far each engine's default posterior lies from the exact engine's, on 3,000 real rows.

A tenth of the rows are missing. The shifts are in the means, in sds of the exact posterior.
Usage: accuracy.py [irish] [pm10]
"""

import sys

import pandas as pd

import pmst


def shifts(data: pd.DataFrame, response: str, **options: object) -> str:
    options |= {"time": "date", "transform": "sqrt", "random_seed": 1, "progressbar": False}
    # Enough draws that chance alone moves a mean by about 0.04 sd.
    exact = pmst.fit(data, response, engine="exact", draws=1000, **options).summary()
    table = {}
    for engine in ("panel", "vecchia"):
        fit = pmst.fit(data, response, engine=engine, **options)
        print(fit, flush=True)
        table[repr(fit.engine)] = (fit.summary()["mean"] - exact["mean"]) / exact["sd"]
    return pd.DataFrame(table).round(2).to_string()


def irish() -> None:
    wind = pmst.datasets.irish_wind().query("station != 'ROS' and date < '1961-11-01'")
    wind = wind.sample(frac=0.9, random_state=0)
    print(f"Irish wind, Gneiting: {len(wind):,} rows")
    print(shifts(wind, "speed", lonlat=["lon", "lat"]), flush=True)


def pm10() -> None:
    data = pmst.datasets.german_pm10().query("date < '2005-02-18'").sample(2980, random_state=0)
    print(f"PM10, product-sum: {len(data):,} rows")
    print(shifts(data, "pm10", family="product_sum", space=["x", "y"]), flush=True)


if __name__ == "__main__":
    for job in (irish, pm10):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()
