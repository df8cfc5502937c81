"""NUTS on the true density."""

import numpy as np

from pmst.sampling import _trend
from pmst.sampling._emulator import Emulator
from pmst.sampling._method import Job, Method, Result, flat
from pmst.sampling._nuts import Chains, Density, Draws

# A run whose length was left open ends after about this many evaluations of an engine.
_MOST_EVALUATIONS = 40_000
_PILOT, _MOST_PILOTS = 80, 6
# A correction falls steeply where it is in doubt, and long steps would diverge there.
_ACCEPT = 0.9


class Direct(Method):
    """Short runs find good coordinates and the engine's correction, and then the draws are kept."""

    name, first = "direct", 600

    def __init__(self, job: Job, chains: Chains) -> None:
        super().__init__(job, chains)
        # A surrogate that has failed may have left a correction.
        change = job.correction.fitted
        self._density: Density = self._corrected(change) if change else job.target

    def heard(self, steps: int) -> None:
        self.job.batches.spend(steps)

    def budget(self, draws: int, tune: int) -> float:
        job, budget = self.job, super().budget(draws, tune)
        if job.draws or not job.target.processes:
            return budget
        # Half of what is left, so that no run leaves the next with nothing.
        return min(
            budget, max((_MOST_EVALUATIONS - job.batches.count) / 2, 1100 * len(self.chains))
        )

    def run(self) -> Result:
        """Tune, and draw."""
        job, chains = self.job, self.chains
        # Far from any mode, the coordinates have all to learn.
        tune = job.tune * (1 if job.mode.curved else 4)
        for turn in range(int(tune > 0) if job.correction.settled else _MOST_PILOTS):
            job.batches.phase("Tuning")
            pilot = self.nuts(self._density, -(-_PILOT // len(chains)), 0 if turn else tune)
            if chains.interrupted:
                raise KeyboardInterrupt
            if pilot["diverging"].any():
                chains.slow_down()
            if not job.correction.learn(flat(pilot["x"]), job.features, chains.root, job.rng):
                break
            if change := job.correction.fitted:
                self._density = self._corrected(change)
        return self.complete(self.lot(self.wanted))

    def _corrected(self, change: Emulator) -> Density:
        self.chains.accept = max(self.chains.accept, _ACCEPT)
        likelihood, features = self.job.target.likelihood, self.job.features.function

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            found, (values, pull) = likelihood(x), features(x)
            value, weights = change.at(values)
            return value + found.value, pull(weights) + found.slope

        return density

    def lot(self, draws: int) -> Draws:
        self.job.batches.phase("Sampling")
        return (self.nuts if self.job.target.processes else self.carefully)(self._density, draws)

    def moments(self, x: np.ndarray) -> np.ndarray:
        self.job.batches.phase("Drawing the trend")
        # After Ctrl-C, nobody wants to wait for one more evaluation a draw.
        step = 1 + len(x) // 30 if self.chains.interrupted else 1
        found = self.job.batches.evaluate(self.job.target.likelihood, x[::step])
        known = np.array([_trend.moments(one.gram) for one in found])
        if step == 1:
            return known
        white = np.linalg.solve(self.chains.root, x.T).T
        return _trend.interpolate(white[::step], known, white)
