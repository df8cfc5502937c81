"""Simulation-based calibration (Talts et al. 2018) on the routes that large data take.

Each route is forced on a small table, with the poorest settings that the defaults ever choose. A
replicate draws parameters from the priors, and simulates 22 stations over 16 days in NumPy, or as
many scattered points. Two stations and a tenth of the other rows are withheld. It ranks each
parameter, one withheld value under `predict`, and the two stations' sum under joint draws.
Usage: calibration_routes.py [--first=SEED] [case ...]
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from calibration import COLUMNS, RANKED, covariance, draw_prior
from scipy import stats

import pmst
from pmst.engines import ITERATIVE, Exact, Panel, Route, Vecchia, richer

REPLICATES, STATIONS, DAYS = 60, 22, 16
FIRST = next((int(word[8:]) for word in sys.argv if word.startswith("--first=")), 0)
PANEL, STENCILS, NEIGHBOURS = Panel(2, 3), Panel(3, 2, 60), Vecchia(30)
# Whatever is done only beyond some number of rows.
LARGE = {"cheap": False, "anchors": True, "dense": 0}
# For each case: the engine, what corrects it, and the rest of its route.
CASES = {
    "panel": (PANEL, ITERATIVE, {"exact_means": True}),
    "stencils": (STENCILS, ITERATIVE, {"exact_means": True}),
    "vecchia": (NEIGHBOURS, richer(NEIGHBOURS), {"exact_means": False}),
    "scattered": (NEIGHBOURS, Exact(), {"nearby": 0}),
    "counts": (NEIGHBOURS, ITERATIVE, {"exact_means": True}),
    "counts_richer": (NEIGHBOURS, richer(NEIGHBOURS), {"exact_means": False}),
    "counts_uncorrected": (NEIGHBOURS, "", {"exact_means": True, "careful_gradient": True}),
}
SITE = {"nugget": 0.0, "offset_variance": 0.0, "ls_site": 1.0, "lasting_variance": 0.0}


def simulate(case: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
    """The table, the priors, and the true value of each parameter that has one."""
    priors, truth = draw_prior("gneiting", rng)
    day, station = np.divmod(np.arange(STATIONS * DAYS), STATIONS)
    places = rng.uniform(0, 400, (len(day), 2))
    if case == "scattered":
        day, absent = day + rng.random(len(day)), SITE
    else:
        places, absent = places[station], {"sigma": 0.0} if case.startswith("counts") else {}
    table = pd.DataFrame(places, columns=["x", "y"]).assign(day=day, station=station)
    mean = np.full(len(table), truth["Intercept"])
    field = rng.multivariate_normal(mean, covariance(truth | absent, table), method="cholesky")
    table["v"] = rng.poisson(np.exp(field)) if "sigma" in absent else field
    priors, truth = ({n: v for n, v in one.items() if n not in absent} for one in (priors, truth))
    return table, priors, truth


def rank(draws: np.ndarray, true: float, rng: np.random.Generator) -> int:
    """Ties are broken at random."""
    return int((draws < true).sum() + rng.integers((draws == true).sum() + 1))


def replicate(case: str, seed: int) -> dict:
    logging.getLogger("pmst").setLevel(logging.WARNING)
    # One short chain is enough for ranks, and a wide prior gives some wild counts.
    warnings.simplefilter("ignore")
    table, priors, truth = simulate(case, rng := np.random.default_rng([seed, *case.encode()]))
    engine, reference, rest = CASES[case]
    new = table["station"] < 2
    fit = pmst.fit(
        table[~new & (rng.random(len(table)) > 0.1)],
        "v",
        **COLUMNS,
        priors=priors,
        likelihood="poisson" if case.startswith("counts") else "normal",
        engine=Route(engine, reference=reference, **LARGE | rest),
        **{"chains": 1, "draws": 3 * RANKED, "cores": 1, "random_seed": rng, "progressbar": False},
    )
    draws = fit.idata.posterior.isel(draw=slice(None, None, 3)).rename(trend="Intercept")
    ranks = {name: rank(draws[name].to_numpy(), value, rng) for name, value in truth.items()}
    # A count's PIT is spread over its jump by a fixed sequence, so its position must vary.
    pit = fit.validate(table[new][seed % new.sum() :]).predictions["pit"].iloc[-1]
    ranks["a value"] = min(int(100 * pit), RANKED)
    joint = fit.predict(table[new], None, draws=RANKED, posterior_draws=11, random_seed=rng)
    return ranks | {"a sum": rank(joint["draws"].sum("point").values, table["v"][new].sum(), rng)}


def main(cases: list[str]) -> None:
    for case in cases:
        with ProcessPoolExecutor() as pool:
            seeds = range(FIRST, FIRST + REPLICATES)
            ranks = pd.DataFrame(pool.map(partial(replicate, case), seeds))
        fifths = ranks.apply(lambda column: np.bincount(column // 20, minlength=5)).T
        inside = (ranks >= 5) & (ranks < 95)
        print(f"\n{case}: ranks by fifths over {REPLICATES} simulated replicates")
        print(fifths.assign(p=stats.chisquare(fifths, axis=1).pvalue, held=inside.mean()).round(3))
        print(f"90% intervals hold {inside.mean(axis=None):.1%} of all", flush=True)


if __name__ == "__main__":
    main([word for word in sys.argv[1:] if not word.startswith("--")] or list(CASES))
