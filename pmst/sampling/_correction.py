"""Correct the log likelihood towards richer engines, and last towards the exact one."""

import warnings
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pymc as pm

from pmst import _memory
from pmst._errors import DataError, FitWarning, warn
from pmst._parallel import cores, limited
from pmst.engines import BYTES_A_PAIR, Engine, Exact, Panel
from pmst.gp import Point
from pmst.sampling._batches import Batches
from pmst.sampling._climbing import Mode
from pmst.sampling._difference import Difference
from pmst.sampling._emulator import Basis, Emulator, TrainingPoint
from pmst.sampling._features import Features
from pmst.sampling._target import Evaluation, LogLikelihood, Target

# Pairs of evaluations: in a batch, before the difference counts as hard to learn, and in all.
_BATCH, _FAIR_TRIAL, _MOST = 12, 24, 60
# What the richer engines still miss is small and smooth, so this many gradients show it.
_FEW = 8
# Errors in nats on fresh draws: at which to stop, to call it hard, to warn, and to give up at once.
_GOOD, _HARD, _DOUBTFUL, _HOPELESS = 0.2, 0.35, 0.6, 2.0
# In posterior sds. Within the first, the draws before a correction cover the posterior after it.
# Beyond the second, it would lead out of the region that it was learnt in.
_NEAR, _FAR_APART = 2.0, 10.0
# Draws have left a fit's points if it lowers them by so many nats, or lie so many sds from those.
_MOST_DOUBT, _BEYOND = 0.2, 2.5


class Correction:
    """The sum of up to two differences. With no richer engines, it is zero.

    The first leads to the `richer` likelihood. The last leads on from there to engines that are
    too costly for more than a few evaluations.
    """

    def __init__(self, target: Target, batches: Batches) -> None:
        self._target, self._batches = target, batches
        self._routes = [process.plan().route for process in target.processes]
        engines, self.richer = self._stage(0)
        # Free to bend, a fit to few points is in doubt between them, which narrows the posterior.
        self._first, self._last = Difference(engines), Difference([], bend=0.3)
        self._last_is_due = bool(engines) and any(len(r.references or ()) > 1 for r in self._routes)
        self.fitted: Emulator | None = None
        self._apart = 0.0

    def _stage(self, position: int) -> tuple[list[Engine], LogLikelihood]:
        """The engines at this position among each route's references, and their likelihood."""
        engines = [one.references[position] if one.references else None for one in self._routes]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # The first plan has warned already.
                return list(filter(None, engines)), self._target.on(engines)
        except DataError as error:
            warn(f"The approximation is not fully corrected, and may be off. {error}", FitWarning)
            return [], self._target.likelihood

    @property
    def engines(self) -> list[Engine]:
        """Those that the posterior is corrected towards."""
        return (self._last if self._last.pairs else self._first).engines

    @property
    def attrs(self) -> dict[str, str | float]:
        """For `sample_stats`."""
        if not self.engines:
            return {}
        names = {"corrected_to": self.engines}
        if self._last.pairs and self._target.likelihood is self.richer:
            names["corrected_from"] = self._first.engines
        attrs = {key: ", ".join(map(repr, engines)) for key, engines in names.items()}
        return {**attrs, "correction_error": self.error}

    @property
    def error(self) -> float:
        """The sd, in nats, of its predictions at points that it had not learnt from."""
        return float(np.hypot(self._first.error, self._last.error if self._last.pairs else 0))

    @property
    def _knows_richer(self) -> bool:
        first, in_use = self._first, self._target.likelihood is self.richer
        return in_use or (first.error < _GOOD and not first.outrun) or len(first.pairs) >= _MOST

    @property
    def settled(self) -> bool:
        """Whether there is no more to learn."""
        return self._knows_richer and not self._last_is_due

    @property
    def is_hard(self) -> bool:
        """Whether the engine in use is so far off that it is no help in learning the richer."""
        error, tried = self._first.error, len(self._first.pairs) >= _FAIR_TRIAL
        # A hopeless correction leads the chains astray, and so would never get its fair trial.
        return _HOPELESS < error < np.inf or (tried and (error > _HARD or self._first.outrun))

    @property
    def outrun(self) -> bool:
        """Whether the last draws that it was shown lie beyond the first difference's points."""
        return self._first.outrun

    def follow(self, x: np.ndarray, features: Features) -> None:
        """Note whether these draws lie where it has learnt. If not, it is no longer settled.

        A correction can draw the chains along a ridge, until its own doubt stops them. The
        surrogate's check cannot see that, since it takes the correction for true.
        """
        first, last = self._first, self._last
        if len(x) and self.fitted:
            rows = features.rows(x[:: 1 + len(x) // 200])
            first.outrun = first.doubt(rows) > _MOST_DOUBT or first.distance(x) > _BEYOND
            # It is nearly linear, so distance does little harm. It is too costly to learn again.
            last.outrun = last.doubt(rows) > _MOST_DOUBT

    def is_too_far(self, mode: Mode) -> bool:
        """Whether the richer engines' mode lies too far from this one to correct for."""
        if not self.engines or not mode.curved:
            return False
        (found,) = self._batches.evaluate(self.richer, [mode.x])
        slope = self._target.posterior(found)[1]
        self._apart = float(np.linalg.norm(slope @ mode.root)) if np.isfinite(found.value) else 0.0
        return self._apart > _FAR_APART

    def skip_first(self) -> list[TrainingPoint]:
        """Put `richer` in the target, in place of the first difference. Return what it gave."""
        first, self._target.likelihood = self._first, self.richer
        training = [point for _, point in first.pairs]
        first.pairs, first.fitted, first.error, self.fitted = [], None, 0.0, self._last.fitted
        first.outrun = False
        return training

    def learn(self, found: list[Evaluation], features: Features, root: np.ndarray) -> None:
        """Evaluate richer engines at some of these draws, at which the target's have been."""
        # Neighbouring draws are alike, so each batch takes from all over.
        left = [one for start in range(7) for one in found[start::7] if np.isfinite(one.value)]
        if not left:
            return
        left = [left[i] for i in in_opposite_pairs(np.array([one.x for one in left]), root)]
        first, basis = self._first, features.basis(np.array([one.x for one in left]))
        while left and not self._knows_richer:
            # Two half batches are often enough.
            count = _BATCH if len(first.pairs) >= _BATCH else _BATCH // 2
            plain, left = left[:count], left[count:]
            found = self._batches.evaluate(self.richer, [one.x for one in plain])
            first.add(plain, found, features.function)
            first.fit(basis, root)
            # Draws that a large correction leaves behind can neither teach nor test it.
            if first.pull > _NEAR or self.is_hard or len(left) < _BATCH // 2:
                break
        if self._knows_richer and self._last_is_due:
            self._last_is_due = False
            self._finish([b.truth for _, b in first.pairs[::-1]] or left, features, basis, root)

    def _finish(
        self, rich: list[Evaluation], features: Features, basis: Basis, root: np.ndarray
    ) -> None:
        """Learn the last difference, at the first of these evaluations of the richer engines."""
        target, last = self._target, self._last
        last.engines, richest = self._stage(-1)
        if not last.engines:
            return
        rows = max(len(process.points()) for process in target.processes)
        with limited(min(cores(), _memory.room_for(BYTES_A_PAIR * rows**2))):
            found = self._batches.map(richest, [one.x for one in rich[:_FEW]])
        self._batches.spend(len(found))
        last.add(rich[:_FEW], found, features.function)
        last.cross_validate(basis, root)

    def fit(self, basis: Basis, root: np.ndarray) -> Emulator | None:
        """Fit what has been learnt."""
        parts = [part for one in (self._first, self._last) if (part := one.fit(basis, root))]
        self.fitted = reduce(Emulator.plus, parts) if parts else None
        return self.fitted

    def at(self, values: np.ndarray) -> float:
        """The correction, given the log prior and the features."""
        return self.fitted.at(values)[0] - values[0] if self.fitted else 0.0

    def of_trend(self, features: np.ndarray) -> np.ndarray:
        """The correction to the trend's moments, at these rows of features."""
        return np.sum(
            [one.of_trend(features) for one in (self._first, self._last) if one.fitted], 0
        )

    def _fault(self) -> str | None:
        if self.engines and self.error > _DOUBTFUL:
            return f"errs by {self.error:.1f} nats"
        if self._last.pull > _FAR_APART / 2:
            return f"moves the posterior by about {self._last.pull:.0f} sds, too far to follow"
        outrun = self._first.outrun or self._last.outrun
        return "was learnt too far from where the draws lie" if outrun else None

    def warn_of_doubt(self) -> None:
        """Warn if the correction could not be learnt, or is too large to be the last word."""
        if caveat := next((route.caveat for route in self._routes if route.caveat), ""):
            warn(caveat, FitWarning)
        elif self._apart > _FAR_APART and set(self.engines) != {Exact()}:
            engine = self.engines[0]
            cure = " For fixed stations, put the times on a regular clock and use engine='panel'."
            warn(
                f"The correction towards {engine!r} moves the posterior by about "
                f"{self._apart:.0f} sds, so that engine may be far off too, and the parameters' "
                "intervals too narrow. Run check_approximation, and judge the maps by "
                f"cross_validate.{'' if isinstance(engine, Panel) else cure}",
                FitWarning,
            )
        elif fault := self._fault():
            warn(
                f"The correction towards {self.engines[0]!r} {fault}, so the posterior may be off. "
                "Run check_approximation, or fit again with "
                f"engine=pmst.engines.{self.engines[0]!r}.",
                FitWarning,
            )


def likelihood_change(
    model: pm.Model, points: Sequence[Point], before: Engine, after: Engine
) -> np.ndarray:
    """What one engine adds to another's log likelihood, at each of a posterior's draws."""
    target = Target(model)
    x = target.unconstrained(points)
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    root = axes * np.sqrt(sizes.clip(1e-12))
    features, some = Features(target, x.mean(axis=0), root), x[:: 1 + len(x) // 200]
    some = some[in_opposite_pairs(some, root)[: max(_FAIR_TRIAL, 2 * len(root))]]
    difference, batches = Difference([after]), Batches(lambda _: None)
    own = target.processes[0].plan().engine
    plain, rich = (target.on([None if engine == own else engine]) for engine in (before, after))
    difference.add(batches.evaluate(plain, some), batches.evaluate(rich, some), features.function)
    fitted = difference.fit(features.basis(x), root)
    assert fitted
    return np.array([fitted.best.at(row)[0] - row[0] for row in features.rows(x)])


def in_opposite_pairs(x: np.ndarray, root: np.ndarray) -> list[int]:
    """An order for the rows of x in which each is followed by one from the far side of their mean.

    By chance alone a few may all lie on one side, and a fit to them looks better than it is.
    """
    z = np.linalg.lstsq(root, (x - x.mean(axis=0)).T)[0].T
    directions = z / (np.linalg.norm(z, axis=1, keepdims=True) + 1e-300)
    order, rest = list[int](), list(range(len(x)))
    while rest:
        opposite = np.argmin(directions[rest] @ z[order[-1]]) if len(order) % 2 else 0
        order.append(rest.pop(opposite))
    return order
