"""How far the defaults lie from the exact engine, on networks as large as that can take.

A ninth of the stations, the last step, a tenth of the other rows, and the late record of another
ninth of the stations are withheld. Usage: exactness.py [noaa] [colorado]
"""

import sys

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
    # The correction may have been added to a richer engine than the fit's own.
    named = {repr(engine): process.on(engine) for engine in process.plan().route.references}
    start = named.get(groups["sample_stats"].attrs.get("corrected_from"), process)
    ours, exact = (
        Posterior.of(one, few.to_dict("records")).joint_log_likelihood()
        for one in (start, process.on(Exact()))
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


if __name__ == "__main__":
    for job in (noaa, colorado):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            kind = split((case := job()).data)
            print(fit := case._replace(data=case.data[kind == "fitted"]).fit(1), flush=True)
            print(kriging(fit, case, kind).round(3).to_string(), flush=True)
            print(parameters(fit).round(2).to_string(), flush=True)
