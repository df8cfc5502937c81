"""Krige each station of a large panel from the others, with one stencil for all of its steps."""

import numpy as np

from pmst.engines._contract import Draw, Kriging
from pmst.engines._panel.filtering import WIDTH
from pmst.engines._panel.means import Means
from pmst.engines._panel.stencils import Stencils
from pmst.engines._panel.windows import Windows


def from_other_stations(X: np.ndarray, past: Windows, pilot: Draw, wanted: int) -> Kriging:
    """Every row, from `wanted` terms among the windows of the `past` and their mirror images."""
    layout = past.layout
    mirrored = np.hstack([past.windows, 1 - past.windows[:, ::-1]]).reshape(-1, 2)[1:]
    stencils = Stencils(X, Windows(layout, past.lags, mirrored), pilot, wanted, held_out=True)
    patterns = stencils.patterns(stencils.usable)

    def krige(draw: Draw, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = Means.of(layout, columns, WIDTH)
        table = np.ascontiguousarray(draw.kernel.at(stencils.lags))
        filters = stencils.filters(patterns, table, float(draw.noise))
        white = stencils.apply(patterns, filters, means._replace(offsets=means.offsets[-1:]))
        # A cell's own weight is one over its sd.
        sd = 1 / filters[patterns.of.ravel()[layout.cell], :1]
        kriged = columns - white[layout.cell, : columns.shape[1]] * sd
        return kriged, np.maximum(sd[:, 0] ** 2 - draw.noise, 0)

    return krige
