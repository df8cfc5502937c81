"""A likelihood with numbers for its parameters, and what follows for a field that is normal."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from pmst._errors import ValidityError
from pmst.data import Transform
from pmst.likelihoods import _quadrature
from pmst.likelihoods._amounts import Normal, StudentT
from pmst.likelihoods._base import LINKS, Likelihood
from pmst.likelihoods._quadrature import Tilted
from pmst.likelihoods._zeros import Hurdle

# Rows are integrated this many at a time, to stay in the cache.
_ROWS = 1500
# A log-concave product is close to a normal curve if the field's sd is below the first of these, on
# a log or logit scale, or the product's own is below the second.
_TAME = 0.75, 0.25
_HERMITE = np.column_stack(np.polynomial.hermite_e.hermegauss(32))


def values_of(likelihood: Likelihood) -> dict[str, Any]:
    """The parameters, and then what is recorded of each row, such as its limits."""
    return {name: getattr(likelihood, name) for name in (*likelihood.bounds, *likelihood._recorded)}


def link_of(kind: type[Likelihood]) -> Transform:
    """From the mean to the field."""
    return LINKS[kind.link]


def telling(kind: type[Likelihood], y: np.ndarray) -> np.ndarray:
    """Which values say anything of the field. A hurdle's zeros do not."""
    return kind._telling(y)


class Measurement:
    """How observations arise from the field. The last axis of any of the `values` is the rows."""

    def __init__(self, kind: type[Likelihood], values: Mapping[str, Any]) -> None:
        self.kind, self.link, self.discrete = kind, LINKS[kind.link], kind._is_discrete()
        self.values = {n: np.asarray(v, float) for n, v in {**kind._recorded, **values}.items()}
        self._own = kind._holding(self.values)
        self.lower, self.upper = self.values["censor_below"], self.values["censor_above"]

    def replace(self, **values: Any) -> "Measurement":
        """With some other values."""
        return Measurement(self.kind, self.values | values)

    def take(self, rows: Any) -> "Measurement":
        """For some of the rows."""
        by_row = {name: v for name, v in self.values.items() if v.ndim and v.shape[-1] != 1}
        return (
            self.replace(**{name: v[..., rows] for name, v in by_row.items()}) if by_row else self
        )

    def over(self, draws: Any) -> "Measurement":
        """With the mean over some draws, of the values that have a first axis of draws."""
        return self.by_draw(lambda values: np.atleast_2d(values[draws]).mean(axis=0))

    def by_draw(self, change: Callable[[np.ndarray], np.ndarray]) -> "Measurement":
        """With a change to the values that have a first axis of draws."""
        return self.replace(**{name: change(v) for name, v in self.values.items() if v.ndim == 2})

    def check(self) -> None:
        """Raise a `ValidityError` that names any parameter outside its bounds."""
        for name, interval in self.kind.bounds.items():
            if not np.all(inside := interval._contains(value := self.values[name])):
                raise ValidityError(
                    f"{self.kind.__name__} needs {interval._describe(name)}, got "
                    f"{name}={value[~inside][0]:g}. Change its value or its prior."
                )

    def sides(self, y: np.ndarray) -> np.ndarray:
        """-1 for the values that are censored below, 1 for those above, and otherwise 0."""
        return np.where(y <= self.lower, -1, (y >= self.upper).astype(int))

    def atoms(self, y: np.ndarray) -> np.ndarray:
        """Which values have a probability, and not a density."""
        return self._own._atoms(y) | (self.sides(y) != 0)

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value, but for the limits."""
        return self._own._support()

    def peak(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly what each value says of the field, and how closely."""
        return self._own._peak(np.clip(y, self.lower, self.upper))

    def _parts(self, y: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Short runs of rows that are censored on one side, or on none."""
        sides = self.sides(y)
        for side in (0, -1, 1):
            rows = np.flatnonzero(sides == side)
            yield from ((side, rows[i : i + _ROWS]) for i in range(0, len(rows), _ROWS))

    def tilt(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """Integrate each value's likelihood over a normal field."""
        found, y = np.empty((3, len(y))), np.clip(y, self.lower, self.upper)
        with np.errstate(all="ignore"):
            for side, rows in self._parts(y):
                part, given = self.take(rows), (y[rows], side, mean[rows], variance[rows])
                found[:, rows] = part._own._closed_tilt(*given) or part._integrate(*given)
        return Tilted(*found)

    def logs(self, y: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Each value's log likelihood but for a constant, at some `fields` (nodes × rows)."""
        found, y = np.empty(fields.shape), np.clip(y, self.lower, self.upper)
        with np.errstate(all="ignore"):
            for side, rows in self._parts(y):
                found[:, rows] = self.take(rows)._log(y[rows], side)(fields[:, rows])
        return found

    def bends(self, y: np.ndarray) -> np.ndarray:
        """Over what change in the field each value's log likelihood departs from a parabola.

        Student-t's does so alike on both sides, which is not counted.
        """
        if self.link.name:
            return np.where((y == 0) & issubclass(self.kind, Hurdle), np.inf, 1.0)
        plain = (self.sides(y) == 0) & issubclass(self.kind, Normal | StudentT)
        return np.where(plain, np.inf, self.peak(y)[1])

    def _log(self, y: np.ndarray, side: int) -> _quadrature.OfField:
        own = self._own
        if not side:
            return lambda eta: np.fmax(own._log_kernel(y, eta), -1e300)
        # A count at an upper limit is above the count before.
        limit = np.ceil(y) - 1 if self.discrete and side > 0 else y
        return lambda eta: np.log(np.fmax(own._tail(limit, eta, side > 0), 1e-300))

    def _integrate(
        self, y: np.ndarray, side: int, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        sd, (peak, width), found = np.sqrt(variance), self._own._peak(y), np.empty((3, len(y)))
        top, scale = _quadrature.top_of(self._log(y, side), mean, variance, peak, width)
        tame = ((sd < _TAME[0]) | (scale < _TAME[1])) & (self.kind._log_concave and not side)
        for rows in filter(np.any, (tame, ~tame)):
            normal, best = (mean[rows], sd[rows]), (top[rows], scale[rows])
            rule = (
                _quadrature.round_top(*best)
                if rows is tame
                else _quadrature.everywhere(normal, best, (peak[rows], width[rows]))
            )
            log = self.take(rows)._log(y[rows], side)
            found[:, rows] = _quadrature.tilted(log, mean[rows], variance[rows], *rule)
        found[0] += 0.0 if side else self._own._log_constant(y)
        return found

    def cdf(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """P(Y ≤ y) under a normal field, but for the limits."""
        if self.kind is Normal:
            return ndtr((y - mean) / np.sqrt(variance + self.values["sigma"] ** 2))
        low, high = self.support()
        y = np.floor(y) if self.discrete else y
        chances = np.array(y >= high, float)
        inside = np.flatnonzero((y < high) & ((y > low) | ((y == low) & self._own._atoms(y))))
        with np.errstate(all="ignore"):
            for rows in (inside[i : i + _ROWS] for i in range(0, len(inside), _ROWS)):
                own, at = self.take(rows)._own, y[rows]
                chances[rows] = _quadrature.expected(
                    lambda eta, own=own, at=at: own._quick_cdf(at, eta),  # type: ignore[misc]
                    mean[rows],
                    np.sqrt(variance[rows]) + 1e-12 * np.abs(mean[rows]) + 1e-150,
                    *own._peak(at),
                )
        return chances

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An observation's mean and variance under a normal field, but for the limits."""
        own, sd = self._own, np.sqrt(variance)
        centre, spread = self.link.moments(mean, variance)
        rule = _HERMITE if self.link.name else [(0.0, np.sqrt(2 * np.pi))]
        noise = sum(w * own._variance(self.link.inverse(mean + z * sd)) for z, w in rule)
        return own._size() * centre, own._size() ** 2 * spread + noise / np.sqrt(2 * np.pi)

    def noise_at(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at some normal scores of an observation whose field is zero."""
        law, given = self.kind.law, self._own._at(np.zeros(()))
        return np.where(scores < 0, law.ppf(ndtr(scores), **given), law.isf(ndtr(-scores), **given))

    def random(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """An observation for each value of the field, as it would be recorded."""
        return np.clip(self._own._random(eta, rng), self.lower, self.upper).astype(float)
