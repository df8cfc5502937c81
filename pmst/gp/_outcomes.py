"""Predictions of an observation under any likelihood."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import elementwise
from scipy.special import logsumexp, ndtri

from pmst.data import NO_LIMITS, Transform
from pmst.gp._gaussian import Predictive
from pmst.likelihoods import Measurement, Normal, StudentT

# For the distribution function, the draws are merged into this many normal fields.
_GROUPS, _SCRAMBLED = 6, (2, 5, 0, 1, 4, 3)
# The variance of a mixture's means, over that within its normals, from which it may be skewed.
_APART = 0.25
# Integrals over the values take this many cells on each side, and leave out this chance.
_CELLS, _TAIL = 40, 1e-6


def measured(
    field: Predictive, noise: np.ndarray, measurement: Measurement | None
) -> "Predictive | Outcomes":
    """The prediction of a value: by the `measurement`, or else with this `noise` variance."""
    if measurement:
        return Outcomes(field, measurement.by_draw(field.along))
    return Predictive(field.means, field.variances + field.along(noise), field.transform)


def own_transform(field: Transform, measurement: Measurement) -> Transform:
    """From the data to a likelihood's values, given that from the data to the field."""
    return Transform() if measurement.link.name else field


def observed(
    field: np.ndarray,
    noise: np.ndarray,
    measurement: Measurement | None,
    transform: Transform,
    rng: np.random.Generator,
) -> np.ndarray:
    """New values on the data's scale: by the `measurement`, or else with this `noise` variance."""
    if measurement:
        return own_transform(transform, measurement).inverse(measurement.random(field, rng))
    return transform.inverse(field + np.sqrt(noise) * rng.standard_normal(field.shape))


class Outcomes:
    """What would be recorded, limits and all. It answers as a `Predictive` does.

    Arguments that are called z are on the scale of the `transform`.
    """

    def __init__(self, field: Predictive, measurement: Measurement) -> None:
        self._field, self._measurement = field, measurement
        self.transform = own_transform(field.transform, measurement)
        self._all, shared = np.arange(field.means.shape[1]), measurement.over(0)
        self._lower, self._upper, self._least, self._most = (
            np.broadcast_to(end, len(self._all))
            for end in (shared.lower, shared.upper, *shared.support())
        )
        floor = self.transform.threshold(self.transform.lower)
        self._floor = np.maximum(np.maximum(self._lower, self._least), floor)
        self._bound = bool((self._lower > floor).any() or np.isfinite(self._upper).any())

    def take(self, some: Any) -> "Outcomes":
        """At some of the targets."""
        return Outcomes(self._field.take(some), self._measurement.take(some))

    @cached_property
    def _groups(self) -> list[tuple[float, np.ndarray, np.ndarray, Measurement]]:
        """Like normals, merged: their share, mean, variance and measurement.

        They are alike in their parameters; or in their means, where those differ enough for a skew.
        """
        means, variances, measurement = self._field.means, self._field.variances, self._measurement
        last = measurement.values.get([None, *measurement.kind.bounds][-1] or "", np.zeros(()))
        order = np.argsort(last[:, 0] if last.ndim == 2 else np.zeros(len(means)), stable=True)
        groups, found = np.array_split(order, min(_GROUPS, len(means))), []
        # The highest normals should not all get the highest parameters.
        turns = [k for k in _SCRAMBLED if k < len(groups)]
        ends = np.cumsum([len(groups[k]) for k in turns])[:-1]
        apart = means.var(axis=0) > _APART * variances.mean(axis=0)
        for k, alike in zip(turns, np.split(np.argsort(means, axis=0), ends), strict=True):
            some = np.where(apart, alike, groups[k][:, None])
            mean, variance = (np.take_along_axis(one, some, 0) for one in (means, variances))
            both = mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)
            found.append((len(some) / len(means), *both, measurement.over(groups[k])))
        return found

    def _cdf(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """At some targets, but for the limits."""
        return sum(
            share * one.take(rows).cdf(z, mean[rows], variance[rows])
            for share, mean, variance, one in self._groups
        )  # type: ignore[return-value]

    def above(self, z: Any) -> np.ndarray:
        """The probability of exceeding z."""
        z = np.broadcast_to(z, len(self._all))
        inside = (1 - self._cdf(z, self._all)).clip(0, 1)
        return np.where(z < self._lower, 1.0, inside * (z < self._upper))

    def pit(self, z: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The distribution function, with each jump at z entered by its share."""
        before = self._cdf(z - self._measurement.discrete, self._all) * (z > self._floor)
        return before + shares * (1 - self.above(z) - before)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The log density, or the log probability of a count or a censored value."""
        pairs = enumerate(zip(self._field.means, self._field.variances, strict=True))
        terms = [self._measurement.over(i).tilt(z, m, v + 1e-30).log for i, (m, v) in pairs]
        return logsumexp(terms, axis=0) - np.log(len(terms))

    def mean_misleads(self) -> np.ndarray:
        """As for the field. Under a logarithm, Student-t has no mean at all."""
        endless = self.transform.explosive and issubclass(self._measurement.kind, StudentT)
        return (self._as_normal() or self._field).mean_misleads() | endless

    def _as_normal(self) -> Predictive | None:
        if self._measurement.kind is not Normal:
            return None
        field, sigma = self._field, self._measurement.values["sigma"]
        return Predictive(field.means, field.variances + sigma**2, field.transform)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd on the data's scale."""
        if not self._bound and (normal := self._as_normal()):
            return normal.moments()
        if not self._bound and not self.transform.name:
            means, variances = self._measurement.moments(self._field.means, self._field.variances)
            return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        middle = self.transform.inverse(self._spread[0])
        first, second = np.zeros((2, len(middle)))
        for near, far, tail in self._cells(self._spread[0]):
            first += tail * (far - near)
            second += tail * ((far - middle) ** 2 - (near - middle) ** 2)
        return middle + first, np.sqrt(np.maximum(second - first**2, 0))

    def crps(self, z: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score on the data's scale."""
        return np.sum([tail**2 * abs(far - near) for near, far, tail in self._cells(z)], axis=0)

    @cached_property
    def _spread(self) -> tuple[np.ndarray, ...]:
        """The median, a width, and the two ends."""
        middle, upper, high = map(self._root, (0.5, 0.84, 1 - _TAIL))
        low = self._floor if self._measurement.link.name else self._root(_TAIL)
        width = np.maximum(upper - middle, 0.5 * self._measurement.discrete)
        return middle, np.where(width > 0, width, (high - low) / 300 + 1e-300), low, high

    def _cells(self, split: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Outwards from `split`: each cell's ends on the data's scale, and the chance beyond it."""
        (middle, width, low, high), whole = self._spread, self._measurement.discrete
        start = np.arcsinh((split - middle) / width)
        for side, end in ((-1, np.minimum(low, split)), (1, np.maximum(high, split))):
            length = np.arcsinh((end - middle) / width) - start
            shares = np.linspace(0, 1, 2 * _CELLS + 1)[:, None]
            z = middle + width * np.sinh(start + shares * length)
            edges = z[::2].round() if whole else z[::2]
            centres = ((edges[:-1] + edges[1:] - 1) / 2).round() if whole else z[1::2]
            for near, far, centre in zip(edges[:-1], edges[1:], centres, strict=True):
                rows, tail = np.flatnonzero(near != far), np.zeros(len(near))
                tail[rows] = (side > 0) - side * self._cdf(centre[rows], rows)
                yield self.transform.inverse(near), self.transform.inverse(far), tail

    def quantile(self, level: float) -> np.ndarray:
        """One quantile on the data's scale."""
        return self.transform.inverse(self._root(level))

    def _root(self, level: float) -> np.ndarray:
        """The least z at which the distribution function reaches a level."""
        z = np.array(self._floor)
        rows = np.flatnonzero(self._cdf(z, self._all) < level)
        if len(rows):
            search = self._count if self._measurement.discrete else self._amount
            z[rows] = search(level, rows, *self._guess(level, rows))
        return np.clip(z, self._floor, self._upper)

    def _guess(self, level: float, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantile on the field's scale, as if the noise were normal there; and their sd."""
        _, mean, variance, one = self._groups[len(self._groups) // 2]
        mean, one = mean[rows], one.take(rows)
        typical = one.moments(mean, 0 * mean)[0]
        sd = np.sqrt(variance[rows] + one.replace(**NO_LIMITS).peak(typical)[1] ** 2)
        return mean + ndtri(level) * sd, sd

    def _amount(self, level: float, rows: np.ndarray, guess: np.ndarray, sd: np.ndarray) -> Any:
        link = self._measurement.link

        def value(u: np.ndarray, at: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return link.inverse(guess[at] + sd[at] * u)

        def miss(u: np.ndarray, at: np.ndarray) -> np.ndarray:
            chance = self._cdf(value(u, at).ravel(), rows[at].ravel()).reshape(u.shape)
            return ndtri(chance.clip(1e-15, 1 - 1e-15)) - ndtri(level)

        every = np.arange(len(rows))
        around = elementwise.bracket_root(miss, -0.5, 0.5, args=(every,), maxiter=60)
        stop = {"xatol": 1e-6, "fatol": 1e-5}
        return value(
            elementwise.find_root(miss, around.bracket, args=(every,), tolerances=stop).x, every
        )

    def _count(self, level: float, rows: np.ndarray, guess: np.ndarray, sd: np.ndarray) -> Any:
        """Gallop from the guess until the level lies between two counts, and then halve."""
        one = self._groups[0][3].take(rows)
        low, high = np.array(self._floor[rows]), np.array(self._most[rows])
        trial, other = (one.moments(np.minimum(u, 300), 0 * u)[0] for u in (guess, guess + sd / 4))
        step, at = np.ceil(other - trial).clip(1), np.arange(len(rows))
        # Far out, floats cannot hold neighbouring counts.
        while len(at := at[high[at] - low[at] > np.maximum(1, 1e-9 * low[at])]):
            trial[at] = np.clip(trial[at].round(), low[at] + 1, high[at] - 1)
            short = self._cdf(trial[at], rows[at]) < level
            low[at], high[at] = np.where(short, [trial[at], high[at]], [low[at], trial[at]])
            trial[at] += np.where(short, 1, -1) * np.minimum(step[at], (high[at] - low[at]) / 2)
            step[at] *= 2
        return high
