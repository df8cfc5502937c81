"""Averages over polygons: their accuracy against brute force, their time and their memory.

Usage: regions.py [--year=N] [case ...]. The year is NOAA's, and also sets the seed.
Fits are saved in the current folder, and used again.
"""

import sys
from pathlib import Path

import cases
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from measure import apart, timed
from scipy import linalg

import pmst
from pmst.results import predictor_of

YEAR = next((int(word[7:]) for word in sys.argv if word.startswith("--year=")), 1993)
SEED, FOLDER = 1994 - YEAR, Path()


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
        query = predictor.query(fit._cells(every)[0].block(0, len(every)))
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
            ours = fit.average(shapes, by="name", times=days, posterior_draws=1, random_seed=SEED)
            shifts = (ours["mean"].values[:8] - mean) / np.sqrt(variance)
            ratios = ours["sd"].values[:8] / np.sqrt(variance)
            print(f"{len(days)} day(s): means off by {shifts.round(3)} sd; sds {ratios.round(3)}")


def job(path: Path, call: str, targets: object, options: dict) -> str:
    fit = pmst.load(path)
    result, seconds = timed(lambda: getattr(fit, call)(targets, **options, random_seed=SEED))
    return f"{dict(result['mean'].sizes)} in {seconds:.0f} s"


def measured(path: Path, call: str, targets: object, **options: object) -> None:
    report, peak, _ = apart(job, path, call, targets, options)
    print(f"{report}, with a peak of {peak:.2f} GB", flush=True)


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


def log_normal_total(fit: pmst.Fit, cells: pd.DataFrame) -> tuple[float, float]:
    """The mean and sd of a sum of exp(field), from the dense covariance of all the cells."""
    predictor, kernel, X, columns, K = dense(fit)
    query = predictor.query(fit._cells(cells)[0].block(0, len(cells)))
    cross = kernel.between(X, query.X) + columns[:, 1:] @ query.design.T
    solved = linalg.cho_solve(K, cross)
    C = np.vstack([kernel.between(part, query.X) for part in np.array_split(query.X, 20)])
    C += query.design @ query.design.T - cross.T @ solved
    means = np.exp(query.mean[0] + columns[:, 0] @ solved + C.diagonal() / 2)
    return means.sum(), np.sqrt(means @ np.expm1(C) @ means)


def cod() -> None:
    """The index: 7,314 cells in each of nine years. Then its accuracy, at one draw."""
    tows, formula = pmst.datasets.pacific_cod(), "density ~ 0 + C(year) + poly(log(depth), 2)"
    options = {"space": ["X", "Y"], "time": "year", "likelihood": "tweedie"}
    path, cells = saved("cod", cases.Case(tows, formula, options)), pmst.datasets.pacific_cod(True)
    fit, index = pmst.load(path), {"by": "year", "times": np.unique(tows["year"])}
    measured(path, "total", cells, **index, weights=4)
    ours = fit.total(cells, **index, posterior_draws=1, random_seed=SEED)
    mean, sd = np.transpose([log_normal_total(fit, cells.assign(year=y)) for y in index["times"]])
    shifts, ratios = (ours["mean"].values - mean) / sd, ours["sd"].values / sd
    print(f"means off by {shifts.round(3)} sd; sds {ratios.round(3)}")


JOBS = {"accuracy": accuracy, "monthly": monthly, "cod": cod, "daily": daily}

if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or JOBS:
        print(f"\n{name}", flush=True)
        JOBS[name]()
