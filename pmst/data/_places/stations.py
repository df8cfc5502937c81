"""Give each labelled station one place, though its coordinates wobble."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pmst._codes import first_rows, row_codes
from pmst.data._tables.numbers import warn
from pmst.trend import as_categories

_MOST_POSITIONS = 5
_MOVED = (
    "{} station(s) moved: {!r} by about {:.3g}, as in {}. Each position gets its own site term, "
    "and cross-validation leaves them out together. If a position is a mistake, correct it."
)
_TRAVELS = (
    "{} label(s) name no fixed stations: {!r} has places all over a width of {:.3g}, as in {}. "
    "Their rows keep their own places. Leave station= out for sensors that move."
)


@dataclass(frozen=True, eq=False)
class Stations:
    """The `places` that go with `labels`. A station that moved has several.

    A row goes to its label's place if that is within `reach`, and a row without a known label to
    any place within `wobble`. The places have no third axis if stations measure at several depths.
    """

    labels: list[str]
    places: np.ndarray
    reach: float
    wobble: float

    @classmethod
    def fit(
        cls, column: pd.Series, X: np.ndarray, vertical: bool, describe: Callable[[int], str]
    ) -> Self | None:
        """None if no label belongs to a fixed station. The last axis of space may be `vertical`."""
        labels = as_categories(column)
        rows = np.flatnonzero(labels.codes >= 0)
        if not len(rows):
            return None
        rows = rows[np.argsort(X[rows, -1], stable=True)]
        codes, places = labels.codes[rows], X[rows, :-1]
        if vertical and _has_profiles(codes, places[:, 2], X[rows, -1]):
            places = places[:, :2]
        by_label = pd.DataFrame(places).groupby(codes)
        centres = by_label.median().to_numpy()
        off, spacing = (
            np.linalg.norm(places - centres[codes], axis=1),
            typical_spacing(np.unique(centres, axis=0)),
        )
        # From one row to the next, so that a move does not count as wobble.
        steps = pd.Series(np.linalg.norm(by_label.diff(), axis=1)).groupby(codes).median()
        usual = float(np.nan_to_num(steps.median()))
        everywhere = (
            np.mean(np.diff(X[rows, -1]) == 0) > 0.75 if not spacing else usual > spacing / 2
        )
        reach = max(0.03 * spacing, 0 if everywhere else 5 * usual) or 1e-9
        found = {code: [centre] for code, centre in enumerate(centres)}
        found |= {
            code: _sites(places[codes == code], reach) for code in np.unique(codes[off > reach])
        }
        counts = np.array([len(sites) for sites in found.values()])
        for kind, message in ((counts == 0, _TRAVELS), (counts > 1, _MOVED)):
            if kind.any():
                row = int(np.where(kind[codes], off, -1).argmax())
                width = np.linalg.norm(np.ptp(places[codes == codes[row]], axis=0))
                name = labels.categories[codes[row]]
                warn(message.format(kind.sum(), name, width, describe(rows[row])))
        names = [str(name) for name in labels.categories.repeat(counts)]
        sites = np.array([site for sites in found.values() for site in sites])
        wobble = 1.5 * float(off[counts[codes] == 1].max(initial=0))
        return cls(names, sites, reach, wobble) if names else None

    def groups(self, station: np.ndarray, labels: pd.Series) -> np.ndarray:
        """The codes `station`, with each label's rows given the code that most of them have."""
        given = as_categories(labels)
        rows = np.flatnonzero(np.append(given.categories.isin(self.labels), False)[given.codes])
        pair = row_codes(given.codes[rows], station[rows])
        commonest = rows[first_rows(pair)[np.argsort(np.bincount(pair), stable=True)]]
        main, merged = np.zeros(len(given.categories), np.int64), station.copy()
        main[given.codes[commonest]] = station[commonest]
        merged[rows] = main[given.codes[rows]]
        return row_codes(merged)

    def locate(self, places: np.ndarray, labels: Any = None) -> np.ndarray:
        """The places, with those that belong to a station moved to it."""
        own, names = pd.factorize(pd.Index(self.labels))
        codes, settled = np.full(len(places), -1), places.copy()
        places = places[:, : self.places.shape[1]]
        if labels is not None:
            given = as_categories(labels)
            codes = np.append(names.get_indexer(given.categories), -1)[given.codes]
        # On one more axis, the labels lie out of each other's reach.
        for rows, apart, bound in (
            (codes >= 0, 3 * self.reach, self.reach),
            (codes < 0, 0, self.wobble),
        ):
            if bound and rows.any():
                tree = KDTree(np.c_[self.places, own * apart])
                at = np.c_[places[rows], codes[rows] * apart]
                distance, site = tree.query(at, distance_upper_bound=1.001 * bound)
                found = np.isfinite(distance)
                settled[np.flatnonzero(rows)[found], : places.shape[1]] = self.places[site[found]]
        return settled


def _has_profiles(labels: np.ndarray, depths: np.ndarray, times: np.ndarray) -> bool:
    """Whether any station has several depths: at one time, or too far apart to be a wobble."""
    column = pd.Series(depths)
    spans = column.groupby(labels).max() - column.groupby(labels).min()
    at_once = column.groupby([labels, times]).nunique().max() > 1
    return bool(at_once or spans.max() > 0.03 * np.ptp(depths))


def _sites(places: np.ndarray, reach: float) -> list[np.ndarray]:
    """The positions of a station that moved, or none if it has too many to be one."""
    sites: list[np.ndarray] = []
    places = places[np.lexsort(places.T)]
    while len(places) and len(sites) < _MOST_POSITIONS:
        seed = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
        near = np.linalg.norm(places - seed, axis=1) <= reach
        sites.append(np.median(places[near], axis=0))
        places = places[~near]
    return [] if len(places) else sites


def typical_spacing(places: np.ndarray) -> float:
    """The median distance from a place to the nearest other, or 0 for a single one."""
    some = places[:: 1 + len(places) // 2000]
    return float(np.median(KDTree(places).query(some, 2)[0][:, 1])) if len(places) > 1 else 0.0
