"""Map ocean wind from the Jason-3 satellite, and predict a withheld stretch of its track.

GPBoost fits its space-time Matérn to the same rows, with the same 30 neighbours.
"""

import time

import gpboost
import numpy as np
import pandas as pd
from scipy import stats

import pmst

WITHHELD = 500


def with_gpboost(train: pd.DataFrame, test: pd.DataFrame) -> dict:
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
    result = model.predict(
        gp_coords_pred=coordinates(test), X_pred=np.ones((len(test), 1)), predict_var=True
    )
    sd, error = np.sqrt(result["var"]), result["mu"] - test["windspeed"].to_numpy()
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "crps": crps.mean(),
        "coverage90": np.mean(np.abs(z) < stats.norm.ppf(0.95)),
        "seconds": seconds,
    }


def main() -> None:
    track = pmst.datasets.jason3().sort_values("seconds")
    test = track.iloc[len(track) // 2 :][:WITHHELD]
    train = track.drop(test.index)
    started = time.perf_counter()
    fit = pmst.fit(
        train, "windspeed", lonlat=["lon", "lat"], time="seconds", family="metric", random_seed=1
    )
    seconds = time.perf_counter() - started
    print(fit, fit.summary().to_string(), fit.idata.sample_stats.attrs, sep="\n")
    ours = {**fit.validate(test).scores[["rmse", "crps", "coverage90"]], "seconds": seconds}
    print(ours, flush=True)

    grid = fit.grid(resolution=200, times=[round(track["seconds"].median(), -3)])
    pmst.plot.maps(fit.predict(grid)).savefig("jason3.png", dpi=80)
    print(pd.DataFrame({"pmst": ours, "GPBoost": with_gpboost(train, test)}).T.round(3).to_string())


if __name__ == "__main__":
    main()
