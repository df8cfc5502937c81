"""From an RBF's table to its coordinates and trend terms."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmst._errors import DataError
from pmst.classical._system import Rows, Standard, monomials
from pmst.data import finite, kind_of, read_covariate, require, select
from pmst.trend import Design, Scope, days_since_1970, parse_formula


def as_table(X: Any) -> pd.DataFrame:
    """Return a DataFrame as it is, and an array with its columns numbered."""
    if sparse.issparse(X):
        raise DataError("X is sparse, which is not supported. Pass X.toarray().")
    if not isinstance(X, pd.DataFrame) and np.asarray(X).ndim != 2:
        raise DataError(
            f"X must be a table with one row a point, got shape {np.asarray(X).shape}. Reshape "
            "your data: for a single column, pass x[:, None]."
        )
    table = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X))
    if table.empty or table.columns.has_duplicates:
        raise DataError(f"X needs rows, and columns with distinct names. Got shape {table.shape}.")
    return table


class _FormulaTrend:
    """The right side of a formula, as a transformer."""

    def __init__(self, formula: str) -> None:
        if "~" in formula.lstrip(" ~"):
            raise DataError(f"trend takes the right side of a formula only, got {formula!r}.")
        self._formula = formula.lstrip(" ~")

    def fit(self, table: pd.DataFrame, y: Any = None) -> None:
        terms = parse_formula(f"y ~ {self._formula}", map(str, table.columns))
        columns = select(table, terms.columns)
        self._kinds = {name: kind_of(columns[name], named) for name, named in terms.columns.items()}
        self._design = Design.fit(terms, self._scope(table), level_off=False)
        if self._design.offsets.any():
            raise DataError("An RBF's trend takes no offset. Subtract it from the response.")

    def transform(self, table: pd.DataFrame) -> np.ndarray:
        return self._design.matrix(self._scope(table))

    def _scope(self, table: pd.DataFrame) -> Scope:
        columns = select(table, self._kinds)
        for name, kind in self._kinds.items():
            columns[name] = require(read_covariate(columns[name], kind)).array
        return Scope(columns, {})


class RBFInputs:
    """What an RBF learns about its columns."""

    def __init__(self, table: pd.DataFrame, coordinates: Any, scale: Any) -> None:
        self._columns = list(table.columns)
        self._zoned = _zoned(table)
        given = self._columns if coordinates is None else coordinates
        self.names = [given] if isinstance(given, str | int) else list(given)
        if not self.names or set(self.names) - set(self._columns):
            raise DataError(f"coordinates must be some of X's columns {self._columns}: {given!r}.")
        self._places = Standard.of(self._coordinates(table))
        if isinstance(scale, str) and scale == "std":
            scale = self._places.spread
        self._scale = np.ones(1) if scale is None else _scales(scale, len(self.names))

    def fit_trend(self, table: pd.DataFrame, y: np.ndarray, trend: Any, degree: int) -> None:
        """Fit a copy of `trend`, to go beside a polynomial of this degree."""
        if isinstance(trend, str):
            trend = _FormulaTrend(trend)
        elif not (trend is None or hasattr(trend, "transform")):
            raise DataError(
                "trend takes a formula such as 'principal_coordinates(a, b, k=3)', or a "
                f"transformer such as pmst.trend.PrincipalCoordinates(3). Got {trend!r:.60}."
            )
        self.trend, self._degree = copy.deepcopy(trend), degree
        if self.trend is not None:
            self.trend.fit(table, y)
        self._terms = Standard.of(self._raw_terms(table), centred=degree >= 0)

    def rows(self, X: Any) -> Rows:
        """Return the scaled coordinates and the trend terms of any rows."""
        table = as_table(X)
        if not isinstance(X, pd.DataFrame) or self._columns == list(range(len(self._columns))):
            if table.shape[1] != len(self._columns):
                raise DataError(
                    f"X has {table.shape[1]} features, but RBF is expecting "
                    f"{len(self._columns)} features as input."
                )
            table = table.set_axis(self._columns, axis=1)
        elif set(self._columns) <= set(table.columns):
            table = table[self._columns]
        for name, zoned in _zoned(table).items():
            if self._zoned.get(name, zoned) != zoned:
                raise DataError(
                    f"column {name!r} has {'a' if zoned else 'no'} time zone, unlike the fit's "
                    "dates. Make them alike, with tz_localize."
                )
        return Rows(self._coordinates(table) / self._scale, self._terms(self._raw_terms(table)))

    def _coordinates(self, table: pd.DataFrame) -> np.ndarray:
        columns = []
        for name in self.names:
            if name not in table:
                raise DataError(f"column {name!r} was in the fit, but is missing here.")
            column, dates = require(table[name].infer_objects()), name in self._zoned
            if column.dtype.kind not in ("M" if dates else "iufb"):
                raise DataError(
                    f"The coordinate {name!r} must hold {'dates' if dates else 'numbers'}, not "
                    f"{column.dtype}. Convert it, or name the columns of space and time in "
                    "coordinates=."
                )
            columns.append(finite(days_since_1970(column) if dates else column, f"column {name!r}"))
        return np.column_stack(columns)

    def _raw_terms(self, table: pd.DataFrame) -> np.ndarray:
        terms = monomials(self._places(self._coordinates(table)), self._degree)
        if self.trend is None:
            return terms
        more = self.trend.transform(table)
        return np.c_[terms, finite(more.toarray() if sparse.issparse(more) else more, "The trend")]


def _zoned(table: pd.DataFrame) -> dict[Any, bool]:
    """Say of each column of dates whether it has a time zone."""
    columns = table.infer_objects().items()
    return {name: column.dt.tz is not None for name, column in columns if column.dtype.kind == "M"}


def _scales(scale: Any, count: int) -> np.ndarray:
    values = np.zeros(1) if isinstance(scale, str) else finite(scale, "scale")
    if values.shape not in [(), (count,)] or (values <= 0).any():
        raise DataError(
            f"scale takes 'std', or a positive number for each of the {count} coordinates, got "
            f"{scale!r}."
        )
    return values
