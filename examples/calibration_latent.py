"""Simulation-based calibration (Talts et al. 2018) for counts, presence and censored values.

Each replicate draws parameters from the priors, simulates 9 stations over 8 days in NumPy, and fits
8 of the stations. The field at the ninth is ranked too. Usage: calibration_latent.py [case ...]
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from calibration import COLUMNS, RANKED, covariance
from scipy import special, stats

import pmst

REPLICATES = 60
FIXED = {"power_space": 1, "power_time": 1.5, "beta": 0.5, "nugget": 0}
LOG_NORMAL = {"ls_space": (150, 0.5), "ls_time": (2, 0.5), "variance": (1, 0.5)}
# For each case: its arguments to `pmst.fit`, its inverse link, and a simulator.
CASES = {
    "poisson": ({"likelihood": "poisson"}, np.exp, lambda rng, mean, _: rng.poisson(mean)),
    "binomial": ({"likelihood": "binomial"}, special.expit, lambda rng, p, _: rng.binomial(1, p)),
    "censored": ({"censor_below": 0}, np.positive, lambda rng, *both: rng.normal(*both).clip(0)),
}


def replicate(case: str, seed: int) -> dict:
    logging.getLogger("pmst").setLevel(logging.WARNING)
    # One short chain is enough for ranks, and a wide prior gives some wild counts.
    warnings.simplefilter("ignore")
    (given, inverse, simulate), rng = CASES[case], np.random.default_rng([seed, *case.encode()])
    priors, truth = {"Intercept": pm.Normal.dist(0, 0.5)}, {"Intercept": rng.normal(0, 0.5)}
    noise = {"sigma": (0.4, 0.4)} if case == "censored" else {}
    for name, (median, spread) in (LOG_NORMAL | noise).items():
        priors[name] = pm.LogNormal.dist(np.log(median), spread)
        truth[name] = rng.lognormal(np.log(median), spread)
    table = pd.DataFrame(np.tile(rng.uniform(0, 400, (9, 2)), (8, 1)), columns=["x", "y"])
    table["day"], station = np.divmod(np.arange(len(table)), 9)
    K = covariance(truth | FIXED | {"ls_site": 1, "offset_variance": 0, "sigma": 0}, table)
    mean = inverse(rng.multivariate_normal(np.full(len(K), truth["Intercept"]), K))
    table["v"] = simulate(rng, mean, truth.get("sigma"))
    options = {"chains": 1, "draws": 2 * RANKED, "cores": 1, "method": "surrogate"} | given
    fit = pmst.fit(
        table[station < 8],
        "v",
        **COLUMNS,
        priors=priors | FIXED,
        random_seed=rng,
        progressbar=False,
        **options,
    )
    draws = fit.idata.posterior.isel(draw=slice(None, None, 2))
    ranks = {
        n: int((draws["trend" if n == "Intercept" else n] < v).sum()) for n, v in truth.items()
    }
    new = fit.predict(table[-1:], None, exceed=mean[-1], noise=False, posterior_draws=20)
    return ranks | {"field": min(int(100 * (1 - new["exceedance"].item())), RANKED)}


def main(cases: list[str]) -> None:
    for case in cases:
        with ProcessPoolExecutor() as pool:
            ranks = pd.DataFrame(pool.map(partial(replicate, case), range(REPLICATES)))
        fifths = ranks.apply(lambda column: np.bincount(column // 20, minlength=5)).T
        print(f"\n{case}: ranks by fifths over {REPLICATES} simulated replicates")
        print(fifths.assign(p=stats.chisquare(fifths, axis=1).pvalue.round(3)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
