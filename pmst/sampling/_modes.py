"""Find the posterior's modes, and the curvature there."""

import numpy as np
from scipy import special, stats

from pmst.gp import Explorer
from pmst.sampling._batches import Batches
from pmst.sampling._climbing import NEGLIGIBLE, Mode, climb, weighty
from pmst.sampling._target import Target
from pmst.sampling._whittle import WhittleClimber

# Starts that are tried, and those of them that are climbed from: at first, and in a further round.
_TRIED, _CLIMBED = (24, 48), (5, 6)
_FURTHER_ROUNDS, _SCANNED = 2, 48
# Starts lie this many prior sds from the centre, or so.
_SPREAD = 1.2
# A likelihood that holds the pilot's cavities moves with the pilot, at most so many times.
_PILOTS = 8


class ModeSearch:
    """Climbs from the best of many starts, and from more once a second mode shows.

    `modes` holds the distinct ones, best first.
    """

    def __init__(self, target: Target, batches: Batches, rng: np.random.Generator) -> None:
        self._target, self._batches, self._rng = target, batches, rng
        self.modes: list[Mode] = []
        self._passed: list[tuple[np.ndarray, float]] = []
        self.widths = target.widths()
        self._whittle = WhittleClimber.of(target, self.widths)

    def run(self, start: np.ndarray | None = None) -> list[Mode]:
        """The modes that matter. The first climb is from a `start`, or from the priors' centre."""
        target = self._target
        if start is None:
            target.move_pilot(None)
        if not np.isfinite(self._heights([target.start])[0]):
            target.refuse_start()
        starts = [target.start if start is None else start]
        starts += self._best(self._spread(_TRIED[0]), _CLIMBED[0])
        # The engines are laid out for the first summit, and later climbs stop when they reach it.
        first, second = sorted(self.climbs(starts[:2]), key=lambda mode: -mode.logp)
        held = any(isinstance(process, Explorer) for process in target.processes)
        for _ in range(_PILOTS * held):
            target.move_pilot(first.x, lay_out=False)
            before, (first,) = self._heights([first.x])[0], self.climbs([first.x])
            if first.logp < before + 3 * NEGLIGIBLE:
                break
        if target.move_pilot(first.x) and (self._whittle or held):
            (first,) = self.climbs([first.x])
        self.modes = [piloted := self._settle(first)]
        self._passed = []
        self._admit([second._replace(logp=self._heights([second.x])[0]), *self.climbs(starts[2:])])
        for _ in range(_FURTHER_ROUNDS if len(self.modes) > 1 else 0):
            best = self.modes[0]
            starts = [*self._scan(), *self._best(self._spread(_TRIED[1]), _CLIMBED[1] // 2)]
            self._admit(self.climbs(starts))
            if self.modes[0] is best:
                break
        if self.modes[0] is not piloted and target.move_pilot(self.modes[0].x):
            self.modes[0] = self._settle(self.modes[0])
        return weighty(self.modes)

    def ridges(self) -> list[np.ndarray]:
        """The place on the climbs' way that is highest for its distance, if it stands out.

        A small error in the likelihood may hide a mode there.
        """
        found = []
        for x, logp in self._passed:
            drop, distance = self.modes[0].logp - logp, min(mode.distance(x) for mode in self.modes)
            # Even an exponential tail falls by a nat with each sd.
            if 0 < drop < min(2 * NEGLIGIBLE, distance - NEGLIGIBLE / 2):
                found.append((distance - 2 * drop, x))
        return [max(found, key=lambda one: one[0])[1]] if found else []

    def _posterior(self, points: list[np.ndarray]) -> list[tuple[float, np.ndarray]]:
        found = self._batches.evaluate(self._target.likelihood, points)
        return [self._target.posterior(one) for one in found]

    def _heights(self, points: list[np.ndarray]) -> np.ndarray:
        return np.array([logp for logp, _ in self._posterior(points)])

    def _spread(self, count: int) -> np.ndarray:
        """Points that cover the priors evenly, in opposite pairs for any symmetry's sake."""
        cube = stats.qmc.LatinHypercube(len(self.widths), rng=self._rng).random(count // 2)
        shifts = _SPREAD * self.widths * special.ndtri(cube)
        return self._target.start + np.vstack([shifts, -shifts])

    def _best(self, points: np.ndarray, count: int) -> list[np.ndarray]:
        """Some of the higher half of the points: the highest, then each far from those before."""
        heights = self._heights(list(points))
        order = np.argsort(-heights, stable=True)[
            : min(len(points) // 2, np.isfinite(heights).sum())
        ]
        chosen, points = [], points[order]
        gaps = np.full(len(points), np.inf)
        for _ in range(min(count, len(points))):
            chosen.append(points[gaps.argmax()])
            gaps = np.minimum(gaps, np.linalg.norm((points - chosen[-1]) / self.widths, axis=1))
        return chosen

    def _scan(self) -> list[np.ndarray]:
        """The highest other peaks along the axis on which the modes differ most, as a period's."""
        best = self.modes[0]
        apart = np.ptp([mode.x for mode in self.modes], axis=0) / np.linalg.norm(best.root, axis=1)
        j = apart.argmax()
        levels = (np.arange(_SCANNED) + self._rng.uniform()) / _SCANNED
        points = np.tile(best.x, (_SCANNED, 1))
        points[:, j] = self._target.start[j] + _SPREAD * self.widths[j] * special.ndtri(levels)
        heights = np.r_[-np.inf, self._heights(list(points)), -np.inf]
        peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
        return list(points[peaks[np.argsort(-heights[peaks + 1], stable=True)]][: _CLIMBED[1] // 2])

    def climbs(self, starts: list[np.ndarray]) -> list[Mode]:
        """Where a climb from each start ends."""

        def one(x: np.ndarray) -> tuple[Mode, int]:
            if self._whittle:
                return self._whittle.climb(x, tuple(self.modes))
            return climb(self._target, x, np.diag(self.widths), tuple(self.modes))

        ends = self._batches.map(one, starts)
        self._batches.spend(sum(spent for _, spent in ends))
        self._passed += [point for end, _ in ends for point in end.trail]
        return [end for end, _ in ends]

    def _curvature(self, mode: Mode) -> tuple[Mode, float]:
        """The mode with its Hessian, by differences of the gradient; and a Newton step's gain."""
        step = 0.03 if self._target.iterates else 1e-3
        (logp, slope), *others = self._posterior([mode.x, *(mode.x + step * mode.root.T)])
        hessian = np.array([slope - other for _, other in others]) @ mode.root / step
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        root = mode.root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-2))
        gain = 0.5 * np.square(root.T @ slope).sum()
        return Mode(mode.x, logp, root, bool(values.min() > 0)), gain

    def _settle(self, mode: Mode) -> Mode:
        """Measure the curvature and climb with it, until little is left to gain."""
        mode, gain = self._curvature(mode)
        for _ in range(4):
            if gain < 0.3 and mode.curved:
                break
            mode, spent = climb(self._target, mode.x, mode.root)
            self._batches.spend(spent)
            mode, gain = self._curvature(mode)
        return mode

    def _admit(self, ends: list[Mode]) -> None:
        """Keep those ends of climbs that are new modes."""
        for end in sorted(ends, key=lambda end: -end.logp):
            if np.isfinite(end.logp) and all(self._apart(mode, end) for mode in self.modes):
                end = self._settle(end)
                higher = end.logp > self.modes[0].logp + 2
                if (end.curved or higher) and all(self._apart(mode, end) for mode in self.modes):
                    self.modes.append(end)
                    self.modes.sort(key=lambda mode: -mode.mass)

    def _apart(self, one: Mode, other: Mode) -> bool:
        """Whether a valley that NUTS would seldom cross lies between, or `other` is far higher."""
        if other.logp > one.logp + 2:
            return True
        if one.distance(other.x) < 3:
            return False
        between = self._heights([one.x + share * (other.x - one.x) for share in (0.3, 0.7)])
        return bool(between.min() < min(one.logp, other.logp) - 2)
