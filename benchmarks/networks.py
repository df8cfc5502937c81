"""The whole posterior on large networks, beside GPBoost's quickest point estimate.

GPBoost is stopped at three times pmst's time. Colorado's and the Pacific's tables are read from the
folder above the one that `PMST_DATA` names. Usage: networks.py [--alone] [case ...]
"""

import os
import sys
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from measure import apart, timed

import pmst
from pmst.data import read_observations


def _table(name: str) -> pd.DataFrame:
    path = Path(os.environ["PMST_DATA"]).parent / name
    return pd.read_csv(path, parse_dates=["date"], dtype={"station": str})


def _withholding(rows: pd.DataFrame, formula: str) -> cases.Case:
    rows = rows.dropna(subset=formula.split()[0])
    out = rows.groupby(["lon", "lat"]).ngroup() % 5 == 0
    return cases.Case(rows[~out], formula, cases.GLOBE, rows[out])


CASES = {
    "noaa_july": cases.noaa,
    "noaa": lambda: _withholding(pmst.datasets.noaa_daily(), "Tmax ~ lat + harmonics(date, 1)"),
    "colorado": lambda: _withholding(
        _table("colorado_monthly.csv.gz"), "tmax ~ elev + harmonics(date, 2)"
    ),
    "pacific": lambda: cases.Case(_table("pacific_sst.csv.gz"), "sst", cases.GLOBE),
}


def ours(case: cases.Case) -> tuple[float, str]:
    fit, seconds = timed(lambda: case.fit(1))
    summary = fit.summary()
    line = f"{fit}\n ESS {summary['ess_bulk'].min():.0f}, R-hat {summary['r_hat'].max():.3f}"
    if case.withheld is not None:
        scores = fit.validate(case.withheld, posterior_draws=10, progressbar=False).scores
        line += f", RMSE {scores['rmse']:.3f}"
    return seconds, line


def theirs(case: cases.Case) -> tuple[float, str]:
    import gpboost

    table = pd.concat([case.data, case.withheld])
    rows, fitted = read_observations(table, case.formula, **cases.GLOBE), len(case.data)
    X = np.roll(rows.X, 1, axis=1)
    options = {"cov_fct_shape": 0.5, "gp_approx": "vecchia", "num_neighbors": 30}
    model, seconds = timed(
        lambda: gpboost.GPModel(
            gp_coords=X[:fitted], cov_function="matern_space_time", **options
        ).fit(rows.y[:fitted], rows.design[:fitted])
    )
    if case.withheld is None:
        return seconds, ""
    new = {"gp_coords_pred": X[fitted:], "X_pred": rows.design[fitted:]}
    return (
        seconds,
        f", RMSE {np.sqrt(np.mean((model.predict(**new)['mu'] - rows.y[fitted:]) ** 2)):.3f}",
    )


if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word != "--alone"] or CASES:
        case = CASES[name]()
        (seconds, line), peak, _ = apart(ours, case)
        print(f"{name}: {seconds:.0f} s, {peak:.1f} GB\n{line}", flush=True)
        if "--alone" not in sys.argv:
            result = apart(theirs, case, limit=3 * seconds)[0]
            print(" GPBoost:", "{:.0f} s{}".format(*result) if result else "stopped", flush=True)
