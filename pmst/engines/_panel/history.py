"""Each step's data beside the summary of its past."""

import copy
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from pmst._jit import compiled
from pmst.engines._panel.layout import Layout
from pmst.engines._panel.means import Means
from pmst.engines._panel.windows import Windows

_CACHED = 60_000


def seasonal_edges(layout: Layout, periods: tuple[float, ...], windows: int) -> np.ndarray:
    """The edges of short windows whole periods back, which see a cycle's phase."""
    steps = np.array(periods)[:, None] / layout.step
    middles, halves = (
        (steps * (1 + np.arange(max(3, 2 * windows // 3)))).round(),
        (steps / 14).astype(int),
    )
    edges = np.unique([middles - halves, middles + halves + 1]).astype(int)
    return edges[edges < layout.shape[0]]


class Past(Windows):
    """The windows of the likelihood: the present, `lags` single steps, then ever longer ones.

    A step uses the windows that fit before it. Group k is the steps that use windows 0 to k.
    """

    def __init__(
        self, layout: Layout, lags: int, windows: int, periods: tuple[float, ...] = ()
    ) -> None:
        steps = layout.shape[0]
        recent = min(lags + 1, steps)
        # The oldest window stops short of the whole record, so that some steps can use it.
        older = recent * (steps / recent) ** (np.arange(1, windows + 1) / (windows + 0.3))
        edges = np.union1d(np.arange(recent + 1), older.round().astype(int))
        edges = np.union1d(edges, seasonal_edges(layout, periods, windows))
        super().__init__(layout, recent - 1, np.column_stack([1 - edges[1:], 1 - edges[:-1]]))
        self.starts = np.append(edges[1:] - 1, steps)
        self.counts = np.diff(self.starts)
        self.group = np.repeat(np.arange(len(self.counts)), self.counts)

    def restricted(self, kept: np.ndarray) -> "Past":
        """The same windows, with gaps in place of all but the `kept` rows."""
        other = copy.copy(self)
        other.layout = self.layout.restricted(kept)
        return other

    def parts(self, columns: int) -> Iterator[tuple[int, slice]]:
        """Each group, with a few of its steps at a time, whose summaries stay in the cache."""
        for k, (start, stop) in enumerate(pairwise(self.starts)):
            size = max(1, _CACHED // (columns * (k + 1) * self.layout.shape[1]))
            for first in range(start, stop, size):
                yield k, slice(first, min(first + size, stop))

    def summaries(self, means: Means, k: int, steps: slice) -> np.ndarray:
        """At some of group k's steps, an array (steps, columns, windows × stations)."""
        out = np.empty((steps.stop - steps.start, means.grid.shape[2], k + 1, self.layout.shape[1]))
        _gather(out, steps.start, self.windows, self.lags, means)
        return out.reshape(*out.shape[:2], -1)

    def transposed(
        self, values: Callable[[int, slice], np.ndarray], columns: int, filled: bool = True
    ) -> np.ndarray:
        """The transpose of `summaries` and `Means.of`. Gaps pass nothing on without `filled`."""
        means = Means.zeros(self.layout, columns, filled)
        for k, steps in self.parts(columns):
            part = values(k, steps).reshape(-1, columns, k + 1, self.layout.shape[1])
            _add(part, steps.start, self.windows, self.lags, means)
        return means.transposed(self.layout)


@compiled(nogil=True, fastmath={"contract"})
def _gather(values: np.ndarray, start: int, windows: np.ndarray, lags: int, means: Means) -> None:
    """Fill the `values` from the `means`. `_add` is the transpose."""
    (steps, columns, count, stations), (grid, sums, offsets, gaps) = values.shape, means
    for t in range(steps):
        now = np.uint64(start + t)
        for j in range(count):
            low, high = np.uint64(start + t + windows[j, 0]), np.uint64(start + t + windows[j, 1])
            share = 1 / (high - low)
            for s in range(stations):
                missing = gaps[high, s] - gaps[low, s]
                for c in range(columns):
                    if j <= lags:
                        values[t, c, j, s] = grid[low, s, c]
                        continue
                    total = sums[high, s, c] - sums[low, s, c]
                    values[t, c, j, s] = share * (
                        total + missing * offsets[now, s, c] if missing else total
                    )


@compiled(nogil=True, fastmath={"contract"})
def _add(values: np.ndarray, start: int, windows: np.ndarray, lags: int, means: Means) -> None:
    (steps, columns, count, stations), (grid, sums, offsets, gaps) = values.shape, means
    for t in range(steps):
        now = np.uint64(start + t)
        for j in range(count):
            low, high = np.uint64(start + t + windows[j, 0]), np.uint64(start + t + windows[j, 1])
            share = 1 / (high - low)
            for s in range(stations):
                missing = (gaps[high, s] - gaps[low, s]) * (len(offsets) > 0)
                for c in range(columns):
                    value = share * values[t, c, j, s]
                    if j <= lags:
                        grid[low, s, c] += value
                        continue
                    sums[high, s, c] += value
                    sums[low, s, c] -= value
                    if missing:
                        offsets[now, s, c] += missing * value


class History:
    """The summaries of the data, as `PanelSolution` takes them.

    Steps that touch no unknown cell enter only through sums of products. If `touched` says which
    they are, they are rotated into a few rows that hold all of the trend's columns. What is left
    of the residual column is kept as its sums of products, in `squares`, by group.
    """

    def __init__(self, past: Past, columns: np.ndarray, touched: np.ndarray | None) -> None:
        self.complete = touched is None
        self.groups: list[np.ndarray] = []
        self.squares: dict[int, np.ndarray] = {}
        self.rows = np.zeros(len(past.group), np.int64)
        self.starts = [0]
        means = Means.of(past.layout, columns)
        for k, ends in enumerate(pairwise(past.starts)):
            steps, values = np.arange(*ends), past.summaries(means, k, slice(*ends))
            if touched is not None and (fewer := _fewer(values[~touched[steps]])):
                keep, self.squares[k] = touched[steps], fewer[1]
                steps, values = steps[keep], np.concatenate([values[keep], fewer[0]])
            self.rows[steps] = self.starts[-1] + np.arange(len(steps))
            self.groups.append(values)
            self.starts.append(self.starts[-1] + len(values))


def _fewer(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Project on the trend's span, which for stations and harmonics is small, if that pays."""
    steps, columns, width = values.shape
    if steps * columns <= width:
        return None
    basis = np.empty((steps, 0))
    for column in range(1, columns):
        if basis.shape[1] > 0.7 * steps:
            return None
        part = values[:, column]
        rest = part - basis @ (basis.T @ part)
        rest -= basis @ (basis.T @ rest)
        floor = 1e-9 * np.linalg.norm(part)
        if np.linalg.norm(rest) > floor:
            vectors, sizes, _ = np.linalg.svd(rest, full_matrices=False)
            fresh = vectors[:, sizes > floor]
            basis = np.hstack([basis, np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]])
    kept = (basis.T @ values.reshape(steps, -1)).reshape(-1, columns, width)
    rest = values[:, 0] - basis @ kept[:, 0]
    return kept, rest.T @ rest
