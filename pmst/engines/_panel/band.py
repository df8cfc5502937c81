"""Symmetric banded matrices whose width varies by row, in numba.

Row i holds the entries (i, i) to (i, end[i] - 1), and `end` never falls. LAPACK has no routine for
the inverse's band, and one day without data would widen its fixed band for the whole record.
"""

import numpy as np

from pmst._jit import compiled

fast = compiled(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})


@fast
def factorise(band: np.ndarray, end: np.ndarray) -> bool:
    """Overwrite the matrix with U, where U'U is the matrix. Return whether that worked."""
    for i in range(len(band)):
        row = band[i, : end[i] - i]
        if not row[0] > 0:
            return False
        row /= np.sqrt(row[0])
        for j in range(1, len(row)):
            other, rest, scale = band[i + j], row[j:], row[j]
            for k in range(len(rest)):
                other[k] -= scale * rest[k]
    return True


@fast
def solve(factor: np.ndarray, end: np.ndarray, x: np.ndarray) -> None:
    """Overwrite each row of `x` with the matrix's inverse times it."""
    for column in x:
        for i in range(len(factor)):
            column[i] /= factor[i, 0]
            row, rest, value = factor[i, 1:], column[i + 1 : end[i]], column[i]
            for k in range(len(rest)):
                rest[k] -= value * row[k]
        for i in range(len(factor) - 1, -1, -1):
            row, rest, value = factor[i, 1:], column[i + 1 : end[i]], column[i]
            for k in range(len(rest)):
                value -= rest[k] * row[k]
            column[i] = value / factor[i, 0]


@fast
def invert(factor: np.ndarray, end: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The inverse's entries out to `reach`, which is at least `end`, by Takahashi's recursion."""
    inverse = np.zeros((len(factor), (reach - np.arange(len(factor))).max()))
    for i in range(len(factor) - 1, -1, -1):
        row, out = factor[i, : end[i] - i], inverse[i, : reach[i] - i]
        for j in range(1, len(row)):
            other, tail, scale = inverse[i + j], out[j:], row[j]
            for k in range(len(tail)):
                tail[k] -= scale * other[k]
            rest, total = row[j + 1 :], 0.0
            for k in range(len(rest)):
                total += rest[k] * other[k + 1]
            out[j] -= total
        total = 0.0
        for j in range(1, len(out)):
            out[j] /= row[0]
        for j in range(1, len(row)):
            total += row[j] * out[j]
        out[0] = (1 / row[0] - total) / row[0]
    return inverse


@fast
def block(band: np.ndarray, start: int, stop: int) -> np.ndarray:
    """A dense block on the diagonal."""
    dense = np.empty((stop - start, stop - start))
    for i in range(stop - start):
        for j in range(i, stop - start):
            dense[i, j] = dense[j, i] = band[start + i, j - i]
    return dense
