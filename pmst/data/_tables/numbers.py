"""Read a column of numbers, however they are typed or written."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError, DataWarning
from pmst._errors import warn as warn_at_caller

_MISSING = {"", *"na n/a n.a. #n/a <na> nan nat null none - – — .".split()}  # noqa: SIM905
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_CODES = np.array([*_NINES, 8888, 32767, 32768, 65535, 2**31, 1e20, 1e30, 9.96921e36, 3.402823e38])


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{number}|inf|infinity)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def refuse(column: pd.Series, bad: Any, what: str, cure: str) -> None:
    """Raise an error that names the column, the first bad row and the cure, if any row is bad."""
    bad = np.asarray(bad, dtype=bool)
    if bad.any():
        raise DataError(f"{_count(column, bad, what)}. {cure}")


def _count(column: pd.Series, bad: np.ndarray, what: str) -> str:
    first, count = int(bad.argmax()), int(bad.sum())
    value = column.iloc[first]
    shown = repr(value) if isinstance(value, str) else value
    return (
        f"column {column.name!r} has {count} value{'s' * (count > 1)} {what} "
        f"(first: {shown}, row {column.index[first]})"
    )


def warn(message: str) -> None:
    """Raise a DataWarning that points at the user's own line."""
    warn_at_caller(message, DataWarning)


def distinct_text(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's code, and the distinct values as tidy text. Missing ones are empty."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    texts = (
        value.decode(errors="replace") if isinstance(value, bytes) else value for value in values
    )
    tidy = [" ".join(str(text).replace("\u200b", "").replace("−", "-").split()) for text in texts]
    return codes, ["" if text.lower() in _MISSING else text for text in tidy]


def is_numeric_text(text: str) -> bool:
    """Say whether tidy text is a number, with either decimal mark."""
    return any(grammar.fullmatch(text.lower()) for grammar in _GRAMMARS.values())


def plain_number(text: str) -> float:
    """The number in tidy text if only one decimal mark fits it, and otherwise NaN."""
    text = text.strip().lower()
    marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
    return float(text.translate(_plain(marks[0]))) if len(marks) == 1 else np.nan


def _plain(mark: str) -> dict[int, str | None]:
    return str.maketrans({**dict.fromkeys(".,'’ "), mark: "."})


def read_numbers(column: pd.Series) -> pd.Series:
    """Return float64, with NaN for what is missing. Infinities are refused."""
    if column.dtype.kind in "mMc":
        raise DataError(f"column {column.name!r} must hold real numbers, but has {column.dtype}.")
    if column.dtype.kind in "iufb" or pd.api.types.infer_dtype(column) == "boolean":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        values = _from_text(column)
    refuse(column, np.isinf(values), "at infinity", "Correct them, or drop those rows.")
    return pd.Series(values, column.index, name=column.name)


def _from_text(column: pd.Series) -> np.ndarray:
    codes, texts = distinct_text(column)
    texts = [text.lower() for text in texts]
    fits = {
        mark: np.array([not text or bool(grammar.fullmatch(text)) for text in texts], dtype=bool)
        for mark, grammar in _GRAMMARS.items()
    }
    refuse(
        column,
        ~(fits["."] | fits[","])[codes],
        "that cannot be read as a number",
        "Correct them, or set them to NaN if they are missing.",
    )
    mark = "." if fits["."].sum() >= fits[","].sum() else ","
    refuse(column, ~fits[mark][codes], "with another decimal mark than the rest", "Use one mark.")
    if fits["."].all() and fits[","].all():
        refuse(
            column,
            np.array(["," in text for text in texts], dtype=bool)[codes],
            "whose comma may mark decimals or thousands",
            "Say which, with decimal=',' or thousands=',' in pd.read_csv.",
        )
    plain = _plain(mark)
    return np.array([float(text.translate(plain) or "nan") for text in texts])[codes]


def missing_codes(values: np.ndarray) -> np.ndarray:
    """Which values, such as -9999, look like a code and lie far from all the others."""
    suspect = np.zeros(len(values), dtype=bool)
    for code in _CODES[abs(values).max(initial=0) * 1.001 >= _CODES]:
        suspect |= abs(abs(values) - code) < 1e-6 * code
    if not suspect.any() or suspect.all():
        return np.zeros(len(values), dtype=bool)
    rest = values[~suspect]
    low, high = rest.min(), rest.max()
    # Among a few values, one may well lie some way out.
    room = (high - low) * max(1, 30 / len(np.unique(rest[:10_000])) if low < high else 1)
    far = (values < low - room) | (values > high + room)
    # A negative code stands out among positive values, however widely those spread.
    return suspect & (far | ((values < 0) & (low >= 0)))


def warn_of_codes(column: pd.Series) -> None:
    """Warn of any `missing_codes`."""
    if (bad := missing_codes(column.to_numpy())).any():
        warn(
            f"{_count(column, bad, 'that may be a code for missing data')}. If so, replace the "
            "code with NaN. Otherwise it is used as it stands."
        )
