"""Emulate a log likelihood, or the difference of two, from its values and gradients."""

from functools import cache
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from pmst._jit import compiled
from pmst.sampling._gradients import Differentiable, jacobian
from pmst.sampling._target import Evaluation

# Principal components beyond one a parameter, and the most in all.
_EXTRA, _MOST = 18, 56
# The prior sd of a feature's own slope and curvature, beside 1 for every other coefficient.
_OWN = 3.0
# Factors by which the slopes' prior may be widened, and the gain in evidence that a step needs.
_WIDTHS, _CLEARLY = (1.0, 10.0, 100.0, 1000.0), 10.0
# For a difference: the other coefficients' prior sd, beside 1 for the errors in its gradients.
_BENDS = 2.0, 0.7, 0.25, 0.08, 0.025
# Draws of a fit's error beyond one a parameter, the least that its residuals are taken to be, and
# the share of its variance that is taken off.
_DOUBTS, _LEAST_NOISE, _CAUTION = 6, 0.02, 2.0

#: What is fitted: a whole log likelihood, a difference of two, or only that difference's gradients.
Kind = Literal["whole", "difference", "gradients"]


class TrainingPoint(NamedTuple):
    """An evaluation, with the log prior and the features there, and the features' gradients."""

    truth: Evaluation
    prior: float
    features: np.ndarray
    jacobian: np.ndarray

    @classmethod
    def of(cls, truth: Evaluation, features: Differentiable) -> "TrainingPoint":
        """Add the features to an evaluation."""
        values, slopes = jacobian(features, truth.x)
        return cls(truth, values[0], values[1:], slopes[1:])

    @property
    def values(self) -> np.ndarray:
        """The log prior, then the features."""
        return np.r_[self.prior, self.features]


class Basis:
    """A quadratic in the principal components z of the features f, and f, f² and exp(−f) of each.

    f + exp(−f) is the shape of a variance's log likelihood in its logarithm: a wall below the right
    variance, and a gentle slope above. Only the first `bands` features are such logarithms.
    """

    def __init__(self, features: np.ndarray, weights: np.ndarray, bands: int, size: int) -> None:
        shares = weights / weights.sum()
        self.centre = shares @ features
        shifts = features - self.centre
        sd = np.sqrt(shares @ shifts**2) + 1e-9 * abs(self.centre) + 1e-100
        band = np.arange(len(sd)) < bands
        scale = np.where(band, 1.0, 0.5) / sd
        _, sizes, axes = np.linalg.svd(np.sqrt(shares)[:, None] * shifts * scale, False)
        count = min(size + _EXTRA, _MOST, max(1, (sizes > 1e-5 * sizes[0]).sum()))
        # Minor components are not blown up to the size of the major ones, so the prior holds them.
        sizes = np.maximum(sizes[:count], sizes[min(size, count) - 1] + 1e-9)
        self.project = np.ascontiguousarray(scale[:, None] * axes[:count].T / sizes)
        self._own = np.array([_OWN / sd, _OWN / sd**2, band / (sd**3 + 1e-6) / (1 + sd) ** 2])
        self._pairs = np.triu_indices(count)

    def components(self, features: np.ndarray) -> np.ndarray:
        """From f to z."""
        return (features - self.centre) @ self.project

    def fit(
        self, training: list[TrainingPoint], weights: np.ndarray, root: np.ndarray, kind: Kind
    ) -> "Emulator":
        """Match the values, and the slopes along the columns of `root`.

        Of a difference, it is not known how far it bends, nor how noisy its gradients are.
        """
        u = np.array([one.features for one in training]) - self.centre
        du = (np.array([one.jacobian for one in training]) @ root).transpose(0, 2, 1)
        z, dz, (i, j) = u @ self.project, du @ self.project, self._pairs
        rise = np.expm1(-np.where(self._own[2] > 0, np.maximum(u, -30), 0)) + u
        values = [np.ones((len(u), 1)), z[:, i] * z[:, j]]
        slopes = [0 * dz[..., :1], dz[..., i] * z[:, None, j] + dz[..., j] * z[:, None, i]]
        shapes = (u, u**0), (u**2 / 2, u), (rise - u**2 / 2, -rise)
        for scale, (value, slope) in zip(self._own, shapes, strict=True):
            values.append(scale * value)
            slopes.append((scale * slope)[:, None] * du)
        rows = np.concatenate([np.hstack(values)[:, None], np.concatenate(slopes, 2)], 1)
        level = training[weights.argmax()].truth.value
        known = np.array([[one.truth.value - level, *one.truth.slope @ root] for one in training])
        used = np.ones(known.shape, bool)
        if kind == "gradients":
            # Without values, the function is held at zero in the basis's centre.
            rows[0, 0, 1:], known[0, 0], used[1:, 0], level = 0, 0, False, 0
        rows, known = (rows * weights[:, None, None])[used], (known * weights[:, None])[used]
        steep = slice(1 + len(i), 1 + len(i) + u.shape[1])
        factor, best, noise = _ridge(rows, known, steep, (1.0,) if kind == "whole" else _BENDS)
        if kind == "whole":
            spare = max(np.square(weights).sum() * len(root) - len(best) / 2, len(known) / 8)
            noise = max(np.linalg.norm(known - rows @ best) / np.sqrt(spare), _LEAST_NOISE)
        # With no more draws than parameters, all vanish along some way, by which chains can escape.
        draws = len(root) + _DOUBTS
        shocks = np.random.default_rng(0).standard_normal((len(best), draws))
        doubts = noise / np.sqrt(draws) * linalg.solve_triangular(factor, shocks)
        found = np.column_stack([best, doubts]).T
        found[0, 0] += level
        constant, upper, own = np.split(found, [1, 1 + len(i)], axis=1)
        quadratic = np.zeros((len(found), z.shape[1], z.shape[1]))
        quadratic[:, i, j] = upper
        parts = constant[:, 0], quadratic + quadratic.mT, own * self._own.ravel()
        return Emulator(self, *map(np.ascontiguousarray, parts))


def weights_of(logp: np.ndarray, size: int) -> np.ndarray:
    """Usual draws lie about half a nat a parameter below the top. Far lower ones count for less."""
    return 1 / (1 + (np.maximum(logp.max() - logp - size, 0) / 4) ** 1.5)


def _ridge(
    rows: np.ndarray, known: np.ndarray, steep: slice, bends: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The factor of the coefficients' precision, their mean, and the scale of all sds.

    Where a large data set departs from the model, each band pulls hard, and the pulls all but
    cancel. So the prior of the `steep` coefficients is as wide as the evidence asks for. The first
    coefficient's is flat, and that of the others has one of the `bends` as its sd.
    """
    square = rows.T @ rows
    square.flat[:: len(square) + 1] *= 1 + 1e-11

    @cache
    def attempt(width: float, bend: float) -> tuple[float, np.ndarray, np.ndarray, float]:
        penalty = np.full(len(square), bend**-2)
        penalty[0], penalty[steep] = 0, width**-2
        factor = linalg.cholesky(square + np.diag(penalty))
        best = linalg.cho_solve((factor, False), known @ rows)
        misfit = np.square(known - rows @ best).sum() + penalty @ best**2 + _LEAST_NOISE**2
        volume = np.log(factor.diagonal()).sum() - np.log(penalty[1:]).sum() / 2
        # Where the evidence cannot tell, a fit that may bend is the one that knows its doubt.
        evidence = -len(known) / 2 * np.log(misfit) - volume - _CLEARLY * np.log10(width)
        return evidence + np.log(bend), factor, best, np.sqrt(misfit / len(known))

    width, bend = max(product(_WIDTHS, bends), key=lambda pair: attempt(*pair)[0])
    # A few bends are far larger than the rest. To shrink those would leave a bias along ridges.
    return attempt(width, bend if len(bends) == 1 else 2 * bend)[1:]


class Emulator(NamedTuple):
    """A function in a `Basis`, lowered where the fit is in doubt, so NUTS finds no false peaks.

    Along the arrays' first axis come the best fit, and then draws of its error.
    """

    basis: Basis
    constant: np.ndarray
    quadratic: np.ndarray
    own: np.ndarray

    @property
    def best(self) -> "Emulator":
        """The best fit, which is not lowered."""
        return Emulator(self.basis, *(part[:1] for part in self[1:]))

    def doubts(self, rows: np.ndarray) -> np.ndarray:
        """Rows of values × draws of the fit's error, whose squares add up to its variance."""
        each = (
            Emulator(self.basis, *(part[k, None] for part in self[1:]))
            for k in range(1, len(self.own))
        )
        return np.array([[one.at(row)[0] - row[0] for row in rows] for one in each]).T

    def bolder(self, factor: float) -> "Emulator":
        """The same, with its error's sd divided by a factor."""
        return Emulator(self.basis, *(np.r_[part[:1], part[1:] / factor] for part in self[1:]))

    def at(self, values: np.ndarray, top: float = np.inf) -> tuple[float, np.ndarray]:
        """Given the log prior and the features: the prior plus this function, and its gradient.

        The sum levels off above `top`.
        """
        return _at(values, top, self.basis.centre, self.basis.project, *self[1:])


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def _at(
    values: np.ndarray,
    top: float,
    centre: np.ndarray,
    project: np.ndarray,
    constant: np.ndarray,
    quadratic: np.ndarray,
    own: np.ndarray,
) -> tuple[float, np.ndarray]:
    (count, size), fits = project.shape, len(constant)
    z, shapes, rises = np.zeros(size), np.empty(3 * count), np.zeros(count)
    for f in range(count):
        u = values[f + 1] - centre[f]
        for k in range(size):
            z[k] += u * project[f, k]
        if own[-1, 2 * count + f] != 0:
            rises[f] = np.expm1(-u) + u
        shapes[f], shapes[count + f], shapes[2 * count + f] = u, u * u / 2, rises[f] - u * u / 2
    totals, by_z, doubt = np.empty(fits), np.empty((fits, size)), 0.0
    for n in range(fits):
        total = constant[n]
        for f in range(3 * count):
            total += own[n, f] * shapes[f]
        for k in range(size):
            curve = 0.0
            for m in range(size):
                curve += quadratic[n, k, m] * z[m]
            total += z[k] * curve / 2
            by_z[n, k] = curve
        totals[n] = total
        doubt += total**2 if n else 0.0
    height, give = values[0] + totals[0], 1.0
    if height > top:
        height, give = top + np.tanh(height - top), 1 - np.tanh(height - top) ** 2
    pulled, slope = np.zeros(size), np.zeros(count + 1)
    slope[0] = give
    for n in range(fits):
        weight = -2 * _CAUTION * totals[n] if n else give
        for k in range(size):
            pulled[k] += weight * by_z[n, k]
        for f in range(count):
            bent = own[n, count + f] * shapes[f] - own[n, 2 * count + f] * rises[f]
            slope[f + 1] += weight * (own[n, f] + bent)
    for f in range(count):
        along = 0.0
        for k in range(size):
            along += project[f, k] * pulled[k]
        slope[f + 1] += along
    return height - _CAUTION * doubt, slope
