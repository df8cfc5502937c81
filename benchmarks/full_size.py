"""Whole posteriors, LOO and maps on the real data, beside GPBoost's point estimates.

Both sides get all cores. GPBoost is stopped once it has taken longer than pmst.
Usage: full_size.py [irish] [pm10] [jason]
"""

import sys
import tempfile
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd
import pymc as pm
import pyproj
from measure import apart, our_gradient, timed

import pmst

QUIET = {"progressbar": False}


def point_estimate(X: np.ndarray, y: np.ndarray, kernel: str, steps: int = 1000) -> tuple:
    """GPBoost's seconds without its neighbour search, its iterations, and its seconds in all."""
    options = {"gp_approx": "vecchia", "num_neighbors": 30}
    options |= {"cov_fct_shape": 0.5} if kernel == "matern_space_time" else {}
    model, setup = timed(lambda: gpboost.GPModel(gp_coords=X, cov_function=kernel, **options))
    seconds = timed(lambda: model.fit(y=y - y.mean(), params={"maxit": steps}))[1]
    return seconds, model._get_num_optim_iter(), setup + seconds


def race(label: str, ours: float, X: np.ndarray, y: np.ndarray) -> None:
    result = apart(point_estimate, X, y, "space_time_gneiting", limit=1.05 * ours)[0]
    theirs = f"{result[2]:.0f} s" if result else f"not finished after {1.05 * ours:.0f} s"
    print(f"  GPBoost's Gneiting point estimate on {label}: {theirs}", flush=True)


def describe(label: str, fit: pmst.Fit, seconds: float) -> None:
    summary, stats = fit.summary(), fit.idata.sample_stats
    print(
        f"{label}: posterior in {seconds:.0f} s, {stats.attrs['gradients']:,} evaluations, "
        f"ESS {summary['ess_bulk'].min():.0f}, R-hat {summary['r_hat'].max():.3f}, "
        f"{int(stats['diverging'].sum())} divergences",
        flush=True,
    )


def days(table: pd.DataFrame) -> pd.Series:
    return (table["date"] - table["date"].min()).dt.days


def loo(path: Path) -> float:
    fit = pmst.load(path)
    return timed(lambda: fit.loo(**QUIET))[1]


def krige(path: Path, count: int, draws: int) -> float:
    fit = pmst.load(path)
    grid = fit.grid(10, pd.date_range("2005-03-01", periods=count // 5000))
    grid = grid.interp(
        x=np.linspace(*grid["x"][[0, -1]].values, 50),
        y=np.linspace(*grid["y"][[0, -1]].values, 100),
    )
    return timed(lambda: fit.predict(grid.assign(altitude=200.0), posterior_draws=draws, **QUIET))[
        1
    ]


def irish(path: Path) -> None:
    wind = pmst.datasets.irish_wind().query("station != 'ROS'")
    options = {"lonlat": ["lon", "lat"], "time": "date", "transform": "sqrt", "random_seed": 1}
    fit, seconds = timed(lambda: pmst.fit(wind, "speed ~ harmonics(date, 3)", **options, **QUIET))
    describe("Irish wind, 72,314 rows", fit, seconds)
    fit.save(path)
    year = wind[days(wind) < 365]
    X = np.column_stack(
        [days(year), *np.divide(pyproj.Proj("EPSG:29903")(year["lon"], year["lat"]), 1000)]
    )
    race("one year", seconds, X, np.sqrt(year["speed"].to_numpy()))
    print("  LOO: {:.0f} s, peak {:.1f} GB".format(*apart(loo, path)))
    print(f"  largest shift at a richer setting: {fit.check_approximation().abs().max():.2f} sd")


def pm10(path: Path) -> None:
    data, formula = pmst.datasets.german_pm10(), "pm10 ~ altitude * harmonics(date, 1)"
    options = {"space": ["x", "y"], "time": "date", "transform": "sqrt", "random_seed": 1}
    fit, seconds = timed(lambda: pmst.fit(data, formula, family="product_sum", **options, **QUIET))
    describe("German PM10, 23,230 rows", fit, seconds)
    fit.save(path)
    X = np.column_stack([days(data), data[["x", "y"]]])
    race("the same rows", seconds, X, np.sqrt(data["pm10"].to_numpy()))
    print(f"  leaving out each station: {timed(lambda: fit.cross_validate('station'))[1]:.0f} s")
    for count, draws in ((100_000, 100), (100_000, 4), (1_000_000, 4)):
        seconds, peak, _ = apart(krige, path, count, draws)
        print(
            f"  {count:,} targets, {draws} draws: {seconds:.1f} s, peak {peak:.1f} GB", flush=True
        )
    print(f"  largest shift at a richer setting: {fit.check_approximation().abs().max():.2f} sd")


def jason(_: Path) -> None:
    track = pmst.datasets.jason3()
    lon, lat, y = np.radians(track["lon"]), np.radians(track["lat"]), track["windspeed"].to_numpy()
    X = np.column_stack(
        [
            np.cos(lat) * np.cos(lon),
            np.cos(lat) * np.sin(lon),
            np.sin(lat),
            track["seconds"] / 86_400,
        ]
    )
    with pm.Model() as model:
        joint = pmst.cov.Matern(4, pm.LogNormal("ls", -2, 1), 0.5)
        cov = pm.LogNormal("variance", 2, 1) * pmst.cov.Metric(joint, pm.LogNormal("speed", -2, 1))
        gp = pmst.gp.Marginal(cov_func=cov, engine=pmst.engines.Vecchia(neighbors=30))
        gp.marginal_likelihood("y", X, y - y.mean(), sigma=pm.HalfNormal("sigma"))
    ours = our_gradient(model, 15)
    seconds, steps, _ = apart(point_estimate, np.roll(X, 1, axis=1), y, "matern_space_time", 10)[0]
    print(
        f"Jason-3, Matérn 1/2, 30 neighbours: one gradient {ours:.3f} s; one GPBoost iteration "
        f"{seconds / steps:.2f} s, {seconds / steps / ours:.1f} times as long"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for job in (irish, pm10, jason):
            if job.__name__ in (sys.argv[1:] or [job.__name__]):
                job(Path(folder) / "fit.nc")
