"""How far the defaults lie from the exact engine, on networks as large as that can take.

A ninth of the stations, the last step, a tenth of the other rows, and the late record of another
ninth of the stations are withheld. The jobs in `WHOLE` take larger networks to the exact
likelihood of levinson.py. `seeds` fits the first of them five times, on one core and on two.
Usage: exactness.py [--seed=N] [job ...]
"""

import sys

import cases
import levinson
import numpy as np
import pandas as pd
from scipy import special, stats

import pmst
from pmst._compat import groups_of
from pmst.data import Observations, Transform
from pmst.engines import Exact
from pmst.gp import Posterior, Predictive, left_out, posterior_points
from pmst.results._predictor import Predictor
from pmst.sampling._target import Target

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
    table = np.sqrt(np.square(pd.DataFrame(errors)).groupby(kind[out].to_numpy()).mean())
    rows, one = model.observations, ours._points[:1]
    stations = [np.flatnonzero(rows.station == station) for station in np.unique(rows.station)]
    for label, folds in {"each row left out": None, "each station left out": stations}.items():
        (mean, variance), (true_mean, true_variance) = (
            left_out(Posterior.of(model.process.on(engine), one), folds)
            for engine in (fit.engine, Exact())
        )
        sd, true_sd = (np.sqrt(v + one[0]["sigma"] ** 2) for v in (variance, true_variance))
        errors = (mean - true_mean) / true_sd, sd / true_sd - 1, mean - rows.y, true_mean - rows.y
        table.loc[label] = np.sqrt(np.square(errors).mean(axis=(1, 2)))
    return table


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


def exact_means(fit: pmst.Fit, count: int) -> pd.Series:
    """The exact posterior's, from the importance weights of some of the fit's draws."""
    rows, target = fit._model.process.observed(), Target(fit.model)
    groups, names = groups_of(fit.idata), [rv.name for rv in fit.model.free_RVs]
    dataset = groups["posterior"][names].assign(lp=groups["sample_stats"]["lp"])
    points, given = posterior_points(dataset, count), (rows.plan.X, rows.y - rows.pilot.mean)
    exact = [levinson.log_likelihood(point, *given, rows.design) for point in points]
    priors, few = [target.prior(x)[0] for x in target.unconstrained(points)], pd.DataFrame(points)
    errors, few = np.add(exact, priors) - few["lp"].astype(float), few[names].astype(float)
    print(f" The log density errs by {errors.std():.2f} nats (sd over {count} draws)")
    return fit.summary()["mean"][names] + special.softmax(errors) @ few - few.mean()


def shifts(fit: pmst.Fit, exact: pd.Series) -> str:
    found = ((fit.summary()["mean"] - exact) / fit.summary()["sd"]).dropna().abs()
    return f" Means are within {found.max():.2f} sd ({found.idxmax()})"


def seeds() -> None:
    case = WHOLE["pm10"]()
    exact = exact_means(case.fit(0, draws=2000), 60)
    print(exact.round(3).to_dict())
    for seed in range(SEED, SEED + 5):
        for cores in (1, 2):
            fit = case.fit(seed, cores=cores)
            site = fit.summary().loc["ls_site"]
            line = f"; ls_site {site['mean']:.0f} ± {site['sd']:.0f}, seed {seed}, {cores} cores"
            print(shifts(fit, exact) + line, flush=True)


def part(case: cases.Case, condition: str) -> cases.Case:
    return case._replace(data=case.data.query(condition))


WHOLE = {
    "pm10": lambda: cases.Case(pmst.datasets.german_pm10(), "pm10", cases.PLANE | cases.ROOT),
    "product_sum": cases.pm10,
    "noaa_year": lambda: part(cases.noaa_whole(), f"date.dt.year == {1993 - SEED % 4}"),
    "beijing_month": lambda: part(cases.beijing(), f"date.dt.month == {1 + SEED % 12}"),
}

if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if not word.startswith("--")]
    for name in words or ["noaa", "colorado", *WHOLE, "seeds"]:
        print(f"\n{name}", flush=True)
        if name == "seeds":
            seeds()
        elif name in WHOLE:
            fit = WHOLE[name]().fit(SEED)
            print(shifts(fit, exact_means(fit, 30)), flush=True)
        else:
            kind = split((case := {"noaa": noaa, "colorado": colorado}[name]()).data)
            print(fit := case._replace(data=case.data[kind == "fitted"]).fit(SEED), flush=True)
            print(kriging(fit, case, kind).round(3).to_string(), flush=True)
            print(parameters(fit).round(2).to_string(), flush=True)
