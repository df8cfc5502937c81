"""A default fit's seconds as the rows double from 250 to 256,000, on simulated data.

`outages` fits a year of hourly Beijing PM2.5, and `gaps` 1,000 stations with a tenth of their cells
missing, each beside a simulated table of that shape which is full. `counts` sets 100,000 counts
beside as many Gaussian rows. Usage: doubling.py [--seed=N] [--most=ROWS] [job ...]
"""

import logging
import sys

import cases
import numpy as np
import pandas as pd
from measure import apart, timed

SEED = next((int(word[7:]) for word in sys.argv if word.startswith("--seed=")), 1)
MOST = next((int(word[7:]) for word in sys.argv if word.startswith("--most=")), 256_000)
# The field's variance, range and memory in steps; and the noise's sd.
VARIANCE, RANGE, MEMORY, SIGMA = 0.5, 100.0, 3.0, 0.25


def network(stations: int, steps: int, rng: np.random.Generator) -> pd.DataFrame:
    """A separable field, which the default family holds, and each station's own drift and level."""
    places = rng.uniform(0, 500, (stations, 2))
    space = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / RANGE)
    lags = np.minimum(np.arange(2 * steps), np.arange(2 * steps, 0, -1))
    root = np.sqrt(VARIANCE * np.fft.rfft(1 / (1 + lags / MEMORY)).real)
    waves = root * np.fft.rfft(rng.normal(size=(2, stations, 2 * steps)))
    shared, own = np.fft.irfft(waves)[..., :steps] + rng.normal(0, 0.4, (2, stations, 1))
    field = np.sqrt(0.9) * np.linalg.cholesky(space) @ shared + np.sqrt(0.1) * own
    table = pd.DataFrame(places.repeat(steps, axis=0), columns=["x", "y"])
    return table.assign(date=np.tile(np.arange(steps), stations), field=field.ravel())


def scattered(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """The same shared field at places and times that never repeat, as a sum of random waves."""
    X, field = rng.uniform(0, [500, 500, 4 * np.sqrt(rows / 10)], (rows, 3)), np.zeros(rows)
    for _ in range(100):
        space = rng.normal(size=(2, 50)) / abs(rng.normal(size=50)) / RANGE
        time = rng.standard_cauchy(50) * rng.exponential(1 / MEMORY, 50)
        field += np.cos(X @ np.vstack([space, time]) + rng.uniform(0, 2 * np.pi, 50)).sum(axis=1)
    return pd.DataFrame(X, columns=["x", "y", "date"]).assign(field=field * np.sqrt(VARIANCE) / 50)


def simulated(kind: str, rows: int, stations: int | None = None) -> cases.Case:
    """By default there are ten times as many steps as stations."""
    rng, stations = np.random.default_rng(SEED), stations or round(np.sqrt(rows / 10))
    steps = round(rows / stations / (0.8 if kind == "broken" else 1))
    table = scattered(rows, rng) if kind == "scattered" else network(stations, steps, rng)
    if kind == "broken":
        # Each station is silent for a seventh of the record, and a twentieth of its other steps.
        since = (table["date"] - rng.integers(steps, size=stations).repeat(steps)) % steps
        table = table[(since >= steps / 7) & (rng.random(len(table)) > 0.05)]
    if kind == "poisson":
        table = table.assign(v=rng.poisson(np.exp(1 + table["field"])))
        return cases.Case(table, "v", cases.PLANE | {"likelihood": "poisson"})
    return cases.Case(table.assign(v=rng.normal(table["field"], SIGMA)), "v", cases.PLANE)


def described(case: cases.Case) -> tuple[float, str]:
    logging.getLogger("pmst").setLevel(logging.WARNING)
    fit, seconds = timed(lambda: case.fit(SEED))
    stats, summary = fit.idata.sample_stats.attrs, fit.summary()
    found = summary.loc[["ls_space", "ls_time", "variance", "trend[Intercept]"]].iterrows()
    return seconds, (
        f"{len(case.data):,} rows: {seconds:.0f} s, {stats['gradients']} evaluations of "
        f"{fit.engine} towards {stats.get('corrected_to')}; "
        + ", ".join(f"{name} {one['mean']:.3g} ± {one['sd']:.2g}" for name, one in found)
    )


def doublings(kind: str) -> None:
    sizes, seconds = [rows for rows in 250 * 2 ** np.arange(11) if rows <= MOST], []
    described(simulated(kind, 1000))  # To compile.
    for rows in sizes:
        spent, line = described(simulated(kind, rows))
        seconds.append(spent)
        print(line, flush=True)
    times = pd.Series(seconds, sizes)
    cliff, rise = times / times[::-1].cummin(), (times / times.shift())[times.index > 2000]
    print(f"Over a larger fit: {cliff.max():.1f} at {cliff.idxmax():,} rows. ", end="")
    print(f"The dearest doubling: {rise.max():.1f}, to {rise.idxmax():,}.")


def ratio(hard: cases.Case, easy: cases.Case) -> None:
    (first, peak, _), (second, *_) = apart(described, hard), apart(described, easy)
    print(f"{first[1]}; {peak:.1f} GB\n{second[1]}\n{first[0] / second[0]:.1f} times as long")


def gaps() -> None:
    full = simulated("full", 100_000, 1000)
    ratio(full._replace(data=full.data.sample(frac=0.9, random_state=SEED)), full)


JOBS = {
    kind: lambda kind=kind: doublings(kind) for kind in ("full", "broken", "poisson", "scattered")
}
JOBS |= {
    "outages": lambda: ratio(cases.beijing(), simulated("full", 36 * 8759, 36)),
    "gaps": gaps,
    "counts": lambda: ratio(simulated("poisson", 100_000), simulated("full", 100_000)),
}

if __name__ == "__main__":
    for job in [word for word in sys.argv[1:] if not word.startswith("--")] or JOBS:
        print(f"\n{job}", flush=True)
        JOBS[job]()
