"""Kriging with a covariance whose parameters are known."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pmst import _memory
from pmst._errors import DataError, FitWarning, warn
from pmst.classical._basis import Summand, numeric
from pmst.classical._system import Rows, Span, Standard, local, monomials
from pmst.data import finite, points, singular
from pmst.engines import Draw, SingularError, choose_neighbours, in_time_order, lay_out
from pmst.gp import NumericKernel
from pmst.trend import check_rank

# The engines give a trend's coefficients standard normal priors. On columns this many standard
# deviations tall, those are flat to rounding.
_FLAT = 1e8


def krige(
    cov: Any,
    X: Any,
    y: Any,
    Xnew: Any,
    *,
    mean: float | None = None,
    degree: int = 0,
    covariates: Any = None,
    new_covariates: Any = None,
    sigma: Any = 0.0,
    neighbors: int | None = None,
) -> xr.Dataset:
    """Krige with a known covariance: ordinary kriging, unless told otherwise.

    Parameters
    ----------
    cov : Covariance
        Any of pmst's or PyMC's, with numbers for its parameters.
    X, Xnew : array-like
        The observed and the new points, one a row, with space first and time last.
    y : array-like
        The observed values.
    mean : float, optional
        The known mean, for simple kriging.
    degree : int
        Above 0, universal kriging with a polynomial of this degree in the columns of `X`.
    covariates, new_covariates : array-like, optional
        Further trend columns at `X` and at `Xnew`, for an external drift. Leave out the constant.
    sigma : float or array-like
        The standard deviation of measurement error: one value, or one a row.
    neighbors : int, optional
        Krige each target from this many rows, and estimate the trend from those alone. They are
        picked one by one, each to lower the target's variance the most. By default, all rows.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` along ``point``, in the order of `Xnew`. They describe the field
        without measurement error.
    """
    labels = list(getattr(X, "columns", []))
    if labels and set(labels) == set(getattr(Xnew, "columns", [])):
        Xnew = Xnew[labels]
    X, Xnew = points(X, "X"), points(Xnew, "Xnew")
    if X.shape[1] != Xnew.shape[1]:
        raise DataError(f"X has {X.shape[1]} columns and Xnew has {Xnew.shape[1]}. Give the same.")
    y, kernel, sigma = one_a_row(y, "y", len(X)), numeric(cov, X.shape[1]), finite(sigma, "sigma")
    if (sigma < 0).any():
        raise DataError("sigma is a standard deviation, and cannot be negative.")
    draw = Draw(
        kernel, np.asarray((one_a_row(sigma, "sigma", len(X)) if sigma.ndim else sigma) ** 2)
    )
    terms, new_terms = _terms(X, Xnew, degree, covariates, new_covariates)
    if mean is not None and (terms.size or finite(mean, "mean").ndim):
        raise DataError(
            "Simple kriging takes one number as mean=, and no degree or covariates. Subtract a "
            "known trend from y, or drop mean= to have it estimated."
        )
    constant, offset = mean is None, y.mean() if mean is None else float(mean)
    check_neighbors(neighbors, terms.shape[1] + constant)
    known, targets = Rows(X, terms), Rows(Xnew, new_terms)
    try:
        if neighbors is None or neighbors >= len(X):
            kriged, variance = _globally(draw, known, y - offset, targets, constant)
        else:
            kriged, variance = _locally(
                kernel, draw.noise, known, y - offset, targets, constant, neighbors
            )
    except SingularError as error:
        raise singular(X, error.row) from None
    sd = np.sqrt(np.maximum(variance, 0))
    return xr.Dataset({"mean": ("point", offset + kriged), "sd": ("point", sd)})


def one_a_row(values: Any, name: str, rows: int) -> np.ndarray:
    """Return finite numbers, one for each row of X."""
    values = finite(values, name)
    if values.shape not in [(rows,), (rows, 1)]:
        raise DataError(f"X has {rows} rows, but {name} has shape {values.shape}. Give one a row.")
    return values.ravel()


def check_neighbors(neighbors: Any, terms: int) -> None:
    """Refuse a neighbourhood that is too small for the trend."""
    if neighbors is None:
        return
    if not isinstance(neighbors, int | np.integer) or neighbors < max(terms, 1):
        raise DataError(
            f"neighbors must be a whole number of at least {max(terms, 1)}, as the trend has "
            f"{terms} term(s), got {neighbors!r}."
        )


def warn_of_missed(missed: np.ndarray) -> None:
    """Say where the trend had to be cut down."""
    if missed.any():
        warn(
            f"At {missed.sum()} of {len(missed)} points (first: row {missed.argmax()}), the rows "
            "in use cannot determine every term of the trend, so some were left out there. Use "
            "more neighbors, or a simpler trend.",
            FitWarning,
        )


def _terms(
    X: np.ndarray, Xnew: np.ndarray, degree: Any, covariates: Any, new_covariates: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The trend's standardised columns beyond the constant, at the old and the new points."""
    if not isinstance(degree, int | np.integer) or not 0 <= degree <= 5:
        raise DataError(f"degree must be a whole number from 0 to 5, got {degree!r}.")
    standard = Standard.of(X)
    old, new = (monomials(standard(rows), int(degree)) for rows in (X, Xnew))
    names = [f"monomial {j + 1}" for j in range(old.shape[1])]
    if (covariates is None) != (new_covariates is None):
        raise DataError("An external drift needs both covariates, at X, and new_covariates.")
    if covariates is not None:
        labels = list(getattr(covariates, "columns", []))
        if labels and set(labels) <= set(getattr(new_covariates, "columns", [])):
            new_covariates = new_covariates[labels]
        here, there = points(covariates, "covariates"), points(new_covariates, "new_covariates")
        if len(here) != len(X) or there.shape != (len(Xnew), here.shape[1]):
            raise DataError(
                f"covariates need a row for each of the {len(X)} in X, and new_covariates the same "
                f"columns for the {len(Xnew)} in Xnew. Got shapes {here.shape} and {there.shape}."
            )
        names += [str(name) for name in labels] or [f"covariate {j}" for j in range(here.shape[1])]
        old, new = np.c_[old, here], np.c_[new, there]
    if len(X) <= len(names):
        raise DataError(f"{len(X)} rows cannot determine a trend of {len(names) + 1} terms.")
    check_rank(np.c_[np.ones(len(X)), old], ["the constant", *names])
    standard = Standard.of(old)
    return standard(old), standard(new)


def _globally(
    draw: Draw, known: Rows, y: np.ndarray, targets: Rows, constant: bool
) -> tuple[np.ndarray, np.ndarray]:
    _memory.require(60.0 * len(y) ** 2, f"Kriging from all {len(y):,} rows", "Give neighbors=50.")
    span = Span(known.terms, constant)
    height = _FLAT * np.sqrt(len(y) * (draw.kernel.variance(known.points) + draw.noise).max())
    columns = np.c_[y, height * span.columns]
    plan = lay_out("exact", known.points, draw)
    simple = plan.kriging(targets.points)(draw, columns)
    return plan.solve_at(draw, columns).trend.predict(*simple, height * span.at(targets.terms))


def _locally(
    kernel: NumericKernel,
    noise: np.ndarray,
    known: Rows,
    y: np.ndarray,
    targets: Rows,
    constant: bool,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    if not kernel.stationary:
        raise DataError(
            "neighbors= needs a covariance that is known to be stationary. Pass white noise as "
            "sigma, or krige from all rows."
        )
    order, limits = in_time_order(known.points), np.full(len(targets.points), len(y))
    pilot, term = Draw(kernel, noise).take(order), Summand(slice(None), 1.0, kernel)
    neighbours = order[choose_neighbours(known.points[order], pilot, targets.points, limits, count)]
    gram = partial(term.gram, eta=1.0)
    mean, change, missed = local(gram, known, y, noise, targets, neighbours, constant)
    warn_of_missed(missed)
    return mean, kernel.variance(targets.points) + change
