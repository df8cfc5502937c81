"""What the ways of drawing share: they give lots of draws, until the chains agree."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmst.sampling import _report, _trend
from pmst.sampling._batches import Batches
from pmst.sampling._climbing import Mode
from pmst.sampling._correction import Correction
from pmst.sampling._features import Features
from pmst.sampling._nuts import LEAST_TUNING, Chains, Density, Draws
from pmst.sampling._report import ENOUGH_DRAWS, Mixing
from pmst.sampling._target import Target

# The steps that a draw may take on average, in a model that has an engine.
_STEPS_A_DRAW = 150


@dataclass
class Job:
    """A posterior to draw from. `draws` is a chain's length, or None for as many as it needs."""

    target: Target
    modes: list[Mode]
    batches: Batches
    correction: Correction
    trend: _trend.TrendDraws | None
    draws: int | None
    tune: int
    rng: np.random.Generator
    #: The ends of a long ridge, if there is one.
    ridge: Sequence[np.ndarray] = ()

    @property
    def mode(self) -> Mode:
        """The best."""
        return self.modes[0]

    @cached_property
    def features(self) -> Features:
        """Where the surrogate and the correction live."""
        return Features(self.target, self.mode.x, self.mode.root)


class Result(NamedTuple):
    """The draws, and whether the run was `stopped` short."""

    draws: Draws
    posterior: xr.Dataset
    mixing: Mixing
    stopped: bool


class Method(ABC):
    """A way to draw. Its `first` lot and its `most` draws count all chains, and are defaults."""

    name: str
    first, most = 1000, 8000

    def __init__(self, job: Job, chains: Chains) -> None:
        self.job, self.chains = job, chains

    @property
    def wanted(self) -> int:
        """The length of the first lot."""
        return self.job.draws or -(-self.first // len(self.chains))

    @abstractmethod
    def lot(self, draws: int) -> Draws:
        """Further draws: as many a chain as asked, or fewer if the evaluations run out."""

    @abstractmethod
    def moments(self, x: np.ndarray) -> np.ndarray:
        """The trend's moments at each point, under the engine in use."""

    def budget(self, draws: int, tune: int) -> float:
        """The steps that a run may take."""
        each = _STEPS_A_DRAW if self.job.target.processes else np.inf
        return each * len(self.chains) * (draws + max(tune, LEAST_TUNING))

    def heard(self, steps: int) -> None:
        """Hear that NUTS has taken some steps."""
        self.job.batches.spend(0)

    def nuts(self, density: Density, draws: int, tune: int | None = None) -> Draws:
        """One run of the chains."""
        tune = self.job.tune if tune is None else tune
        return self.chains.run(density, tune, draws, self.budget(draws, tune), self.heard)

    def carefully(self, density: Density, draws: int) -> Draws:
        """A run on a cheap density, which is done again with smaller steps if it diverges."""
        while True:
            lot = self.nuts(density, draws)
            if self.chains.interrupted or not lot["diverging"].any() or not self.chains.slow_down():
                return lot

    def complete(self, lot: Draws) -> Result:
        """Add to the first lot until the chains agree, or until there is no hope that they will."""
        job, chains = self.job, self.chains
        if not lot["lp"].size:
            raise KeyboardInterrupt
        result = self._result(self._with_trend(lot), lot["lp"].shape[1] < self.wanted)
        while not (job.draws or result.stopped or result.mixing.good):
            have, room = result.draws["lp"].shape[1], -(-self.most // len(chains))
            growth = np.clip(1.2 * ENOUGH_DRAWS / max(result.mixing.ess, 1) - 1, 0.3, 2)
            wanted = min(int(growth * have) + 1, room - have)
            try:
                if wanted <= 0 or not (lot := self.lot(wanted))["lp"].size:
                    return result._replace(stopped=True)
                lot = self._with_trend(lot)
            except KeyboardInterrupt:
                if chains.interrupted:
                    raise
                chains.interrupted = True
                return result._replace(stopped=True)
            draws = {name: np.concatenate([result.draws[name], lot[name]], 1) for name in lot}
            result = self._result(draws, lot["lp"].shape[1] < wanted)
        return result

    def _with_trend(self, lot: Draws) -> Draws:
        """Add the trend's coefficients, and the engine's correction."""
        job, shape, x = self.job, lot["lp"].shape, flat(lot["x"])
        moments = self.moments(x) if job.trend else None
        if job.correction.fitted:
            rows = job.features.rows(x)
            lot["correction"] = np.reshape([job.correction.whole(row) for row in rows], shape)
            moments = None if moments is None else moments + job.correction.of_trend(rows[:, 1:])
        if job.trend and moments is not None:
            z = _trend.coefficients(moments, job.trend.shocks, job.rng)
            lot["trend"] = z.reshape(*shape, z.shape[1])
        return lot

    def _result(self, draws: Draws, stopped: bool) -> Result:
        posterior = _report.posterior(self.job.target, draws["x"])
        if self.job.trend:
            posterior["trend"] = self.job.trend.labelled(draws["trend"])
        return Result(draws, posterior, Mixing.of(posterior), stopped)


def flat(x: np.ndarray) -> np.ndarray:
    """All chains' points as rows."""
    return x.reshape(-1, x.shape[-1])
