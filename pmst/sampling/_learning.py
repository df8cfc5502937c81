"""NUTS on a surrogate: learn it, check it on fresh draws, and if need be correct each draw."""

import numpy as np

from pmst.sampling._batches import spaced
from pmst.sampling._emulator import TrainingPoint
from pmst.sampling._method import Job, Method, Result, flat
from pmst.sampling._nuts import Chains, Draws
from pmst.sampling._surrogate import Score, Surrogate
from pmst.sampling._target import Evaluation

# The surrogate learns from draws that are a little too widely spread, so that it knows the tails.
_WARM = 1.5
# An engine's error may hide a whole ridge, so its correction learns from wider draws still.
_HOT = 2.5
# Proposals are spread too, since a chain sticks wherever their tails are too light.
_PROPOSING = 1.15
# Evaluations in a round of learning: as a rule, and where they cost less than the round's NUTS.
_BATCH, _CHEAP_BATCH = 40, 80
_CHECKED, _ROUNDS, _CHECKS, MOST_MODES = 60, 8, 3, 3
# Errors in nats: to keep the final draws, to try for them, and to send the chains back to the mode.
_GOOD, _PROMISING, _LOST = 0.25, 0.6, 2.0
# Below this efficiency, the truth would reject too many draws.
_USABLE = 0.3
# The surrogate is cheap, so it takes small steps, and keeps one draw in a few. Chains seldom travel
# the length of a ridge, so there it keeps fewer.
_ACCEPT, _THINNING, _ON_A_RIDGE = 0.95, 2, 6


class Learning(Method):
    """Its `name` turns to "corrected" if the truth must accept or reject each draw."""

    name = "surrogate"

    def __init__(self, job: Job, chains: Chains) -> None:
        super().__init__(job, chains)
        self.score = Score(np.inf, 0.0)
        self._batch = max(_CHEAP_BATCH if job.target.is_small else _BATCH, 2 * len(job.mode.x))
        self._training: list[TrainingPoint] = []
        self._surrogate: Surrogate
        self._closely = False
        self._last: Draws = {}

    def run(self) -> Result | None:
        """None if the surrogate is of no use."""
        job, mode, size = self.job, self.job.mode, len(self.job.mode.x)
        job.batches.phase("Learning the likelihood")
        shocks = job.rng.standard_normal((max(24, 2 * size), size))
        self._learn(self._truth(np.vstack([mode.x, mode.x + 0.7 * shocks @ mode.root.T])))
        # The chains never enter a region that the surrogate has not seen.
        for other in job.modes[1:MOST_MODES]:
            shares = np.minimum(np.linspace(0.1, 2, len(shocks)), 1)[:, None]
            way = mode.x + shares * (other.x - mode.x)
            self._learn(self._truth(way + 0.7 * shocks @ other.root.T))
        if len(self._training) < size + 2:
            return None
        checks = 0
        for turn in range(_ROUNDS):
            self._round()
            ready = self.score.error < (_PROMISING if turn else _GOOD) and job.correction.settled
            if ready or (turn == _ROUNDS - 1 and self.score.error < _LOST):
                if result := self._attempt():
                    return result
                if (checks := checks + 1) == _CHECKS:
                    break
        if not checks or self.score.efficiency < _USABLE:
            return None
        self.name, self.most = "corrected", 4000
        self._refit()
        return self.complete(self.lot(self.wanted))

    def _truth(self, x: np.ndarray) -> list[Evaluation]:
        return self.job.batches.evaluate(self.job.target.likelihood, x)

    def _learn(self, found: list[Evaluation]) -> None:
        function = self.job.features.function
        training = [TrainingPoint.of(one, function) for one in found if np.isfinite(one.value)]
        self._training += [one for one in training if np.isfinite(one.prior + one.jacobian.sum())]

    def _refit(self) -> None:
        job, chains = self.job, self.chains
        if self.score.error > _LOST:
            chains.places, chains.root = np.tile(job.mode.x, (len(chains), 1)), job.mode.root
        if job.ridge:
            # Chains that start together could agree without ever having seen the other end.
            chains.places = np.resize(job.ridge, chains.places.shape)
        # Where the formula alone has been tried, and was not enough.
        self._closely |= _GOOD < self.score.error < np.inf
        self._surrogate = Surrogate(
            job.features, self._training, job.correction, chains.root, self._closely
        )

    def _test(self, lot: Draws, count: int) -> None:
        """Score the surrogate at some of its draws, and then learn from them."""
        if self.chains.interrupted:
            raise KeyboardInterrupt
        found = self._truth(spaced(flat(lot["x"]), count))
        self.score = Score.of(self._surrogate.errors(found))
        self._learn(found)

    def _round(self) -> None:
        job, batch = self.job, self._batch
        job.batches.phase("Learning the likelihood")
        self._refit()
        length = -(-max(160, 2 * batch) // len(self.chains))
        self._test(self.nuts(self._surrogate.density(_WARM), length, 50), batch)
        while self.score.error < _LOST and not job.correction.settled:
            self._refit()
            x = flat(self.nuts(self._surrogate.density(_HOT), 2 * length, 25)["x"])
            if self.chains.interrupted:
                raise KeyboardInterrupt
            # The correction has led the chains away from the training points.
            if len(self._surrogate.near) < batch / 2:
                self._learn(self._truth(spaced(x, batch // 2)))
            if not (found := job.correction.teach(x, job.features, job.rng, _HOT)):
                break
            self._learn(found)

    def _attempt(self) -> Result | None:
        """The posterior, if its draws pass the check."""
        job, taught = self.job, True
        while taught:
            self._refit()
            lot = self.lot(max(self.wanted, -(-_CHECKED // len(self.chains))))
            x, root = flat(lot["x"]), self.chains.root
            if taught := not self.chains.interrupted:
                taught = job.correction.learn(x, job.features, root, job.rng)
        if not self._passes(lot):
            return None
        result = self.complete({name: array[:, : self.wanted] for name, array in lot.items()})
        # Further draws may have found a place where the surrogate is wrong.
        more = result.draws["lp"].shape[1] > self.wanted and not self.chains.interrupted
        return result if not more or self._passes(result.draws) else None

    def _passes(self, lot: Draws) -> bool:
        self.job.batches.phase("Checking the surrogate")
        self._test(lot, _CHECKED)
        return self.score.error <= _GOOD

    def lot(self, draws: int) -> Draws:
        self.job.batches.phase("Sampling the surrogate")
        self.chains.accept = max(self.chains.accept, _ACCEPT)
        heat = _PROPOSING if self.name == "corrected" else 1.0
        step = _ON_A_RIDGE if self.job.ridge else _THINNING
        lot = _thinned(self.carefully(self._surrogate.density(heat), draws * step), step)
        return self._vetoed(lot) if self.name == "corrected" and lot["lp"].size else lot

    def _vetoed(self, lot: Draws) -> Draws:
        """Metropolis's rule for independent proposals, which leaves the true posterior."""
        self.job.batches.phase("Correcting each draw")
        chains, draws = lot["lp"].shape
        # Shuffling takes away what dependence the thinning has left.
        order = self.job.rng.permutation(draws)
        lot = {name: array[:, order] for name, array in lot.items()}
        errors = self._surrogate.errors(self._truth(flat(lot["x"]))).reshape(chains, draws)
        self.score = Score.of(errors.ravel())
        lot["error"] = errors + (_PROPOSING - 1) * lot["lp"]
        lot["lp"] = lot["lp"] + lot["error"]
        # Drawn by its weight, a chain's start comes from the posterior too.
        first = (lot["error"] + self.job.rng.gumbel(size=(chains, draws))).argmax(axis=1)
        state = self._last or {name: array[range(chains), first] for name, array in lot.items()}
        for i, luck in enumerate(self.job.rng.exponential(size=(draws, chains))):
            stay = ~(lot["error"][:, i] + luck > state["error"])
            for name in ("x", "lp", "error"):
                lot[name][stay, i] = state[name][stay]
            state = self._last = {name: array[:, i] for name, array in lot.items()}
        return lot

    def moments(self, x: np.ndarray) -> np.ndarray:
        return self._surrogate.trend(self.job.features.rows(x)[:, 1:])


def _thinned(lot: Draws, step: int) -> Draws:
    """One draw in a few, with the divergences and the steps of those that are dropped."""
    chains, draws = len(lot["lp"]), lot["lp"].shape[1] // step
    kept = {name: array[:, step - 1 :: step] for name, array in lot.items()}
    for name in ("diverging", "reached_max_treedepth", "n_steps"):
        blocks = lot[name][:, : draws * step].reshape(chains, draws, step)
        kept[name] = blocks.sum(axis=2, dtype=blocks.dtype)
    return kept
