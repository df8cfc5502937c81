"""Decide what kind each covariate is, and read it as that kind."""

import re
import unicodedata

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data._tables.dates import read_times
from pmst.data._tables.numbers import distinct_text, is_numeric_text, read_numbers, refuse, warn
from pmst.trend import as_categories, label


def kind_of(column: pd.Series, named: bool) -> str:
    """Return "number", "boolean", "date" or "category". `named` says it is wrapped in C()."""
    inferred = pd.api.types.infer_dtype(column)
    if inferred == "categorical":
        return "category"
    if inferred == "boolean":
        return "boolean"
    if column.dtype.kind == "M" or inferred in ("date", "datetime", "period"):
        return "date"
    if column.dtype.kind in "iufcm":
        return "number"
    codes, texts = distinct_text(column)
    given = np.array([bool(text) for text in texts])
    numeric = np.array([is_numeric_text(text) for text in texts])
    # A leading zero marks an identifier, such as a postcode.
    if not named and not any(re.fullmatch(r"0\d+", text) for text in texts):
        if (numeric == given).all():
            return "number"
        measured = np.array([bool(re.match(r"[-+<>$€£ ]*\d+[.,]\d", text)) for text in texts])
        if 2 * (numeric | measured).sum() > given.sum():
            refuse(
                column,
                (given & ~numeric)[codes],
                "that cannot be read as a number",
                f"Correct them, or write C({column.name}) if the column holds categories.",
            )
        if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts if text):
            return "date"
    spellings: dict[str, str] = {}
    for text in map(label, texts):
        key = unicodedata.normalize("NFKC", text).casefold().strip(".,;*_'\"\0")
        if len(key) > 2 and (other := spellings.setdefault(key, text)) != text:
            warn(
                f"column {column.name!r} has both {other!r} and {text!r}, which count as two "
                "categories. If they are one, spell them alike."
            )
            break
    return "category"


def read_covariate(column: pd.Series, kind: str) -> pd.Series:
    """Read a column as `kind`, leaving missing values missing."""
    if kind == "category":
        return pd.Series(as_categories(column), column.index, name=column.name)
    if kind == "date":
        dates = read_times(column).values
        if dates.dtype.kind != "M" and dates.notna().any():
            raise DataError(f"column {column.name!r} held dates in the fit. Give dates here too.")
        return dates
    numbers = read_numbers(column)
    if kind == "boolean":
        bad = numbers.notna() & ~numbers.isin([0, 1])
        refuse(column, bad, "other than True and False", "Give it as a boolean.")
        return numbers if numbers.hasnans else numbers.astype(bool)
    return numbers


def require(column: pd.Series) -> pd.Series:
    """Refuse missing values."""
    if (missing := column.isna().to_numpy()).any():
        raise DataError(
            f"column {column.name!r} is missing in {missing.sum()} of {len(column)} rows (first: "
            f"row {column.index[missing.argmax()]}). Fill it in, or drop those rows."
        )
    return column
