"""Simulate 10 stations over 100 days from each named family, and fit it with the defaults.

It fails if a fit diverges, or if a true value lies more than 3.5 posterior sds from the mean.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import pmst

COLUMNS = {"space": ["x", "y"], "time": "day"}
COMMON = {"ls_space": 200, "ls_time": 2, "nugget": 0.1, "ls_site": 10}
COMMON |= {"offset_variance": 0.05, "sigma": 0.2}
POWERS, K = {"power_space": 1.2, "power_time": 1.5}, {"k1": 0.6, "k2": 0.2, "k3": 0.3}
TRUTHS = {
    "gneiting": POWERS | {"variance": 1, "beta": 0.7},
    "product_sum": POWERS | K,
    "separable": POWERS | {"variance": 1},
    "metric": {"variance": 1, "power": 1.2},
    "sum_metric": POWERS | K | {"ls_joint_space": 150, "ls_joint_time": 1.5, "power": 1.2},
    "integrated": POWERS | K,
    "cressie_huang": {"variance": 1, "power_time": 1.5},
    "lagrangian": POWERS | {"variance": 1, "beta": 0.7, "velocity": [120, -40], "moving": 0.5},
}


def recover(family: str, rng: np.random.Generator) -> dict:
    truth = COMMON | TRUTHS[family]
    truth |= {"lasting_variance": 0.3} if "variance" in truth else {}
    table = pd.DataFrame(np.tile(rng.uniform(0, 400, (10, 2)), (100, 1)), columns=["x", "y"])
    table = table.assign(day=np.arange(1000) // 10, v=rng.standard_normal(1000))
    # With everything fixed, the model's prior is the true distribution of the data.
    known = pmst.fit(table, "v ~ 0", **COLUMNS, family=family, priors=truth, engine="exact")
    table["v"] = pm.draw(known.model["y"], random_seed=rng, mode="FAST_COMPILE")
    fit = pmst.fit(table, "v", **COLUMNS, family=family, random_seed=rng, progressbar=False)
    posterior, stats = fit.idata.posterior, fit.idata.sample_stats
    misses = {
        name: float(
            abs((draws.mean(("chain", "draw")) - value) / draws.std(("chain", "draw"))).max()
        )
        for name, value in truth.items()
        for draws in [posterior[name]]
    }
    return {
        "divergences": int(stats["diverging"].sum()),
        "largest miss (sds)": max(misses.values()),
        "of": max(misses, key=misses.get),
        "gradients": stats.attrs["gradients"],
    }


def main(families: list[str]) -> None:
    rngs = dict(zip(TRUTHS, np.random.default_rng(0).spawn(len(TRUTHS)), strict=True))
    table = pd.DataFrame([recover(name, rngs[name]) for name in families], families)
    print("Recovery from simulated data", table.round(2).to_string(), sep="\n")
    sys.exit(int(table["divergences"].any() or table["largest miss (sds)"].max() > 3.5))


if __name__ == "__main__":
    main(sys.argv[1:] or list(TRUTHS))
