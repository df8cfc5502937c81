"""Simulation-based calibration (Talts et al. 2018), beside least-squares plug-in kriging.

Each replicate draws parameters from the priors, simulates 12 stations over 12 days in NumPy, fits
8 of the stations and predicts the other 4. Usage: calibration.py [family ...]
"""

import logging
import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.spatial.distance import cdist

import pmst

REPLICATES, RANKED = 100, 99
COLUMNS = {"space": ["x", "y"], "time": "day"}
LOG_NORMAL = {"ls_space": (150, 0.5), "ls_time": (2, 0.5), "ls_site": (5, 0.5)}
LOG_NORMAL |= {"offset_variance": (0.05, 0.5), "sigma": (0.2, 0.4)}
VARIANCES = {
    "gneiting": {"variance": (1, 0.5), "lasting_variance": (0.3, 0.5)},
    "product_sum": {"k1": (0.6, 0.5), "k2": (0.3, 0.5), "k3": (0.3, 0.5)},
}
UNIFORM = {"power_space": (0.7, 1.7), "power_time": (0.7, 1.9), "nugget": (0.02, 0.2)}


def covariance(p: dict, table: pd.DataFrame) -> np.ndarray:
    h, u = (cdist(table[names], table[names]) for names in (["x", "y"], ["day"]))
    psi = 1 + (u / p["ls_time"]) ** p["power_time"]
    space = np.exp(-((h / p["ls_space"] / psi ** (p.get("beta", 0) / 2)) ** p["power_space"]))
    if "beta" in p:
        shared = p["variance"] * (1 - p["nugget"]) * space / psi
        lasting = p.get("lasting_variance", 0) * np.exp(-((h / p["ls_space"]) ** p["power_space"]))
    else:
        shared, lasting = p["k1"] * space / psi + p["k2"] * space + p["k3"] / psi, 0
    own = shared[0, 0] * p["nugget"] / (1 - p["nugget"]) / (1 + u / p["ls_site"])
    site = (h == 0) * (own + p["offset_variance"])
    return shared + lasting + site + p["sigma"] ** 2 * np.eye(len(h))


def simulate(p: dict, stations: int, days: int, rng: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame(np.tile(rng.uniform(0, 400, (stations, 2)), (days, 1)), columns=["x", "y"])
    table["day"], table["station"] = np.divmod(np.arange(len(table)), stations)
    field = np.linalg.cholesky(covariance(p, table)) @ rng.standard_normal(len(table))
    return table.assign(v=p["Intercept"] + field)


def draw_prior(family: str, rng: np.random.Generator) -> tuple[dict, dict]:
    """The priors, and one draw from them."""
    uniform = UNIFORM | ({"beta": (0, 1)} if family == "gneiting" else {})
    priors, truth = {"Intercept": pm.Normal.dist(0, 1)}, {"Intercept": rng.normal()}
    for name, (median, spread) in (LOG_NORMAL | VARIANCES[family]).items():
        priors[name] = pm.LogNormal.dist(np.log(median), spread)
        truth[name] = rng.lognormal(np.log(median), spread)
    for name, bounds in uniform.items():
        priors[name], truth[name] = pm.Uniform.dist(*bounds), rng.uniform(*bounds)
    return priors, truth


def replicate(family: str, seed: int) -> tuple[dict, dict]:
    priors, truth = draw_prior(family, rng := np.random.default_rng([seed, len(family)]))
    table = simulate(truth, 12, 12, rng)
    seen, unseen = table[table["station"] < 8], table[table["station"] >= 8]
    options = {"chains": 1, "draws": 3 * RANKED, "random_seed": rng, "progressbar": False}
    fit = pmst.fit(
        seen, "v", **COLUMNS, family=family, priors=priors, method="surrogate", **options
    )
    draws = fit.idata.posterior.isel(draw=slice(None, None, 3))
    ranks = {
        n: int((draws["trend" if n == "Intercept" else n] < v).sum()) for n, v in truth.items()
    }
    wls = pmst.classical.fit_wls(pmst.classical.variogram(seen, "v", **COLUMNS), family)
    sampled = fit.idata.sample_stats
    scores = {"divergences": int(sampled["diverging"].sum()), "evaluations": sampled.gradients}
    scores["on the surrogate alone"] = float(sampled.method == "surrogate")
    for label, model in {"posterior": fit, "least squares": wls}.items():
        result = model.validate(unseen).scores
        scores |= {f"{label} {name}": result[name] for name in ("coverage90", "crps")}
    return ranks, scores


def main(families: list[str]) -> None:
    logging.getLogger("pmst").setLevel(logging.WARNING)
    # One short chain is enough for ranks. Divergences are counted below.
    warnings.simplefilter("ignore", pmst.FitWarning)
    for family in families:
        results = [replicate(family, seed) for seed in range(REPLICATES)]
        ranks, scores = (pd.DataFrame(part) for part in zip(*results, strict=True))
        tenths = ranks.apply(lambda column: np.bincount(column // 10, minlength=10)).T
        print(f"\n{family}: ranks by tenths over {REPLICATES} simulated replicates")
        print(tenths.assign(p=stats.chisquare(tenths, axis=1).pvalue.round(3)).to_string())
        print(scores.agg(["mean", "sem"]).T.round(3).to_string())


if __name__ == "__main__":
    main(sys.argv[1:] or list(VARIANCES))
