"""What a richer engine adds to the log likelihood, learnt from a few dozen evaluations of both."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from pmst._errors import DataError, FitWarning, warn
from pmst._program import Program, cut
from pmst.engines import Engine, Exact, references
from pmst.gp import on_engine
from pmst.sampling import _trend
from pmst.sampling._batches import Batches
from pmst.sampling._climbing import Mode
from pmst.sampling._gradients import Differentiable
from pmst.sampling._regression import Basis, Fitted, Lesson
from pmst.sampling._target import Evaluation, LogLikelihood, Target, densities

# Pairs of evaluations: in a round, before the difference counts as hard to learn, and in all.
_ROUND, _FAIR_TRIAL, _MOST = 10, 30, 60
# Errors in nats on fresh draws: at which to stop, to call it hard, and to warn.
_GOOD, _HARD, _DOUBTFUL = 0.2, 0.35, 0.6
# Beyond this many posterior sds, a correction would lead out of the region that it was learnt in.
_FAR_APART = 10.0


def on_richer_engines(costly: Any) -> tuple[list[Engine], Any]:
    """The richer engines that there are, and the likelihood's graph with those in place."""
    engines = []
    swaps = {}
    for node in densities(costly):
        process, (X,) = node.op.process, Program([], [node.inputs[3]])()
        for engine in references(process.request, process.plan(X)):
            # One that does not fit in memory is passed over. The first plan has warned already.
            with suppress(DataError), warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                swaps[node.outputs[0]] = on_engine(node, engine, X)[0]
                engines.append(engine)
                break
    return engines, cut([costly], swaps)[0]


class Correction:
    """The difference between the richer `engines` and those in use. With none, it is zero.

    `error` is the sd, in nats, of its last predictions on fresh draws.
    """

    def __init__(self, target: Target, batches: Batches) -> None:
        self._target, self._batches = target, batches
        self.engines, graph = on_richer_engines(target.costly)
        self.richer = (
            LogLikelihood(target.x, graph, richer=True) if self.engines else target.likelihood
        )
        self.error = np.inf
        self.fitted: Fitted | None = None
        self._apart = 0.0
        self._pairs: list[tuple[Evaluation, Lesson]] = []

    @property
    def is_needed(self) -> bool:
        """Whether the target's likelihood is not the richer one."""
        return self._target.likelihood is not self.richer

    @property
    def settled(self) -> bool:
        """Whether there is no more to learn."""
        return not self.is_needed or self.error < _GOOD or len(self._pairs) >= _MOST

    @property
    def is_hard(self) -> bool:
        """Whether the engine in use is so far off that it is no help in learning the richer."""
        return len(self._pairs) >= _FAIR_TRIAL and self.error > _HARD

    def takes_over(self, mode: Mode) -> bool:
        """Put the richer engines in the target, if their mode is too far away to correct for."""
        if not self.engines or not mode.curved:
            return False
        (found,) = self._batches.evaluate(self.richer, [mode.x])
        slope = self._target.posterior(found)[1]
        self._apart = float(np.linalg.norm(slope @ mode.root)) if np.isfinite(found.value) else 0.0
        if self._apart > _FAR_APART:
            self.give_up()
        return self._apart > _FAR_APART

    def give_up(self) -> list[Lesson]:
        """Be zero from now on, and put `richer` in the target. Return what that has given."""
        lessons = [lesson for _, lesson in self._pairs]
        self._pairs, self.fitted, self.error = [], None, 0.0
        self._target.likelihood = self.richer
        return lessons

    def learn(self, plain: list[Evaluation], features: Differentiable, count: int = _ROUND) -> None:
        """Evaluate the richer engines at some of these points, which first test the last fit."""
        plain = [one for one in plain if np.isfinite(one.value)]
        plain = plain[:: max(1, len(plain) // count)][:count]
        found = zip(plain, self._batches.evaluate(self.richer, [a.x for a in plain]), strict=True)
        pairs = [(a, Lesson.of(b, features)) for a, b in found if np.isfinite(b.value)]
        if self.fitted and len(pairs) > 2:
            errors = [b.truth.value - a.value - self.at(b.values) for a, b in pairs]
            self.error = float(np.std(errors, ddof=1))
        self._pairs += pairs

    def fit(self, basis: Basis, root: np.ndarray) -> Fitted | None:
        """Fit what has been learnt."""
        lessons = []
        for a, b in self._pairs:
            change = a._replace(value=b.truth.value - a.value, slope=b.truth.slope - a.slope)
            lessons.append(b._replace(truth=change))
        self.fitted = basis.fit(lessons, np.ones(len(lessons)), root) if lessons else None
        return self.fitted

    def at(self, values: np.ndarray) -> float:
        """The difference, given the log prior and the features."""
        return self.fitted.at(values)[0] - values[0] if self.fitted else 0.0

    def of_trend(self, features: np.ndarray) -> np.ndarray:
        """The fitted difference in the trend's moments, at these rows of features."""
        assert self.fitted
        place = self.fitted.basis.components
        places = place(np.array([b.features for _, b in self._pairs]))
        known = [_trend.moments(b.truth.gram) - _trend.moments(a.gram) for a, b in self._pairs]
        return _trend.interpolate(places, np.array(known), place(features))

    def warn_of_doubt(self) -> None:
        """Warn if the difference could not be learnt, or is too large to be the last word."""
        if self._apart > _FAR_APART and set(self.engines) != {Exact()}:
            warn(
                f"The correction towards {self.engines[0]!r} moves the posterior by about "
                f"{self._apart:.0f} sds, so that engine may be far off too. Run "
                "check_approximation. For fixed stations, put the times on a regular clock and "
                "use engine='panel'.",
                FitWarning,
            )
        elif self.engines and self.error > _DOUBTFUL:
            warn(
                f"The correction towards {self.engines[0]!r} errs by {self.error:.1f} nats, so the "
                "posterior may be off. Run check_approximation, or fit again with "
                f"engine=pmst.engines.{self.engines[0]!r}.",
                FitWarning,
            )
