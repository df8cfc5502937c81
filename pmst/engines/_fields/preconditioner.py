"""Guesses at the inverse of the rows' covariance, for conjugate gradients.

The FFTs are NumPy's. SciPy's start a pool of threads, in which a later fork can deadlock.
"""

from collections.abc import Callable

import numpy as np
from numpy import fft
from scipy import sparse

from pmst._codes import first_rows
from pmst.engines._conjugate import Product
from pmst.engines._contract import Draw
from pmst.engines._fields.field import Field, FieldLayout
from pmst.engines._fields.ordering import Ordering
from pmst.engines._neighbours.kriging import neighbour_weights
from pmst.engines._points import Points

_NEIGHBOURS = 30
# A network has at most so many stations, and so many cells of stations × times for each row.
_MOST_STATIONS, _CELLS_A_ROW = 3000, 4
# A row is weak if its noise is over this many times the usual variance of a row's surprise.
_WEAK = 3


def is_network(X: np.ndarray) -> bool:
    """Whether the rows fill a good part of a grid of places × times."""
    return len(Points(X).places[0]) * len(np.unique(X[:, -1])) <= _CELLS_A_ROW * len(X)


def preconditioner(X: np.ndarray, layout: FieldLayout, pilot: Draw) -> Callable[[Draw], Product]:
    """From a draw to a guess at the precision of the rows X."""
    if layout.on_grid and is_network(X) and len(Points(X).places[0]) <= _MOST_STATIONS:
        return _by_modes(X, Field(layout, pilot), pilot)
    ordering = Ordering(X, len(X), pilot, _NEIGHBOURS)

    def at(draw: Draw) -> Product:
        factor = ordering.factor(draw.kernel.at(ordering.lags), draw.noise)
        whiten = factor.inverse()[:, ordering.rank]
        return lambda values: whiten.T @ (whiten @ values)

    return at


def _by_modes(X: np.ndarray, field: Field, pilot: Draw) -> Callable[[Draw], Product]:
    """On a network, neighbours misjudge what all stations share, and take ten times the steps.

    On a whole grid, the stations' principal components × cosines in time are nearly independent.
    The other cells are filled by kriging, and a weak row counts by its surprise alone.
    """
    (sites, site), (times, time) = Points(X).places, np.unique(X[:, -1], return_inverse=True)
    noise, cell = np.broadcast_to(pilot.noise, len(X)), site * len(times) + time
    modes = np.linalg.eigh(pilot.kernel.between(np.pad(sites, [(0, 0), (0, 1)])))[1]
    in_space, in_time = field.separable(modes, first_rows(site))
    power = np.array([np.square(abs(_cosines(series))).mean(axis=0) for series in in_time])
    power[:, 0] /= 2
    spectrum = in_space.T @ power / (2 * len(times))

    least = np.quantile(noise, 0.25)
    usual = np.exp(np.log(spectrum[:, :-1] + least + 1e-12 * spectrum.max()).mean())
    by_noise = np.argsort(noise, stable=True)
    strong = by_noise[first_rows(np.unique(cell[by_noise], return_inverse=True)[1])]
    strong = strong[noise[strong] <= _WEAK * usual]
    weak = np.setdiff1d(np.arange(len(X)), strong)
    gaps = np.setdiff1d(np.arange(len(sites) * len(times)), cell[strong])
    cells = sparse.eye_array(len(sites) * len(times), format="csc")
    rows = sparse.eye_array(len(X), format="csr")
    fill, left = cells[:, cell[strong]], np.full(cells.shape[0], usual)
    if len(gaps):
        where = np.column_stack([sites[gaps // len(times)], times[gaps % len(times)]])
        nearby = neighbour_weights(X[strong], pilot.take(strong), where, None, _NEIGHBOURS, False)
        weights, left[gaps] = nearby(pilot.take(strong))
        fill += cells[:, gaps] @ weights
    fill = sparse.csr_array(fill @ rows[strong])
    surprises = rows[weak] - fill[cell[weak]]

    def at(draw: Draw) -> Product:
        own = np.broadcast_to(draw.noise, len(X))
        variances = (spectrum + np.median(own[strong]) + 1e-12 * spectrum.max())[:, None]
        doubts = (left[cell[weak]] + own[weak])[:, None]

        def times_precision(values: np.ndarray) -> np.ndarray:
            grid = (modes.T @ (fill @ values).reshape(len(sites), -1)).reshape(
                len(sites), len(times), -1
            )
            grid = fft.irfft(_cosines(grid.swapaxes(1, 2)) / variances)[..., : len(times)]
            grid = modes @ grid.swapaxes(1, 2).reshape(len(sites), -1)
            found = fill.T @ grid.reshape(-1, values.shape[1])
            return found + surprises.T @ (surprises @ values / doubts)

        return times_precision

    return at


def _cosines(series: np.ndarray) -> np.ndarray:
    """The Fourier transform of each series followed by its mirror image."""
    return fft.rfft(np.concatenate([series, series[..., ::-1]], axis=-1))
