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
    damping, before, last = _DAMPING, np.inf, 0 * x
    for _ in range(most):
        found = step(x)
        scaled = found.scale(change := found.leads - x).ravel()
        if not (size := float(np.linalg.norm(scaled))) > tolerance:
            return x, found, bool(np.isfinite(size))
        onward = scaled @ found.scale(last).ravel() / (size * before)
        if size > before and (len(points) < 2 or size > 1.5 * before):
            # Only swings call for shorter steps. Changes also grow on the way out of a saddle.
            damping = max(0.75 * damping, _LEAST_DAMPING) if onward < 0 else damping
            points, changes = [], []
        damping = min(1.3 * damping, _DAMPING) if onward > 0.5 else damping
        if size > _LINEAR * np.sqrt(len(scaled)):
            points, changes = [], []
        points, changes, before = [*points[-_MEMORY:], x], [*changes[-_MEMORY:], change], size
        x, last = x + damping * change, change
        if len(points) > 1:
            slopes = np.array([found.scale(change - old).ravel() for old in changes[:-1]])
            shares = np.linalg.lstsq(slopes @ slopes.T, slopes @ scaled, 1e-10)[0]
            ends = np.array(points[:-1]) + damping * np.array(changes[:-1])
            bold = x + np.tensordot(shares, ends - x, 1)
            if found.scale(bold - points[-1]).ravel() @ scaled > 0:
                x = np.where(allowed(bold, x), bold, x)
            else:
                # It leads back, to a point that the plain steps are leaving.
                points, changes = points[-1:], changes[-1:]
    return points[-1], found, False


def linear_fixed_point(
    step: Callable[[np.ndarray], Step], x: np.ndarray, tolerance: float, most: int
) -> Step:
    """For a map that is linear, and need not be stable: the best blend of its steps, as in GMRES.

    A step's `more` is an array, and linear too.
    """
    steps, misses = [], []
    for _ in range(most):
        steps.append(last := step(x))
        misses.append(last.scale(last.leads - x).ravel())
        slopes = np.array(misses)[:-1] - misses[-1]
        shares = np.linalg.lstsq(slopes @ slopes.T, -slopes @ misses[-1], 1e-12)[0]
        shares = np.append(shares, 1 - shares.sum())
        x = np.tensordot(shares, [one.leads for one in steps], 1)
        if not np.linalg.norm(shares @ misses) > tolerance:
            break
    return Step(x, last.scale, np.tensordot(shares, [one.more for one in steps], 1))
