"""Draw from a normal distribution times a factor for each row, by Hamiltonian Monte Carlo."""

from collections.abc import Callable

import numpy as np

#: From values (chains × rows) to the log of all factors, and its gradient.
Factors = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_TUNING, KEPT, _ACCEPTED, _MOST_STEPS = 12, 20, 0.75, 40
# Factors are tabulated at these values. A wall is made no steeper than this, to keep steps long.
NODES, _STEEPEST = np.linspace(-6, 6, 161), 30.0


def tabulated(logs: np.ndarray) -> Factors:
    """From each row's log factor at the `NODES`. Its slope is interpolated, and then held."""
    step, middles = NODES[1] - NODES[0], (NODES[1:] + NODES[:-1]) / 2
    slopes = np.diff(logs) / step
    # Far past a wall, a chance underflows.
    slopes = np.where((slopes == 0) & (logs[:, 1:] < -600), -np.inf * middles, slopes)
    slopes = slopes.clip(-_STEEPEST, _STEEPEST)
    heights = step * (slopes.cumsum(axis=1) - slopes / 2)
    bends, starts = np.diff(slopes, append=0) / step, np.arange(len(logs)) * len(middles)

    def factors(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = x.clip(middles[0], middles[-1])
        cell = ((inside - middles[0]) / step).astype(int)
        past, cell = inside - middles.take(cell), cell + starts
        slope = (first := slopes.take(cell)) + bends.take(cell) * past
        log = heights.take(cell) + past * (first + slope) / 2 + slope * (x - inside)
        return log.sum(axis=1), slope

    return factors


def draws(root: np.ndarray, factors: Factors, chains: int, rng: np.random.Generator) -> np.ndarray:
    """Columns u, whose density is the standard normal's times the `factors` at ``root @ u``.

    The normal part moves in circles, which are followed exactly (Shahbaba et al. 2014).
    """

    def at(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log, slope = factors(u @ root.T)
        return log, slope @ root

    u, step, kept = np.zeros((chains, len(root))), 0.2, []
    log, slope = at(u)
    for turn in range(_TUNING + KEPT):
        angle = step * rng.uniform(0.5, 1.5, (chains, 1))
        x, speed, force = u, rng.standard_normal(u.shape), slope
        before = log - (u**2 + speed**2).sum(axis=1) / 2
        # A quarter of a circle forgets where it began.
        for _ in range(min(round(np.pi / 2 / step), _MOST_STEPS)):
            speed = speed + angle / 2 * force
            x, speed = (
                np.cos(angle) * x + np.sin(angle) * speed,
                np.cos(angle) * speed - np.sin(angle) * x,
            )
            height, force = at(x)
            speed += angle / 2 * force
        moved = height - (x**2 + speed**2).sum(axis=1) / 2 + rng.exponential(size=chains) > before
        log, u = np.where(moved, height, log), np.where(moved[:, None], x, u)
        slope = np.where(moved[:, None], force, slope)
        if turn < _TUNING:
            step = min(step * np.exp(1.5 * (moved.mean() - _ACCEPTED)), 0.4)
        else:
            kept.append(u)
    return np.vstack(kept).T
