"""A small autoregressive flow, which straightens a curved posterior.

Variances that share a sum make bananas and funnels, which no linear map or bend removes. The flow
shifts and scales each coordinate by a function of those before it (Papamakarios et al. 2017), with
one hidden layer. NUTS then runs in its coordinates (Hoffman et al. 2019), so a poor flow costs
time and leaves the target unchanged. It cannot straighten a curve that folds back on itself.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

_UNITS, _ITERATIONS = 40, 200
# The largest change of scale, as a logarithm.
_REACH = 3.0
# The pull of each weight to its start, and the squared error beyond which a point counts less.
_PENALTY, _OUTLYING = 3.0, 30.0


class _Pass(NamedTuple):
    """The steps from u to z, with one row a point."""

    z: np.ndarray
    log_scale: np.ndarray
    features: np.ndarray
    slope: np.ndarray  # of each hidden unit
    length: np.ndarray  # hypot(a unit's input, 1)
    squash: np.ndarray  # the slope of log_scale's bound


class Flow(NamedTuple):
    """``z = (u - shift) / scale``. The weights take ``[u, 1]`` and ``[u, 1, hidden units]``."""

    hidden: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, u: np.ndarray, score: np.ndarray) -> "Flow":
        """The flow with the least Fisher divergence at these points, which need not be draws."""
        masks = _masks(u.shape[1])
        free = np.concatenate([mask.ravel() for mask in masks])
        start = np.zeros(len(free))
        start[: masks.hidden.size] = np.random.default_rng(0).normal(0, 0.3, masks.hidden.size)
        ends = np.cumsum([mask.size for mask in masks])[:-1]

        def unpack(weights: np.ndarray) -> "Flow":
            parts = zip(np.split(weights * free, ends), masks, strict=True)
            return cls(*(part.reshape(mask.shape) for part, mask in parts))

        def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = unpack(weights).misfit(u, score)
            moved = weights - start
            gradient = np.concatenate([slope.ravel() for slope in slopes]) * free
            return value + _PENALTY * moved @ moved, gradient + 2 * _PENALTY * moved

        options = {"maxiter": _ITERATIONS}
        return unpack(
            optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x
        )

    def locate(self, u: np.ndarray) -> np.ndarray:
        """From u to z."""
        return self._pass(u[None]).z[0]

    def place(self, z: np.ndarray) -> np.ndarray:
        """From z to u, a coordinate at a time."""
        features = np.zeros(self.shift.shape[1])
        u, inputs, units = features[: len(z)], features[: len(z) + 1], features[len(z) + 1 :]
        inputs[-1] = 1.0
        for i in range(len(z)):
            units[:] = np.hypot(self.hidden @ inputs, 1) - 1
            log_scale = _REACH * np.tanh(self.scale[i] @ features / _REACH)
            u[i] = self.shift[i] @ features + z[i] * np.exp(log_scale)
        return u

    def pull(self, u: np.ndarray, logp: float, score: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient in z, from those in u."""
        steps = self._pass(u[None])
        return logp + steps.log_scale.sum(), self._score(steps, score[None])[0][0]

    def _pass(self, u: np.ndarray) -> _Pass:
        inputs = np.column_stack([u, np.ones(len(u))])
        total = inputs @ self.hidden.T
        length = np.sqrt(total**2 + 1)
        features = np.hstack([inputs, length - 1])
        bounded = np.tanh(features @ self.scale.T / _REACH)
        z = (u - features @ self.shift.T) * np.exp(-_REACH * bounded)
        return _Pass(z, _REACH * bounded, features, total / length, length, 1 - bounded**2)

    def _score(self, steps: _Pass, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in z; and dz/du, which is lower triangular."""
        size = score.shape[1]

        def by_u(weights: np.ndarray) -> np.ndarray:
            paths = weights.T[size + 1 :, :, None] * self.hidden[:, None, :size]
            return weights[:, :size] + np.tensordot(steps.slope, paths, 1)

        stretch = steps.squash[:, :, None] * by_u(self.scale)
        jacobian = np.exp(-steps.log_scale)[:, :, None] * (np.eye(size) - by_u(self.shift))
        jacobian -= steps.z[:, :, None] * stretch
        result = score + np.einsum("nij->nj", stretch)
        for i in reversed(range(size)):
            result[:, i] /= jacobian[:, i, i]
            result[:, :i] -= jacobian[:, i, :i] * result[:, i, None]
        return result, jacobian

    def misfit(self, u: np.ndarray, score: np.ndarray) -> tuple[float, "Flow"]:
        """How far the gradients in z are from a standard normal's, and its slope in the weights."""
        steps, size = self._pass(u), u.shape[1]
        z, shrink, squash = steps.z, np.exp(-steps.log_scale), steps.squash
        y, jacobian = self._score(steps, score)
        soft = np.sqrt(1 + np.square(z + y).sum(axis=1, keepdims=True) / _OUTLYING)
        error = 2 * (z + y) / soft
        v = error.copy()
        for i in range(size):
            v[:, i] -= np.einsum("nj,nj->n", jacobian[:, i, :i], v[:, :i])
            v[:, i] /= jacobian[:, i, i]
        # The slope is that of error·z + D(sum(log_scale) - y·z), with D the derivative along v.
        # So this is backpropagation through the pass and through its derivatives, marked "d_".
        d_inputs = np.column_stack([v, np.zeros(len(v))])
        d_total = d_inputs @ self.hidden.T
        d_features = np.hstack([d_inputs, steps.slope * d_total])
        d_raw = d_features @ self.scale.T
        by_z, by_d_log_scale = error + y * squash * d_raw, 1 + y * z
        by_log_scale = y * (v - d_features @ self.shift.T) * shrink - by_z * z
        curl = -2 * steps.log_scale / _REACH**2
        by_raw = (by_log_scale + by_d_log_scale * d_raw * curl) * squash
        by_shift, by_d_shift, by_d_raw = -by_z * shrink, y * shrink, by_d_log_scale * squash
        by_units = (by_shift @ self.shift + by_raw @ self.scale)[:, size + 1 :]
        by_d_units = (by_d_shift @ self.shift + by_d_raw @ self.scale)[:, size + 1 :]
        cubed = steps.length * steps.length**2
        by_total = by_units * steps.slope + by_d_units * d_total / cubed
        return 2 * _OUTLYING * (soft - 1).sum(), Flow(
            by_total.T @ steps.features[:, : size + 1] + (by_d_units * steps.slope).T @ d_inputs,
            by_shift.T @ steps.features + by_d_shift.T @ d_features,
            by_raw.T @ steps.features + by_d_raw.T @ d_features,
        )


def _masks(size: int) -> Flow:
    """The weights that may be other than zero, so that a coordinate sees only earlier ones."""
    inputs, last = np.append(np.arange(size), -1), np.arange(_UNITS) % max(size - 1, 1)
    outputs = np.arange(size)[:, None] > np.append(inputs, last)
    return Flow(inputs <= last[:, None], outputs, outputs)
