"""Climb in few evaluations, with Whittle's likelihood as a model of the posterior."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, optimize

from pmst.sampling._bands import bands
from pmst.sampling._climbing import FLAT, Mode, climb
from pmst.sampling._gradients import jacobian
from pmst.sampling._tape import Tape
from pmst.sampling._target import MOST_PARAMETERS, Evaluation, Target, densities

# Evaluations: the most in a climb, and those that its model is fitted to.
_LONGEST, _REMEMBERED = 80, 14
# The longest step, in prior sds.
_STRIDE = 1.5
# A step must promise a gain even if the model errs by this many of its sds.
_CAUTION = 2.0


class Iterate(NamedTuple):
    """An evaluation, with the bands' log variances there and their gradients in prior sds.

    Whittle's curvature there is ``turn sizes² turn'``, and `axes` are its directions in the bands.
    """

    truth: Evaluation
    logp: float
    logs: np.ndarray
    slopes: np.ndarray
    axes: np.ndarray
    sizes: np.ndarray
    turn: np.ndarray

    def root(self, prior: float) -> np.ndarray:
        """A square root of the inverse curvature, with the prior's added."""
        return self.turn / np.sqrt(self.sizes**2 + prior)


class WhittleClimber:
    """Steps to the top of Whittle's likelihood, once that is bent to fit the last evaluations.

    It follows curved ridges, so it needs a quarter of the evaluations that L-BFGS does.
    """

    def __init__(self, target: Target, widths: np.ndarray, tape: Tape, counts: np.ndarray) -> None:
        self._target, self._widths, self._tape = target, widths, tape
        self._weights, self._pairs = counts / 2 + 0.25, np.triu_indices(len(widths))

    @classmethod
    def of(cls, target: Target, widths: np.ndarray) -> "WhittleClimber | None":
        """None if the likelihood is cheap, or depends on more than the bands can show."""
        fixed = all(node.op.fixed for node in densities(target.costly))
        if target.is_small or not fixed or len(widths) > MOST_PARAMETERS:
            return None
        if not (found := bands(target, target.start, fine=True)):
            return None
        variances, counts = zip(*found, strict=True)
        try:
            tape = Tape(target.x, pt.concatenate([target.cheap[None], *variances]))
        except NotImplementedError:
            return None
        return cls(target, widths, tape, np.concatenate(counts))

    def climb(self, start: np.ndarray, known: tuple[Mode, ...]) -> tuple[Mode, int]:
        """As `climb`, which takes over if the steps do not come to an end."""
        seen, radius, flat = [best := self._look(start)], 1.0, 0
        end = Mode(start, best.logp, np.diag(self._widths))
        while _is_sound(best) and len(seen) < _LONGEST and flat < 2 and radius > 1e-4:
            step, hoped = self._step(best, list(filter(_is_sound, seen)), radius)
            seen.append(new := self._look(best.truth.x + self._widths * step))
            gain, length = new.logp - best.logp, np.abs(step).max()
            if not gain > 0.1 * hoped:
                radius = 0.6 * min(radius, length)
            elif gain > 0.5 * hoped:
                radius = min(_STRIDE, max(radius, 2 * length))
            if gain > 0:
                best, end = new, end._replace(x=new.truth.x, logp=new.logp)
            flat = flat + 1 if max(hoped, abs(gain)) < FLAT else 0
            flat += 2 * any(mode.holds(end) for mode in known)
        spent = sum(one.truth.cost for one in seen)
        end, more = (end, 0) if flat >= 2 else climb(self._target, end.x, end.root, known)
        trail = (*((one.truth.x, one.logp) for one in seen), *end.trail)
        return end._replace(trail=trail), spent + more

    def _look(self, x: np.ndarray) -> Iterate:
        truth, (values, slopes) = self._target.likelihood(x), jacobian(self._tape, x)
        logs, rates = _logarithms(values[1:])
        slopes = slopes[1:] * rates[:, None] * self._widths
        rows = np.nan_to_num(np.sqrt(self._weights)[:, None] * slopes, posinf=0, neginf=0)
        left, sizes, right = np.linalg.svd(np.vstack([rows, 0 * np.diag(x)]), full_matrices=False)
        axes = np.sqrt(self._weights)[:, None] * left[: len(rows)]
        return Iterate(truth, self._target.posterior(truth)[0], logs, slopes, axes, sizes, right.T)

    def _terms(self, u: np.ndarray, z: np.ndarray, q: np.ndarray) -> np.ndarray:
        """From the changes in the bands' logs, in the parameters, and in the bands' main axes."""
        return np.concatenate([u, u + _fall(u), z, z**2 / 2, q[self._pairs[0]] * q[self._pairs[1]]])

    def _fit(self, at: Iterate, seen: list[Iterate]) -> tuple[np.ndarray, np.ndarray]:
        """The `_terms`' coefficients by Bayesian regression, and the covariance of their errors.

        Whittle's form is the prior mean, and far evaluations count for less.
        """
        n, size, (i, j) = self._weights, len(self._widths), self._pairs
        misfit = at.axes @ (at.root(1).T @ (at.truth.slope * self._widths)) / np.sqrt(n)
        linear = (1 + np.abs(misfit).max()) * np.sqrt(n)
        sd = np.r_[linear, 0.7 * n, [linear.min()] * size, [1] * size, [0.1] * len(i)]
        mean = np.r_[0 * n, -n, np.zeros(2 * size + len(i))]
        rows, known = [], []
        for one in [at, *[one for one in seen if one is not at][-_REMEMBERED:]]:
            u, z = one.logs - at.logs, (one.truth.x - at.truth.x) / self._widths
            du, far = one.slopes.T, np.sqrt(n @ u**2 + z @ z)
            q, dq = u @ at.axes, du @ at.axes
            pairs = dq[:, i] * q[j] + dq[:, j] * q[i]
            slopes = np.hstack([du, -du * _fall(u), np.eye(size), np.diag(z), pairs])
            error = 1e-3 + far * (0.3 * np.sqrt(n @ u**2 / n.sum()) + 0.03 * np.abs(z).max())
            white, rise = one.root(1).T / error, one.truth.value - at.truth.value
            rows += [self._terms(u, z, q) / (error * (1 + far)), white @ slopes]
            known += [rise / (error * (1 + far)), *white @ (one.truth.slope * self._widths)]
        matrix = np.vstack(rows)
        # By QR, since the matrix's square would lose every digit.
        left, right = linalg.qr(np.vstack([(matrix * sd).T, np.eye(len(matrix))]), mode="economic")
        left = sd[:, None] * left[: len(sd)]
        shifts = left @ linalg.solve_triangular(right, known - matrix @ mean, "T")
        return mean + shifts, np.diag(sd**2) - left @ left.T

    def _model(
        self, at: Iterate, seen: list[Iterate]
    ) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """From a step in prior sds to a cautious guess at the log posterior's gain, and slope."""
        (best, errors), size = self._fit(at, seen), len(self._widths)
        ends = np.cumsum([0, len(at.logs), len(at.logs), size, size, len(self._pairs[0])])

        def model(z: np.ndarray) -> tuple[float, np.ndarray]:
            values, pull = self._tape(at.truth.x + self._widths * z)
            logs, rates = _logarithms(values[1:])
            terms = self._terms(u := logs - at.logs, z, q := u @ at.axes)
            doubts = errors @ terms
            fitted = best - _CAUTION * doubts / np.sqrt(max(terms @ doubts, 0) + 1e-4)
            by_u, by_wall, by_z, by_square, by_pair = (fitted[a:b] for a, b in pairwise(ends))
            upper = np.zeros((size, size))
            upper[self._pairs] = by_pair
            weights = (by_u - by_wall * _fall(u) + at.axes @ (upper @ q + q @ upper)) * rates
            slope = pull(np.append(1.0, weights)) * self._widths + by_z + by_square * z
            gain = values[0] - at.logp + at.truth.value + fitted @ terms
            return (gain, slope) if np.isfinite(gain + slope.sum()) else (-1e30, 0 * z)

        return model

    def _step(self, at: Iterate, seen: list[Iterate], radius: float) -> tuple[np.ndarray, float]:
        """The best step of at most about `radius` in each parameter, and its expected gain."""
        model, root = self._model(at, seen), at.root(1 + radius**-2)
        wall = 0.1 + 0.1 * max(1, np.square(root.T @ (at.truth.slope * self._widths)).sum())

        def cost(white: np.ndarray) -> tuple[float, np.ndarray]:
            (gain, slope), reach = model(z := root @ white), z / radius
            return wall * (reach**6).sum() - gain, root.T @ (6 * wall * reach**5 / radius - slope)

        options = {"maxfun": 100, "maxcor": 20, "ftol": 1e-5}
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                cost, 0 * root[0], jac=True, method="L-BFGS-B", options=options
            )
            return root @ found.x, model(root @ found.x)[0]


def _logarithms(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With their derivatives. They level off at rounding error, and a band may fall below that."""
    lifted = np.maximum(variances, 0) + 1e-14 * np.abs(variances).max() + 1e-300
    return np.log(lifted), (variances > 0) / lifted


def _fall(u: np.ndarray) -> np.ndarray:
    return np.expm1(-np.maximum(u, -30))


def _is_sound(one: Iterate) -> bool:
    return bool(np.isfinite(one.logp + one.logs.sum() + one.slopes.sum()))
