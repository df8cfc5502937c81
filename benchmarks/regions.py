"""Sums of joint draws: their accuracy against brute force, their time and their memory.

Usage: regions.py [--year=N] [case ...]. The year is NOAA's, and also sets the seed.
Fits are saved in the current folder, and used again.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import cases
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from measure import apart, timed
from scipy import linalg

import pmst
from pmst.data import read_targets
from pmst.results import predictor_of

YEAR = next((int(word[7:]) for word in sys.argv if word.startswith("--year=")), 1993)
SEED, FOLDER = 1994 - YEAR, Path()
QUIET = {"random_seed": SEED, "progressbar": False}
COD = {"space": ["X", "Y"], "time": "year", "likelihood": "tweedie"}
DUST = cases.PLANE | {"time": "date", "transform": "sqrt"}


def saved(name: str, case: cases.Case) -> Path:
    if not (path := FOLDER / f"pmst_{name}_{YEAR}.nc").exists():
        case.fit(SEED).save(path)
    return path


def tiles(places: pd.DataFrame, crs: str, cell: float = 0) -> gpd.GeoDataFrame:
    """Fifty regions of uneven shape and size that fill the places' hull, or their cells."""
    hull = shapely.MultiPoint(places.drop_duplicates().to_numpy()).convex_hull
    if cell:
        hull = shapely.union_all(
            shapely.box(*(places.values.T - cell / 2), *(places.values.T + cell / 2))
        )
    seeds = gpd.GeoSeries([hull]).sample_points(50, rng=SEED).iloc[0]
    shapes = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=hull)) & hull
    return gpd.GeoDataFrame({"name": range(50)}, geometry=shapes, crs=crs)


def dense(fit: pmst.Fit) -> tuple:
    """At one draw: the predictor, kernel, rows, their residual and design, and K's factor."""
    predictor = predictor_of(fit, 1)
    ((kernel, noise), columns), X = predictor.posterior.at(0), predictor.rows.X
    K = np.vstack([kernel.between(part, X) for part in np.array_split(X, 20)])
    K = linalg.cho_factor(K + columns[:, 1:] @ columns[:, 1:].T + noise * np.eye(len(X)))
    return predictor, kernel, X, columns, K


def brute_force(fit: pmst.Fit, shapes: gpd.GeoSeries, days: pd.DatetimeIndex) -> np.ndarray:
    """Dense universal kriging of each shape's mean over the days, cut into 700 cells."""
    predictor, kernel, X, columns, K = dense(fit)
    (sites, site), found = np.unique(X[:, :2], axis=0, return_inverse=True), []
    for shape in shapes:
        step, (west, south, east, north) = np.sqrt(shape.area / 700), shape.bounds
        lon, lat = np.mgrid[west:east:step, south:north:step].reshape(2, -1)
        # Whole cells would misplace the border, and so the mean of a trend by over 0.1 sd.
        pieces = shapely.box(lon, lat, lon + step, lat + step) & shape
        pieces = pieces[shapely.area(pieces) > 0]
        centres = shapely.get_coordinates(shapely.centroid(pieces))
        cells = pd.DataFrame(centres, columns=["lon", "lat"])
        weights = shapely.area(pieces) * np.cos(np.radians(centres[:, 1]))
        weights, every = weights / weights.sum(), cells.merge(days.to_frame(name="date"), "cross")
        query = predictor.query(read_targets(predictor.rows.schema, every).block(0, len(every)))
        places, times = query.X[:: len(days), :2], query.X[: len(days), 2]
        each = weights.repeat(len(days)) / len(days)
        design, (lags, lag) = each @ query.design, np.unique(X[:, 2:] - times, return_inverse=True)
        apart = (places[:, None] - sites).T
        table = np.array([kernel.at([*apart, np.full((1, 1), u)]) @ weights for u in lags])
        cross = table[lag.reshape(len(X), -1), site.reshape(-1, 1)].mean(axis=1)
        cross += columns[:, 1:] @ design
        # A point is paired with one a third of a cell away, and not with itself.
        within = (places[:, None] - places).T
        within[0][(within == 0).all(axis=0)] = 111 * step / 3
        gaps, counts = np.unique(abs(times[:, None] - times), return_counts=True)
        own = [weights @ kernel.at([*within, np.full((1, 1), u)]) @ weights for u in gaps]
        prior = np.average(own, weights=counts) + design @ design
        solved = linalg.cho_solve(K, cross)
        found.append([each @ query.mean[0] + solved @ columns[:, 0], prior - solved @ cross])
    return np.array(found).T


def accuracy() -> None:
    """Two months of temperatures, at one draw of the parameters."""
    rows = cases.noaa_whole().data.query(f"'{YEAR}-06' <= date < '{YEAR}-08'")
    fit = pmst.load(saved("summer", cases.Case(rows, "Tmax ~ lat", cases.GLOBE)))
    regions = tiles(rows[["lon", "lat"]], "EPSG:4326")
    states = pmst.datasets.outlines("us_states").set_index("name").loc[["Iowa", "Michigan"]]
    states = states.to_crs(4326).reset_index()
    for shapes in (regions, states):
        for days in (pd.date_range(f"{YEAR}-07-01", periods=count) for count in (1, 20)):
            mean, variance = brute_force(fit, shapes.geometry[:8], days)
            ours = fit.average(shapes, by="name", times=days, posterior_draws=1, **QUIET)
            shifts = (ours["mean"].values[:8] - mean) / np.sqrt(variance)
            ratios = ours["sd"].values[:8] / np.sqrt(variance)
            print(f"{len(days)} day(s): means off by {shifts.round(3)} sd; sds {ratios.round(3)}")


def job(path: Path, call: str, targets: object, options: dict) -> tuple[dict, float]:
    method, options = getattr(pmst.load(path), call), options | {"progressbar": False}
    result, seconds = timed(lambda: method(targets, **options, random_seed=SEED))
    return dict(result["mean"].sizes), seconds


def measured(path: Path, call: str, targets: object, **options: object) -> float:
    (sizes, seconds), peak, _ = apart(job, path, call, targets, options)
    print(f"{sizes} in {seconds:.0f} s, with a peak of {peak:.2f} GB", flush=True)
    return seconds


def monthly() -> None:
    """Croatia's months, with elevation from its grid."""
    rows, grid = pmst.datasets.croatia(), pmst.datasets.croatia(grid=True)
    formula = "temperature ~ elevation + harmonics(month, 2, period=12)"
    path = saved("croatia", cases.Case(rows, formula, cases.PLANE | {"time": "month"}))
    regions = tiles(grid[["x", "y"]], rows.attrs["crs"], 1.5)
    measured(path, "average", regions, by=["name", "month"], times=range(1, 13), covariates=grid)


def daily() -> None:
    """A year of NOAA's days, by month."""
    case = cases.noaa_whole()
    case = case._replace(data=case.data.query(f"date.dt.year == {YEAR}"))
    times = pd.date_range(f"{YEAR}-01-01", f"{YEAR}-12-31")
    regions = tiles(case.data[["lon", "lat"]], "EPSG:4326")
    measured(saved("noaa", case), "average", regions, by=["name", "date.month"], times=times)


def cod() -> None:
    """The index: 7,314 cells in each of nine years."""
    tows, formula = pmst.datasets.pacific_cod(), "density ~ 0 + C(year) + poly(log(depth), 2)"
    path, cells = saved("cod", cases.Case(tows, formula, COD)), pmst.datasets.pacific_cod(True)
    measured(path, "total", cells, by="year", times=np.unique(tows["year"]), weights=4)


def dense_totals(fit: pmst.Fit, cells: pd.DataFrame, weights: np.ndarray, count: int) -> np.ndarray:
    """Sums of exp(field), from the cells' dense covariance at so many draws of the parameters."""
    predictor, rng, found = predictor_of(fit, count), np.random.default_rng(0), []
    block = read_targets(predictor.rows.schema, cells).block(0, len(cells))
    query, X = predictor.query(block), predictor.rows.X
    for i in range(count):
        (kernel, noise), columns = predictor.posterior.at(i)
        design = columns[:, 1:]
        root = np.linalg.cholesky(kernel.between(X) + design @ design.T + noise * np.eye(len(X)))
        cross = np.c_[columns[:, 0], kernel.between(X, query.X) + design @ query.design.T]
        white, cross = np.hsplit(linalg.solve_triangular(root, cross, lower=True), [1])
        C = np.vstack([kernel.between(part, query.X) for part in np.array_split(query.X, 100)])
        C += query.design @ query.design.T - cross.T @ cross
        shocks = linalg.cholesky(C, lower=True) @ rng.normal(size=(len(C), 8000 // count))
        field = query.mean[i, :, None] + cross.T @ white + shocks
        found.append(weights @ np.exp(field + predictor.noise(block)[i, 0] / 2))
    return np.concatenate(found)


def against(dense: np.ndarray, total: object) -> None:
    """Each seed's quantiles, and the share of the dense draws below them."""
    print("dense:", np.quantile(dense, [0.05, 0.5, 0.95]).round(1))
    for seed in (1, 2, 3):
        with warnings.catch_warnings(action="ignore", category=pmst.FitWarning):
            found = total(random_seed=seed, progressbar=False)["quantiles"].values
        print(
            f"seed {seed}:", found.round(1), (dense < found[:, None]).mean(1).round(3), flush=True
        )


def stock() -> None:
    """Cod in 2013, in tonnes, under a spline that some cells lie beyond."""
    formula = 'density ~ 0 + C(year) + cr(log(depth), df=5, constraints="center")'
    case = cases.Case(pmst.datasets.pacific_cod().query("year >= 2013"), formula, COD)
    fit, cells = pmst.load(saved("spline", case)), pmst.datasets.pacific_cod(True).assign(year=2013)
    dense = dense_totals(fit, cells, np.full(len(cells), 4e-3), 10)
    against(dense, partial(fit.total, cells, weights=4e-3, posterior_draws=10))


def plume() -> None:
    """Benzene over its wells' hull, in kg for each metre of depth."""
    wells = pd.read_csv(Path(os.environ["PMST_DATA"]).parent / "benzene_wells.csv")
    options = cases.PLANE | {"time": "date", "transform": "log"}
    fit = pmst.load(saved("benzene", cases.Case(wells, "benzene", options)))
    hull = shapely.MultiPoint(wells[["x", "y"]].to_numpy()).convex_hull
    step, (west, south, east, north) = np.sqrt(hull.area / 2000), hull.bounds
    x, y = np.mgrid[west:east:step, south:north:step].reshape(2, -1)
    pieces = shapely.box(x, y, x + step, y + step) & hull
    pieces = pieces[shapely.area(pieces) > 0]
    cells = pd.DataFrame(shapely.get_coordinates(shapely.centroid(pieces)), columns=["x", "y"])
    dense = dense_totals(fit, cells.assign(date="2005-11-16"), shapely.area(pieces) * 0.25e-6, 100)
    against(dense, partial(fit.total, hull, times="2005-11-16", weights=0.25e-6))
    print("among all dates:")
    every = partial(fit.total, hull, by="date", times=wells["date"], weights=0.25e-6)
    against(dense, lambda **options: every(**options).sel(date="2005-11-16"))


def days_above(pm10: xr.DataArray) -> xr.DataArray:
    return pm10 > xr.DataArray([30, 50], {"limit": [30, 50]})


def by_station(pm10: xr.DataArray) -> xr.DataArray:
    return days_above(pm10).groupby("station").sum()


def by_cell(pm10: xr.DataArray) -> xr.DataArray:
    return days_above(pm10).sum("date")


def limits() -> None:
    """The days above 30 and 50 at PM10 stations, which are left out a fifth at a time."""
    dust, held = pmst.datasets.german_pm10(), []
    stations = np.random.default_rng(SEED).permutation(dust["station"].unique())
    for k, some in enumerate(np.array_split(stations, 5)):
        out = dust["station"].isin(some)
        fit = pmst.load(saved(f"dust{k}", cases.Case(dust[~out], "pm10", DUST)))
        found = fit.derive(dust[out], by_station, noise=True, draws=400, **QUIET)["quantiles"]
        seen = xr.DataArray(
            dust[out]["pm10"].values,
            {"station": ("point", dust[out]["station"].to_numpy(str))},
            "point",
        )
        held.append((found[0] <= by_station(seen)) & (by_station(seen) <= found[2]))
    held = xr.concat([one.drop_vars("quantile", errors="ignore") for one in held], "station")
    print("90% intervals hold", held.sum("station").values, "of", len(stations), "stations")


def scaling() -> None:
    """400 draws of a year of PM10 on 1,000 cells; then ten times the cells or days."""
    fit = pmst.load(path := saved("dust", cases.Case(pmst.datasets.german_pm10(), "pm10", DUST)))
    germany = pmst.datasets.outlines().query("name == 'Germany'")

    def seconds(km: float, days: int, **options: int) -> float:
        grid = fit.grid(km, times=pd.date_range("2005-01-01", periods=days), within=germany)
        print(f"{int(grid['mask'].sum()):,} cells, {days:,} days, {options}: ", end="")
        return measured(path, "derive", grid, function=by_cell, noise=True, **options)

    seconds(18.85, 365, draws=400)
    # As many draws for each of the parameters' as above, and so the same mix of work.
    few = {"draws": 40, "posterior_draws": 10}
    base = seconds(18.85, 365, **few)
    print(f"ten times the cells: {seconds(5.96, 365, **few) / base:.1f} times as long")
    print(f"ten times the days: {seconds(18.85, 3650, **few) / base:.1f} times as long")


JOBS = {f.__name__: f for f in (accuracy, stock, plume, limits, monthly, cod, scaling, daily)}

if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or JOBS:
        print(f"\n{name}", flush=True)
        JOBS[name]()
