"""An emulator of the log likelihood, which learns from the truth at its own draws."""

from typing import NamedTuple

import numpy as np

from pmst.sampling import _trend
from pmst.sampling._correction import Correction
from pmst.sampling._emulator import Basis, TrainingPoint
from pmst.sampling._features import Features
from pmst.sampling._nuts import Density
from pmst.sampling._remainder import Remainder
from pmst.sampling._target import Evaluation


class Score(NamedTuple):
    """How well a surrogate did on fresh draws.

    `error` is the sd of its log density's error, in nats. `efficiency` is the share of the draws
    that weighting them by the truth would leave.
    """

    error: float
    efficiency: float

    @classmethod
    def of(cls, errors: np.ndarray) -> "Score":
        """From the truth less the surrogate, at each draw."""
        if np.isfinite(errors).sum() <= max(5, len(errors) / 2):
            return cls(np.inf, 0.0)
        weights = np.exp(errors - errors.max())
        # A draw that should never have been made is one bad draw, however bad.
        error = np.clip(errors - np.median(errors), -3, None).std()
        return cls(float(error), float(weights.mean() ** 2 / np.mean(weights**2)))


class Surrogate:
    """The log posterior, with a likelihood from the `training` points and the `correction`.

    `root` gives the posterior's size in each direction. To follow the points `closely` takes a
    little longer.
    """

    def __init__(
        self,
        features: Features,
        training: list[TrainingPoint],
        correction: Correction,
        root: np.ndarray,
        closely: bool = False,
    ) -> None:
        self._features, self._correction = features, correction
        weights = correction.weights([(one.truth, one) for one in training])
        rows = np.array([one.features for one in training])
        self._basis = basis = Basis(rows, weights**2, features.bands, len(root))
        self._fitted = basis.fit(training, weights, root, "whole")
        self._remainder = Remainder.of(self._fitted, training, weights, root) if closely else None
        self._change = correction.fit(basis, root)
        #: The training points that lie in the posterior.
        self.near = [one for one, weight in zip(training, weights, strict=True) if weight > 0.3]
        # The training points surround the mode, so nothing can be much higher than they are. That
        # is not so with the correction, whose summit may lie beyond them.
        self._top = max(one.prior + one.truth.value for one in training) + 1 + len(root) / 4

    def _truth(self, found: Evaluation, values: np.ndarray) -> float:
        return values[0] + found.value + self._correction.at(values)

    def _at(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = self._fitted.at(values, self._top)
        if self._change:
            value, steeper = self._change.at(np.append(value, values[1:]))
            slope[1:] += steeper[1:]
        if self._remainder:
            more, steeper = self._remainder.at(values)
            value, slope = value + more, slope + steeper
        return value, slope

    def errors(self, found: list[Evaluation]) -> np.ndarray:
        """The truth less the surrogate."""
        pairs = zip(found, self._features.rows(np.array([one.x for one in found])), strict=True)
        return np.array([self._truth(*p) - self._at(p[1])[0] for p in pairs])

    def density(self, temperature: float = 1.0) -> Density:
        """The function for NUTS."""
        at, features = self._at, self._features.function

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            values, pull = features(x)
            value, weights = at(values)
            return value / temperature, pull(weights) / temperature

        return density

    def trend(self, features: np.ndarray) -> np.ndarray:
        """The trend's moments, at these rows of features."""
        places = self._basis.components(np.array([one.features for one in self.near]))
        known = np.array([_trend.moments(one.truth.gram) for one in self.near])
        return _trend.interpolate(places, known, self._basis.components(features))
