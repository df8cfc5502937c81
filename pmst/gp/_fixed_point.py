"""Find where a map of many numbers stands still, by Anderson's acceleration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MEMORY, _DAMPING, _LEAST_DAMPING = 6, 0.85, 0.15
# Acceleration takes the map to be linear, which it is once changes are this small (rms).
_LINEAR = 0.15


class Step(NamedTuple):
    """Where the map `leads`, a linear function that puts changes on one `scale`, and `more`."""

    leads: np.ndarray
    scale: Callable[[np.ndarray], np.ndarray]
    more: Any


def fixed_point(
    step: Callable[[np.ndarray], Step],
    x: np.ndarray,
    tolerance: float,
    most: int,
    allowed: Callable[[np.ndarray, np.ndarray], Any] = lambda bold, plain: True,
) -> tuple[np.ndarray, Step, bool]:
    """The last point, its step, and whether that step's scaled length is within the `tolerance`.

    ``allowed(bold, plain)`` says where an accelerated point may stand in for a damped one.
    """
    points: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    damping, before = _DAMPING, np.inf
    for _ in range(most):
        found = step(x)
        scaled = found.scale(change := found.leads - x).ravel()
        if not (size := np.linalg.norm(scaled)) > tolerance:
            return x, found, bool(np.isfinite(size))
        if size > before and (len(points) < 2 or size > 1.5 * before):
            damping, points, changes = max(0.75 * damping, _LEAST_DAMPING), [], []
        if size > _LINEAR * np.sqrt(len(scaled)):
            points, changes = [], []
        points, changes, before = [*points[-_MEMORY:], x], [*changes[-_MEMORY:], change], size
        x = x + damping * change
        if len(points) > 1:
            slopes = np.array([found.scale(change - old).ravel() for old in changes[:-1]])
            shares = np.linalg.lstsq(slopes @ slopes.T, slopes @ scaled, 1e-10)[0]
            ends = np.array(points[:-1]) + damping * np.array(changes[:-1])
            bold = x + np.tensordot(shares, ends - x, 1)
            x = np.where(allowed(bold, x), bold, x)
    return points[-1], found, False
