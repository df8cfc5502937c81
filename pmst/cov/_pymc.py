"""PyMC's own stationary kernels, evaluated on lags."""

import copy
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as pmcov
from pytensor.tensor.variable import TensorVariable

from pmst.cov._distance import Distance, Lags, safe_power
from pmst.cov._parameters import as_parameter, by_axis, scale_of

# As exp(coefficient * r ** power), these take one operation fewer at the full shape.
_EXPONENTIALS = {pmcov.Matern12: (1, -1.0), pmcov.Exponential: (1, -0.5), pmcov.ExpQuad: (2, -0.5)}
_GEOMETRY = ("__call__", "full", "diag", "square_dist", "euclidean_dist", "_sqrt", "_slice")

#: The kernels that are completely monotone in the squared distance.
MONOTONE = (*_EXPONENTIALS, pmcov.Matern32, pmcov.Matern52, pmcov.RatQuad)


def inherits(cov: Any, base: type, methods: tuple[str, ...]) -> bool:
    """Whether `cov` is a `base` that overrides none of these methods."""
    return isinstance(cov, base) and all(
        getattr(getattr(cov, name), "__func__", None) is getattr(base, name) for name in methods
    )


def is_known(cov: Any) -> bool:
    """Whether `evaluate` can take this kernel."""
    if type(cov) in (pmcov.Periodic, pmcov.WrappedPeriodic, pmcov.Circular):
        return True
    return inherits(cov, pmcov.Stationary, _GEOMETRY)


def profile(cov: Any, distance: Distance) -> TensorVariable:
    """Evaluate a `pm.gp.cov.Stationary` at a scaled distance."""
    if type(cov) in _EXPONENTIALS:
        return pt.exp(distance.power(*_EXPONENTIALS[type(cov)]))
    # A subclass may rely on the squared distance that PyMC always passes. Only the root changes,
    # since PyMC adds 1e-12 under it.
    square = distance.power(2.0)
    exact = copy.copy(cov)
    exact._sqrt = lambda r2: distance.value if r2 is square else safe_power(r2, 0.5)
    return exact.full_from_distance(square, squared=True)


def evaluate(cov: Any, lags: Lags) -> TensorVariable:
    """Evaluate a known kernel on the lags of its active columns."""
    if type(cov) is pmcov.Circular:
        half = as_parameter(cov.c)
        arc = pt.abs((lags[0] + half) % (2 * half) - half)
        return cov.weinland(arc)
    if type(cov) in (pmcov.Periodic, pmcov.WrappedPeriodic):
        periods = by_axis(scale_of(cov, "period", len(lags)), len(lags))
        lags = [pt.sin(lag * (np.pi / each)) for lag, each in zip(lags, periods, strict=True)]
        cov = getattr(cov, "cov_func", cov)
    return profile(cov, Distance.of(lags, scale_of(cov, "ls", len(lags))))
