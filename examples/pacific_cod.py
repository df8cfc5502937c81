"""Sum the density of Pacific cod in Queen Charlotte Sound to an index for each year."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pmst

# From sdmTMB's own tests: its bias-corrected density, summed over the same cells.
SDMTMB = [247807, 532446, 480664, 132690, 200264, 380040, 343012, 389558, 205612]
SURVEY = {"space": ["X", "Y"], "likelihood": "tweedie", "random_seed": 1}
MODELS = {
    "with depth and a changing field": {
        "formula": "density ~ 0 + C(year) + poly(log(depth), 2)",
        "time": "year",
    },
    # That model has one lasting field on 50 knots, which lie about 25 km apart.
    "with sdmTMB's coarse field": {
        "formula": "density ~ 0 + C(year)",
        "priors": {"ls_space": 25, "power_space": 2},
    },
}


def main() -> None:
    tows, cells = pmst.datasets.pacific_cod(), pmst.datasets.pacific_cod(grid=True)
    figure, axis = plt.subplots(figsize=(7, 4.2), layout="constrained")
    # A cell has 4 km², and a tonne 1,000 kg.
    years, theirs = np.unique(tows["year"]), 4e-3 * np.array(SDMTMB)
    cells = cells.merge(pd.DataFrame({"year": years}), how="cross")
    for shift, (name, model) in zip((-0.15, 0.15), MODELS.items(), strict=True):
        fit = pmst.fit(tows, **model, **SURVEY)
        index = fit.total(cells, by="year", weights=4e-3, random_seed=1)["quantiles"]
        low, middle, high = index.to_numpy()
        print(fit, fit.summary().round(2).to_string(), index.to_pandas().round(), sep="\n")
        print(f"Correlation: {np.corrcoef(middle, theirs)[0, 1]:.3f}", flush=True)
        errors = middle - low, high - middle
        axis.errorbar(years + shift, middle, errors, fmt="o", label=f"pmst {name}")
    axis.plot(years, theirs, "x", color="black", label="sdmTMB")
    axis.set(title="Pacific cod: median and 90% interval", xlabel="year", ylabel="biomass (t)")
    axis.set_ylim(0, 1.25 * axis.get_ylim()[1])
    axis.legend(frameon=False, loc="upper right")
    figure.savefig("pacific_cod.png", dpi=80)


if __name__ == "__main__":
    main()
