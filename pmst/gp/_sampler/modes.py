"""Find the posterior's modes, and the curvature there."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pmst._parallel import each
from pmst.gp._sampler.target import Target

_OTHER_STARTS = 3
# A mode this many nats below the best has no weight to speak of.
_NEGLIGIBLE = 10.0


class Mode(NamedTuple):
    """A maximum, and a square root of the inverse Hessian there."""

    x: np.ndarray
    logp: float
    root: np.ndarray
    curved: bool = False  # whether the Hessian was negative definite


def climb(target: Target, start: np.ndarray, root: np.ndarray, known: Mode | None = None) -> Mode:
    """L-BFGS in the coordinates ``start + root z``. It stops on arriving at a `known` mode."""
    best = Mode(start, -np.inf, root)
    history: list[float] = []

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        logp, gradient = target(x := start + root @ z)
        best = Mode(x, logp, root) if logp > best.logp else best
        # The line search can back away from a high wall, but not from an infinite one.
        wall = -best.logp + 1e3 if np.isfinite(best.logp) else 1e300
        return -logp if np.isfinite(logp) else wall, -root.T @ gradient

    def stop(_: np.ndarray) -> None:
        history.append(best.logp)
        stalled = len(history) > 3 and history[-1] - history[-4] < 0.02
        if stalled or (known and distance(known, best.x) < 3 and best.logp < known.logp):
            raise StopIteration

    options = {"maxcor": 40, "maxfun": 300, "ftol": 0, "gtol": 1e-3}
    optimize.minimize(
        cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    return best


def distance(mode: Mode, x: np.ndarray) -> float:
    """In posterior standard deviations."""
    return float(np.linalg.norm(np.linalg.solve(mode.root, x - mode.x)))


def curvature(target: Target, mode: Mode) -> tuple[Mode, float]:
    """The mode with its Hessian, by differences of the gradient; and what a Newton step gains."""
    _, gradient = target(mode.x)
    steps = 1e-4 * mode.root
    changes = np.array([gradient - target(mode.x + step)[1] for step in steps.T])
    hessian = changes @ mode.root / 1e-4
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = mode.root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-2))
    gain = 0.5 * np.square(root.T @ gradient).sum()
    return mode._replace(root=root, curved=bool(values.min() > 0)), gain


def settle(target: Target, mode: Mode) -> Mode:
    """Alternate measuring the curvature and climbing with it, until little is left to gain."""
    for _ in range(5):
        mode, gain = curvature(target, mode)
        if gain < 0.1 and mode.curved:
            break
        mode = climb(target, mode.x, mode.root)
    return mode


def search(target: Target, rng: np.random.Generator) -> list[Mode]:
    """The distinct modes that matter, best first."""
    plain = np.eye(len(target.start))
    target.guide(None)
    target.require_finite_start()
    first = climb(target, target.start, plain)
    target.guide(target.point(first.x))
    modes = [first := settle(target, first)]
    shifts = rng.uniform(-2, 2, (_OTHER_STARTS, len(plain)))
    # Opposite starts find both sides of a symmetry.
    shifts[1] = -shifts[0]

    def explore(shift: np.ndarray) -> tuple[Mode, int]:
        before = target.evaluations
        found = climb(target, target.start + shift, plain, first)
        if np.isfinite(found.logp) and distance(first, found.x) > 3:
            found = settle(target, found)
        used, target.evaluations = target.evaluations - before, before
        return found, used

    for found, used in list(each(explore, list(shifts))):
        target.evaluations += used
        if found.curved and all(_apart(target, mode, found) for mode in modes):
            modes.append(found)
    modes.sort(key=lambda mode: -mode.logp)
    if modes[0] is not first and target.guide(target.point(modes[0].x)):
        modes[0] = settle(target, modes[0])
    return [mode for mode in modes if mode.logp > modes[0].logp - _NEGLIGIBLE]


def _apart(target: Target, one: Mode, other: Mode) -> bool:
    """Whether a valley that NUTS would seldom cross lies between them, or `other` is far better."""
    if other.logp > one.logp + 2:
        return True
    if distance(one, other.x) < 3:
        return False
    between = min(target(one.x + share * (other.x - one.x))[0] for share in (0.25, 0.5, 0.75))
    return between < min(one.logp, other.logp) - 2
