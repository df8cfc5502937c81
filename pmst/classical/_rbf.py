"""Interpolation and smoothing with radial basis functions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from pmst import _memory
from pmst._errors import DataError, FitWarning, ValidityError, warn
from pmst.classical._basis import RadialBasis
from pmst.classical._inputs import RBFInputs, as_table
from pmst.classical._kriging import check_neighbors, one_a_row, warn_of_missed
from pmst.classical._system import CELLS, Rows, Span, errors_left_out, local, solve_all
from pmst.classical._tuning import tune
from pmst.data import too_alike
from pmst.engines import SingularError
from pmst.trend import Settings


@dataclass(eq=False)
class RBF(Settings):
    r"""Radial basis functions with a trend (Melo 2019), as a scikit-learn regressor.

    The prediction is :math:`\sum_i \omega_i \phi(x - x_i) + f(x)'\nu`, where
    :math:`(\Phi + \rho I)\omega + F\nu = y` and :math:`F'\omega = 0`.

    Parameters
    ----------
    basis : str, Covariance or dict
        ``"exponential"``, ``"gaussian"``, ``"multiquadric"``, ``"inverse_multiquadric"``,
        ``"thin_plate_spline"``, ``"completely_regularized_spline"``, ``"spline_with_tension"``,
        ``"power"`` (distance to the power `eta`), or any covariance with numbers for its
        parameters. A dict is Myers's sum: its keys are ``"joint"`` and any of ``"space"`` and
        ``"time"`` (the last coordinate), and each value is a basis, ``(weight, basis)`` or
        ``(weight, basis, eta)``.
    eta, rho : float, list of float or "auto"
        Melo's shape parameter, and the smoothing, which at 0 gives exact interpolation. With a
        list or ``"auto"``, `fit` takes the value with the least leave-one-out error.
    degree : int, optional
        The degree of a polynomial trend in the coordinates, or -1 for not even a constant. By
        default 1 for the thin-plate spline, which needs it, and otherwise 0.
    trend : str or transformer, optional
        Further trend terms, from any columns of ``X``: the right side of a formula, such as
        ``"principal_coordinates(x, y, elevation, k=5)"``, or an object with ``fit`` and
        ``transform``, such as `pmst.trend.PrincipalCoordinates`.
    coordinates : list, optional
        The columns of ``X`` in which distance is measured, with time last. All by default. Dates
        count as days.
    scale : "std" or sequence of float, optional
        What to divide each coordinate by, so that space and time are comparable. ``"std"`` takes
        their standard deviations.
    neighbors : int, optional
        Predict each point from this many nearest rows, with a trend fitted to those alone.

    Attributes
    ----------
    eta_, rho_ : float
        The values in use.
    trend_ : object
        The fitted copy of `trend`.
    n_features_in_ : int
        The number of columns of ``X``.
    """

    basis: Any = "thin_plate_spline"
    eta: Any = 1.0
    rho: Any = 0.0
    _: KW_ONLY
    degree: int | None = None
    trend: Any = None
    coordinates: Any = None
    scale: Any = None
    neighbors: int | None = None

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the rows of a table or array `X`, and their values `y`."""
        # A fit that fails must not leave half of an earlier one.
        vars(self).pop("_inputs", None)
        table = as_table(X)
        y = one_a_row(y, "y", len(table))
        features = RBFInputs(table, self.coordinates, self.scale)
        basis = self._basis = RadialBasis(self.basis, len(features.names))
        degree = max(basis.degree, 0) if self.degree is None else self.degree
        if not isinstance(degree, int | np.integer) or not basis.degree <= degree <= 5:
            raise ValidityError(
                f"This basis needs a whole degree from {basis.degree} to 5, got {degree!r}."
            )
        features.fit_trend(table, y, self.trend, int(degree))
        self._take(features.rows(table), y, bool(degree >= 0))
        self.eta_, self.rho_ = tune(self._rmspe, basis, self._known.points, self.eta, self.rho)
        if not self._count:
            with self._explaining_singular():
                self._solution = solve_all(self._gram(self.eta_, self.rho_), self._span, y)
        self.trend_, self.n_features_in_ = features.trend, table.shape[1]
        if all(isinstance(name, str) for name in table.columns):
            self.feature_names_in_ = table.columns.to_numpy(object)
        self._inputs = features
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the prediction at each row of `X`."""
        self._require_fit()
        targets = self._inputs.rows(X)
        if self._count:
            near = self._tree.query(targets.points, range(1, self._count + 1))[1]
            with self._explaining_singular():
                mean, missed = self._locally(self.eta_, self.rho_, targets, near)
        else:
            mean, missed = self._globally(targets), self._span.misses(targets.terms)
        warn_of_missed(missed)
        return mean

    def leave_one_out(self) -> np.ndarray:
        """Predict each fitted row from the others, without refitting.

        `eta_`, `rho_`, the scales and the trend's columns stay as they were fitted to all rows.

        Returns
        -------
        ndarray
            One prediction a row. Their root mean squared error is Melo's RMSPE.
        """
        self._require_fit()
        if getattr(self.trend_, "select", "eigenvalue") != "eigenvalue":
            warn(
                "The principal coordinates were chosen with a look at every row's response, which "
                "flatters leave-one-out. Use select='eigenvalue', or scikit-learn's "
                "cross_val_predict, which chooses them again in each fold.",
                FitWarning,
            )
        with self._explaining_singular():
            mean, missed = self._left_out(self.eta_, self.rho_)
        warn_of_missed(missed)
        return mean

    def score(self, X: Any, y: Any) -> float:
        """Return R², the share of the variance of `y` that the predictions at `X` explain."""
        predicted = self.predict(X)
        y = one_a_row(y, "y", len(predicted))
        return float(1 - np.mean((y - predicted) ** 2) / y.var()) if np.ptp(y) else np.nan

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise ValueError("This RBF is not fitted yet. Call fit first.")

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_inputs")

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is installed.
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())

    def _take(self, known: Rows, y: np.ndarray, constant: bool) -> None:
        """Keep the rows, if there are neither too few nor too many."""
        self._known, self._y, self._constant = known, y, constant
        self._span = Span(known.terms, constant)
        terms = int(self._span.columns.any(axis=0).sum())
        if len(y) <= max(terms, 1):
            raise DataError(
                f"{len(y)} sample(s) are too few for this trend. Add rows, or simplify the trend."
            )
        check_neighbors(self.neighbors, terms)
        self._count = self.neighbors if self.neighbors and self.neighbors < len(y) else 0
        if self._count:
            self._tree = KDTree(known.points)
        else:
            _memory.require(60.0 * len(y) ** 2, f"An RBF on {len(y):,} rows", "Give neighbors=30.")

    @contextmanager
    def _explaining_singular(self) -> Iterator[None]:
        try:
            yield
        except SingularError as error:
            raise DataError(
                f"The RBF's equations are singular: {too_alike(self._known.points, None)}. Raise "
                "rho, or use rho='auto'."
            ) from error

    def _rmspe(self, eta: float, rho: float) -> float:
        try:
            return float(np.sqrt(np.nanmean((self._y - self._left_out(eta, rho)[0]) ** 2)))
        except SingularError:
            return np.inf

    def _left_out(self, eta: float, rho: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's prediction from the others, and where the trend fell short."""
        if not self._count:
            errors = errors_left_out(self._gram(eta, rho), self._span, self._y)
            return self._y - errors, np.isnan(errors)
        near = self._tree.query(self._known.points, self._count + 1)[1]
        # Among coinciding rows, a row need not be its own first neighbour.
        own = near == np.arange(len(near))[:, None]
        others = np.take_along_axis(near, np.argsort(own, axis=1, stable=True)[:, :-1], axis=1)
        return self._locally(eta, rho, self._known, others)

    def _gram(self, eta: float, rho: float) -> np.ndarray:
        gram = self._basis.gram(self._known.points, None, eta)
        gram.flat[:: len(gram) + 1] += rho
        return gram

    def _globally(self, targets: Rows) -> np.ndarray:
        weights, coefficients = self._solution
        mean, size = self._span.at(targets.terms) @ coefficients, max(16, CELLS // len(weights))
        for start in range(0, len(mean), size):
            part = slice(start, start + size)
            across = self._basis.gram(targets.points[part], self._known.points, self.eta_)
            mean[part] += across @ weights
        return mean

    def _locally(
        self, eta: float, rho: float, targets: Rows, near: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        gram, noise = partial(self._basis.gram, eta=eta), np.array(rho)
        mean, _, missed = local(gram, self._known, self._y, noise, targets, near, self._constant)
        return mean, missed
