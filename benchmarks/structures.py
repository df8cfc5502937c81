"""What the defaults find for themselves: nested structures, and smooths.

`modis` and `beijing` score the rows that those benchmarks withhold, and with `--one` take a single
structure. `one` and `smooths` are on 20 simulated tables each.
Usage: structures.py [--seed=N] [--one] [job ...]
"""

import logging
import sys

import cases
import numpy as np
import pandas as pd
from measure import timed
from scipy.spatial.distance import cdist

import pmst

SEED = next((int(word[7:]) for word in sys.argv if word.startswith("--seed=")), 1)
OPTIONS = {"space": ["x", "y"], "time": "t", "progressbar": False}
CURVES = (
    np.sin,
    lambda z: z / 3,
    lambda z: 2 * np.exp(-((z - 2) ** 2)),
    lambda z: np.tanh(2 * z - 6),
)


def scored(case: cases.Case) -> None:
    family = "gneiting" if "--one" in sys.argv else "auto"
    fit, seconds = timed(lambda: case.fit(SEED, family=family))
    print(fit, f"\n {seconds:.0f} s", flush=True)
    found = fit.predict(case.withheld, [0.025, 0.05, 0.5, 0.95, 0.975], progressbar=False)
    y = case.withheld[case.formula].to_numpy()
    least, low, median, high, most = found["quantiles"].to_numpy()
    scores = {
        "RMSE": np.sqrt(np.mean((found["mean"].to_numpy() - y) ** 2)),
        "medians' MAE": abs(median - y).mean(),
        "90% coverage": np.mean((low <= y) & (y <= high)),
        "95% coverage": np.mean((least <= y) & (y <= most)),
        "95% interval score": np.mean(most - least + 40 * abs(y - y.clip(least, most))),
    }
    print(pd.Series(scores).round(3).to_string(), flush=True)


def simulated(stations: int, steps: int, rng: np.random.Generator) -> pd.DataFrame:
    """One separable structure of variance 1, with its own ranges and noise."""
    places, times = rng.uniform(0, 100, (stations, 2)), np.arange(steps)
    space = np.exp(-((cdist(places, places) / rng.uniform(10, 80)) ** rng.uniform(0.8, 1.6)))
    time = 1 / (1 + (abs(times[:, None] - times) / rng.uniform(1, 8)) ** 1.5)
    field = (
        np.linalg.cholesky(time) @ rng.normal(size=(steps, stations)) @ np.linalg.cholesky(space).T
    )
    table = pd.DataFrame(np.tile(places, (steps, 1)), columns=["x", "y"])
    return table.assign(
        t=times.repeat(stations), v=rng.normal(field.ravel(), rng.uniform(0.1, 0.5))
    )


def one() -> None:
    for rng in np.random.default_rng(SEED).spawn(20):
        fit = pmst.fit(simulated(30, 60, rng), "v", **OPTIONS, random_seed=rng)
        print(repr(fit).splitlines()[2], flush=True)


def smooths() -> None:
    held = []
    for k, rng in enumerate(np.random.default_rng(SEED).spawn(20)):
        table, curve = simulated(15, 15, rng).assign(z=rng.uniform(0, 6, 225)), CURVES[k % 4]
        fit = pmst.fit(
            table.assign(v=table["v"] + curve(table["z"])), "v ~ s(z)", **OPTIONS, random_seed=rng
        )
        low, high = fit.effect("z", quantiles=[0.05, 0.95])["quantiles"]
        true = curve(low["z"]) - curve(table["z"]).mean()
        held.append(float(((low < true) & (true < high)).mean()))
    print(
        f" 90% bands hold {np.mean(held):.1%}; by curve", np.reshape(held, (5, 4)).mean(0).round(2)
    )


JOBS = {
    "modis": lambda: scored(cases.modis()),
    "beijing": lambda: scored(cases.beijing()),
    "one": one,
    "smooths": smooths,
}

if __name__ == "__main__":
    logging.getLogger("pmst").setLevel(logging.WARNING)
    for job in [word for word in sys.argv[1:] if not word.startswith("--")] or JOBS:
        print(job, flush=True)
        JOBS[job]()
