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
    dense = Cost(time if memory < _MOST_BYTES else np.inf, 2 * np.exp(4 * gaps))
    if by_row or stencil_bytes(layout, *stencil_settings(layout, None, None), 60) > 4 * _MOST_BYTES:
        return dense, Cost(np.inf, 1)
    # Stencils suffer from scattered gaps, and hardly from long absences.
    broken = np.mean(np.diff(np.sort(layout.site * (steps + 1) + layout.time), append=0) != 1)
    broken = max(broken - stations / rows, 0)
    time = 0.3 * stations + 7e-4 * steps * stations + 1e-3 * rows * (25 * broken + 250 * broken**3)
    return dense, Cost(time, 4 * np.exp(4 * broken))
