"""How far the defaults lie from the exact engine, on networks as large as that can take.

A ninth of the stations, the last step, a tenth of the other rows, and the late record of another
ninth of the stations are withheld. `scores` takes larger networks, whole, to the exact gradient in
the shared folder. Usage: exactness.py [--seed=N] [noaa] [colorado] [scores]
"""

import os
import runpy
import sys
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from scipy import special, stats

import pmst
from pmst._compat import groups_of
from pmst.data import Observations, Transform
from pmst.engines import Exact
from pmst.gp import Posterior, Predictive, posterior_points
from pmst.results._predictor import Predictor

SEED = next((int(word[7:]) for word in sys.argv if word.startswith("--seed=")), 1)


def split(rows: pd.DataFrame) -> pd.Series:
    ninth, late = rows.groupby(["lon", "lat"]).ngroup() % 9, rows["date"].quantile(0.6)
    kinds = {
        "a step ahead": rows["date"] == rows["date"].max(),
        "new stations": ninth == 0,
        "long outages": (ninth == 4) & (rows["date"] > late),
        "gaps": np.random.default_rng(0).random(len(rows)) < 0.1,
    }
    return pd.Series(np.select(list(kinds.values()), list(kinds), "fitted"), rows.index)


def kriging(fit: pmst.Fit, case: cases.Case, kind: pd.Series) -> pd.DataFrame:
    """Both engines krige at the same ten draws."""
    model, dataset = fit._model, groups_of(fit.idata)["posterior"]
    ours = Predictor(model, dataset, 10)
    exact = Predictor(model, dataset, 10)
    exact.posterior = Posterior.of(model.process.on(Exact()), ours._points)
    out = (kind != "fitted").to_numpy()
    new = Observations.read(model.observations.schema, case.data[out])

    def moments(one: Predictor) -> tuple[np.ndarray, np.ndarray]:
        means, variances = one.posterior.predictive(one.query(new))
        return Predictive(means, variances + one.noise(new), Transform()).moments()

    (mean, sd), (true_mean, true_sd) = moments(ours), moments(exact)
    errors = {
        "means, in sds": (mean - true_mean) / true_sd,
        "sds": sd / true_sd - 1,
        "RMSE": mean - new.y,
        "exact RMSE": true_mean - new.y,
    }
    return np.sqrt(np.square(pd.DataFrame(errors)).groupby(kind[out].to_numpy()).mean())


def parameters(fit: pmst.Fit, count: int = 48) -> pd.Series:
    """The shift of each mean in sds, from a regression of the likelihood's error on the draws."""
    process, names = fit._model.process, [rv.name for rv in fit.model.free_RVs]
    groups = groups_of(fit.idata)
    dataset = groups["posterior"][names].assign(made=groups["sample_stats"]["correction"])
    draws, few = (pd.DataFrame(posterior_points(dataset, n)) for n in (None, count))
    ours, exact = (
        Posterior.of(one, few.to_dict("records")).joint_log_likelihood()
        for one in (process, process.on(Exact()))
    )
    scores = special.ndtri((stats.rankdata(draws[names], axis=0) - 0.5) / len(draws))
    z = scores[np.arange(count) * len(draws) // count]
    slope = np.linalg.lstsq(np.column_stack([z, np.ones(count)]), exact - ours - few["made"])[0]
    return pd.Series(np.cov(scores.T) @ slope[:-1], names)


def noaa() -> cases.Case:
    rows = cases.noaa_whole().data.query("'1992-03' <= date < '1992-05-22'")
    return cases.Case(rows, "Tmax ~ lat", cases.GLOBE)


def colorado() -> cases.Case:
    rows = (whole := cases.colorado()).data
    return whole._replace(data=rows[rows["date"] > rows["date"].max() - pd.DateOffset(months=46)])


def scores() -> None:
    """The default model's shifts, by code that has nothing in common with pmst."""
    shared = Path(os.environ["PMST_DATA"]).parents[1]
    shifts = runpy.run_path(str(shared / "reference" / "exact_score.py"))["shifts"]
    year = (whole := cases.noaa_whole()).data.query(f"date.dt.year == {1993 - SEED % 4}")
    air = pd.read_csv(shared / "data" / "beijing_pm25.csv.gz", parse_dates=["time"])
    air = air[(air["time"].dt.month == 1 + SEED % 12) & (air["withheld"] == 0)]
    for name, case in {
        "PM10": cases.Case(pmst.datasets.german_pm10(), "pm10", cases.PLANE | cases.ROOT),
        "A NOAA year": whole._replace(data=year),
        "A Beijing month": cases.Case(air, "pm25", cases.GLOBE | cases.ROOT | {"time": "time"}),
    }.items():
        rows = (fit := case.fit(SEED))._model.process.observed()
        X, R = rows.plan.X, rows.columns(rows.y - rows.pilot.mean)
        step = np.diff(np.unique(X[:, -1])).min()
        found = shifts(fit, X[:, :-1], X[:, -1], step, R[:, 0], R[:, 1:])
        print(name, pd.Series(found).round(2).to_dict(), flush=True)


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if not word.startswith("--")]
    for job in (noaa, colorado):
        if job.__name__ in words or not words:
            kind = split((case := job()).data)
            print(fit := case._replace(data=case.data[kind == "fitted"]).fit(SEED), flush=True)
            print(kriging(fit, case, kind).round(3).to_string(), flush=True)
            print(parameters(fit).round(2).to_string(), flush=True)
    if "scores" in words or not words:
        scores()
