"""The jobs of a monitoring network, on the German PM10 of 2005.

`daily` adds 30 days one by one, and `changes` adds the year's second half, or a month of doubled
values; each is set beside a fit of all the rows at once. `siting` adds ten stations to 30.
`fusion` adds simulated cheap sensors. Usage: monitoring.py [--seed=N] [job ...]
"""

import logging
import sys

import cases
import numpy as np
import pandas as pd
from measure import timed

import pmst

SEED = next((int(word[7:]) for word in sys.argv if word.startswith("--seed=")), 1)
QUIET = {"progressbar": False}


def fitted(
    table: pd.DataFrame, formula: str = "pm10", seed: int = SEED, **more: object
) -> pmst.Fit:
    return cases.Case(table, formula, cases.PLANE | cases.ROOT).fit(seed, **more)


def beside_a_refit(fit: pmst.Fit, table: pd.DataFrame, seconds: float) -> None:
    refit, whole = timed(lambda: fitted(table, seed=SEED + 1))
    grid = refit.grid(50, times=table["date"].max() + pd.to_timedelta([0, 1], "D"))
    ours, theirs = (one.predict(grid, **QUIET) for one in (fit, refit))
    maps = float((abs(ours["mean"] - theirs["mean"]) / theirs["sd"]).max())
    sds = float(abs(ours["sd"] / theirs["sd"] - 1).max())
    means = (abs(fit.summary() - refit.summary())["mean"] / refit.summary()["sd"]).nlargest(2)
    print(
        f" {seconds:.1f} s, {seconds / whole:.2f} of a refit. Maps within {maps:.3f} sd, their sds "
        f"{sds:.1%}; the worst means, in sds: {means.round(2).to_dict()}",
        flush=True,
    )


def daily() -> None:
    table = pmst.datasets.german_pm10()
    days = pd.date_range(end=table["date"].max() - pd.Timedelta(days=31 * (SEED - 1)), periods=30)
    fit, spent, sampled = fitted(table[table["date"] < days[0]]), [], 0
    for day in days:
        fit, seconds = timed(lambda: fit.update(table[table["date"] == day], **QUIET))  # noqa: B023
        spent.append(seconds)
        sampled += "added" not in fit.idata.sample_stats.attrs
        if len(spent) in (1, 10, 30):
            print(f"After {len(spent)} day(s), of which {sampled} sampled again, on average:")
            beside_a_refit(fit, table[table["date"] <= day], np.mean(spent))


def changes() -> None:
    table = pmst.datasets.german_pm10()
    first = fitted(table.query("date < '2005-07'"))
    july = table.query("date < '2005-08'")
    doubled = july.assign(pm10=july["pm10"] * np.where(july["date"] < "2005-07", 1, 2))
    for rows in (table, doubled):
        fit, seconds = timed(lambda: first.update(rows, **QUIET))  # noqa: B023
        beside_a_refit(fit, rows, seconds)


def siting() -> None:
    table, rng = pmst.datasets.german_pm10(), np.random.default_rng(SEED)
    places = table.groupby("station")[["x", "y"]].first()
    start = rng.choice(places.index, 30, replace=False)
    fit, free = fitted(table[table["station"].isin(start)]), places.drop(start)
    fixed = fit.summary()["mean"].drop("trend[Intercept]").to_dict()
    days = pd.DataFrame({"date": pd.date_range("2005-01-10", periods=12, freq="30D")})

    def scores(chosen: pd.Index) -> tuple[float, float]:
        """At fixed parameters: the maps' variance, and the RMSE at the other stations."""
        used = table["station"].isin([*start, *chosen])
        more = fitted(table[used], priors=fixed)
        low, high = (
            more.predict(free.merge(days, how="cross"), [0.1587, 0.8413], **QUIET)["quantiles"]
            ** 0.5
        )
        return float(((high - low) ** 2).mean() / 4), more.validate(table[~used], **QUIET).scores[
            "rmse"
        ]

    print(
        found := fit.suggest(free, n=10),
        "\nVariance of a root, and RMSE:",
        np.round(scores(found.index), 3),
    )
    random = pd.DataFrame([scores(rng.permutation(free.index)[:10]) for _ in range(20)])
    print("Of 20 random choices:\n", random.agg(["min", "median", "max"]).round(3))
    many = pd.DataFrame(rng.uniform(places.min(), places.max(), (5000, 2)), columns=["x", "y"])
    print(f"Ten of 5,000 candidates take {timed(lambda: fit.suggest(many, n=10))[1]:.0f} s")


#: For each kind of sensor: its bias and its noise's sd, on the square root's scale.
SENSORS = {"optical": (0.5, 0.6), "toy": (-0.3, 1.0)}


def fusion() -> None:
    """A sensor's simulated readings are a real station's, with a bias and noise."""
    table, rng = pmst.datasets.german_pm10(), np.random.default_rng(SEED)
    table = table[table["date"].dt.quarter == 1 + SEED % 4].assign(kind="reference")
    role = table["station"].map(
        dict(zip(table["station"].unique(), rng.permutation(69) % 7, strict=False))
    )
    withheld, parts = table[role < 2], [reference := table[role.isin([2, 3])]]
    for (kind, (bias, sd)), roles in zip(SENSORS.items(), ([2, 4], [5, 6]), strict=True):
        rows = table[role.isin(roles)]
        roots = rng.normal(np.sqrt(rows["pm10"]) + bias, sd)
        parts.append(rows.assign(kind=kind, pm10=np.square(roots.clip(0))))
    kinds = pd.concat(parts).astype({"kind": pd.CategoricalDtype(["reference", *SENSORS])})
    fit, seconds = timed(lambda: fitted(kinds, "pm10 ~ C(kind)", scale={"noise": "C(kind)"}))
    print(fit, f"{seconds:.0f} s\n", fit.summary().round(2).to_string())
    for name, one in {"alone": fitted(reference), "with the sensors": fit}.items():
        print(name, one.validate(withheld, **QUIET).scores.round(3).to_dict())


JOBS = {job.__name__: job for job in (daily, changes, siting, fusion)}

if __name__ == "__main__":
    logging.getLogger("pmst").setLevel(logging.WARNING)
    for job in [word for word in sys.argv[1:] if not word.startswith("--")] or JOBS:
        print(f"\n{job}", flush=True)
        JOBS[job]()
