"""Map the density of Pacific cod in Queen Charlotte Sound, and sum it to an index for each year."""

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
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    # A cell has 4 km², and a tonne 1,000 kg.
    years, theirs = np.unique(tows["year"]), 4e-3 * np.array(SDMTMB)
    for shift, (name, model) in zip((-0.15, 0.15), MODELS.items(), strict=True):
        fit = pmst.fit(tows, **model, **SURVEY)
        means = [fit.average(cells.assign(year=year), random_seed=1)["quantiles"] for year in years]
        low, middle, high = 4e-3 * len(cells) * np.transpose(means)
        print(fit, fit.summary().round(2).to_string(), sep="\n")
        print(
            pd.DataFrame({"5%": low, "50%": middle, "95%": high, "sdmTMB": theirs}, years).round()
        )
        print(f"Correlation: {np.corrcoef(middle, theirs)[0, 1]:.3f}", flush=True)
        errors = middle - low, high - middle
        right.errorbar(years + shift, middle, errors, fmt="o", label=f"pmst {name}")
        if "time" in model:
            grid = cells.set_index(["Y", "X"])[["depth"]].to_xarray().assign_coords(year=[2017])
            pmst.plot.maps(
                fit.predict(grid, 0.5, noise=False), "quantiles", stations=False, ax=left
            )
    left.set_title("Median density of cod, 2017")
    right.plot(years, theirs, "x", color="black", label="sdmTMB")
    right.set(title="Biomass: median and 90% interval", xlabel="year", ylabel="biomass (t)")
    right.set_ylim(0, 4300)
    right.legend(frameon=False, loc="upper left")
    figure.savefig("pacific_cod.png", dpi=80)


if __name__ == "__main__":
    main()
