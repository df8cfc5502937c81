"""Check what users pass to `Marginal`, and turn it into tensors."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._errors import DataError
from pmst.data import finite
from pmst.likelihoods import Likelihood, values_of


def given_noise(sigma: Any, jitter: float, likelihood: Any) -> Any:
    """Check that the observations are described in one way."""
    if likelihood is None:
        if sigma is None:
            raise TypeError("Give the noise as sigma=, or give a likelihood=.")
        return sigma
    if jitter or not (sigma is None or (isinstance(sigma, int | float) and sigma == 0)):
        raise ValueError(
            "A likelihood has its own noise, as in StudentT(df, sigma), so leave sigma and jitter "
            "out. For white noise in the field, add pmst.cov.Nugget to the covariance."
        )
    return 0.0


def likelihood_values(likelihood: Any) -> dict[str, Any]:
    """An instance's parameters, trials and limits."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            "likelihood= takes an instance from pmst.likelihoods with its parameters, such as "
            f"Poisson() or NegativeBinomial(dispersion); got {likelihood!r}."
        )
    return values_of(likelihood)


def vector(values: Any, name: str) -> pt.TensorVariable:
    """A scalar or vector, from any array or a single column."""
    values = values if isinstance(values, Variable) else pt.constant(finite(values, name))
    if values.ndim > 2 or (values.ndim == 2 and values.type.shape[1] not in (1, None)):
        raise DataError(f"{name} must have one value a row, got shape {values.type.shape}.")
    return pt.cast(values.ravel() if values.ndim == 2 else values, "float64")


def one_a_point(values: pt.TensorVariable, X: Any, name: str) -> pt.TensorVariable:
    """Refuse a vector that is known not to have one value a point."""
    rows, size = X.type.shape[0], values.type.shape[0] if values.ndim else 1
    if rows and size not in (None, 1, rows):
        raise DataError(f"{name} has {size} values for {rows} points. Give one for each of these.")
    return values


def noise_variance(sigma: Any) -> pt.TensorVariable | None:
    """The variance of noise that is independent between rows, or None for any other."""
    if type(sigma) is pm.gp.cov.WhiteNoise:
        sigma = sigma.sigma
    if isinstance(sigma, pm.gp.cov.BaseCovariance):
        return None
    if not isinstance(sigma, Variable) and (finite(sigma, "sigma") < 0).any():
        raise DataError("sigma is a standard deviation, and cannot be negative.")
    sigma = vector(sigma, "sigma")
    return pt.square(sigma[0] if sigma.type.shape == (1,) else sigma)
