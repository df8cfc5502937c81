r"""The Matérn correlation with its derivatives in the distance and in the order.

The correlation is a scale mixture of Gaussians, M(r) = E exp(−r² / 2s) with s ~ Gamma(ν, rate ν).
The trapezoid rule in log s converges geometrically, gives both derivatives from the same nodes,
and cannot overflow as K_ν and Γ(ν) do. It runs at Chebyshev points of log r only: the many lags
of a table are interpolated from those, to rounding error.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.variable import TensorVariable
from scipy.special import digamma, gammaln

from pmst._compat import python_op
from pmst._jit import compiled
from pmst.cov._parameters import Parameter, tensor

_Array = NDArray[np.float64]

_PANELS_PER_UNIT = 8  # Of log r. With the degree below, interpolation errs by about 1e-15.
_TERMS = 9
_NODES = chebyshev.chebpts1(_TERMS)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES))
_DROP = 40.0  # The integrand is cut where it has fallen by exp(-40).
_NEAREST = 1e-100


def _log_normaliser(nu: float) -> float:
    """Return log of the integral of exp(−ν (eᵗ − 1 − t))."""
    if nu < 20:
        return gammaln(nu) + nu - nu * np.log(nu)
    # Stirling's series, because the terms above cancel.
    series = np.polyval([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], nu**-2.0) / nu
    return 0.5 * np.log(2 * np.pi / nu) + series


def _exp_remainder(t: _Array) -> _Array:
    """Return eᵗ − 1 − t. A large ν would magnify its cancellation near 0."""
    series = t * t * np.polyval([1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2], t)
    return np.where(np.abs(t) < 0.01, series, np.expm1(t) - t)


def _integrate(log_r: _Array, nu: float) -> _Array:
    """Return log M and its derivatives in log r and in ν, along a new last axis."""
    half_square = 0.5 * np.exp(2 * log_r)[..., None]
    peak = 0.5 + np.sqrt(0.25 + half_square / nu)
    rising, falling = nu * peak, half_square / peak
    right = np.arccosh(1 + _DROP / rising)
    left = np.minimum(np.arccosh(1 + _DROP / falling), _DROP / rising + np.sqrt(2 * _DROP / rising))
    count = int(np.max((left + right) * np.sqrt(20 + 2.5 * (rising + falling)))) + 2
    step = (left + right) / (count - 1)
    t = np.log(peak) - left + step * np.arange(count)
    prior, gaussian = _exp_remainder(t), half_square * np.exp(-t)
    exponent = -nu * prior - gaussian
    top = exponent.max(-1, keepdims=True)
    weight = np.exp(exponent - top)
    mass = weight.sum(-1)
    log_value = top[..., 0] + np.log(mass * step[..., 0]) - _log_normaliser(nu)
    by_log_r = -2 * (weight * gaussian).sum(-1) / mass
    by_nu = np.log(nu) - digamma(nu) - (weight * prior).sum(-1) / mass
    return np.stack([log_value, by_log_r, by_nu], axis=-1)


@compiled(nogil=True, fastmath={"contract"})
def _interpolate(position: _Array, coefficients: _Array, out: _Array) -> None:
    for i in range(position.size):
        panel = int(position[i])
        x = 2 * (position[i] - panel) - 1
        a = b = c = 0.0
        for k in range(_TERMS):
            a = a * x + coefficients[panel, k, 0]
            b = b * x + coefficients[panel, k, 1]
            c = c * x + coefficients[panel, k, 2]
        out[0, i], out[1, i], out[2, i] = min(a, 0.0), b, c


def matern_with_gradient(r: _Array, nu: float) -> tuple[_Array, ...]:
    """Return M(r), dM/dr and dM/dν. Both derivatives are taken as 0 at r = 0."""
    if not (r.size and 0 < nu < np.inf and r.min() >= 0):
        return tuple(np.full(r.shape, np.nan) for _ in range(3))
    # Past these ends, nothing changes in double precision.
    nu = min(max(nu, 1e-20), 1e16)
    farthest = 2000 * (1 + nu**-0.5)
    zero = r.ravel() == 0
    away = np.clip(r.ravel(), _NEAREST, farthest)
    away[zero] = away.max()
    position = np.log(away)
    position *= _PANELS_PER_UNIT
    first = np.floor(position.min())
    position -= first
    counts = np.bincount(position.astype(np.intp))
    used = np.flatnonzero(counts)
    table = _integrate((first + used[:, None] + (_NODES + 1) / 2) / _PANELS_PER_UNIT, nu)
    coefficients = np.zeros((counts.size, _TERMS, 3))
    coefficients[used] = _TO_COEFFICIENTS @ table
    out = np.empty((3, r.size))
    _interpolate(position, coefficients, out)
    value, by_r, by_nu = out
    np.exp(value, out=value)
    out[1:] *= value
    by_r /= away
    value[zero], by_r[zero], by_nu[zero] = 1, 0, 0
    return tuple(row.reshape(r.shape) for row in out)


@python_op
class MaternWithGradient(Op):
    """The Op of `matern_with_gradient`."""

    __props__ = ()

    def make_node(self, r: TensorVariable, nu: TensorVariable) -> Apply:
        return Apply(self, [r, nu], [r.type(), r.type(), r.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        results = matern_with_gradient(np.asarray(inputs[0]), float(inputs[1]))
        for storage, result in zip(outputs, results, strict=True):
            storage[0] = result

    def infer_shape(self, *context: Any) -> list[Any]:
        return [context[-1][0]] * 3  # The input shapes come last in every PyTensor version.

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            why = "Matern has second derivatives only at nu = 0.5, 1.5 and 2.5."
            return [grad_not_implemented(self, i, value, why) for i, value in enumerate(inputs)]
        return [cotangents[0] * outputs[1], pt.sum(cotangents[0] * outputs[2])]


def matern(r: TensorVariable, nu: Parameter) -> TensorVariable:
    """Return the Matérn correlation at the scaled distance `r`."""
    return MaternWithGradient()(tensor(r), tensor(nu))[0]
