"""Choose what each station of a large panel is conditioned on: the same terms at every step."""

from functools import partial

import numpy as np
import pandas as pd

from pmst._codes import first_rows
from pmst._parallel import over_ranges
from pmst.engines._contract import Draw, Lags, SingularError, lags_between
from pmst.engines._neighbours.search import ranges
from pmst.engines._panel import filtering
from pmst.engines._panel import stencil_loops as loops
from pmst.engines._panel.means import Means
from pmst.engines._panel.stencil_loops import Patterns, StencilTerms
from pmst.engines._panel.windows import MOST_GAPS, Nodes, Windows
from pmst.engines._points import far_apart_first

# Stations, or steps, to a task.
GRAIN = 16


class Stencils:
    """Each station's `terms`: the past of those nearby, and the present of earlier ones.

    If `held_out`, they are instead any of the other stations' windows. `usable` (windows, stations,
    steps) says where a window's mean is known.
    """

    def __init__(
        self, X: np.ndarray, past: Windows, pilot: Draw, wanted: int, held_out: bool = False
    ) -> None:
        self.past, layout, self._isotropic = past, past.layout, pilot.kernel.isotropic
        self._nodes = Nodes(layout, pilot, 2 * past.lags + 1, 1.25, np.ptp(past.windows))
        self._weights = self._nodes.between(past.windows)
        self._weights /= np.outer(past.lengths, past.lengths)[..., None]
        self.usable = usable(past, layout.gaps_before)
        sites = layout.sites / ranges(X, pilot.kernel)[:-1]
        places = sites[:, layout.marks :]
        # With marks far apart, each variable has its own order, and its own share of the pool.
        sites[:, : layout.marks] *= 10 * (np.ptp(places, axis=0).max(initial=0) or 1)
        self.order = far_apart_first(sites)
        rank, count = np.argsort(self.order), len(past.lengths)

        def visible(s: int) -> np.ndarray:
            """The stations whose present value station s may use."""
            return rank != rank[s] if held_out else rank < rank[s]

        near = [self._near(s, sites, visible(s), wanted) for s in range(len(sites))]
        if layout.marks:
            both = (
                np.r_[own, self._near(s, places, visible(s), wanted)] for s, own in enumerate(near)
            )
            near = list(map(pd.unique, both))
        pools = [np.divmod(np.arange(count * len(some)), len(some)) for some in near]
        pool, lags = self._terms(near, pools)
        table = np.ascontiguousarray(pilot.kernel.at(lags))

        def choose(s: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
            window, slot = pools[s]
            share = self.usable[:, near[s]][..., layout.observed[:, s]].mean(axis=2)
            share[0] *= visible(s)[near[s]]
            share[:, 0] *= not held_out
            chosen = loops.choose(pool, table, float(pilot.noise), s, share.ravel(), wanted)
            used, slot = np.unique(slot[chosen], return_inverse=True)
            return near[s][used], (window[chosen], slot)

        parts = over_ranges(lambda a, b: [choose(s) for s in range(a, b)], len(sites), 64)
        near, chosen = map(list, zip(*(one for part in parts for one in part), strict=True))
        self.terms, self.lags = self._terms(near, chosen)

    def _near(self, s: int, sites: np.ndarray, visible: np.ndarray, wanted: int) -> np.ndarray:
        """The station, the nearest that are at work beside it, and the nearest `visible` ones."""
        # Rounding must not decide between stations that are equally far.
        distance = np.linalg.norm(sites - sites[s], axis=1)
        others = np.argsort(np.round(distance / (distance.max() or 1), 10), stable=True)
        observed, found = self.past.layout.observed, [np.array([s])]
        for some, count in ((others, wanted // 5), (others[visible[others]], wanted // 3)):
            some = some[some != s][: 10 * count + 10]
            # A station that stopped a step ago still has something to tell.
            share = np.maximum(observed[:, some][observed[:, s]].mean(axis=0), 1e-3)
            enough = np.cumsum(share) - share <= count
            best = np.argsort(-share[enough], stable=True)[: 2 * count + 1]
            found.append(some[enough][np.sort(best)])
        return np.array(list(dict.fromkeys(np.concatenate(found).tolist())))

    def _terms(
        self, near: list[np.ndarray], members: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[StencilTerms, Lags]:
        """The stencils as arrays, and the axes of their table."""
        layout, stations = self.past.layout, _padded(near)
        both = stations[:, :, None] * len(near) + stations[:, None]
        pair, pairs = pd.factorize(both.ravel())
        first, second = (layout.sites[end].T for end in np.divmod(pairs, len(near)))
        apart = np.reshape(lags_between(first, second, layout.marks), (-1, len(pairs))).T
        if self._isotropic:
            # Each distance occurs twice, and on a grid hundreds of times, but for rounding.
            logs = np.log(np.linalg.norm(apart, axis=1) + 1e-300).round(12)
            # In order of first use, so that a stencil's rows of the table lie close together.
            which = pd.factorize(logs)[0]
            apart, pair = apart[first_rows(which)], which[pair]
        lags = [*apart.T[..., None], layout.step * self._nodes.lags[None].astype(float)]
        needed = np.abs(self._weights) > 1e-14
        low, high = needed.argmax(axis=2), needed.shape[2] - needed[..., ::-1].argmax(axis=2)
        span = np.stack([low, high * needed.any(axis=2)], axis=2).astype(np.uint32)
        window, slot = (
            _padded(list(part)).astype(np.uint32) for part in zip(*members, strict=True)
        )
        count = np.array([len(windows) for windows, _ in members])
        pair = pair.reshape(both.shape).astype(np.uint32)
        return StencilTerms(
            count, window, slot, stations, pair, self._weights, span, self.past.lengths
        ), lags

    def filters(self, patterns: Patterns, table: np.ndarray, noise: float) -> np.ndarray:
        """For each pattern, the weights that turn its terms into white noise."""
        filters = np.zeros((len(patterns.size), self.terms.window.shape[1]))
        work = partial(loops.regress, self.terms, patterns, table, noise, filters)
        if not all(over_ranges(work, len(self.terms.number), GRAIN)):
            raise SingularError
        return filters

    def reading(self, patterns: Patterns) -> filtering.Reading:
        """What these patterns read of the means."""
        terms = self.terms
        position = terms.window * len(terms.near) + np.take_along_axis(terms.near, terms.slot, 1)
        return filtering.Reading(
            self.past.windows, patterns.of, patterns.size, position.astype(np.uint32)
        )

    def apply(self, patterns: Patterns, filters: np.ndarray, means: Means) -> np.ndarray:
        """The filtered `means`, as cells × columns with zeros in the gaps."""
        errors = np.zeros_like(means.grid)
        work = partial(filtering.apply, self.reading(patterns), filters, means, errors)
        over_ranges(work, len(errors), GRAIN)
        return errors.reshape(-1, errors.shape[2])

    def patterns(self, usable: np.ndarray) -> Patterns:
        """Group each station's observed steps by the terms that they can use."""
        terms, sizes, holes, counts = self.terms, [], [], []
        of, starts = np.full(self.past.layout.shape, -1, np.int32), [0]
        for s, count in enumerate(terms.number):
            known = usable[terms.window[s, :count], terms.near[s, terms.slot[s, :count]]]
            observed, change = known[0], np.r_[True, (known[:, 1:] != known[:, :-1]).any(axis=0)]
            known = known[:, change & observed].T
            size = count - known[:, ::-1].argmax(axis=1)
            # In order of size, since the precision only grows.
            keys = np.column_stack([*np.divmod(size, 256), np.packbits(known, axis=1)])
            keys = np.ascontiguousarray(keys, np.uint8).view(f"V{keys.shape[1]}").ravel()
            _, first, which = np.unique(keys, return_index=True, return_inverse=True)
            missing = ~known[first] & (np.arange(count) < size[first, None])
            of[observed, s] = starts[-1] + which[change[observed].cumsum() - 1]
            starts.append(starts[-1] + len(first))
            sizes.append(size[first])
            holes.append(missing.nonzero()[1].astype(np.uint16))
            counts.append(missing.sum(axis=1))
        size, hole, count = map(np.concatenate, (sizes, holes, counts))
        first_hole, steps = np.r_[0, count.cumsum()], np.bincount(of[of >= 0])
        return Patterns(np.array(starts), size, first_hole, hole, of, steps)


def usable(past: Windows, gaps_before: np.ndarray) -> np.ndarray:
    """Where each window fits in the record and has few gaps: (windows, stations, steps)."""
    low, high = past.windows.T[..., None] + np.arange(past.layout.shape[0])
    gaps = gaps_before.take(high, axis=0, mode="clip") - gaps_before.take(low, axis=0, mode="clip")
    fits = (low >= 0) & (high < len(gaps_before))
    known = fits[..., None] & (gaps <= MOST_GAPS * past.lengths[:, None, None])
    return np.ascontiguousarray(known.transpose(0, 2, 1))


def _padded(rows: list[np.ndarray]) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([np.append(row, np.full(width - len(row), row[0])) for row in rows])
