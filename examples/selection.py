"""How often LOO picks the family that generated the data: 12 simulated stations over 25 days."""

import logging
import warnings

import numpy as np
from calibration import COLUMNS, simulate

import pmst

REPLICATES = 10
COMMON = {"Intercept": 0, "ls_space": 200, "power_space": 1.5, "ls_time": 1.5, "power_time": 1.8}
COMMON |= {"nugget": 0.02, "ls_site": 5, "offset_variance": 0.01, "sigma": 0.1}
TRUTHS = {
    "gneiting": COMMON | {"variance": 1, "beta": 0.9},
    "product_sum": COMMON | {"k1": 0.3, "k2": 0.5, "k3": 0.5},
}


def main() -> None:
    logging.getLogger("pmst").setLevel(logging.WARNING)
    # Short chains are enough for a ranking.
    warnings.simplefilter("ignore", pmst.FitWarning)
    for family, truth in TRUTHS.items():
        rng = np.random.default_rng(0)
        options = {"chains": 1, "draws": 150, "random_seed": rng, "progressbar": False}
        winners = []
        for _ in range(REPLICATES):
            table = simulate(truth, 12, 25, rng)
            fits = {
                name: pmst.fit(table, "v", **COLUMNS, family=name, **options) for name in TRUTHS
            }
            winners.append(pmst.compare(fits, progressbar=False).index[0])
        print(f"Simulated from {family}: LOO picked it in {winners.count(family)} of {REPLICATES}")


if __name__ == "__main__":
    main()
