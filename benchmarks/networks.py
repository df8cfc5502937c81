"""The whole posterior on large networks, beside GPBoost's quickest point estimate.

GPBoost is stopped at three times pmst's time, unless `--finish` lets it go on to give its RMSE.
With `--checks`, LOO and leaving out each station are timed too.
Usage: networks.py [--alone | --finish] [--checks] [case ...]
"""

import sys
import tempfile
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from measure import apart, timed

import pmst
from pmst.data import read_observations


def _withholding(rows: pd.DataFrame, formula: str) -> cases.Case:
    rows = rows.dropna(subset=formula.split()[0])
    out = rows.groupby(["lon", "lat"]).ngroup() % 5 == 0
    return cases.Case(rows[~out], formula, cases.GLOBE, rows[out])


CASES = {
    "noaa_july": cases.noaa,
    "noaa": lambda: _withholding(pmst.datasets.noaa_daily(), "Tmax ~ lat + harmonics(date, 1)"),
    "colorado": lambda: _withholding(
        cases.table("colorado_monthly.csv.gz"), "tmax ~ elev + harmonics(date, 2)"
    ),
    "jason": cases.jason,
    "pacific": lambda: cases.Case(cases.table("pacific_sst.csv.gz"), "sst", cases.GLOBE),
}


def ours(case: cases.Case, path: Path) -> float:
    fit, seconds = timed(lambda: case.fit(1))
    fit.save(path)
    return seconds


def describe(case: cases.Case, fit: pmst.Fit) -> str:
    summary = fit.summary()
    line = f"{fit}\n ESS {summary['ess_bulk'].min():.0f}, R-hat {summary['r_hat'].max():.3f}"
    if case.withheld is not None:
        line += f", RMSE {fit.validate(case.withheld, progressbar=False).scores['rmse']:.3f}"
    if "--checks" in sys.argv:
        line += f", LOO {timed(lambda: fit.loo(progressbar=False))[1]:.0f} s"
    if "--checks" in sys.argv and case.withheld is not None:
        line += f", by station {timed(lambda: fit.cross_validate('station'))[1]:.0f} s"
    return line


def theirs(case: cases.Case) -> tuple[float, str]:
    import gpboost

    table = pd.concat([case.data, case.withheld])
    rows, fitted = read_observations(table, case.formula, **case.options), len(case.data)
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
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or CASES:
        case = CASES[name]()
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak, _ = apart(ours, case, path := Path(folder) / "fit.nc")
            line = describe(case, pmst.load(path))
        print(f"{name}: {seconds:.0f} s, {peak:.1f} GB\n{line}", flush=True)
        if "--alone" not in sys.argv:
            result = apart(theirs, case, limit=np.inf if "--finish" in sys.argv else 3 * seconds)[0]
            print(" GPBoost:", "{:.0f} s{}".format(*result) if result else "stopped", flush=True)
