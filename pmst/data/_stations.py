"""Give each labelled station one place, though its coordinates wobble."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from pmst.data._arrays import first_rows
from pmst.data._numbers import warn
from pmst.trend import as_categories

_MOST_MOVES = 20


@dataclass(frozen=True, eq=False)
class Stations:
    """The `places` that go with `labels`. A station that moved has several.

    A row goes to its label's place if that is within `reach`, and a row without a known label to
    any place within `wobble`.
    """

    labels: list[str]
    places: np.ndarray
    reach: float
    wobble: float

    @classmethod
    def fit(
        cls, column: pd.Series, places: np.ndarray, describe: Callable[[int], str]
    ) -> Self | None:
        """None if the labels belong to things that move."""
        labels = as_categories(column)
        rows = np.flatnonzero(labels.codes >= 0)
        if not len(rows):
            return None
        codes, places = labels.codes[rows], places[rows]
        centres = pd.DataFrame(places).groupby(codes).median().to_numpy()
        off = np.linalg.norm(places - centres[codes], axis=1)
        usual = float(pd.Series(off).groupby(codes).quantile(0.9).median())
        spacing = typical_spacing(np.unique(centres, axis=0))
        if 0 < spacing < 2 * usual:
            warn(
                f"The rows of one {column.name!r} lie about {usual:.3g} from their centre, and the "
                f"centres {spacing:.3g} from each other, so these are no fixed stations. Each row "
                "keeps its own place. Leave station= out for sensors that move."
            )
            return None
        reach = max(0.03 * spacing, 5 * usual) or float(off.max()) or 1e-9
        moved = np.unique(codes[off > reach])
        sites = [(code, centres[code]) for code in np.setdiff1d(codes[first_rows(codes)], moved)]
        sites += [(code, site) for code in moved for site in _sites(places[codes == code], reach)]
        if len(moved):
            row = int(off.argmax())
            own = places[codes == codes[row]]
            warn(
                f"{len(moved)} station(s) moved: {labels.categories[codes[row]]!r} by about "
                f"{np.linalg.norm(np.ptp(own, axis=0)):.3g}, as in {describe(rows[row])}. Each "
                "position gets its own site term, and cross-validation leaves them out together. "
                "If a position is a mistake, correct it."
            )
        wobble = 1.5 * float(off[~np.isin(codes, moved)].max(initial=0))
        names = [str(labels.categories[code]) for code, _ in sites]
        return cls(names, np.array([site for _, site in sites]), reach, wobble)

    def locate(self, places: np.ndarray, labels: Any = None) -> np.ndarray:
        """The places, with those that belong to a station moved to it."""
        own, names = pd.factorize(pd.Index(self.labels))
        codes, settled = np.full(len(places), -1), places.copy()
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
                settled[np.flatnonzero(rows)[found]] = self.places[site[found]]
        return settled


def _sites(places: np.ndarray, reach: float) -> list[np.ndarray]:
    sites: list[np.ndarray] = []
    places = places[np.lexsort(places.T)]
    while len(places) and len(sites) < _MOST_MOVES:
        seed = places[np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin()]
        near = np.linalg.norm(places - seed, axis=1) <= reach
        sites.append(np.median(places[near], axis=0))
        places = places[~near]
    return sites


def typical_spacing(places: np.ndarray) -> float:
    """The median distance from a place to the nearest other, or 0 for a single one."""
    some = places[:: 1 + len(places) // 2000]
    return float(np.median(KDTree(places).query(some, 2)[0][:, 1])) if len(places) > 1 else 0.0


def with_labels(site: np.ndarray, labels: pd.Series) -> np.ndarray:
    """A code for each station: rows that share a label or a place are left out together."""
    codes, count = as_categories(labels).codes.astype(np.int64), site.max() + 1
    links = site[codes >= 0], count + codes[codes >= 0]
    graph = sparse.coo_array((np.ones(len(links[0])), links), (count + codes.max() + 1,) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1][site].astype(np.int64)
