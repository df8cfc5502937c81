"""Correct the log likelihood towards a reference: the exact one, or else a richer engine's."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm

from pmst._errors import DataError, FitWarning, warn
from pmst.engines import ITERATIVE, Engine, Exact, Panel, Reference, Wanted
from pmst.gp import Point
from pmst.sampling import _trend
from pmst.sampling._batches import Batches, spaced
from pmst.sampling._climbing import NEGLIGIBLE, Mode, follow
from pmst.sampling._emulator import Basis, Emulator, Kind, TrainingPoint, weights_of
from pmst.sampling._features import Features
from pmst.sampling._target import Evaluation, LogLikelihood, Target

# Evaluations of the reference: in a batch; in all; and in all while the result is doubtful, as when
# the posterior is still moving along a ridge. And the draws at which doubt is measured.
_BATCH, _MOST, _UTMOST, _SHOWN = 6, 90, 180, 400
# The largest likely error in a parameter's mean or sd, in posterior sds, at which to stop learning;
# and the fit's own, in nats, which does as well.
_GOOD, _GOOD_NATS = 0.1, 0.25
# Multiples of those: to stop if careful, to start again, and to warn.
_CAREFUL, _FAIR, _DOUBTFUL = 0.7, 1.3, 2.5
# In posterior sds. Two sound approximations differ by about 1, from the information that they drop.
# From far apart a correction is slow to settle, and a richer engine is not the last word.
_APART, _FAR_APART = 2.0, 10.0

#: At one point: the target's evaluation, and the reference's with the features.
Pair = tuple[Evaluation, TrainingPoint]


class Correction:
    """The log likelihood under the `references`, less the target's, as a function of the features.

    By default they are those of the processes' routes. Without any, it is zero. At the last draws
    that it was shown, the fit is in doubt by `error` nats, which may `shift` a mean or an sd by so
    many sds. If it is `careful`, it goes on learning for longer.
    """

    def __init__(
        self, target: Target, batches: Batches, references: Sequence[Reference] = ()
    ) -> None:
        self._target, self._batches, self.careful = target, batches, False
        self._routes = [process.plan().route for process in target.processes]
        self.references: list[Reference] = []
        try:
            self._refer_to(references or [route.reference or "" for route in self._routes])
        except DataError as error:
            warn(f"The approximation is not corrected, and may be off. {error}", FitWarning)
        self.fitted: Emulator | None = None
        self._cautious: Emulator
        self.error = self.shift = np.inf if self.references else 0.0
        self._pairs: list[Pair] = []
        self._tried, self._failed, self._apart = 0, 0, 0.0
        self._tilt: Callable[[Any], Any] = lambda features: 0.0

    def _refer_to(self, wanted: Sequence[Reference]) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The first plan has warned already.
            self._reference, self.references = self._target.on(wanted), list(filter(None, wanted))

    @property
    def attrs(self) -> dict[str, str | float]:
        """For `sample_stats`."""
        names = ", ".join(map(str, self.references))
        return {"corrected_to": names, "correction_error": self.error} if self.fitted else {}

    @property
    def settled(self) -> bool:
        """Whether there is no more to learn, or no more can be."""
        return (
            self._within(_CAREFUL if self.careful else 1)
            or self._tried >= (_MOST if self._within(_DOUBTFUL) else _UTMOST)
            or self._failed >= _BATCH
        )

    def _within(self, factor: float) -> bool:
        return min(self.shift / _GOOD, self.error / _GOOD_NATS) < factor

    def _compare(
        self, points: Any, features: Features, found: Sequence[Evaluation] = ()
    ) -> list[Pair]:
        """Evaluate the target, and the reference unless it is `found`. Keep the finite pairs."""
        plain = self._batches.evaluate(self._target.likelihood, points)
        both = zip(plain, found or self._batches.evaluate(self._reference, points), strict=True)
        pairs = [
            (a, TrainingPoint.of(b, features.function))
            for a, b in both
            if np.isfinite(a.value + b.value)
        ]
        self._pairs += pairs
        self._tried, self._failed = self._tried + len(plain), self._failed + len(plain) - len(pairs)
        return pairs

    def deepen(self, mode: Mode) -> None:
        """If the references move the mode by much, go on to the routes' further ones."""
        if not (mode.curved and any(route.further for route in self._routes)):
            return

        def pull(function: LogLikelihood) -> np.ndarray:
            return self._batches.evaluate(function, [mode.x])[0].slope @ mode.root

        if (
            np.linalg.norm((first := pull(self._reference)) - pull(self._target.likelihood))
            > _APART
        ):
            with suppress(DataError):
                self._refer_to([route.further or route.reference or "" for route in self._routes])
                self._apart = float(np.linalg.norm(pull(self._reference) - first))

    def approach(self, modes: list[Mode], features: Features) -> list[Mode]:
        """The reference's modes, if it is far away. The target is then tilted to suit the first."""
        known: dict[bytes, Evaluation] = {}

        def slope(x: np.ndarray) -> np.ndarray | None:
            if x.tobytes() not in known:
                (known[x.tobytes()],) = self._batches.evaluate(self._reference, [x])
            logp, found = self._target.posterior(known[x.tobytes()])
            return found if np.isfinite(logp) else None

        if modes[0].curved and (first := slope(modes[0].x)) is not None:
            distance = float(np.linalg.norm(first @ modes[0].root))
            self._apart = self._apart or distance
            if distance > _FAR_APART:
                ends = [follow(slope, mode) for mode in modes if slope(mode.x) is not None]
                self._tilt_at(ends[0], known[ends[0].x.tobytes()], features)
                modes = [
                    end._replace(logp=self._target(end.x)[0])
                    for k, end in enumerate(ends)
                    if all(other.distance(end.x) > 3 * _APART for other in ends[:k])
                ]
        near = [a for a in known.values() if min(m.distance(a.x) for m in modes) < _FAR_APART]
        self._compare([a.x for a in near], features, near)
        return modes

    def _tilt_at(self, mode: Mode, reference: Evaluation, features: Features) -> None:
        """Give the target the reference's gradient. That levels off, or chains could run away."""
        one = _difference(
            self._target.likelihood(mode.x), TrainingPoint.of(reference, features.function)
        )
        pull = one.truth.slope @ mode.root
        rates, top = np.linalg.lstsq((one.jacobian @ mode.root).T, pull)[0], pull @ pull + 1

        def tilt(given: Any) -> Any:
            # Straight as far as the draws go: a bend there is more than a quadratic could undo.
            rise = (given - one.features) @ rates
            return rise / (1 + (rise / top) ** 8) ** (1 / 8)

        self._tilt = tilt
        self._target.tilt(tilt(features.graph))

    def weigh(self, modes: list[Mode], features: Features) -> list[Mode]:
        """The modes by their mass under the reference, from its gradient on the way to each."""
        if not self.references:
            return modes
        best, *others = modes
        for k, other in enumerate(others):
            # A gradient's noise adds up along the way, so a mode that matters gets a second look.
            for count in (_BATCH, _BATCH * int(np.clip(best.distance(other.x) / 6, 1, 3))):
                way, (nodes, weights) = other.x - best.x, np.polynomial.legendre.leggauss(count)
                found = self._compare(best.x + np.outer(nodes + 1, way / 2), features)
                if len(found) == count:
                    rise = weights @ [(b.truth.slope - a.slope) @ way / 2 for a, b in found]
                    others[k] = other._replace(logp=other.logp + rise)
                if abs(others[k].mass - best.mass) > 2 * NEGLIGIBLE:
                    break
        # The way between modes says little of the posterior, which must still get its turn.
        self._tried, self._failed = min(self._tried, _MOST // 2), 0
        return sorted([best, *others], key=lambda mode: -mode.mass)

    def teach(
        self, x: np.ndarray, features: Features, rng: np.random.Generator, heat: float = 1.0
    ) -> list[Evaluation]:
        """Unless it is settled at these draws, compare at a batch of them. Return the target's.

        The draws may be spread more widely than the posterior, at a temperature `heat`.
        """
        if not self.references:
            return []
        x = np.unique(spaced(x, _SHOWN), axis=0)
        doubts = self.follow(x, features, heat)
        known = {a.x.tobytes() for a, _ in self._pairs}
        fresh = np.flatnonzero([one.tobytes() not in known for one in x])
        if self.settled or not len(fresh):
            return []
        self._batches.phase("Correcting the engine")
        shares = doubts[fresh] / doubts[fresh].sum()
        chosen = rng.choice(fresh, min(_BATCH, len(fresh)), replace=False, p=shares)
        return [plain for plain, _ in self._compare(x[chosen], features)]

    def learn(
        self, x: np.ndarray, features: Features, root: np.ndarray, rng: np.random.Generator
    ) -> bool:
        """Unless it is fair at these draws, teach it there. Return whether it had to learn."""
        before = len(self._pairs)
        self.follow(x, features)
        if self._within(_CAREFUL if self.careful else _FAIR):
            return False
        while self.teach(x, features, rng):
            self.fit(features.basis(x), root)
        return len(self._pairs) > before

    def weights(self, points: list[Pair]) -> np.ndarray:
        """What points count for in a fit, given the target's evaluations and their features.

        Doubt does not lower them, or nothing could be learnt where it is large.
        """
        best = self.fitted and self.fitted.best
        logp = [a.value + (best.at(b.values)[0] if best else b.prior) for a, b in points]
        return weights_of(np.array(logp), len(self._target.start))

    def fit(self, basis: Basis, root: np.ndarray) -> Emulator | None:
        """Fit what has been learnt, once that is enough to tell its noise."""
        if len(self._pairs) <= _BATCH / 2:
            return None
        # Low points count for more than in the surrogate, since they join one lobe to another.
        weights = np.sqrt(self.weights(self._pairs))
        training = [_difference(*pair) for pair in self._pairs]
        if self.fitted:
            # An engine errs in a few directions only, and the others should count for more.
            sizes, axes = _misses(self.fitted, training, weights, root)
            root = root @ axes / np.sqrt(sizes / (sizes.mean() + 1e-100) + 0.1)
        kind: Kind = "gradients" if ITERATIVE in self.references else "difference"
        self._cautious = fitted = basis.fit(training, weights, root, kind)
        if kind == "gradients":
            # The fit takes their noise to be alike in all directions. The noisiest sets the doubt.
            sizes = _misses(fitted, training, weights, root)[0] + 1e-100
            self._cautious = fitted.bolder(np.sqrt(sizes.mean() / sizes.max()))
        # Lowered by its whole doubt, it would keep the chains from where it has most to learn.
        self.fitted = fitted.bolder(2)
        return self.fitted

    def follow(self, x: np.ndarray, features: Features, heat: float = 1.0) -> np.ndarray:
        """Set `shift` for these draws, which may have left its points behind; return each's doubt.

        The surrogate's check cannot see that, since it takes the correction for true.
        """
        if not (len(x) and self.fitted):
            return np.ones(len(x))
        x = spaced(x, _SHOWN)
        errors = self._cautious.doubts(features.rows(x))
        errors, z = errors - errors.mean(axis=0), (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-100)
        shifts = np.hstack([z / np.sqrt(heat), z**2 / (2 * heat)]).T @ errors / len(x)
        doubts = np.square(errors).sum(axis=1) + 1e-12
        self.error = float(np.sqrt(doubts.mean() / heat))
        self.shift = float(np.linalg.norm(shifts, axis=1).max())
        return doubts

    def at(self, values: np.ndarray) -> float:
        """What it adds to the target, given the log prior and the features."""
        return self.fitted.at(values)[0] - values[0] if self.fitted else 0.0

    def whole(self, values: np.ndarray) -> float:
        """The same with the tilt: what it adds to the engines' log likelihood."""
        return self.at(values) + self._tilt(values[1:])

    def of_trend(self, features: np.ndarray) -> np.ndarray:
        """The correction to the trend's moments, at these rows of features."""
        assert self.fitted
        place = self.fitted.basis.components
        places = place(np.array([b.features for _, b in self._pairs]))
        known = [_trend.moments(b.truth.gram) - _trend.moments(a.gram) for a, b in self._pairs]
        return _trend.interpolate(places, np.array(known), place(features))

    def warn_of_doubt(self) -> None:
        """Warn if the correction could not be learnt, or is too large to be the last word."""
        richer = [one for one in self.references if isinstance(one, Engine) and one != Exact()]
        if caveat := next((route.caveat for route in self._routes if route.caveat), ""):
            warn(caveat, FitWarning)
        elif self._failed >= _BATCH:
            warn(
                f"The correction towards {self.references[0]} failed at {self._failed} points, so "
                "the posterior may be off. As a rule the covariance is all but singular there, as "
                "for a smooth field without noise. Add noise or a nugget.",
                FitWarning,
            )
        elif richer and self._apart > _FAR_APART:
            cure = " For fixed stations, put the times on a regular clock and use engine='panel'."
            warn(
                f"The correction towards {richer[0]} moves the posterior by about "
                f"{self._apart:.0f} sds, so that engine may be far off too, and the parameters' "
                "intervals too narrow. Run check_approximation, and judge the maps by "
                f"cross_validate.{'' if isinstance(richer[0], Panel) else cure}",
                FitWarning,
            )
        elif not self._within(_DOUBTFUL):
            engines = [one for one in self.references if isinstance(one, Engine)]
            cure = f", or fit again with engine=pmst.engines.{engines[0]}" if engines else ""
            warn(
                f"The correction towards {self.references[0]} may err by {self.shift:.1f} sds, so "
                f"the posterior may be off. Run check_approximation{cure}.",
                FitWarning,
            )


def _misses(
    fitted: Emulator, training: list[TrainingPoint], weights: np.ndarray, root: np.ndarray
) -> Any:
    """The sums of squares and the axes of its errors in the slopes along the columns of `root`."""
    slopes = [fitted.best.at(one.values)[1][1:] @ one.jacobian for one in training]
    misses = np.subtract([one.truth.slope for one in training], slopes) @ root * weights[:, None]
    return np.linalg.eigh(misses.T @ misses)


def _difference(plain: Evaluation, rich: TrainingPoint) -> TrainingPoint:
    value, slope = rich.truth.value - plain.value, rich.truth.slope - plain.slope
    return rich._replace(truth=plain._replace(value=value, slope=slope))


def likelihood_change(
    model: pm.Model, points: Sequence[Point], before: Wanted, after: Reference
) -> np.ndarray:
    """What a reference adds to an engine's log likelihood, at each of a posterior's draws."""
    if len(points) <= _BATCH / 2:
        raise DataError(f"{len(points)} draws are too few to check. Take more.")
    target, batches = Target(model), Batches(lambda *_, **__: None)
    x = target.unconstrained(points)
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    root = axes * np.sqrt(sizes.clip(1e-12))
    features = Features(target, x.mean(axis=0), root)
    correction = Correction(target, batches, [after])
    correction.careful = True
    target.likelihood = target.on([before])
    correction.learn(x, features, root, np.random.default_rng(0))
    if not (fitted := correction.fitted):
        raise DataError(f"The model could not be solved under {after}. Add noise or a nugget.")
    return np.array([fitted.best.at(row)[0] - row[0] for row in features.rows(x)])
