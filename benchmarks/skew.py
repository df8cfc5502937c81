"""Simulated values that bound the field from one side, against NUTS on the whole field.

Both get the default priors. For each table it prints the worst error of the predictions and of the
joint draws, over the rows and some new places, as a multiple of 10% or 0.1 sd, whichever is more.
`coverage` gives the share of a field that its 90% intervals hold, over tables with non-detects.
Usage: skew.py [--seed=N] [case ...]
"""

import logging
import sys

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import pmst
from pmst.model._model import Prior

SEED = next((int(word[7:]) for word in sys.argv if word.startswith("--seed=")), 1)
PLACES, YEARS, NEW = 12, 4, 8
# To keep the reference quick. All variances and ranges are free.
FIXED = {"power_space": 1, "power_time": 1, "beta": 0, "ls_site": 2}


def survey(rng: np.random.Generator, repeat: bool) -> pd.DataFrame:
    """The last rows are at new places."""
    places = rng.uniform(0, 100, (PLACES * YEARS + NEW, 2))
    if repeat:
        places[:-NEW] = places[:PLACES].repeat(YEARS, axis=0)
    table = pd.DataFrame(places, columns=["x", "y"]).assign(year=np.arange(len(places)) % YEARS)
    K = np.exp(-cdist(places, places) / 40 - cdist(table[["year"]], table[["year"]]) / 8)
    return table.assign(field=rng.multivariate_normal(np.zeros(len(K)), K))


def empty_stratum(rng: np.random.Generator) -> tuple:
    table = survey(rng, False)
    table["rock"] = np.isin(table.index, [3, 10, 20, 33, 50, 53])
    table["v"] = rng.poisson(3 * np.exp(0.5 * table["field"]) * ~table["rock"])
    return table, "v ~ C(rock)", {"likelihood": "poisson"}


def empty_year(rng: np.random.Generator) -> tuple:
    table = survey(rng, False)
    rate = 4 * np.exp(0.7 * table["field"]) * (table["year"] != 0)
    table["v"] = rng.poisson(rate * rng.gamma(2, 0.5, len(table)))
    return table, "v ~ C(year)", {"likelihood": "negative_binomial"}


def no_detection(rng: np.random.Generator) -> tuple:
    table = survey(rng, True)
    values = np.exp(1 + 2 * table["field"] + rng.normal(0, 0.3, len(table)))
    table["v"] = values.where(table.index >= 2 * YEARS, 0).clip(1)
    return table, "v", {"transform": "log", "censor_below": 1}


def separation(rng: np.random.Generator) -> tuple:
    table = survey(rng, False).assign(depth=lambda rows: rng.normal(size=len(rows)))
    return table.assign(v=1 * (table["depth"] > 0.3)), "v ~ depth", {"likelihood": "binomial"}


def whole_field(fit: pmst.Fit, table: pd.DataFrame, likelihood: str) -> tuple:
    """Draws of the expected value at all rows, and of the trend's coefficients."""
    model = fit._model
    prior, rows = Prior(model.observations, model.spec), model.observations.further(table)
    y = rows.y[:-NEW]
    with prior.pymc as whole:
        z = pm.Normal("z", shape=prior.trend.root.shape[1])
        trend = pm.Deterministic("trend", prior.trend.centre + prior.trend.root @ z)
        K, white = prior.cov(rows.X) + 1e-8 * np.eye(len(rows)), pm.Normal("white", shape=len(rows))
        field = rows.design @ trend + pt.linalg.cholesky(K) @ white
        eta, mean = field[:-NEW], pt.exp(field)
        if likelihood == "poisson":
            pm.Poisson("v", mean[:-NEW], observed=y)
        elif likelihood == "negative_binomial":
            pm.NegativeBinomial("v", mean[:-NEW], 1 / whole["dispersion"], observed=y)
        elif likelihood == "binomial":
            mean = pt.sigmoid(field)
            pm.Bernoulli("v", logit_p=eta, observed=y)
        else:
            # With so little noise NUTS would crawl. It draws the hidden values, and then the field.
            hidden, sigma = np.flatnonzero(y <= 0), whole["sigma"]
            values = pt.as_tensor(y)[hidden].set(-pm.HalfFlat("below", shape=len(hidden)))
            left, total = (
                values - (rows.design @ trend)[:-NEW],
                K[:-NEW, :-NEW] + sigma**2 * np.eye(len(y)),
            )
            pm.Potential("v", pm.logp(pm.MvNormal.dist(0 * y, total), left))
            own = eta + sigma * pm.Normal("noise", shape=len(y))
            mean = pt.exp(field + K[:, :-NEW] @ pt.linalg.solve(total, values - own) + sigma**2 / 2)
        pm.Deterministic("mean", mean)
    options = {"draws": 5000, "tune": 500, "chains": 2, "progress_bar": False}
    with threadpool_limits(1):
        found = nutpie.sample(nutpie.compile_pymc_model(whole), seed=SEED, **options).posterior
    print(f" Least ESS of the reference: {az.ess(found['mean'].to_dataset())['mean'].min():.0f}")
    return tuple(np.vstack(found[name].to_numpy()) for name in ("mean", "trend"))


def summary(draws: np.ndarray) -> np.ndarray:
    return np.vstack([draws.mean(axis=0), np.quantile(draws, [0.05, 0.95], axis=0)])


def misses(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    return abs(found - summary(true)) / (0.1 * np.maximum(abs(summary(true)), true.std(axis=0)))


def compare(case: str) -> None:
    table, formula, options = CASES[case](np.random.default_rng(SEED))
    where = {"space": ["x", "y"], "time": "year", "random_seed": SEED, "progressbar": False}
    fixed = {name: v for name, v in FIXED.items() if name != "ls_site" or case == "no_detection"}
    fit = pmst.fit(table[:-NEW], formula, **where, **options, priors=fixed, draws=4000)
    true, trend = whole_field(fit, table, options.get("likelihood", "censored"))
    found = fit.predict(table, [0.05, 0.95], noise=False, draws=20_000, random_seed=SEED)
    errors = {
        "predictions": misses(np.vstack([found["mean"], found["quantiles"]]), true),
        "joint draws": misses(summary(found["draws"].to_numpy()), true),
        "coefficients": misses(summary(np.vstack(fit.idata.posterior["trend"].to_numpy())), trend),
    }
    worst = {name: values.max(axis=1) for name, values in errors.items()}
    print(pd.DataFrame(worst, ["mean", "5%", "95%"]).T.round(2).to_string(), flush=True)


def covered(share: float, rng: np.random.Generator) -> float:
    """A scattered survey or a network of wells, with its own ranges, variance and noise."""
    if rng.random() < 0.5:
        places, years, time = rng.uniform(0, 100, (300, 2)), np.zeros(300), None
    else:
        places, years, time = (
            rng.uniform(0, 100, (30, 2)).repeat(10, 0),
            np.arange(300) % 10,
            "year",
        )
    lags = (
        cdist(places, places) / rng.uniform(8, 30),
        abs(years[:, None] - years) / rng.uniform(1, 8),
    )
    field = rng.uniform(1, 2) * np.linalg.cholesky(np.exp(-sum(lags))) @ rng.normal(size=300)
    values = np.exp(field + rng.normal(0, sigma := rng.uniform(0.2, 0.5), 300))
    table = pd.DataFrame(places, columns=["x", "y"]).assign(year=years, v=values)
    options = {"transform": "log", "censor_below": np.quantile(values, share), "progressbar": False}
    fit = pmst.fit(table, "v", space=["x", "y"], time=time, **options, random_seed=rng)
    low, high = np.log(fit.predict(table, [0.05, 0.95], noise=False)["quantiles"]) - sigma**2 / 2
    return float(np.mean((low < field) & (field < high)))


def coverage() -> None:
    for share in (0.5, 0.8, 0.96):
        held = [covered(share, np.random.default_rng([SEED, table])) for table in range(20)]
        print(f" {share:.0%} non-detects: {np.mean(held):.1%}, least {min(held):.0%}", flush=True)


CASES = {one.__name__: one for one in (empty_stratum, empty_year, no_detection, separation)}

if __name__ == "__main__":
    logging.getLogger("pmst").setLevel(logging.WARNING)
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or [
        *CASES,
        "coverage",
    ]:
        print(name, flush=True)
        compare(name) if name in CASES else coverage()
