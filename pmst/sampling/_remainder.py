"""Interpolate what a surrogate's formula misses, by kriging its errors and their gradients."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmst._jit import compiled
from pmst.sampling._emulator import Emulator, TrainingPoint

# A formula that misses its own training points by fewer nats needs no help.
_CLOSE = 0.06
# The range of the Gaussian kernel, in posterior sds; and the noise, as a share of the errors.
_RANGE, _NOISE = 4.5, 0.01
_MOST_EQUATIONS = 2500


class Remainder(NamedTuple):
    """A sum of bumps at `centres`, each with a height and a tilt, in ``(f - origin) @ project``."""

    origin: np.ndarray
    project: np.ndarray
    centres: np.ndarray
    heights: np.ndarray
    tilts: np.ndarray

    @classmethod
    def of(
        cls, fitted: Emulator, training: list[TrainingPoint], weights: np.ndarray, root: np.ndarray
    ) -> "Remainder | None":
        """From the latest training points. The slopes are along the columns of `root`."""
        size, basis = len(root), fitted.basis
        count = min(len(training), _MOST_EQUATIONS // (size + 1))
        training, weights, misses = training[-count:], weights[-count:], np.empty((count, size + 1))
        for miss, one in zip(misses, training, strict=True):
            value, slope = fitted.at(one.values)
            miss[0] = one.prior + one.truth.value - value
            miss[1:] = (one.truth.slope - slope[1:] @ one.jacobian) @ root
        if np.sqrt(np.mean((weights * misses[:, 0]) ** 2)) < _CLOSE:
            return None
        project = basis.project / _RANGE
        centres = (np.array([one.features for one in training]) - basis.centre) @ project
        ways = (np.array([one.jacobian for one in training]) @ root).mT @ project
        matrix = _covariance(centres, ways)
        matrix.flat[:: len(matrix) + 1] += np.repeat((_NOISE / weights**2) ** 2, size + 1)
        shares = linalg.cho_solve(linalg.cho_factor(matrix), misses.ravel()).reshape(misses.shape)
        tilts = np.einsum("nd,ndk->nk", shares[:, 1:], ways)
        return cls(basis.centre, project, centres, shares[:, 0].copy(), tilts)

    def at(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Given the log prior and the features: the value, and its gradient in those."""
        return _at(values, *self)


def _covariance(centres: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """Of a smooth field's value and its slopes along the `ways`, at each of the centres."""
    (count, size, _), apart = ways.shape, centres[:, None] - centres
    along, flat = np.einsum("ijk,jdk->ijd", apart, ways), ways.reshape(count * size, -1)
    back, matrix = along.transpose(1, 2, 0), np.ones((count, size + 1, count, size + 1))
    matrix[:, 0, :, 1:], matrix[:, 1:, :, 0] = along, back
    matrix[:, 1:, :, 1:] = (flat @ flat.T).reshape(count, size, count, size)
    matrix[:, 1:, :, 1:] += back[..., None] * along[:, None]
    matrix *= np.exp(-np.square(apart).sum(axis=2) / 2)[:, None, :, None]
    return matrix.reshape(count * (size + 1), -1)


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def _at(
    values: np.ndarray,
    origin: np.ndarray,
    project: np.ndarray,
    centres: np.ndarray,
    heights: np.ndarray,
    tilts: np.ndarray,
) -> tuple[float, np.ndarray]:
    count, size = project.shape
    z, by_z, total, slope = np.zeros(size), np.zeros(size), 0.0, np.zeros(count + 1)
    for f in range(count):
        for k in range(size):
            z[k] += (values[f + 1] - origin[f]) * project[f, k]
    for n in range(len(centres)):
        square, height = 0.0, heights[n]
        for k in range(size):
            square += (z[k] - centres[n, k]) ** 2
            height += (z[k] - centres[n, k]) * tilts[n, k]
        bump = np.exp(-square / 2)
        total += bump * height
        for k in range(size):
            by_z[k] += bump * (tilts[n, k] - height * (z[k] - centres[n, k]))
    for f in range(count):
        for k in range(size):
            slope[f + 1] += project[f, k] * by_z[k]
    return total, slope
