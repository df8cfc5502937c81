"""The exact covariance of stations on a regular clock, as something to multiply by.

It is a short sum of products of a matrix in space and a series in time. So at each frequency it is
one matrix of the stations, and a product takes two Fourier transforms.

The FFTs are NumPy's. SciPy's start a pool of threads, in which a later fork can deadlock.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy import fft
from scipy import sparse
from scipy.fft import next_fast_len

from pmst.engines._contract import Draw, Kernel, lags_between
from pmst.engines._panel.layout import Layout
from pmst.engines._panel.windows import Nodes
from pmst.engines._skeleton import skeleton

# The products' error, as a share of the smallest contrast's variance.
_ERROR = 1e-7
# An isotropic kernel is interpolated between distances this far apart in the logarithm.
_SPACING = 0.06
# The pairs of places that show the kernel's rank; and about how many numbers stay in the cache.
_SAMPLED, _CACHED = 200, 200_000


class Network:
    """Rows as cells of stations × steps, and the `lags` at which their covariance is needed.

    The lags in time reach a `margin` of steps beyond the record.
    """

    def __init__(self, X: np.ndarray, pilot: Draw, margin: int = 0) -> None:
        self.layout = layout = Layout(X, marks=pilot.kernel.marks)
        self.steps, even = layout.shape[0] + margin, pilot.kernel.isotropic
        self.length = 2 * next_fast_len(self.steps, real=True)
        nodes = Nodes(layout, pilot, dense=16, coarsest=1.1, span=self.steps)
        signed = nodes.lags if even else np.r_[nodes.lags, -nodes.lags[1:]]
        # From the nodes to a circle of lags, which holds the negative ones at its end.
        lags = np.r_[: self.steps, -1 : -self.steps : -1]
        weights = sparse.coo_array(nodes.interpolation(abs(lags)))
        behind = (lags[weights.row] < 0) * (len(signed) - len(nodes.lags))
        cells = lags[weights.row] % self.length, weights.col + behind
        self._in_time = sparse.csr_array((weights.data, cells), (self.length, len(signed)))
        self._mirror = np.r_[0, np.roll(np.arange(1, len(signed)), len(nodes.lags) - 1)]
        apart, self._in_space, self._sampled = (_distances if even else _pairs)(layout)
        self.lags = [*apart.T[..., None], layout.step * signed[None].astype(float)]
        zeros = np.zeros((X.shape[1] - 1, 2))
        sill, following = pilot.kernel.around(X[0], [*zeros, np.array([0, layout.step])])
        self._error = _ERROR * (sill - following + min(np.median(pilot.noise), sill))

    def at(self, kernel: Kernel) -> "Covariance":
        """The covariance under a kernel, which is evaluated at no more lags than it must be."""
        *space, times = self.lags
        return self._of(lambda i, j: kernel.at([*(lag[i] for lag in space), times[:, j]]))

    def from_table(self, table: np.ndarray) -> "Covariance":
        """The covariance that has these values at the `lags`."""
        return self._of(lambda i, j: table.reshape(len(self.lags[0]), -1)[i][:, j])

    def _of(self, values: Callable[[Any, Any], np.ndarray]) -> "Covariance":
        known, size = values(self._sampled, slice(None)), self.layout.shape[1]
        known = np.vstack([known, known[:, self._mirror]])
        rows, columns = skeleton(known, self._error, len(known))
        series = np.linalg.lstsq(known[np.ix_(rows, columns)], known[rows])[0]
        upper, lower = (
            (self._in_space @ values(slice(None), some)).T.reshape(-1, size, size)
            for some in (columns, self._mirror[columns])
        )
        spectra: np.ndarray = fft.rfft(self._in_time @ series.T, axis=0)
        # A kernel that is even in time has real spectra, which halves the work.
        spectra = spectra.real.copy() if np.array_equal(upper, lower) else spectra
        return Covariance(self, self.lags[-1][0, columns], upper + lower.mT, spectra)

    def waves(self, values: np.ndarray) -> np.ndarray:
        """Columns of rows, as frequencies × stations × columns."""
        (steps, stations), count = self.layout.shape, values.shape[1]
        # NumPy transforms several lines at once only if they are padded already.
        grid = np.zeros((count, stations, self.length))
        grid[..., :steps] = self.layout.spread(values).T
        waves = np.empty((self.length // 2 + 1, stations, count), complex)
        return fft.rfft(grid, out=waves.T).T

    def bands(self) -> Iterator[slice]:
        """A few of the frequencies at a time."""
        size = max(4, _CACHED // self.layout.shape[1] ** 2)
        return (slice(start, start + size) for start in range(0, self.length // 2 + 1, size))

    def pull_back(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The gradient of ``trace(left' K right)`` in the table."""
        both = self.waves(np.hstack([left, right]))
        cross = np.empty((len(self.lags[0]), len(both)), complex)
        for band in self.bands():
            outer = both[band] @ np.roll(both[band], left.shape[1], axis=2).conj().mT
            cross[:, band] = self._in_space.T @ outer.reshape(len(outer), -1).T
        parts = np.array_split(cross, 1 + cross.size // _CACHED)
        return np.vstack([fft.irfft(part, self.length) @ self._in_time for part in parts])


class Covariance:
    """K, without noise. Its terms have the kernel at these `lags` in time as their `matrices`."""

    def __init__(
        self, network: Network, lags: np.ndarray, matrices: np.ndarray, spectra: np.ndarray
    ) -> None:
        self.network, self._lags, self._matrices, self._spectra = network, lags, matrices, spectra

    def times(self, values: np.ndarray) -> np.ndarray:
        """The product with columns."""
        layout = self.network.layout
        return self.on_grid(values)[layout.time, layout.site]

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """The same in the gaps too: steps × stations × columns."""
        network, flat = self.network, self._matrices.reshape(len(self._lags), -1)
        waves = network.waves(values)
        for band in network.bands():
            spectra, own = self._spectra[band], waves[band]
            parts = [spectra] if np.isrealobj(spectra) else [spectra.real, spectra.imag]
            real, *imaginary = (
                ((part @ flat).reshape(-1, *self._matrices.shape[1:]) @ own.view(float)).view(
                    complex
                )
                for part in parts
            )
            waves[band] = real + 1j * imaginary[0] if imaginary else real
        return fft.irfft(waves, network.length, axis=0)

    def in_time(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """One column under each term's series, as `steps` × (terms × stations)."""
        waves, length = self.network.waves(values[:, None])[..., 0], self.network.length
        return np.hstack(
            [fft.irfft(one[:, None] * waves, length, axis=0)[steps] for one in self._spectra.T]
        )

    def in_space(self, kernel: Kernel, places: np.ndarray) -> np.ndarray:
        """What goes with `in_time` at other places: places × (terms × stations)."""
        sites = self.network.layout.sites
        space = lags_between(places.T[..., None, None], sites.T[:, None, None], kernel.marks)
        table = kernel.at([*space, self._lags[None, :, None]])
        shape = len(places), len(self._lags), len(sites)
        return np.broadcast_to(table, shape).reshape(len(places), -1)


def _upper(layout: Layout, weights: np.ndarray, rows: np.ndarray, size: int) -> sparse.csr_array:
    """From a table's rows to a flat matrix of the stations that, with its transpose, is whole."""
    first, second = np.triu_indices(stations := layout.shape[1])
    weights = weights * np.where(first == second, 0.5, 1)[:, None]
    cells = (first * stations + second).repeat(rows.shape[1]), rows.ravel()
    return sparse.csr_array((weights.ravel(), cells), (stations**2, size))


def _apart(layout: Layout) -> np.ndarray:
    first, second = (layout.sites[end].T for end in np.triu_indices(layout.shape[1]))
    return np.reshape(lags_between(first, second, layout.marks), (-1, first.shape[1])).T


def _pairs(layout: Layout) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The lags in space: those of all pairs, and some of other lengths, as targets will have."""
    apart, rng = _apart(layout), np.random.default_rng(0)
    count, space = len(apart), slice(2 * layout.marks, None)
    others = apart[rng.integers(count, size=min(_SAMPLED, 10 * count))]
    others[:, space] *= np.geomspace(0.03, 2, len(others))[:, None]
    same = np.flatnonzero(~apart[:, space].any(axis=1))
    sampled = [rng.permutation(some)[:_SAMPLED] for some in (same, count)]
    apart = np.vstack([apart, others])
    upper = _upper(layout, np.ones((count, 1)), np.arange(count)[:, None], len(apart))
    return apart, upper, np.concatenate([*sampled, np.arange(count, len(apart))])


def _distances(layout: Layout) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """As `_pairs`, for an isotropic kernel: zero, and a ladder for Lagrange's six-point formula."""
    distance = np.linalg.norm(apart := _apart(layout), axis=1)
    shortest = distance[distance > 0].min(initial=distance.max() or 1.0) / 4
    position = np.log(np.maximum(distance, shortest) / shortest) / _SPACING
    ladder = np.r_[0, shortest * np.exp(_SPACING * np.arange(-2, position.max() + 12))]
    cell, share = np.divmod(position, 1)
    nodes = np.arange(6)
    weights = np.vander(share + 2, 6) @ np.linalg.inv(np.vander(nodes))
    rows = (1 + cell.astype(int)[:, None] + nodes) * (distance > 0)[:, None]
    lags = ladder[:, None] * np.eye(1, apart.shape[1])
    return lags, _upper(layout, weights, rows, len(ladder)), np.arange(len(ladder))
