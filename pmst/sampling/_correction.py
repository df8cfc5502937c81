"""What a richer engine adds to the log likelihood, learnt from a few dozen evaluations of both."""

import warnings
from contextlib import suppress

import numpy as np

from pmst._errors import DataError, FitWarning, warn
from pmst._program import Program, cut
from pmst.engines import _auto
from pmst.engines._contract import Engine
from pmst.gp._distribution import on_engine
from pmst.sampling import _trend
from pmst.sampling._batches import Batches
from pmst.sampling._gradients import Differentiable
from pmst.sampling._regression import Basis, Fitted, Lesson
from pmst.sampling._target import Evaluation, Likelihoods, Target, densities

# Pairs in a round and in all, and the errors in nats on fresh draws at which to stop and to warn.
_ROUND, _MOST, _GOOD, _DOUBTFUL = 10, 60, 0.2, 0.6


class Correction:
    """The difference between the richer `engines` and those in use. With none, it is zero.

    `error` is the sd, in nats, of its last predictions on fresh draws.
    """

    def __init__(self, target: Target, batches: Batches) -> None:
        self._batches = batches
        self.engines: list[Engine] = []
        self.error = np.inf
        self._lessons: list[Lesson] = []
        self._fitted: Fitted | None = None
        swaps = {}
        for node in densities(target.costly):
            X = Program([], [node.inputs[3]])()[0]
            for engine in _auto.references(node.op.likelihood.request, node.op.likelihood.plan(X)):
                # One that does not fit in memory is passed over. The first plan has warned already.
                with suppress(DataError), warnings.catch_warnings():
                    warnings.simplefilter("ignore", FitWarning)
                    swaps[node.outputs[0]] = on_engine(node, engine, X)[0]
                    self.engines.append(engine)
                    break
        if swaps:
            self._richer = Likelihoods(target.x, cut([target.costly], swaps)[0])

    @property
    def settled(self) -> bool:
        """Whether there is no more to learn."""
        return not self.engines or self.error < _GOOD or len(self._lessons) >= _MOST

    def learn(self, plain: list[Evaluation], features: Differentiable, count: int = _ROUND) -> None:
        """Evaluate the richer engines at some of these points, which first test the last fit."""
        plain = [one for one in plain if np.isfinite(one.value)]
        plain = plain[:: max(1, len(plain) // count)][:count]
        richer = self._batches.evaluate(self._richer, [one.x for one in plain])
        changes = [
            Evaluation(a.x, b.value - a.value, b.slope - a.slope, np.array([a.gram, b.gram]), 0)
            for a, b in zip(plain, richer, strict=True)
            if np.isfinite(b.value)
        ]
        if self._fitted and len(changes) > 2:
            self.error = np.std([one.value - self.at(features(one.x)[0]) for one in changes], ddof=1)
        self._lessons += [Lesson.of(one, features) for one in changes]

    def warn_of_doubt(self) -> None:
        """Warn if the difference could not be learnt."""
        if self.engines and self.error > _DOUBTFUL:
            warn(
                f"The correction towards {self.engines[0]!r} errs by {self.error:.1f} nats, so the "
                "posterior may be off. Run check_approximation, or fit again with "
                f"engine=pmst.engines.{self.engines[0]!r}.",
                FitWarning,
            )

    def fit(self, basis: Basis, root: np.ndarray) -> Fitted | None:
        """Fit what has been learnt."""
        if self._lessons:
            self._fitted = basis.fit(self._lessons, np.ones(len(self._lessons)), root)
        return self._fitted

    def at(self, values: np.ndarray) -> float:
        """The difference, given the log prior and the features."""
        return self._fitted.at(values)[0] - values[0] if self._fitted else 0.0

    def of_trend(self, features: np.ndarray) -> np.ndarray | float:
        """The difference in the trend's moments, at these rows of features."""
        if self._fitted is None:
            return 0.0
        places = self._fitted.basis.components(np.array([one.features for one in self._lessons]))
        known = [np.diff([*map(_trend.moments, one.truth.gram)], axis=0)[0] for one in self._lessons]
        return _trend.interpolate(places, np.array(known), self._fitted.basis.components(features))
