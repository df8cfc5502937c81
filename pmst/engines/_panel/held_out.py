"""Krige each station of a large panel from the others, with one stencil for all of its steps."""

import numpy as np

from pmst.engines._contract import Draw, Kriging
from pmst.engines._panel.stencils import Stencils
from pmst.engines._panel.windows import Means, Windows


def from_other_stations(X: np.ndarray, past: Windows, pilot: Draw, wanted: int) -> Kriging:
    """Every row, from `wanted` terms among the windows of the `past` and their mirror images."""
    layout, (steps, stations) = past.layout, past.layout.shape
    mirrored = np.hstack([past.windows, 1 - past.windows[:, ::-1]]).reshape(-1, 2)[1:]
    stencils = Stencils(X, Windows(layout, past.lags, mirrored), pilot, wanted, held_out=True)
    patterns, cells = stencils.patterns(stencils.usable), (layout.site, layout.time)

    def krige(draw: Draw, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = Means(layout, columns)
        means = np.empty((len(mirrored), stations, steps, columns.shape[1]))
        for out, (low, high) in zip(means, mirrored, strict=True):
            first, end = np.add.outer([low, high], np.arange(steps)).clip(0, steps)
            out[:] = sums.total(first, end, np.array([steps])).swapaxes(0, 1) / (high - low)
        table = np.ascontiguousarray(draw.kernel.at(stencils.lags))
        filters = stencils.filters(patterns, table, float(draw.noise))
        white = stencils.apply(patterns, filters, means)[cells]
        # A cell's own weight is one over its sd. Filtering ones by that alone gives it by cell.
        filters[:, 1:] = 0
        sd = 1 / stencils.apply(patterns, filters, np.ones((1, stations, steps, 1)))[cells]
        return columns - white * sd, np.maximum(sd[:, 0] ** 2 - draw.noise, 0)

    return krige
