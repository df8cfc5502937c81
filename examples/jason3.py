"""Map ocean wind from the Jason-3 satellite, and predict withheld stretches of its track.

GPBoost fits its space-time Matérn to the same rows, with the same 30 neighbours.
"""

import time

import gpboost
import numpy as np
import pandas as pd
from scipy import stats

import pmst

STRETCH, STARTS = 500, (0.25, 0.5, 0.75)
SCORES = ["rmse", "crps", "coverage90"]
COLUMNS = {"lonlat": ["lon", "lat"], "time": "seconds"}


def with_gpboost(train: pd.DataFrame, stretches: list[pd.DataFrame]) -> pd.DataFrame:
    def coordinates(rows: pd.DataFrame) -> np.ndarray:
        lon, lat = np.radians(rows["lon"]), np.radians(rows["lat"])
        chords = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.column_stack([rows["seconds"] / 86_400, *chords])

    started = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=coordinates(train),
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=30,
    )
    model.fit(y=train["windspeed"].to_numpy(), X=np.ones((len(train), 1)))
    seconds = time.perf_counter() - started
    scores = []
    for test in stretches:
        result = model.predict(
            gp_coords_pred=coordinates(test), X_pred=np.ones((len(test), 1)), predict_var=True
        )
        sd, error = np.sqrt(result["var"]), result["mu"] - test["windspeed"].to_numpy()
        z = error / sd
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        inside = np.abs(z) < stats.norm.ppf(0.95)
        scores.append([np.sqrt(np.mean(error**2)), crps.mean(), inside.mean()])
    return pd.DataFrame(scores, columns=SCORES).assign(seconds=seconds)


def main() -> None:
    track = pmst.datasets.jason3().sort_values("seconds")
    stretches = [track.iloc[int(start * len(track)) :][:STRETCH] for start in STARTS]
    train, results = track.drop(pd.concat(stretches).index), {}
    for family in ("auto", "metric"):
        started = time.perf_counter()
        fit = pmst.fit(train, "windspeed", **COLUMNS, family=family, random_seed=1)
        seconds = time.perf_counter() - started
        scores = [fit.validate(test).scores[SCORES].to_dict() for test in stretches]
        results[family] = pd.DataFrame(scores).assign(seconds=seconds)
        print(fit, fit.summary().to_string(), results[family], sep="\n", flush=True)
        if family == "auto":
            grid = fit.grid(resolution=200, times=[round(track["seconds"].median(), -3)])
            figure = pmst.plot.maps(fit.predict(grid), boundary=pmst.datasets.outlines())
            figure.suptitle(
                "Ocean wind speed from the Jason-3 satellite, halfway through its record"
            )
            figure.savefig("jason3.png", dpi=100)
    results["GPBoost"] = with_gpboost(train, stretches)
    table = pd.concat(results, names=["model", "stretch"])
    print(table.round(3).to_string(), table.groupby("model").mean().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
