"""Each step's data beside the summary of its past."""

from collections.abc import Callable, Iterator

import numpy as np

from pmst._jit import compiled
from pmst.engines._panel.layout import Layout
from pmst.engines._panel.windows import Means, Windows, later, spread_back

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

    def summaries(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """For each group, an array (steps, columns, windows × stations)."""
        means = Means(self.layout, np.asarray(columns, float))
        offsets = means.sums[:0] if means.offsets is None else means.offsets
        given = self.windows, self.lags, self.layout.gaps_before, means.grid, means.sums, offsets
        for k, count in enumerate(self.counts):
            out = np.empty((count, columns.shape[1], k + 1, self.layout.shape[1]))
            _gather(out, self.starts[k], *given)
            yield out.reshape(count, columns.shape[1], -1)

    def transposed(
        self, values: Callable[[int, slice], np.ndarray], columns: int, filled: bool = True
    ) -> np.ndarray:
        """The transpose of `summaries`, as a grid. Gaps pass nothing on without `filled`.

        ``values(k, part)`` gives some of group k's steps. A few at a time stay in the cache.
        """
        steps, stations = self.layout.shape
        gaps = np.asarray(self.layout.gaps_before, float)
        gaps = gaps if filled and gaps[-1].any() else gaps[:0]
        totals = np.zeros((3, steps + 1, columns, stations))
        for k, count in enumerate(self.counts):
            size = max(1, _CACHED // (columns * (k + 1) * stations))
            for first in range(0, count, size):
                length = min(size, count - first)
                part = values(k, slice(first, first + length))
                part = np.broadcast_to(part, (length, *part.shape[1:]))
                part = np.require(part, float, ["C", "W"]).reshape(length, columns, k + 1, stations)
                _add(part, self.starts[k] + first, self.windows, self.lags, gaps, totals)
        grid, sums, offsets = totals.transpose(0, 1, 3, 2)
        return grid[:-1] + (spread_back(self.layout, sums, offsets) if filled else later(sums))


@compiled(nogil=True)
def _gather(
    values: np.ndarray,
    start: int,
    windows: np.ndarray,
    lags: int,
    gaps: np.ndarray,
    grid: np.ndarray,
    sums: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Fill the `values` from the parts of `Means`. `_add` is the transpose."""
    steps, columns, count, stations = values.shape
    for t in range(steps):
        for j in range(count):
            older, newer = start + t + windows[j, 0], start + t + windows[j, 1]
            share = 1 / (newer - older)
            for c in range(columns):
                out = values[t, c, j]
                if j <= lags:
                    for s in range(stations):
                        out[s] = grid[older, s, c]
                    continue
                for s in range(stations):
                    out[s] = share * (sums[newer, s, c] - sums[older, s, c])
                if len(offsets):
                    for s in range(stations):
                        missing = gaps[newer, s] - gaps[older, s]
                        out[s] += missing * share * offsets[start + t, s, c]


@compiled(nogil=True)
def _add(
    values: np.ndarray,
    start: int,
    windows: np.ndarray,
    lags: int,
    gaps: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add to the single cells, the ends of the running sums, and the values that fill the gaps."""
    steps, columns, count, stations = values.shape
    for t in range(steps):
        for j in range(count):
            older, newer = start + t + windows[j, 0], start + t + windows[j, 1]
            share = 1 / (newer - older)
            for c in range(columns):
                if j <= lags:
                    for s in range(stations):
                        totals[0, older, c, s] += values[t, c, j, s]
                    continue
                for s in range(stations):
                    totals[1, newer, c, s] += share * values[t, c, j, s]
                    totals[1, older, c, s] -= share * values[t, c, j, s]
                if len(gaps):
                    for s in range(stations):
                        missing = gaps[newer, s] - gaps[older, s]
                        totals[2, start + t, c, s] += missing * share * values[t, c, j, s]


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
        for k, values in enumerate(past.summaries(columns)):
            steps = np.arange(past.starts[k], past.starts[k + 1])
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
