"""The three ways to draw: on the surrogate, on the surrogate with a veto by the truth, directly."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pmst.sampling import _trend
from pmst.sampling._batches import Batches
from pmst.sampling._correction import Correction
from pmst.sampling._features import features
from pmst.sampling._gradients import Differentiable
from pmst.sampling._modes import Mode
from pmst.sampling._nuts import Chains, Density, Draws
from pmst.sampling._regression import Basis
from pmst.sampling._report import least_ess
from pmst.sampling._surrogate import Score, Surrogate
from pmst.sampling._target import Target

# The surrogate learns from draws that are a little too widely spread, so it knows the tails.
_WARM = 1.5
_BATCH, _CHECKED, _ROUNDS, _CHECKS = 40, 60, 8, 4
# Errors in nats: to keep the final draws, to try for them, and to send the chains back to the mode.
GOOD, _PROMISING, _LOST = 0.25, 0.6, 2.0
# Below this efficiency, a veto would reject too many draws.
_USABLE = 0.3
_MOST_THINNING = 12
# The evaluations that a draw may take on average.
_ALLOWANCE = 150


class Sampler:
    """Gives lots of draws. `method` names the way, and may fall back to a safer one.

    Besides the statistics, a lot holds the engine's "correction" and the "trend", if `has_trend`.
    """

    def __init__(
        self,
        target: Target,
        mode: Mode,
        chains: Chains,
        batches: Batches,
        tune: int,
        has_trend: bool,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._mode, self.chains, self._batches = target, mode, chains, batches
        self._tune, self._has_trend, self._rng = tune, has_trend, rng
        self.correction = Correction(target, batches)
        self.method, self._thinning = "direct", 1
        self.score: Score | None = None
        self._last: dict[str, np.ndarray] = {}

    @cached_property
    def features(self) -> Differentiable:
        """From x to the log prior and the features."""
        return features(self._target, self._mode.x)

    def _rows(self, x: np.ndarray) -> np.ndarray:
        return np.array([self.features(row)[0] for row in x.reshape(-1, x.shape[-1])])

    def _run(self, density: Density, draws: int, tune: int | None = None) -> Draws:
        """NUTS on a cheap density, or on the true one if that is the method."""
        spend = self._batches.spend if self.method == "direct" else lambda _: self._batches.spend(0)
        tune = self._tune if tune is None else tune
        return self.chains.run(density, tune, draws, _ALLOWANCE if self._target.processes else np.inf, spend)

    def _pilot(self, density: Density, count: int, tune: int | None = None) -> np.ndarray:
        """About `count` points, from a short run."""
        each = -(-count // len(self.chains))
        step = 1 if self.method == "direct" else 4
        x = self._run(density, step * each, tune)["x"][:, step - 1 :: step]
        if self.chains.interrupted:
            raise KeyboardInterrupt
        return x.reshape(-1, x.shape[-1])

    def _careful(self, density: Density, draws: int, thin: bool) -> Draws:
        """A lot from a cheap density: with smaller steps if it diverges, and thinned to suit."""
        for _ in range(3):
            raw = self._run(density, draws * self._thinning)
            if self.chains.interrupted or not raw["diverging"].any() or not self.chains.slow_down():
                break
        if thin and raw["lp"].shape[1] >= 300 and (share := least_ess(raw["x"]) / (draws * len(self.chains))) < 0.5:
            before = self._thinning
            self._thinning = min(int(np.ceil(0.7 * before / share)), _MOST_THINNING)
            if before < self._thinning:
                raw = joined(raw, self._run(density, draws * (self._thinning - before)))
        return _thinned(raw, self._thinning)

    def by_surrogate(self, draws: int) -> Draws | None:
        """Learn, and return a first lot once fresh draws pass. None if the surrogate is no use."""
        target, mode, chains, batches = self._target, self._mode, self.chains, self._batches
        self.method, self._thinning = "surrogate", 3
        self._surrogate = surrogate = Surrogate(self.features)

        def teach(points: Any, test: bool = True) -> Score:
            found = batches.evaluate(target.likelihood, points)
            score = Score.of(surrogate.errors(found)) if test else Score(np.inf, 0.0)
            surrogate.learn(found)
            if test and score.error < _LOST and not self.correction.settled:
                batches.phase("Correcting the engine")
                self.correction.learn(found, self.features)
            return score

        def density(temperature: float) -> Density:
            if self.score and self.score.error > _LOST:
                chains.places, chains.root = np.tile(mode.x, (len(chains), 1)), mode.root
            surrogate.fit(chains.root, self.correction)
            return surrogate.density(temperature)

        batches.phase("Learning the likelihood")
        shocks = self._rng.standard_normal((max(24, 2 * len(mode.x)), len(mode.x)))
        teach([mode.x, *(mode.x + 0.7 * shocks @ mode.root.T)], test=False)
        batch, checks = max(_BATCH, 2 * len(mode.x)), 0
        for turn in range(_ROUNDS):
            batches.phase("Learning the likelihood")
            self.score = teach(self._pilot(density(_WARM), batch, 50))
            ready = turn > 0 and self.score.error < _PROMISING and self.correction.settled
            if not ready and turn < _ROUNDS - 1:
                continue
            batches.phase("Sampling the surrogate")
            chains.accept = max(chains.accept, 0.95)
            self._density = density(1.0)
            lot = self._careful(self._density, max(draws, -(-_CHECKED // len(chains))), True)
            if chains.interrupted:
                raise KeyboardInterrupt
            batches.phase("Checking the surrogate")
            x = lot["x"].reshape(-1, len(mode.x))
            self.score = teach(x[np.arange(_CHECKED) * len(x) // _CHECKED])
            if self.score.error <= GOOD:
                return self._finish({name: array[:, :draws] for name, array in lot.items()})
            if (checks := checks + 1) == _CHECKS:
                break
        if self.score and self.score.efficiency >= _USABLE:
            self.method = "corrected"
            return self.more(draws)
        return None

    def directly(self, draws: int, starts: Chains) -> Draws:
        """Tune on the true density, and return a first lot."""
        self.method, self._thinning, self.chains = "direct", 1, starts
        self._density = target = self._target
        self._batches.phase("Tuning")
        if self._tune:
            # Far from any mode, the coordinates have all to learn.
            self._pilot(target, 60, self._tune * (1 if self._mode.curved else 4))
        while not self.correction.settled:
            self._batches.phase("Correcting the engine")
            before = self._batches.count
            x = self._pilot(self._density, 100, 0)
            if len(x) < 20 or before > 20_000:
                break
            basis = Basis(self._rows(x)[:, 1:], np.ones(len(x)), x.shape[1])
            for some in (x[::10], x[5::10]):
                self.correction.learn(self._batches.evaluate(target.likelihood, some), self.features)
                self._density = self._corrected(self.correction.fit(basis, starts.root))
        return self.more(draws)

    def _corrected(self, change: Any) -> Density:
        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            found, (values, pull) = self._target.likelihood(x), self.features(x)
            value, weights = change.at(values)
            return value + found.value, pull(weights) + found.slope

        return density if change else self._target

    def more(self, draws: int) -> Draws:
        """A further lot, which is short if its allowance ran out."""
        self._batches.phase("Sampling" if self.method == "direct" else "Sampling the surrogate")
        if self.method == "direct" and self._target.processes:
            return self._finish(self._run(self._density, draws))
        lot = self._careful(self._density, draws, False)
        return self._finish(self._vetoed(lot) if self.method == "corrected" else lot)

    def _vetoed(self, lot: Draws) -> Draws:
        """Metropolis's rule for independent proposals, which leaves the true posterior."""
        self._batches.phase("Correcting each draw")
        chains, draws, size = lot["x"].shape
        # Shuffling takes away what dependence the thinning has left.
        order = self._rng.permutation(draws)
        lot = {name: array[:, order] for name, array in lot.items()}
        found = self._batches.evaluate(self._target.likelihood, lot["x"].reshape(-1, size))
        self._surrogate.learn(found[:: 1 + len(found) // 300])
        lot["error"] = self._surrogate.errors(found).reshape(chains, draws)
        self.score = Score.of(lot["error"].ravel())
        lot["lp"] = lot["lp"] + lot["error"]
        best = lot["error"].argmax(axis=1)
        state = self._last or {name: array[range(chains), best] for name, array in lot.items()}
        for i, luck in enumerate(self._rng.exponential(size=(draws, chains))):
            stay = ~(lot["error"][:, i] + luck > state["error"])
            for name, array in lot.items():
                array[stay, i] = state[name][stay]
            state = self._last = {name: array[:, i].copy() for name, array in lot.items()}
        del lot["error"]
        return lot

    def _finish(self, lot: Draws) -> Draws:
        shape, x = lot["lp"].shape, lot["x"].reshape(-1, lot["x"].shape[-1])
        if not len(x):
            return lot
        needed = self.correction.engines or self.method != "direct"
        rows = self._rows(x) if needed else np.zeros((len(x), 1))
        if self.correction.engines:
            lot["correction"] = np.reshape([self.correction.at(row) for row in rows], shape)
        if self._has_trend:
            moments = self._moments(x, rows[:, 1:]) + self.correction.of_trend(rows[:, 1:])
            lot["trend"] = _trend.coefficients(moments, self._rng).reshape(*shape, -1)
        return lot

    def _moments(self, x: np.ndarray, features: np.ndarray) -> np.ndarray:
        if self.method != "direct":
            return self._surrogate.trend(features)
        self._batches.phase("Drawing the trend")
        # After Ctrl-C, nobody wants to wait for one more evaluation a draw.
        some = x[:: 1 + len(x) // 30] if self.chains.interrupted else x
        known = [_trend.moments(e.gram) for e in self._batches.evaluate(self._target.likelihood, some)]
        white: Callable[..., np.ndarray] = lambda x: np.linalg.solve(self.chains.root, x.T).T  # noqa: E731
        return np.array(known) if some is x else _trend.interpolate(white(some), np.array(known), white(x))


def joined(first: Draws, second: Draws) -> Draws:
    """One lot after another."""
    return {name: np.concatenate([first[name], second[name]], axis=1) for name in first}


def _thinned(lot: Draws, step: int) -> Draws:
    """Every `step`-th draw, with the divergences and steps of those that are dropped."""
    chains, draws = lot["lp"].shape[0], lot["lp"].shape[1] // step
    kept = {name: array[:, step - 1 :: step] for name, array in lot.items()}
    for name, join in (("diverging", np.any), ("reached_max_treedepth", np.any), ("n_steps", np.sum)):
        kept[name] = join(lot[name][:, : draws * step].reshape(chains, draws, step), axis=2)
    return kept
