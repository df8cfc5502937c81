"""Notice stations whose coordinates wobble, when no column says which rows are one station.

Their places form tight knots with wide gaps between, and a knot is at one place at a time.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from pmst._codes import first_rows, row_codes
from pmst.data._places.stations import typical_spacing
from pmst.data._tables.numbers import warn

_PLACES, _ROWS = 20_000, 100_000


def apparent_stations(
    X: np.ndarray, site: np.ndarray, describe: Callable[[int], str]
) -> np.ndarray:
    """A code for each row's station, with a warning if any has several places."""
    places = X[first_rows(site), :-1]
    if len(places) < 3 or not np.ptp(X[:, -1]):
        return site
    stride, best = 1 + len(places) // _PLACES, pd.DataFrame({"rows": []})
    rows = np.flatnonzero(site % stride == 0)
    for knot, alone in _knots(places[::stride]):
        own = knot[site[rows] // stride]
        several = np.flatnonzero((alone & (np.bincount(knot) > 1))[own])[:_ROWS]
        if len(several):
            centres = pd.DataFrame(places[::stride]).groupby(knot).mean().to_numpy()
            found = _wobbling(X, site, rows[several], own[several], centres)
            best = found if found["rows"].sum() >= max(best["rows"].sum(), 1) else best
    if best.empty:
        return site
    centres, bound = best[list(range(places.shape[1]))].to_numpy(), 5 * best["spread"].max()
    distance, nearest = KDTree(centres).query(places, distance_upper_bound=bound)
    first = best.iloc[0]
    warn(
        f"{len(best):,} station(s) seem to have coordinates that wobble: {int(first['places'])} "
        f"places lie within about {first['spread']:.2g} of {describe(int(first['row']))}, at "
        "different times. Each counts as a place of its own, so what is peculiar to a station is "
        "missed. Give every station a label, and name that column with station=."
    )
    merged = np.where(np.isfinite(distance), nearest, len(best) + np.arange(len(places)))
    return row_codes(merged)[site]


def _knots(places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each place's knot, and which knots stand alone, at each scale where most of them do."""
    places, levels = places - places.min(axis=0), []
    for size in places.max() / 2.0 ** np.arange(2, 40):
        grid = np.floor(places / size)
        cell = row_codes(*grid.T)
        pairs = KDTree(grid[first_rows(cell)]).query_pairs(1, p=np.inf, output_type="ndarray")
        graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), (cell.max() + 1,) * 2)
        count, knot = sparse.csgraph.connected_components(graph, directed=False)
        if count == len(places):
            return
        levels.append(knot[cell])
        if len(levels) > 2 and count <= 1.25 * (levels[-3].max() + 1) and levels[-3].any():
            wider = levels[-3][first_rows(levels[-1])]
            yield levels[-1], np.bincount(wider)[wider] == 1


def _wobbling(
    X: np.ndarray, site: np.ndarray, rows: np.ndarray, knot: np.ndarray, centres: np.ndarray
) -> pd.DataFrame:
    """The centre, spread and size of each knot that behaves as one station."""
    spacing, knots = typical_spacing(centres), len(centres)
    order = np.lexsort([X[rows, -1], knot])
    rows, knot = rows[order], knot[order]
    places = pd.DataFrame(X[rows, :-1]).groupby(knot)
    time, cell = X[rows, -1], row_codes(X[rows, -1], site[rows])
    step = np.square(places.diff()).sum(axis=1)
    table = pd.DataFrame(
        {"row": rows, "site": site[rows], "time": time, "cell": cell, "step": step}
    )
    found = (
        table.assign(moved=step > 0)
        .groupby(knot)
        .agg(
            row=("row", "min"),
            rows=("cell", "nunique"),
            places=("site", "nunique"),
            times=("time", "nunique"),
            start=("time", "min"),
            end=("time", "max"),
            step=("step", "mean"),
            moves=("moved", "sum"),
        )
    )
    found["spread"] = np.sqrt(places.var(ddof=0).sum(axis=1))
    tight, in_turn = found["spread"] < 0.015 * spacing, found["times"] >= 0.9 * found["rows"]
    # A track moves on by small steps, and a survey leaves each field for good.
    erratic = (found["step"] > found["spread"] ** 2 / 2) & (found["places"] > found["rows"] / 2)
    erratic &= found["end"] - found["start"] > 0.2 * np.ptp(X[:, -1])
    rounded = tight & in_turn & (found["places"] <= found["rows"] / 2)
    # One station that took over from another nearby is no wobble, unless many did.
    once = rounded & (found["moves"] < found["places"])
    rounded &= ~once | (once.sum() >= max(2, 0.05 * knots)) | (found["spread"] < 1e-3 * spacing)
    shaky = erratic & (tight | (in_turn & (found["spread"] < 0.05 * spacing)))
    return found.join(places.mean())[(found["times"] >= 4) & (rounded | shaky)]
