"""Climb to a summit of the posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pmst.sampling._target import Target

_LONGEST = 200
# By the gradient alone: the most steps; and in sds, the first one and the distance at which to end.
_FOLLOWED, _FIRST_STEP, _THERE = 30, 6.0, 2.0
#: A climb ends when its steps gain so few nats.
FLAT = 0.05
#: A mode this many nats below the best has no weight to speak of.
NEGLIGIBLE = 7.0


class Mode(NamedTuple):
    """A maximum, and a square root of the inverse Hessian there."""

    x: np.ndarray
    logp: float
    root: np.ndarray
    curved: bool = False  # whether the Hessian was negative definite
    trail: tuple[tuple[np.ndarray, float], ...] = ()  # where the climb has been, and how high

    @property
    def mass(self) -> float:
        """The log of its share of the posterior, by Laplace's approximation, but for a constant."""
        return self.logp + float(np.linalg.slogdet(self.root)[1])

    def distance(self, x: np.ndarray) -> float:
        """In posterior standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, x - self.x)))

    def holds(self, other: "Mode") -> bool:
        """Whether another point lies just below this summit."""
        return self.distance(other.x) < 3 and other.logp < self.logp


def weighty(modes: list[Mode]) -> list[Mode]:
    """Those that matter beside the first, which is the best."""
    return [mode for mode in modes if mode.mass > modes[0].mass - NEGLIGIBLE]


def climb(
    target: Target, start: np.ndarray, root: np.ndarray, known: tuple[Mode, ...] = ()
) -> tuple[Mode, int]:
    """L-BFGS in ``start + root z``, as far as a summit or a `known` mode; and its evaluations."""
    best, spent = Mode(start, -np.inf, root), 0
    heights: list[float] = []
    trail = []

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, spent
        found = target.likelihood(x := start + root @ z)
        (logp, slope), spent = target.posterior(found), spent + found.cost
        trail.append((x, logp))
        best = Mode(x, logp, root) if logp > best.logp else best
        # The line search can back away from a high wall, but not from an infinite one.
        wall = -best.logp + 1e3 if np.isfinite(best.logp) else 1e300
        return (-logp, -root.T @ slope) if np.isfinite(logp) else (wall, 0 * z)

    def stop(_: np.ndarray) -> None:
        heights.append(best.logp)
        stalled = len(heights) > 4 and heights[-1] - heights[-5] < FLAT
        if stalled or any(mode.holds(best) for mode in known):
            raise StopIteration

    options = {"maxcor": 40, "maxfun": _LONGEST, "ftol": 0, "gtol": 1e-3}
    optimize.minimize(
        cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    return best._replace(trail=tuple(trail)), spent


def follow(slope: Callable[[np.ndarray], np.ndarray | None], mode: Mode) -> Mode:
    """From a mode to that of a like density, of which only a noisy gradient is known, if that.

    It is BFGS, from the mode's curvature. The result has no height.
    """
    root, z, radius = mode.root, np.zeros(len(mode.x)), _FIRST_STEP
    # Damping would shorten the steps where the density is convex, as if the top were near.
    inverse = optimize.BFGS("skip_update", init_scale=1.0)
    inverse.initialize(len(z), "inv_hess")
    here = slope(mode.x)
    assert here is not None
    for _ in range(_FOLLOWED):
        step = inverse.dot(pull := here @ root)
        if (left := np.sqrt(step @ pull)) < _THERE:
            break
        # A flat direction must not take a parameter far in one step.
        step /= max(1.0, left / radius, np.abs(root @ step).max())
        if (there := slope(mode.x + root @ (z + step))) is None:
            radius /= 2
            continue
        inverse.update(step, pull - there @ root)
        if (pull + there @ root) @ step > 0:
            z, here, radius = z + step, there, max(radius, left / 3)
    return Mode(mode.x + root @ z, np.nan, root @ np.linalg.cholesky(inverse.get_matrix()), True)
