"""What one choice of engines adds to another's log likelihood, from evaluations of both."""

import numpy as np

from pmst.engines import Engine
from pmst.sampling import _trend
from pmst.sampling._emulator import Basis, Emulator, TrainingPoint
from pmst.sampling._gradients import Differentiable
from pmst.sampling._target import Evaluation


class Difference:
    """The likelihood under `engines` less a cheaper one, as a function of the features.

    `error` is the sd, in nats, of its predictions at points that it had not learnt from. `pull` is
    about how many sds it moves the posterior. It is `outrun` if the draws have since left the
    region of its points. `bend` is as in `Basis.fit`.
    """

    def __init__(self, engines: list[Engine], bend: float = 1.0) -> None:
        self._bend = bend
        self.engines, self.error, self.pull, self.outrun = engines, np.inf, 0.0, False
        self.fitted: Emulator | None = None
        self.pairs: list[tuple[Evaluation, TrainingPoint]] = []

    def add(self, plain: list[Evaluation], rich: list[Evaluation], f: Differentiable) -> None:
        """Learn from both at the same points, which first test the last fit. f gives features."""
        found = zip(plain, rich, strict=True)
        pairs = [(a, TrainingPoint.of(b, f)) for a, b in found if np.isfinite(b.value)]
        if self.fitted and len(pairs) > 2:
            self.error = float(np.std([_miss(self.fitted, _change(*p)) for p in pairs], ddof=1))
        self.pairs, self.outrun = self.pairs + pairs, False

    def fit(self, basis: Basis, root: np.ndarray) -> Emulator | None:
        """Fit what has been learnt."""
        training = [_change(*pair) for pair in self.pairs]
        if training:
            self.fitted = basis.fit(training, np.ones(len(training)), root, self._bend)
            self.pull = float(np.linalg.norm(np.mean([a.truth.slope for a in training], 0) @ root))
        return self.fitted

    def cross_validate(self, basis: Basis, root: np.ndarray) -> None:
        """Set `error` without fresh points, by leaving out each pair in turn."""
        training = [_change(*pair) for pair in self.pairs]
        if len(training) > 1:
            rests = [training[:i] + training[i + 1 :] for i in range(len(training))]
            fits = [basis.fit(rest, np.ones(len(rest)), root, self._bend) for rest in rests]
            # For normal errors this is 0.7 sds, and the fit to all pairs gains about as much.
            self.error = float(np.median(np.abs(list(map(_miss, fits, training)))))

    def doubt(self, rows: np.ndarray) -> float:
        """By how many nats the fit is lowered, on average over these rows of values."""
        if not (fitted := self.fitted):
            return 0.0
        return float(np.mean([fitted.best.at(row)[0] - fitted.at(row)[0] for row in rows]))

    def distance(self, x: np.ndarray) -> float:
        """How far these draws lie from its points (rms), in their sds, along the worst axis."""
        if len(known := np.array([plain.x for plain, _ in self.pairs])) < 2:
            return 0.0
        squares = np.square(x - known.mean(axis=0)).mean(axis=0)
        return float(np.sqrt(np.max(squares / (known.var(axis=0, ddof=1) + 1e-300))))

    def of_trend(self, features: np.ndarray) -> np.ndarray:
        """The fitted difference in the trend's moments, at these rows of features."""
        assert self.fitted
        place = self.fitted.basis.components
        places = place(np.array([b.features for _, b in self.pairs]))
        known = [_trend.moments(b.truth.gram) - _trend.moments(a.gram) for a, b in self.pairs]
        return _trend.interpolate(places, np.array(known), place(features))


def _change(a: Evaluation, b: TrainingPoint) -> TrainingPoint:
    truth = a._replace(value=b.truth.value - a.value, slope=b.truth.slope - a.slope)
    return b._replace(truth=truth)


def _miss(fitted: Emulator, change: TrainingPoint) -> float:
    return change.prior + change.truth.value - fitted.at(change.values)[0]
