"""The expected value of an observation given the field, under a transform.

The way back to the data's scale is bent, so noise of mean zero adds to the mean there.
"""

from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from pmst.data import Transform
from pmst.gp._gaussian import Predictive, root_among
from pmst.likelihoods import Measurement, StudentT

# The noise is taken at these normal scores. It has no mean if the last holds this share of one.
_SCORES, _ENDLESS = np.linspace(-8, 8, 161), 2e-3
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# A square's mean is tabulated at these fields, in sds of the noise.
_FIELDS = np.sinh(np.linspace(-7, 7, 1401))
_HERMITE = np.column_stack(np.polynomial.hermite_e.hermegauss(40))


class Expectation:
    """At one draw: the `noise` at the `_SCORES`, for a sigma of 1, and the data's `transform`.

    If no mean `exists`, the median is taken.
    """

    def __init__(self, transform: Transform, noise: np.ndarray, exists: bool) -> None:
        self._transform, self._noise, self.exists = transform, noise, exists
        self._normal = np.allclose(noise, _SCORES)

    @cached_property
    def _excess(self) -> np.ndarray:
        """Under a square root: how far each of the `_FIELDS` is lifted above itself, or zero."""
        squares = self._transform.inverse(_FIELDS[:, None] + self._noise) @ _WEIGHTS
        return np.sqrt(squares) - _FIELDS.clip(0)

    def lifted(self, field: np.ndarray, sd: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The expected value on the field's scale, given the noise's `sd` and `local` variance."""
        if not self.exists:
            return field + sd * self._noise[len(_SCORES) // 2]
        if self._transform.explosive and self._normal:
            return field + (sd**2 + local) / 2
        if self._transform.explosive:
            return field + local / 2 + logsumexp(sd[..., None] * self._noise, -1, _WEIGHTS)
        sd = np.sqrt(sd**2 + local / (self._noise**2 @ _WEIGHTS)) + 1e-150
        return field.clip(0) + sd * np.interp(field / sd, _FIELDS, self._excess)

    def lowered(self, z: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Under a square root: the field above which `lifted` exceeds z."""
        sd = sd + 1e-150
        heights = np.maximum.accumulate(_FIELDS.clip(0) + self._excess)
        return z - sd * np.interp(z / sd, heights, heights - _FIELDS, left=np.inf)


def expectations(transform: Transform, of: Measurement, draws: int) -> list[Expectation]:
    """One for each draw. So that a result has one meaning, all have a mean or none does."""
    of = of.replace(sigma=1.0) if "sigma" in of.values else of
    count = 1 if set(of.kind.bounds) == {"sigma"} else draws
    noises = np.array([of.over(i).noise_at(_SCORES) for i in range(count)])
    terms = abs(_WEIGHTS * transform.inverse(noises.clip(max=300)))
    endless = issubclass(of.kind, StudentT) and transform.explosive
    exists = not endless and (terms[:, -1] < _ENDLESS * terms.sum(axis=1)).all()
    return [Expectation(transform, noise, bool(exists)) for noise in noises] * (draws // count)


def expected(field: Predictive, each: list[Expectation], sds: np.ndarray) -> "Predictive | Squares":
    """The prediction of the expected value, given each draw's expectation and noise's sd."""
    each, sds = each * (len(field.means) // len(each)), field.along(sds)
    if not field.transform.explosive and all(one.exists for one in each):
        return Squares(field, each, sds)
    triples = zip(each, field.means, sds, strict=True)
    means = [one.lifted(mean, sd, np.zeros(1)) for one, mean, sd in triples]
    return Predictive(np.array(means), field.variances, field.transform)


class Squares:
    """The expected value under a square root. It answers as a `Predictive` does."""

    def __init__(self, field: Predictive, each: list[Expectation], sds: np.ndarray) -> None:
        self._field, self._each, self.transform = field, each, field.transform
        self._noise = np.broadcast_to(sds, field.means.shape)

    def _lifted(self, score: float) -> np.ndarray:
        """At this normal score of the field, draws × targets."""
        fields, none = self._field.means + score * self._field.sds, np.zeros(1)
        triples = zip(self._each, fields, self._noise, strict=True)
        return np.array([one.lifted(field, sd, none) for one, field, sd in triples])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd on the data's scale."""
        middle, first, second = np.square(self._lifted(0)).mean(axis=0), 0.0, 0.0
        for score, weight in _HERMITE[abs(_HERMITE[:, 0]) < 6]:
            shifts, share = np.square(self._lifted(score)) - middle, weight / np.sqrt(2 * np.pi)
            first, second = first + share * shifts.mean(0), second + share * (shifts**2).mean(0)
        return middle + first, np.sqrt(np.maximum(second - first**2, 0))

    def above(self, z: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The probability of exceeding the square of `z`."""
        pairs = zip(self._each, self._noise[:, rows], strict=True)
        fields = np.array([one.lowered(z, sd) for one, sd in pairs])
        return ndtr((self._field.means[:, rows] - fields) / self._field.sds[:, rows]).mean(axis=0)

    def quantile(self, level: float) -> np.ndarray:
        """One quantile on the data's scale."""
        each = self._lifted(ndtri(level))
        return np.square(root_among(each, lambda z, rows: 1 - level - self.above(z, rows), 1e-6))

    def mean_misleads(self) -> np.ndarray:
        """Nowhere."""
        return self._field.mean_misleads()
