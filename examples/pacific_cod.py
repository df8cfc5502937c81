"""Map the density of Pacific cod in Queen Charlotte Sound, and sum it to an index for each year."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pmst

# sdmTMB's own tests sum its bias-corrected density over the same cells, for a model without depth.
SDMTMB = [247807, 532446, 480664, 132690, 200264, 380040, 343012, 389558, 205612]


def main() -> None:
    tows, cells = pmst.datasets.pacific_cod(), pmst.datasets.pacific_cod(grid=True)
    formula = "density ~ 0 + C(year) + poly(log(depth), 2)"
    fit = pmst.fit(
        tows, formula, space=["X", "Y"], time="year", likelihood="tweedie", random_seed=1
    )
    print(fit, fit.summary().round(2).to_string(), sep="\n")

    years = np.unique(tows["year"])
    means = [fit.average(cells.assign(year=year), random_seed=1) for year in years]
    index = pd.DataFrame([one["quantiles"].values for one in means], years, ["5%", "50%", "95%"])
    index = (len(cells) * index).assign(sdmTMB=SDMTMB)
    print(index.round(), f"Correlation: {index['50%'].corr(index['sdmTMB']):.3f}", sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    density = fit.predict(cells.assign(year=2017), quantiles=0.5, noise=False)
    pmst.plot.maps(density, "quantiles", stations=False, ax=left)
    left.set_title("Median density of cod, 2017")
    tonnes = 4e-3 * index  # A cell has 4 km².
    errors = tonnes["50%"] - tonnes["5%"], tonnes["95%"] - tonnes["50%"]
    right.errorbar(years, tonnes["50%"], errors, fmt="o", label="pmst: median and 90% interval")
    right.plot(years, tonnes["sdmTMB"], "x", color="black", label="sdmTMB, without depth")
    right.set(title="Biomass index", xlabel="year", ylabel="biomass (t)", ylim=(0, None))
    right.legend(frameon=False)
    figure.savefig("pacific_cod.png", dpi=80)


if __name__ == "__main__":
    main()
