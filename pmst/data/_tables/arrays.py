"""Check the arrays that users give, and name the rows that are at fault."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError

numbered = "row {} (counted from 0)".format


def too_alike(X: np.ndarray, row: int | None, describe: Callable[[int], str] = numbered) -> str:
    """Say which rows make a matrix singular. `row` is where its factorisation stopped, if known."""
    if row is None:
        repeats = np.setdiff1d(np.arange(len(X)), np.unique(X, axis=0, return_index=True)[1])
        if not len(repeats):
            return "some rows tell nothing that the others do not"
        row = int(repeats[0])
    distance = (np.abs(X - X[row]) / np.maximum(np.ptp(X, axis=0), 1e-300)).sum(axis=1)
    distance[row] = np.inf
    first, second = sorted([row, int(distance.argmin())])
    alike = "share a place and time" if distance.min() == 0 else "are too alike for this kernel"
    return f"{describe(first)} and {describe(second)} {alike}"


def singular(
    X: np.ndarray, row: int | None, describe: Callable[[int], str] = numbered
) -> DataError:
    """The error for a singular covariance matrix."""
    return DataError(
        f"The covariance matrix is singular: {too_alike(X, row, describe)}. Allow for noise with a "
        "sigma above zero, or average such rows."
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


def by_index(values: Any, index: pd.Index | None, name: str, rows: str) -> Any:
    """Put a Series in the order of `index`. Anything else is taken to be in that order."""
    if not isinstance(values, pd.Series) or index is None or values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
        raise DataError(
            f"The index of the {name} does not identify the {rows}. Take them from the same "
            f"table, with a unique index, or pass an array in the order of the {rows}."
        )
    return values.loc[index]
