"""Draw each of pmst's figures for the manual, from simulated data."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pmst


def main(folder: Path) -> None:
    wind = pmst.datasets.simulate_wind(stations=12, days=30)
    columns = {"space": ["x", "y"], "time": "date", "transform": "sqrt"}
    first = wind[wind["station"] == "S01"]
    gap = first.index[10:16]
    fit = pmst.fit(wind.drop(gap), "speed", **columns, random_seed=1)
    sample = pmst.classical.variogram(wind, "speed", **columns, time_lags=range(3), distance_bins=6)

    days = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=34)})
    place = days.assign(x=first["x"].iloc[0], y=first["y"].iloc[0])
    _, pair = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    pmst.plot.covariance(fit, "space", ax=pair[0])
    figures = {
        "maps": pmst.plot.maps(fit.predict(fit.grid(5, "2024-01-20"), exceed=10)),
        "series": pmst.plot.series(fit, place),
        "covariance": pmst.plot.covariance(fit, "time", ax=pair[1]),
        "prior_posterior": pmst.plot.prior_posterior(fit),
        "calibration": pmst.plot.calibration(fit.cross_validate("station")),
        "variogram": pmst.plot.variogram(sample, pmst.classical.fit_wls(sample), fit),
    }
    for name, figure in figures.items():
        figure.suptitle("Simulated wind", fontsize="medium")
        figure.savefig(folder / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
