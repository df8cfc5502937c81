"""The Gaussian likelihood of one set of rows, in numbers."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from pmst._errors import DataError
from pmst._parallel import blas_threads
from pmst.engines import _auto
from pmst.engines._contract import Draw, Engine, Lags, Plan, SingularError
from pmst.engines._holdout import solved
from pmst.engines._trend import Trend

_NUMBERED = "row {} (counted from 0)".format


class Likelihood:
    """An engine's plan, kept while the rows stay the same, and made afresh when they change.

    `design` holds trend columns whose standard normal coefficients are integrated out.
    """

    def __init__(self, engine: str | Engine, pilot: Draw, design: np.ndarray | None = None) -> None:
        self.request, self.pilot, self.design = engine, pilot, design
        self.reason = ""
        self.describe: Callable[[int], str] = _NUMBERED
        self._plan: Plan | None = None
        self._prepared: tuple[Plan, np.ndarray, Any] | None = None

    @property
    def width(self) -> int:
        """The number of `columns`."""
        return 1 if self.design is None else 1 + self.design.shape[1]

    def plan(self, X: np.ndarray) -> Plan:
        """The plan for these points."""
        if self._plan is None or not np.array_equal(self._plan.X, X):
            X = points(X, "X")
            kernel, noise = self.pilot
            if noise.ndim and len(noise) != len(X):
                noise = np.full(len(X), noise.mean())
            engine, self.reason = _auto.choose(self.request, X, kernel.stationary, noise.ndim > 0)
            self._plan = engine._plan(X, Draw(kernel, noise))
        return self._plan

    def guide(self, pilot: Draw) -> None:
        """Lay the approximation out for these parameters."""
        self.pilot = pilot
        if self._plan is not None and self._plan.engine.name != "exact":
            self._plan = None

    def lags(self, X: np.ndarray, flat: bool) -> Lags:
        """The lag table's columns, spelt out in full if `flat`."""
        lags = self.plan(X).lags
        return [lag.reshape(-1, 1) for lag in np.broadcast_arrays(*lags)] if flat else lags

    def table(self, table: np.ndarray, X: np.ndarray) -> np.ndarray:
        """A table made from `lags`, shaped as the plan takes it."""
        lags = self.plan(X).lags
        return table.reshape(np.broadcast_shapes(*(lag.shape for lag in lags))) if lags else table

    def columns(self, residual: np.ndarray) -> np.ndarray:
        """The residual, then the trend's columns."""
        return np.column_stack([residual] if self.design is None else [residual, self.design])

    def evaluate(
        self, table: np.ndarray, noise: np.ndarray, residual: np.ndarray, X: np.ndarray, fixed: bool
    ) -> list[np.ndarray]:
        """The outputs of `LogDensity`. The gradient in a `fixed` residual is left at zero."""
        plan = self.plan(X)
        for name, values in (("y", residual), ("sigma", noise)):
            if values.ndim and len(values) != len(X):
                raise DataError(f"X has {len(X)} rows and {name} has {len(values)}. Set both.")
        rejected = [np.array(-np.inf), *map(np.zeros_like, (table, noise, residual))]
        rejected.append(np.zeros((self.width, self.width)))
        if not np.isfinite(table.sum() + noise.sum() + residual.sum()):
            return rejected
        kept = self._prepared
        if not (fixed and kept and kept[0] is plan and np.array_equal(kept[1], residual)):
            kept = plan, residual.copy(), plan.prepare(self.columns(residual), repeated=fixed)
            self._prepared = kept if fixed else self._prepared
        # The approximations make many small BLAS calls, which a second thread slows twofold.
        threads = nullcontext() if plan.engine.name == "exact" else blas_threads(1)
        try:
            with np.errstate(all="ignore"), threads:
                solution = plan.solve(self.table(table, X), noise, kept[2])
                trend = Trend(solution)
                mix = trend.mix
                by_table, by_noise = solution.gradient(mix)
                by_residual = rejected[3] if fixed else -solution.precision_times(mix[:, :1])[:, 0]
        except np.linalg.LinAlgError:
            return rejected
        if not np.isfinite(value := trend.log_density(len(X))):
            return rejected
        gradients = by_table.reshape(table.shape), np.asarray(by_noise), by_residual
        return [np.array(value), *gradients, np.array(solution.gram)]

    def simulate(
        self, table: np.ndarray, noise: np.ndarray, X: np.ndarray, seed: int
    ) -> np.ndarray:
        """One draw of the residual."""
        rng = np.random.default_rng(seed)
        values = self.plan(X).simulate(self.table(table, X), noise, rng)
        if self.design is not None:
            values += self.design @ rng.standard_normal(self.design.shape[1])
        return values

    def check(self, X: np.ndarray, draw: Draw) -> None:
        """Raise a `DataError` that names the rows, if they make the matrix singular."""
        plan = self.plan(X)
        try:
            solved(plan, draw, plan.prepare(np.zeros((len(X), 1))))
        except SingularError as error:
            raise singular(X, error, self.describe) from None


def singular(
    X: np.ndarray, error: SingularError, describe: Callable[[int], str] = _NUMBERED
) -> DataError:
    """Say which rows are too alike."""
    where = "some rows tell nothing that the others do not"
    if (row := error.row) is None:
        repeats = np.setdiff1d(np.arange(len(X)), np.unique(X, axis=0, return_index=True)[1])
        row = int(repeats[0]) if len(repeats) else None
    if row is not None:
        distance = (np.abs(X - X[row]) / np.maximum(np.ptp(X, axis=0), 1e-300)).sum(axis=1)
        distance[row] = np.inf
        first, second = sorted([row, int(distance.argmin())])
        alike = "share a place and time" if distance.min() == 0 else "are too alike for this kernel"
        where = f"{describe(first)} and {describe(second)} {alike}"
    return DataError(
        f"The covariance matrix is singular: {where}. Allow for noise with a sigma above zero, "
        "or average such rows."
    )


def points(X: Any, name: str) -> np.ndarray:
    """Coordinates as a fresh, finite matrix."""
    X = finite(X, name)
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or not X.size:
        raise DataError(f"{name} must be a matrix with one row a point, got shape {X.shape}.")
    return X


def finite(values: Any, name: str) -> np.ndarray:
    """Numbers as a fresh array, refusing missing ones."""
    try:
        if np.asarray(values).dtype.kind in "mM":
            raise TypeError("dates have no unit")
        array = np.array(np.ma.filled(values, np.nan) if np.ma.is_masked(values) else values, float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must hold numbers ({error}). Convert it, or pass the table to pmst.fit."
        ) from None
    if not (sound := np.isfinite(np.atleast_1d(array))).all():
        rows = np.unique(np.nonzero(~sound)[0])
        raise DataError(
            f"{name} has missing or infinite values in {len(rows)} rows (first: row {rows[0]}). "
            "Leave those rows out: gaps need no filling."
        )
    return array
