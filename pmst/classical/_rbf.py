"""Interpolation and smoothing with radial basis functions."""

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
from pmst.classical._system import CELLS, Global, Local, Rows, Span, local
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
        vars(self).pop("_solver", None)
        table = as_table(X)
        y = one_a_row(y, "y", len(table))
        features = RBFInputs(table, self.coordinates, self.scale)
        basis = RadialBasis(self.basis, len(features.names))
        degree = max(basis.degree, 0) if self.degree is None else self.degree
        if not isinstance(degree, int | np.integer) or not basis.degree <= degree <= 5:
            raise ValidityError(
                f"This basis needs a whole degree from {basis.degree} to 5, got {degree!r}."
            )
        features.fit_trend(table, y, self.trend, int(degree))
        solver = _Solver(self.basis, features.rows(table), y, bool(degree >= 0), self.neighbors)
        self.eta_, self.rho_ = tune(
            partial(solver.rmspe, basis), basis, solver.known.points, self.eta, self.rho
        )
        solver.settle(basis, self.eta_, self.rho_)
        self.trend_, self.n_features_in_ = features.trend, table.shape[1]
        if all(isinstance(name, str) for name in table.columns):
            self.feature_names_in_ = table.columns.to_numpy(object)
        self._inputs, self._solver = features, solver
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the prediction at each row of `X`."""
        return self._fitted().predict(self._inputs.rows(X))

    def leave_one_out(self) -> np.ndarray:
        """Predict each fitted row from the others, without refitting.

        `eta_`, `rho_`, the scales and the trend's columns stay as they were fitted to all rows.

        Returns
        -------
        ndarray
            One prediction a row. Their root mean squared error is Melo's RMSPE.
        """
        solver = self._fitted()
        if getattr(self.trend_, "select", "eigenvalue") != "eigenvalue":
            warn(
                "The principal coordinates were chosen with a look at every row's response, which "
                "flatters leave-one-out. Use select='eigenvalue', or scikit-learn's "
                "cross_val_predict, which chooses them again in each fold.",
                FitWarning,
            )
        return solver.leave_one_out()

    def score(self, X: Any, y: Any) -> float:
        """Return R², the share of the variance of `y` that the predictions at `X` explain."""
        predicted = self.predict(X)
        y = one_a_row(y, "y", len(predicted))
        return float(1 - np.mean((y - predicted) ** 2) / y.var()) if np.ptp(y) else np.nan

    def _fitted(self) -> "_Solver":
        if not self.__sklearn_is_fitted__():
            raise ValueError("This RBF is not fitted yet. Call fit first.")
        return self._solver

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_solver")

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is installed.
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())


class _Solver:
    """The fitted rows. It keeps the basis as it was given: a `RadialBasis` does not pickle."""

    def __init__(
        self, basis: Any, known: Rows, y: np.ndarray, constant: bool, neighbors: int | None
    ) -> None:
        self.known, self._given, self._y, self._constant = known, basis, y, constant
        self._span = Span(known.terms, constant)
        terms = int(self._span.columns.any(axis=0).sum())
        if len(y) <= max(terms, 1):
            raise DataError(
                f"{len(y)} sample(s) are too few for this trend. Add rows, or simplify the trend."
            )
        check_neighbors(neighbors, terms)
        self._count = neighbors if neighbors and neighbors < len(y) else 0
        if self._count:
            self._tree = KDTree(known.points)
        else:
            _memory.require(60.0 * len(y) ** 2, f"An RBF on {len(y):,} rows", "Give neighbors=30.")

    def settle(self, basis: RadialBasis, eta: float, rho: float) -> None:
        self._eta, self._rho = eta, rho
        if not self._count:
            try:
                self._solution = self._global(basis, eta, rho)
            except SingularError as error:
                raise self._singular() from error

    def predict(self, targets: Rows) -> np.ndarray:
        basis = RadialBasis(self._given, targets.points.shape[1])
        if self._count:
            near = self._tree.query(targets.points, range(1, self._count + 1))[1]
            return self._reported(lambda: self._local(basis, self._eta, self._rho, targets, near))
        warn_of_missed(self._span.misses(targets.terms))
        mean = self._span.at(targets.terms) @ self._solution.coefficients
        size = max(16, CELLS // len(self._y))
        for start in range(0, len(mean), size):
            across = basis.gram(targets.points[start : start + size], self.known.points, self._eta)
            mean[start : start + size] += across @ self._solution.weights
        return mean

    def leave_one_out(self) -> np.ndarray:
        basis = RadialBasis(self._given, self.known.points.shape[1])
        return self._reported(lambda: self._left_out(basis, self._eta, self._rho))

    def rmspe(self, basis: RadialBasis, eta: float, rho: float) -> float:
        try:
            return float(np.sqrt(np.nanmean((self._y - self._left_out(basis, eta, rho).mean) ** 2)))
        except SingularError:
            return np.inf

    def _singular(self) -> DataError:
        return DataError(
            f"The RBF's equations are singular: {too_alike(self.known.points, None)}. Raise rho, "
            "or use rho='auto'."
        )

    def _reported(self, predict: Any) -> np.ndarray:
        try:
            found = predict()
        except SingularError as error:
            raise self._singular() from error
        warn_of_missed(found.missed)
        return found.mean

    def _left_out(self, basis: RadialBasis, eta: float, rho: float) -> Local:
        if not self._count:
            errors = self._global(basis, eta, rho, errors=True).errors
            return Local(self._y - errors, np.empty(0), np.isnan(errors))
        near = self._tree.query(self.known.points, self._count + 1)[1]
        # Among coinciding rows, a row need not be its own first neighbour.
        own = near == np.arange(len(near))[:, None]
        others = np.take_along_axis(near, np.argsort(own, axis=1, stable=True)[:, :-1], axis=1)
        return self._local(basis, eta, rho, self.known, others)

    def _global(self, basis: RadialBasis, eta: float, rho: float, errors: bool = False) -> Global:
        gram = basis.gram(self.known.points, None, eta)
        gram.flat[:: len(gram) + 1] += rho
        return Global(gram, self._span, self._y, errors)

    def _local(
        self, basis: RadialBasis, eta: float, rho: float, targets: Rows, near: np.ndarray
    ) -> Local:
        gram = partial(basis.gram, eta=eta)
        return local(gram, self.known, self._y, np.array(rho), targets, near, self._constant)
