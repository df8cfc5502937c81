"""Coordinates in which a Gaussian log likelihood is nearly quadratic.

A ridge of the posterior is where the variances in all bands of frequency stay the same, however it
curves in the parameters. So the features are the logarithms of those variances.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._program import Program
from pmst.sampling._bands import bands
from pmst.sampling._emulator import Basis
from pmst.sampling._gradients import differentiable
from pmst.sampling._target import Target

# Features are logarithms down to these shares of their size at the mode, and linear below,
# where a further fall changes little.
_BAND_FLOOR, _PARAMETER_FLOOR = 0.05, 0.3


class Features:
    """A `function` from x to the log prior and the features: the `bands`, then the parameters."""

    def __init__(self, target: Target, mode: np.ndarray, root: np.ndarray) -> None:
        x, variances = target.x, [along.variances for along in bands(target, mode)]
        program = Program([x], variances)
        shocks = 2 * np.random.default_rng(0).standard_normal((64, len(mode)))
        around = zip(*map(program, [mode, *(mode + shocks @ root.T)]), strict=True)
        values = list(map(np.array, around))
        logs = [_logarithms(*pair) for pair in zip(variances, values, strict=True)]
        self.bands = sum(one.shape[1] for one in values)
        parts = [*logs, _parameters(target, mode)]
        self.function = differentiable(x, pt.concatenate([target.cheap[None], *parts]))
        #: The features alone, symbolic.
        self.graph = pt.concatenate(parts)

    def rows(self, points: np.ndarray) -> np.ndarray:
        """The function's values at each point."""
        return np.array([self.function(x)[0] for x in points])

    def basis(self, points: np.ndarray) -> Basis:
        """For functions of the features in the region of these points."""
        return Basis(self.rows(points)[:, 1:], np.ones(len(points)), self.bands, points.shape[1])


def _logarithms(bands: Variable, variances: np.ndarray) -> Variable:
    """Of some bands, given their `variances` at the mode and then at points round it."""
    size = np.abs(variances[0])
    # A contrast that is not a true variance may change its sign. It is linear throughout.
    signed, reach = (variances < 0).any(axis=0), np.nanmax(np.abs(variances), axis=0)
    floors = np.where(signed, reach, _BAND_FLOOR * size) + 1e-12 * size.max() + 1e-300
    # One that does so only farther out would fall so steeply there that NUTS diverges.
    return pt.arcsinh(pt.maximum(bands, np.where(signed, -1e300, 0.0)) / floors)


def _parameters(target: Target, mode: np.ndarray) -> Variable:
    """x, but levelling off towards a parameter's bound, as the likelihood does."""
    parts = []
    for j, (below, above) in enumerate(target.bounds(mode)):
        x, centre = target.x[j], mode[j]
        if below and above:
            rise, fall = (pt.sigmoid(s * x) * (1 + np.exp(-s * centre)) for s in (1, -1))
            x = pt.arcsinh(rise / _PARAMETER_FLOOR) - pt.arcsinh(fall / _PARAMETER_FLOOR)
        elif below:
            x = pt.arcsinh(pt.exp(x - centre) / _PARAMETER_FLOOR)
        parts.append(x)
    return pt.stack(parts)
