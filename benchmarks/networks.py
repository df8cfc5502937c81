"""The whole posterior on large networks, beside GPBoost's quickest point estimate.

GPBoost is stopped at three times pmst's time, unless stations are withheld to give its RMSE.
With `--checks`, leaving out each station and LOO are timed too.
Usage: networks.py [--alone] [--checks] [case ...]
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


def withholding(case: cases.Case) -> cases.Case:
    out = case.data.groupby(["lon", "lat"]).ngroup() % 5 == 0
    return case._replace(data=case.data[~out], withheld=case.data[out])


CASES = {
    "noaa_july": cases.noaa,
    "noaa": cases.noaa_whole,
    "noaa_withheld": lambda: withholding(cases.noaa_whole()),
    "colorado": cases.colorado,
    "colorado_withheld": lambda: withholding(cases.colorado()),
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
        # On a track each row is its own station, which LOO covers.
        if case.data.duplicated(["lon", "lat"]).any():
            line += f", by station {timed(lambda: fit.cross_validate('station'))[1]:.0f} s"
        line += f", LOO {timed(lambda: fit.loo(progressbar=False))[1]:.0f} s"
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
            print(f"{name}: {seconds:.1f} s, {peak:.1f} GB", flush=True)
            print(describe(case, pmst.load(path)), flush=True)
        if "--alone" not in sys.argv:
            limit = 3 * seconds if case.withheld is None else np.inf
            result = apart(theirs, case, limit=limit)[0]
            print(" GPBoost:", "{:.1f} s{}".format(*result) if result else "stopped", flush=True)
