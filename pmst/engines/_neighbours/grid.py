"""An isotropic kernel on a grid of distances and time lags, and cubic interpolation from it.

The nodes are even in the logarithm, so a cusp at lag zero is as smooth as the rest, and the error
hardly changes with the kernel's ranges. Lag zero has nodes of its own, and is exact. A lag's
*position* on an axis counts cells, in fixed point. Cell i lies between nodes i + 1 and i + 2.
"""

from typing import Any

import numba
import numpy as np

from pmst._jit import compiled
from pmst.engines._contract import Kernel, Lags
from pmst.engines._neighbours.simd import load_four, store

_BITS, _BATCH = 19, 128
_CELL = 1 << _BITS
MOST_NODES = 1 << (31 - _BITS)
# Lagrange's weights for nodes at -1, 0, 1 and 2: four coefficients for each power of the fraction.
_CUBIC = np.array([[0, 6, 0, 0], [-2, -3, 6, -1], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6

_compiled = compiled(nogil=True, error_model="numpy", fastmath={"contract"})


class LagGrid:
    """Nodes a factor ``exp(step)`` apart. `reach` has the least and greatest lag of each axis."""

    def __init__(self, reach: np.ndarray, step: float, columns: int) -> None:
        low, high = np.log(np.where(reach[:, 1:] > 0, reach, 1.0)).T
        cells = np.floor((high - low) / step).astype(int) + 1
        self._step, self._columns = step, columns
        self._nodes = [
            np.r_[0, 0, np.exp(start + step * np.arange(-1, count + 2))]
            for start, count in zip(low, cells, strict=True)
        ]
        self.shape = len(self._nodes[0]), len(self._nodes[1])
        # What `locate` needs to know of each axis.
        self.axes = np.column_stack([2 * low, np.full(2, 0.5 / step), cells])

    def _along_first_column(self, distance: np.ndarray, time: np.ndarray) -> Lags:
        return [distance, *[np.zeros_like(distance)] * (self._columns - 2), time]

    def lags(self) -> Lags:
        """The nodes as a lag table of one column."""
        nodes = np.meshgrid(*self._nodes, indexing="ij")
        return self._along_first_column(*(lag.reshape(-1, 1) for lag in nodes))

    def tabulate(self, kernel: Kernel) -> tuple[np.ndarray, float]:
        """The kernel at the nodes, and the largest error of interpolation in mid-cell."""

        def outer(distance: np.ndarray, time: np.ndarray) -> np.ndarray:
            return np.array(kernel.at(self._along_first_column(distance[:, None], time[None])))

        middles = [np.r_[0, nodes[3:-2] * np.exp(self._step / 2)] for nodes in self._nodes]
        squares = np.square(np.meshgrid(*middles, indexing="ij")).reshape(2, -1)
        table, exact = outer(*self._nodes), outer(*middles).ravel()
        positions, found = np.empty(squares.shape, np.int32), np.empty(len(exact))
        locate(self.axes, squares, positions)
        interpolate(table, positions, found)
        return table, float(np.abs(found - exact).max())


@numba.njit(inline="always")
def _log(x: float) -> float:
    """The logarithm to 1e-11, in a form that vectorises."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa from √½ to √2
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = 2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11)))))
    return np.int32(exponent) * np.log(2.0) + s * series


@_compiled
def locate(axes: np.ndarray, squares: np.ndarray, positions: np.ndarray) -> None:
    """The positions of squared distances and time lags (2 × n), clipped to the grid."""
    for axis in range(2):
        low, scale, last = axes[axis, 0], axes[axis, 1], axes[axis, 2] - 2 / _CELL
        given, out = squares[axis], positions[axis]
        for i in range(len(given)):
            cells = min(max((_log(given[i]) - low) * scale, 0.0), last)
            out[i] = np.int32((cells + 2) * _CELL + 0.5 if given[i] > 0 else 0.0)


@_compiled
def _unpack(
    rows: np.ndarray, columns: np.ndarray, width: int, corners: np.ndarray, shares: np.ndarray
) -> None:
    """Each position's first node; and its four weights in distance, then its fraction in time.

    A batch at a time, this vectorises.
    """
    for i in range(len(rows)):
        corners[i] = (rows[i] >> _BITS) * width + (columns[i] >> _BITS)
    for i in range(len(rows)):
        t = np.int32(rows[i] & (_CELL - 1)) * (1 / _CELL)
        for k in range(4):
            weight = ((_CUBIC[3, k] * t + _CUBIC[2, k]) * t + _CUBIC[1, k]) * t + _CUBIC[0, k]
            shares[k * _BATCH + i] = weight
        shares[4 * _BATCH + i] = np.int32(columns[i] & (_CELL - 1)) * (1 / _CELL)


@numba.njit(inline="always")
def _weights(t: float) -> Any:
    inner = (load_four(_CUBIC, 3) * t + load_four(_CUBIC, 2)) * t + load_four(_CUBIC, 1)
    return inner * t + load_four(_CUBIC, 0)


@_compiled
def interpolate(table: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    """The table at each of the positions (2 × n)."""
    flat, width = table.ravel(), table.shape[1]
    corners, shares = np.empty(_BATCH, np.int32), np.empty(5 * _BATCH)
    for start in range(0, len(out), _BATCH):
        batch = slice(start, start + _BATCH)
        _unpack(positions[0][batch], positions[1][batch], width, corners, shares)
        part = out[batch]
        for i in range(len(part)):
            total = load_four(flat, corners[i]) * shares[i]
            for k in range(1, 4):
                total = total + load_four(flat, corners[i] + k * width) * shares[k * _BATCH + i]
            total = total * _weights(shares[4 * _BATCH + i])
            part[i] = (total[0] + total[2]) + (total[1] + total[3])


@_compiled
def spread(values: np.ndarray, positions: np.ndarray, table: np.ndarray) -> None:
    """Add to `table` the transpose of `interpolate`."""
    flat, width = table.ravel(), table.shape[1]
    corners, shares = np.empty(_BATCH, np.int32), np.empty(5 * _BATCH)
    for start in range(0, len(values), _BATCH):
        batch = slice(start, start + _BATCH)
        part = values[batch]
        # A thread's share of a gradient is zero for most pairs.
        if not part.any():
            continue
        _unpack(positions[0][batch], positions[1][batch], width, corners, shares)
        for i in range(len(part)):
            corner, across = corners[i], _weights(shares[4 * _BATCH + i]) * part[i]
            for k in range(4):
                at = corner + k * width
                store(flat, at, load_four(flat, at) + across * shares[k * _BATCH + i])


@_compiled
def squared_lags(X: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The squared distances and time lags (2 × n) of these pairs of rows."""
    squares, last = np.empty((2, len(first))), X.shape[1] - 1
    for i in range(len(first)):
        a, b, total = first[i], second[i], 0.0
        for j in range(last):
            total += (X[a, j] - X[b, j]) ** 2
        squares[0, i], squares[1, i] = total, (X[a, last] - X[b, last]) ** 2
    return squares
