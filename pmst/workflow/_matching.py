"""Match what a user gives for each row to the rows."""

from typing import Any

import pandas as pd

from pmst._errors import DataError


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
