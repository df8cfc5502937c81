"""Monthly temperature in Croatia, 2008: a principal-coordinate trend with product-sum, and RBFs."""

import numpy as np
import pandas as pd

import pmst

TREND = "principal_coordinates(x, y, elevation, sea_distance, wetness, k=10)"
BASES = ["multiquadric", "inverse_multiquadric", "thin_plate_spline", "exponential"]


def with_rbfs(data: pd.DataFrame) -> dict:
    """Melo's procedure: standardised coordinates, ten principal coordinates, 30 neighbours."""
    table = data.drop(columns="temperature").assign(season=pd.Categorical(data["month"] % 12 // 3))
    scores = {}
    for basis in BASES:
        model = pmst.classical.RBF(
            basis,
            eta=[0.001, 0.01, 0.1, 1.0],
            rho="auto",
            trend=pmst.trend.PrincipalCoordinates(10),
            coordinates=["x", "y", "month"],
            scale="std",
            neighbors=30,
        )
        errors = model.fit(table, data["temperature"]).leave_one_out() - data["temperature"]
        scores[f"RBF, {basis}"] = np.sqrt(np.mean(errors**2))
    return scores


def main() -> None:
    data = pmst.datasets.croatia()
    formula = f"temperature ~ {TREND} + harmonics(month, 2, period=12)"
    fit = pmst.fit(
        data, formula, space=["x", "y"], time="month", family="product_sum", random_seed=1
    )
    print(fit, fit.summary().to_string(), fit.idata.sample_stats.attrs, sep="\n")
    results = {by: fit.cross_validate(by).scores for by in ("point", "station")}
    print(pd.DataFrame(results).T.round(3).to_string(), flush=True)

    targets = pmst.datasets.croatia(grid=True).merge(pd.DataFrame({"month": range(1, 13)}), "cross")
    maps = fit.predict(targets, quantiles=None, posterior_draws=5)
    figure = pmst.plot.maps(maps, "mean", stations=False, boundary=pmst.datasets.outlines())
    figure.suptitle("Predicted temperature in Croatia in each month of 2008")
    figure.savefig("croatia.png", dpi=70)

    scores = {"product-sum": results["point"]["rmse"]} | with_rbfs(data)
    print("Leave-one-out RMSPE, °C", pd.Series(scores).round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
