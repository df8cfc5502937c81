"""A stand-in for the log likelihood, which learns from the truth at its own draws."""

from typing import NamedTuple

import numpy as np

from pmst.sampling import _trend
from pmst.sampling._correction import Correction
from pmst.sampling._gradients import Differentiable
from pmst.sampling._nuts import Density
from pmst.sampling._regression import Basis, Fitted, Lesson
from pmst.sampling._target import Evaluation

_RIDGE = 0.03


class Score(NamedTuple):
    """How well a surrogate did on fresh draws.

    `error` is the sd of its log density's error, in nats. `efficiency` is the share of the draws
    that weighting them by the truth would leave.
    """

    error: float
    efficiency: float

    @classmethod
    def of(cls, errors: np.ndarray) -> "Score":
        if np.isfinite(errors).mean() <= 0.5:
            return cls(np.inf, 0.0)
        weights = np.exp(errors - errors.max())
        # A draw that should never have been made is one bad draw, however bad.
        error = np.clip(errors - np.median(errors), -3, None).std()
        return cls(float(error), float(weights.mean() ** 2 / np.mean(weights**2)))


class Surrogate:
    """The log likelihood as a function of the `features`."""

    def __init__(self, features: Differentiable) -> None:
        self.features = features
        self._lessons: list[Lesson] = []
        self.fitted: Fitted

    def learn(self, found: list[Evaluation]) -> None:
        """Keep these for the next `fit`."""
        lessons = [Lesson.of(one, self.features) for one in found if np.isfinite(one.value)]
        self._lessons += [one for one in lessons if np.isfinite(one.prior + one.jacobian.sum())]

    def _weights(self) -> np.ndarray:
        """Near 1 where draws are usual, and less far below."""
        logp = np.array([one.prior + one.truth.value for one in self._lessons])
        drop = np.maximum(logp.max() - logp - len(self._lessons[0].truth.x), 0)
        return 1 / (1 + (drop / 4) ** 2)

    def fit(self, root: np.ndarray, correction: Correction) -> None:
        """Fit all that has been learnt. `root` gives the posterior's size in each direction."""
        weights = self._weights()
        basis = Basis(np.array([one.features for one in self._lessons]), weights**2, len(root))
        self.fitted = basis.fit(self._lessons, weights, root, _RIDGE).plus(correction.fit(basis, root))
        self._correction = correction.at
        # The mode is among the lessons, so nothing can be much higher than they are.
        self._top = 1 + max(self._height(one.truth, np.r_[one.prior, one.features]) for one in self._lessons)

    def _height(self, truth: Evaluation, values: np.ndarray) -> float:
        return values[0] + truth.value + self._correction(values)

    def errors(self, found: list[Evaluation]) -> np.ndarray:
        """The truth less the surrogate, with the engine's correction in both."""
        rows = [(one, self.features(one.x)[0]) for one in found]
        return np.array([self._height(*row) - self.fitted.at(row[1], self._top)[0] for row in rows])

    def density(self, temperature: float = 1.0) -> Density:
        """The log posterior, with the surrogate for the likelihood."""
        fitted, features, top = self.fitted, self.features, self._top

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            values, pull = features(x)
            value, weights = fitted.at(values, top)
            return value / temperature, pull(weights) / temperature

        return density

    def trend(self, features: np.ndarray) -> np.ndarray:
        """The trend's moments, at these rows of features."""
        near = [one for one, w in zip(self._lessons, self._weights(), strict=True) if w > 0.3]
        place = self.fitted.basis.components
        known = np.array([_trend.moments(one.truth.gram) for one in near])
        return _trend.interpolate(place(np.array([one.features for one in near])), known, place(features))
