"""The panel engine's default settings, and what its two forms are expected to cost.

The constants were fitted to the runs that docs/engines.md describes.
"""

from typing import NamedTuple

import numpy as np

from pmst.engines._panel.history import seasonal_edges
from pmst.engines._panel.layout import Layout

# By default the matrix that is factorised has at most about this many rows.
_BUDGET = 700
# A form that needs more bytes is never chosen by default, whatever the machine.
_MOST_BYTES = 4e9
#: The terms of a stencil. It has the fewer where gaps would add so many milliseconds.
TERMS, _FEWER_TERMS, _COSTLY_GAPS = 60, 36, 120


class Cost(NamedTuple):
    """A gradient's `milliseconds` on one core, and a factor for how far the engine errs."""

    milliseconds: float
    error: float

    @property
    def burden(self) -> float:
        """What the choice of an approximation keeps low."""
        return self.milliseconds * self.error


def dense_settings(layout: Layout, lags: int | None, windows: int | None) -> tuple[int, int]:
    """The lags and windows for conditioning on all stations."""
    steps, stations = layout.shape
    room = max(6, _BUDGET // stations) - 1
    lags = lags or int(np.clip(round(0.4 * room), 2, 7))
    if windows is None:
        enough = np.ceil(np.log(steps / (lags + 1)) / np.log(1.5))
        windows = int(np.clip(enough, 0, max(3, room - lags)))
    return lags, windows


def stencil_settings(layout: Layout, lags: int | None, windows: int | None) -> tuple[int, int]:
    """The lags and windows that stencils choose from."""
    lags = lags or 3
    enough = max(0, int(np.ceil(np.log(layout.shape[0] / (lags + 1)) / np.log(2.2))))
    return lags, enough if windows is None else windows


def dense_cost(layout: Layout, lags: int, windows: int, by_row: bool) -> tuple[float, float]:
    """Milliseconds and bytes, with noise that differs `by_row` or not."""
    steps, stations = map(float, layout.shape)
    count = min(steps, 1 + lags + windows)
    size, unknown = count * stations, steps * stations - (0 if by_row else len(layout.cell))
    band, touched = unknown / steps * min(steps, lags + 1), min(steps, unknown * (lags + 1))
    return (
        1.1e-7 * size**3 + 1.5e-7 * size**2 * touched + 5e-7 * unknown * band**2,
        8 * size * (8 * size + 3 * steps) + 16 * (count**3 + size**2) + 32 * unknown * band,
    )


def stencil_bytes(layout: Layout, lags: int, windows: int, terms: int) -> float:
    """The memory that stencils of so many terms need."""
    steps, stations = layout.shape
    width = min(terms, len(layout.cell))
    return 100.0 * stations * (min(steps, 1 + lags + windows) * steps + width**2)


def expected(layout: Layout, by_row: bool, periods: tuple[float, ...] = ()) -> tuple[Cost, Cost]:
    """The costs of all stations and of stencils, with default settings."""
    (steps, stations), rows = layout.shape, len(layout.cell)
    gaps = 1 - rows / (steps * stations)
    lags, windows = dense_settings(layout, None, None)
    windows += len(seasonal_edges(layout, periods, windows))
    time, memory = dense_cost(layout, lags, windows, by_row)
    # An outage does more harm than scattered gaps, since whole windows are filled in.
    error = 2 * np.exp(4 * gaps + 3 * max(gaps - (broken := _broken(layout)), 0))
    dense = Cost(time if memory < _MOST_BYTES else np.inf, error)
    if (
        by_row
        or stencil_bytes(layout, *stencil_settings(layout, None, None), TERMS) > 4 * _MOST_BYTES
    ):
        return dense, Cost(np.inf, 1)
    share = min(stencil_terms(layout, periods) / TERMS, 1) ** 2
    time = share * (0.3 * stations + _gap_milliseconds(layout)) + 4e-4 * steps * stations
    return dense, Cost(time, 4 * np.exp(4 * broken))


def stencil_terms(layout: Layout, periods: tuple[float, ...]) -> int:
    """The default number. A cycle's windows must not crowd out the other stations."""
    if periods:
        return TERMS + len(seasonal_edges(layout, periods, stencil_settings(layout, None, None)[1]))
    return _FEWER_TERMS if _gap_milliseconds(layout) > _COSTLY_GAPS else TERMS


def _broken(layout: Layout) -> float:
    """The share of the rows that a gap follows. Stencils hardly suffer from its length."""
    cells = np.sort(layout.site * (layout.shape[0] + 1) + layout.time)
    return (np.count_nonzero(np.diff(cells) != 1) + 1 - layout.shape[1]) / len(cells)


def _gap_milliseconds(layout: Layout) -> float:
    """Each pattern of gaps in a stencil takes a small solve, and a row has one at most."""
    broken = _broken(layout)
    return 1e-3 * len(layout.cell) * (3 * min(1, 30 * broken) + 250 * broken**3)
