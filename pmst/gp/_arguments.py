"""Check what users pass to `Marginal`, and turn it into tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._errors import DataError
from pmst.cov import tensor
from pmst.data import finite, numbered
from pmst.gp._draws import Point
from pmst.gp._variables import at_points
from pmst.likelihoods import Likelihood, Measurement, values_of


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


def check_shape(name: str, value: np.ndarray, rows: int) -> np.ndarray:
    """A likelihood's value, if it suits so many rows."""
    if value.ndim and value.shape != (rows,):
        raise DataError(
            f"There are {rows} rows, and {name} has shape {value.shape}. Give one value, or one a "
            "row."
        )
    if name.startswith("censor_") and np.isnan(value).any():
        raise DataError(f"{name} has missing values. For no limit, use -inf below and inf above.")
    return value


def refuse_values(y: np.ndarray, bad: np.ndarray, what: str, cure: str) -> None:
    """Raise an error that names the first bad value, if any is."""
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"y has {bad.sum():,} value(s) {what} (first: {y[row]:g} in {numbered(row)}). {cure}"
        )


def new_measurement(
    model: pm.Model, fitted: Any, given: Any, points: Sequence[Point], rows: int
) -> Measurement:
    """For new rows at these draws: the `given` instance, or else the `fitted` class and values."""
    kind, values = (type(given), likelihood_values(given)) if given else fitted
    by_row = [] if given else [name for name, value in values.items() if value.ndim]
    if needed := [name for name in by_row if not name.startswith("censor_")]:
        raise ValueError(
            f"The observations' {needed[0]} is one a row. Give the new points' with "
            "likelihood=, or pass noise=False."
        )
    values = {name: tensor(value) for name, value in values.items() if name not in by_row}
    found = {}
    for name, each in zip(values, at_points(model, list(values.values()), points), strict=True):
        check_shape(name, each[0], rows)
        found[name] = each.reshape(len(points), -1) if name in kind.bounds else each[0]
    return Measurement(kind, found)
