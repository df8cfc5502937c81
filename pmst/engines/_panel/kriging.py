"""Krige on a panel, from the steps around a target and station means over rings of older ones.

A target's summary depends on its nearest step alone. Steps whose summaries have the same shape
and the same gaps share one factorisation.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pmst.engines._contract import Draw, Kriging, SingularError, lags_between
from pmst.engines._exact import cholesky, whiten
from pmst.engines._neighbours.kriging import KRIGING_NEIGHBOURS, neighbour_kriging
from pmst.engines._panel.history import Past
from pmst.engines._panel.layout import TOLERANCE, running
from pmst.engines._panel.means import Means
from pmst.engines._panel.windows import MOST_GAPS, Nodes, covariance

_CELLS = 100_000


class Shape(NamedTuple):
    """A summary's windows: single steps first, then the two sides of each ring."""

    windows: np.ndarray
    merge: np.ndarray  # (means, windows): from sums over windows to means
    singles: int
    between: np.ndarray
    towards: np.ndarray  # (2, means, nodes): against earlier and later steps


class Group(NamedTuple):
    """Steps that share a factorisation, and the last step that each may see."""

    shape: Shape
    used: np.ndarray  # (means, stations)
    steps: np.ndarray
    lasts: np.ndarray


class PanelKriging:
    """Lays out kriging for one panel."""

    def __init__(self, X: np.ndarray, past: Past, pilot: Draw) -> None:
        self.X, self.pilot, self.layout = X, pilot, past.layout
        steps = self.layout.shape[0]
        self.exact = past.lags + 1 >= steps
        self.singles = steps if self.exact else max(3, past.lags - 1 + past.lags % 2)
        self.rings = (len(past.lengths) - past.lags) // 2
        self.nodes = Nodes(self.layout, pilot, dense=self.singles, coarsest=1.5)
        self._shapes: dict[tuple[int, ...], Shape] = {}

    def _shape(self, step: int, last: int) -> Shape:
        count = min(self.singles, last + 1)
        low = int(np.clip(step - count // 2, 0, last + 1 - count))
        # Rounding the reach down to a ladder lets most steps share a shape.
        room = [
            int(1.3 ** int(np.log(n) / np.log(1.3))) if n else 0
            for n in (low, last + 1 - low - count)
        ]
        key = (low - step, count, *room)
        if key not in self._shapes:
            self._shapes[key] = self._build(*key)
        return self._shapes[key]

    def _build(self, low: int, count: int, before: int, after: int) -> Shape:
        parts = [[(j, j + 1)] for j in range(low, low + count)]
        ladder = np.geomspace(1, 1 + max(before, after), self.rings + 1).round().astype(int)
        edges = np.unique(ladder) - 1
        for near, far in pairwise(edges):
            sides = [(low - min(far, before), low - near)]
            sides.append((low + count + near, low + count + min(far, after)))
            parts.append([side for side in sides if side[0] < side[1]])
        windows = np.array([window for part in parts for window in part])
        merge = np.repeat(np.eye(len(parts)), [len(part) for part in parts], axis=1)
        merge /= merge @ np.diff(windows)
        between = merge @ np.tensordot(merge, self.nodes.between(windows), 1)
        return Shape(windows, merge, count, between, merge @ np.array(self.nodes.towards(windows)))

    def _groups(self, steps: np.ndarray, lasts: np.ndarray) -> list[Group]:
        found, gaps = defaultdict(list), self.layout.gaps_before
        for step, last in zip(steps, lasts, strict=True):
            shape = self._shape(step, last)
            low, high = step + shape.windows.T
            used = shape.merge @ (gaps[high] - gaps[low]) <= MOST_GAPS
            own = step if self.pilot.noise.ndim else None
            found[id(shape), used.tobytes(), own].append((shape, used, step, last))
        return [
            Group(*members[0][:2], *np.array([member[2:] for member in members]).T)
            for members in found.values()
        ]

    def _factorised(
        self, groups: list[Group], draw: Draw, table: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """By group: the means used, their factor, and their values (means, steps, columns)."""
        layout, means = self.layout, Means.of(self.layout, columns)
        noises = running(layout.spread(draw.noise)) if draw.noise.ndim else None
        shape = None
        for group in groups:
            if group.shape is not shape:
                shape = group.shape
                matrix = covariance(shape.between, table, layout.shape[1])
            low, high = (group.steps[:, None] + edge for edge in shape.windows.T)
            total = means.total(low, high, group.lasts[:, None] + 1)
            values = np.tensordot(shape.merge, total, (1, 1)).transpose(0, 2, 1, 3)
            noise = (
                draw.noise * np.diff(shape.windows) * np.ones(layout.shape[1])
                if noises is None
                else noises[high[0]] - noises[low[0]]
            )
            noise = (shape.merge**2 @ noise).ravel()
            singles = group.used & (np.arange(len(group.used)) < shape.singles)[:, None]
            # The rings' covariance is interpolated, which a nearly singular matrix cannot bear.
            for used in (np.flatnonzero(group.used), np.flatnonzero(singles)):
                part = matrix.take(used, axis=0).take(used, axis=1)
                part.flat[:: len(part) + 1] += noise[used]
                try:
                    factor = cholesky(part.T) if len(used) else part
                    break
                except SingularError:
                    continue
            else:
                raise SingularError
            yield used, factor, values.reshape(-1, *values.shape[2:])[used]

    def _cross(self, draw: Draw, shape: Shape, where: np.ndarray, symmetric: bool) -> np.ndarray:
        """The covariance (targets, means × stations); `where` ends with the step's offset."""
        sites, offsets = self.layout.sites, where[:, -1]
        lags, weights = self.layout.step * self.nodes.lags, shape.towards.sum(axis=0)
        if offsets.any() or not symmetric:
            lags, weights = np.concatenate([lags, -lags]), np.hstack(list(shape.towards))
        needed = np.abs(weights).max(axis=0) > 1e-14
        offsets = offsets if np.ptp(offsets) else offsets[:1]
        space = lags_between(where.T[:-1, :, None, None], sites.T[:, None, None], self.layout.marks)
        table = draw.kernel.at([*space, offsets[:, None, None] + lags[needed, None]])
        cross = (weights[:, needed] @ table).reshape(len(table), -1)
        return np.broadcast_to(cross, (len(where), cross.shape[1]))

    def _symmetric(self, draw: Draw) -> bool:
        """Whether reversing time changes nothing, which halves the kernel's work."""
        if draw.kernel.marks:
            return False
        extent = np.ptp(self.X[:, :-1], axis=0).max(initial=0.0) or 1.0
        space = extent * np.cos(np.outer(np.arange(1, self.X.shape[1]), np.arange(1, 33)))
        space = space[:, None] * np.geomspace(1e-3, 1, 32)
        time = self.layout.step * self.nodes.lags[:, None]
        return np.array_equal(draw.kernel.at([*space, time]), draw.kernel.at([*space, -time]))

    def at(self, targets: np.ndarray, until: np.ndarray | None) -> Kriging:
        """See `Plan.kriging`."""
        layout = self.layout
        lasts = np.full(len(targets), layout.shape[0] - 1)
        if until is not None:
            lasts = np.minimum(lasts, np.floor(layout.ticks(until) + TOLERANCE).astype(int))
        ticks = layout.ticks(targets[:, -1])
        steps = np.clip(ticks.round(), 0, np.maximum(lasts, 0)).astype(int)
        offsets = np.where(np.abs(ticks - steps) > TOLERANCE, (ticks - steps) * layout.step, 0)
        where = np.column_stack([targets[:, :-1], offsets])

        # In an outage the steps around a target say little, so it looks for neighbours instead.
        present = layout.observed.sum(axis=1)
        outage = (present < 0.5 * np.median(present[present > 0])) & (not self.exact)
        apart = outage[steps] | (lasts < 0)
        if apart.any():
            limit = None if until is None else until[apart]
            nearby = neighbour_kriging(
                self.X, self.pilot, targets[apart], limit, KRIGING_NEIGHBOURS
            )
        members = defaultdict(list)
        for row in np.flatnonzero(~apart):
            members[steps[row], lasts[row]].append(row)
        groups = self._groups(*np.array(sorted(members), int).reshape(-1, 2).T)
        work = []
        for group in groups:
            by_step = [members[key] for key in zip(group.steps, group.lasts, strict=True)]
            rows = np.concatenate(by_step)
            distinct, index = np.unique(where[rows], axis=0, return_inverse=True)
            ends = np.cumsum([len(part) for part in by_step])[:-1]
            work.append((distinct, np.split(rows, ends), np.split(index.ravel(), ends)))
        size = max(1, _CELLS // (layout.shape[1] * len(self.nodes.lags)))

        def krige(draw: Draw, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            kriged = np.zeros((len(targets), columns.shape[1]))
            variance = np.array(draw.kernel.variance(targets))
            table, symmetric = draw.kernel.at(self.nodes.table_lags()), self._symmetric(draw)
            solved = self._factorised(groups, draw, table, columns)
            shape, places = None, where[:0]
            for group, (distinct, rows, index), (used, factor, values) in zip(
                groups, work, solved, strict=True
            ):
                if not len(used):
                    continue
                # On a grid, the next step differs only in its gaps.
                if group.shape is not shape or not np.array_equal(distinct, places):
                    shape, places = group.shape, distinct
                    cross = np.empty((len(places), group.used.size))
                    for start in range(0, len(places), size):
                        part = slice(start, start + size)
                        cross[part] = self._cross(draw, shape, places[part], symmetric)
                weights = whiten(factor, cross.take(used, axis=1).T).T
                explained = np.einsum("ij,ij->i", weights, weights)
                white = whiten(factor, values.reshape(len(used), -1)).reshape(values.shape)
                for k, (mine, place) in enumerate(zip(rows, index, strict=True)):
                    kriged[mine] = weights[place] @ white[:, k]
                    variance[mine] -= explained[place]
            if apart.any():
                kriged[apart], variance[apart] = nearby(draw, columns)
            return kriged, np.maximum(variance, 0)

        return krige

    def from_other_stations(self) -> Kriging:
        """Krige every row from the other stations, by inverting each step's matrix once."""
        layout = self.layout
        steps = np.unique(layout.time)
        groups = self._groups(steps, np.full(len(steps), layout.shape[0] - 1))
        stations = layout.shape[1]

        def krige(draw: Draw, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            errors = np.zeros((*layout.shape, columns.shape[1]))
            variance = np.zeros(layout.shape)
            solved = self._factorised(
                groups, draw, draw.kernel.at(self.nodes.table_lags()), columns
            )
            for group, (used, factor, values) in zip(groups, solved, strict=True):
                count = len(group.used)
                # Means that are not used get a column of zeros, then a one on the diagonal.
                inverse = np.zeros((count * stations, len(used)))
                inverse[used] = np.tril(lapack.dtrtri(factor, lower=True)[0]).T
                weighted = inverse @ whiten(factor, values.reshape(len(used), -1))
                by_station = inverse.reshape(count, stations, -1).transpose(1, 0, 2)
                blocks = by_station @ by_station.transpose(0, 2, 1)
                blocks += np.eye(count) * (blocks == 0)
                present = -group.shape.windows[0, 0]
                row = np.linalg.inv(blocks)[:, present]
                weighted = weighted.reshape(count, stations, *values.shape[1:])
                errors[group.steps] = np.einsum("sm,mstc->tsc", row, weighted)
                variance[group.steps] = row[:, present]
            errors = errors.reshape(variance.size, -1)[layout.cell]
            return columns - errors, variance.ravel()[layout.cell] - draw.noise

        return krige
