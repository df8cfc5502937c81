"""Counts, presence and amounts with a fifth of the rows withheld, beside GPBoost.

GPBoost gets the same likelihood and trend, and its Matérn space-time covariance with 30 neighbours.
Both are scored on the response's mean, and on the density of each withheld value.
Usage: likelihoods.py [--alone] [--seed=N] [case ...]. The seed also picks the fifth.
"""

import os
import sys
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from measure import apart, timed

import pmst
from pmst.data import Log, Logit, Recording, read_observations
from pmst.gp import Outcomes, Predictive
from pmst.likelihoods import LIKELIHOODS, Measurement
from pmst.results._scores import score_rows

SEED = next((int(word[7:]) for word in sys.argv if word.startswith("--seed=")), 1)
SURVEY = {"space": ["X", "Y"], "time": "year"}
COD = " ~ 0 + C(year) + poly(log(depth), 2)"


def fifth(rows: pd.DataFrame, formula: str, likelihood: str) -> cases.Case:
    out = np.arange(len(rows)) % 5 == (SEED - 1) % 5
    return cases.Case(rows[~out], formula, SURVEY | {"likelihood": likelihood}, rows[out])


def rockfish() -> cases.Case:
    rows = pd.read_csv(Path(os.environ["PMST_DATA"]).parent / "yelloweye.csv").drop_duplicates()
    formula = "catch_count ~ poly(log(depth), 2) + offset(log(hook_count))"
    return fifth(rows, formula, "negative_binomial")


def theirs(case: cases.Case) -> tuple[float, pd.Series]:
    import gpboost

    name, table = case.options["likelihood"], pd.concat([case.data, case.withheld])
    rows = read_observations(table, case.formula, **SURVEY, recording=Recording())
    n = len(case.data)
    X, offsets = np.roll(rows.X, 1, axis=1), rows.schema.trend.offsets
    design, offset = rows.design[:, ~offsets], rows.design[:, offsets].sum(axis=1)
    options = {"cov_fct_shape": 0.5, "gp_approx": "vecchia", "num_neighbors": 30}
    options["likelihood"] = {"binomial": "bernoulli_logit"}.get(name, name)
    model, seconds = timed(
        lambda: gpboost.GPModel(gp_coords=X[:n], cov_function="matern_space_time", **options).fit(
            rows.y[:n], design[:n], offset=offset[:n]
        )
    )
    new = {"gp_coords_pred": X[n:], "X_pred": design[n:], "offset_pred": offset[n:]}
    field = model.predict(**new, offset=offset[:n], predict_response=False, predict_var=True)
    own = {}
    if name != "binomial":
        first, *rest = np.ravel(model.get_aux_pars())
        own = {"dispersion": first, "tweedie_power": rest[0]} if rest else {"dispersion": 1 / first}
    link = Logit() if name == "binomial" else Log()
    field = Predictive(field["mu"][None], field["var"][None], link)
    withheld = rows.take(np.arange(n, len(table)))
    return seconds, scores(
        score_rows(withheld, Outcomes(field, Measurement(LIKELIHOODS[name], own)))
    )


def scores(rows: pd.DataFrame) -> pd.Series:
    error = rows["mean"] - rows["observed"]
    inside = rows["observed"].between(rows["lower"], rows["upper"])
    found = {"rmse": np.sqrt(np.mean(error**2)), "bias": error.mean(), "coverage90": inside.mean()}
    return pd.Series(found | dict(rows[["crps", "log_score"]].mean()))


def beside_gpboost(case: cases.Case) -> None:
    fit, seconds = timed(lambda: case.fit(SEED))
    print(fit)
    table = {"pmst": scores(fit.validate(case.withheld, progressbar=False).predictions)}
    table["pmst"]["seconds"] = seconds
    if "--alone" not in sys.argv:
        seconds, table["GPBoost"] = apart(theirs, case)[0]
        table["GPBoost"]["seconds"] = seconds
    print(pd.DataFrame(table).T.round(4).to_string())


def smooth_cod(likelihood: str, depth: str = "s(log(depth))") -> None:
    """The scores, and the biomass on the survey's whole grid, which has shallower cells."""
    case = fifth(pmst.datasets.pacific_cod(), f"density ~ 0 + C(year) + {depth}", likelihood)
    fit, seconds = timed(lambda: case.fit(SEED))
    found = scores(fit.validate(case.withheld, progressbar=False).predictions)
    print(fit, f"\n {seconds:.0f} s,", found.round(4).to_dict())
    cells, options = (
        pmst.datasets.pacific_cod(grid=True),
        {"random_seed": SEED, "progressbar": False},
    )
    total = fit.total(cells, times=2017, weights=4 / 1000, **options)
    print(f" Tonnes in 2017: {total['quantiles'].values.round()}, mean {total['mean'].item():.0f}")


def outlier() -> None:
    """One of New York's ozone values is typed with an extra zero."""
    clean = cases.new_york()
    dirty = clean.data.dropna(subset="y8hrmax").copy()
    dirty.loc[dirty.index[np.random.default_rng(SEED).integers(len(dirty))], "y8hrmax"] *= 10
    for data, name in [(dirty, "student_t"), (clean.data, "normal"), (dirty, "normal")]:
        case = clean._replace(data=data)
        fit, seconds = timed(lambda: case.fit(SEED, likelihood=name))  # noqa: B023
        found = fit.validate(case.withheld, progressbar=False).scores
        print(fit, f"\n {'dirty' if data is dirty else 'clean'}: {seconds:.0f} s,", dict(found))


def simulated_counts(stations: int, days: int) -> cases.Case:
    """A separable field, with a variance of 0.5, a range of 100 and a memory of 3 days."""
    rng = np.random.default_rng(SEED)
    places, times = rng.uniform(0, 500, (stations, 2)), np.arange(days)
    space = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 100)
    time = 1 / (1 + abs(times[:, None] - times) / 3)
    field = np.linalg.cholesky(time) @ rng.normal(size=(days, stations))
    field = np.sqrt(0.5) * field @ np.linalg.cholesky(space).T
    table = pd.DataFrame(np.tile(places, (days, 1)), columns=["x", "y"])
    table = table.assign(date=times.repeat(stations), n=rng.poisson(np.exp(1 + field.ravel())))
    return cases.Case(table, "n", cases.PLANE | {"likelihood": "poisson"})


def described(case: cases.Case) -> str:
    fit, seconds = timed(lambda: case.fit(SEED))
    return f"{fit}\n{fit.summary().round(3).to_string()}\n {seconds:.0f} s"


def large() -> None:
    report, peak, _ = apart(described, simulated_counts(100, 1000))
    print(f"{report}, {peak:.1f} GB, on simulated counts")


JOBS = {
    "cod": lambda: beside_gpboost(fifth(pmst.datasets.pacific_cod(), "density" + COD, "tweedie")),
    "presence": lambda: beside_gpboost(
        fifth(pmst.datasets.pacific_cod(), "present" + COD, "binomial")
    ),
    "rockfish": lambda: beside_gpboost(rockfish()),
    "cod_smooth": lambda: smooth_cod("tweedie"),
    "cod_hurdle": lambda: smooth_cod("hurdle_gamma"),
    "cod_hurdle_quadratic": lambda: smooth_cod("hurdle_gamma", "poly(log(depth), 2)"),
    "outlier": outlier,
    "large": large,
}

if __name__ == "__main__":
    for job in [word for word in sys.argv[1:] if not word.startswith("--")] or JOBS:
        print(f"\n{job}", flush=True)
        JOBS[job]()
