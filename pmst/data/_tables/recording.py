"""What is recorded beside each value: its number of trials, and the limits that censor it."""

import logging
import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data._tables.numbers import distinct_text, plain_number, read_numbers, refuse, warn

_log = logging.getLogger("pmst")

_WORDS = r"n\.? ?/?d\.?|b\.?d\.?l\.?|b?lo[dq]|l?loq|[mi]?dl|m?rl|pql|non[- ]?detect|not detected"
_LIMIT = re.compile(rf"(?:(?:{_WORDS}) ?)?(\()? ?(<=|>=|[<>≤≥＜＞]) ?([-+.,\d][^)]*)(?(1)\))", re.I)
_BARE = re.compile(rf"<? ?(?:{_WORDS})", re.I)
NO_LIMITS = {"censor_below": -np.inf, "censor_above": np.inf}


@dataclass(frozen=True)
class Recording:
    """Each of the first three is a number, a column's name or None.

    `whole` says that the values are counts, so that ``<5`` is at most 4. `written` says that the
    response has limits as text.
    """

    trials: str | float | None = None
    censor_below: str | float | None = None
    censor_above: str | float | None = None
    whole: bool = False
    written: bool = False

    @classmethod
    def of(cls, whole: bool, **given: Any) -> "Recording":
        """Check the user's arguments."""
        for role, value in given.items():
            number = isinstance(value, Real) and not isinstance(value, bool) and value == value
            if not (number or value is None or isinstance(value, str)):
                raise DataError(
                    f"{role}= takes a number or the name of a column, got {value!r:.40}. Put "
                    "values that differ by row in the table, and name them."
                )
            given[role] = float(value) if number else value
        below, above = (given.get(role) for role in NO_LIMITS)
        if isinstance(below, float) and isinstance(above, float) and below >= above:
            raise DataError(
                f"censor_below={below:g} is not below censor_above={above:g}. Are they swapped?"
            )
        return cls(**given, whole=whole)

    @property
    def _roles(self) -> dict[str, str | float]:
        roles = {role: getattr(self, role) for role in ("trials", *NO_LIMITS)}
        return {role: value for role, value in roles.items() if value is not None}

    @property
    def columns(self) -> dict[str, str]:
        """From a column's name to its role."""
        return {name: role for role, name in self._roles.items() if isinstance(name, str)}

    @property
    def censors(self) -> bool:
        """Whether any row may have a limit."""
        return self.written or bool(set(self._roles) & set(NO_LIMITS))

    def read(self, column: pd.Series) -> pd.Series:
        """One of the `columns` as numbers. A row without a limit gets an infinite one."""
        role = self.columns[str(column.name)]
        if role == "trials":
            return read_numbers(column)
        cure = (
            f"{role}= takes the limits, and no flags. Give each row its limit, or NaN for none: "
            "data[response].where(flag)."
        )
        if pd.api.types.infer_dtype(column) == "boolean":
            raise DataError(f"column {column.name!r} holds True and False. {cure}")
        limits = read_numbers(column.mask(column.isin([NO_LIMITS[role]])))
        if not self.whole and set(limits.unique()) == {0, 1}:
            warn(f"column {column.name!r} holds only 0 and 1. {cure}")
        return limits.fillna(NO_LIMITS[role])

    def split(self, table: pd.DataFrame, response: str) -> tuple["Recording", pd.DataFrame]:
        """Turn text such as ``<0.5`` into its number, and mark it in the column `sign_of`."""
        column = table[response]
        if column.dtype.kind in "iufbmMc":
            return self, table
        codes, texts = distinct_text(column)
        found = [_LIMIT.fullmatch(text) for text in texts]
        bare = np.array([bool(_BARE.fullmatch(text)) for text in texts], bool)[codes]
        marks = np.array([match[2] if match else "" for match in found], str)[codes]
        sign = np.isin(marks, [">", ">=", "≥", "＞"]) * 2 - (marks != "") - bare
        if not sign.any():
            return self, table
        # A limit that is plain by itself need not have the other values' decimal mark.
        known = np.array([plain_number(match[3]) if match else np.nan for match in found])[codes]
        if isinstance(below := self.censor_below, str):
            known[bare] = self.read(table[below]).to_numpy()[bare]
        elif below is not None:
            known[bare] = below
        refuse(
            column,
            bare & ~np.isfinite(known),
            "below a detection limit that is not given",
            "Write each as '<0.5', with its limit, or give the limit as censor_below=.",
        )
        rest = np.array([m[3] if m else text for m, text in zip(found, texts, strict=True)], object)
        rest = pd.Series(np.where(np.isnan(known), rest[codes], ""), table.index, name=response)
        values = np.where(np.isnan(known), read_numbers(rest), known)
        if self.whole:
            strict = np.isin(marks, ["<", ">", "＜", "＞"])
            values = np.where(strict, sign * (np.floor(sign * values) + 1), values)
        _log.info("Read %d values of %r as limits.", np.count_nonzero(sign), response)
        table = table.assign(**{response: values, sign_of(response): sign.astype(np.int8)})
        return replace(self, written=True), table

    def arrays(self, table: pd.DataFrame, response: str) -> dict[str, np.ndarray]:
        """For each role that a clean table gives, one number a row."""
        arrays = {
            role: table[at].to_numpy(float) if isinstance(at, str) else np.full(len(table), at)
            for role, at in self._roles.items()
            if not isinstance(at, str) or at in table
        }
        if sign_of(response) in table:
            sign, values = table[sign_of(response)].to_numpy(), table[response].to_numpy()
            for side, (role, none) in zip((-1, 1), NO_LIMITS.items(), strict=True):
                arrays[role] = np.where(sign == side, values, arrays.get(role, none))
        return arrays

    def at_limits(self, table: pd.DataFrame, response: str) -> np.ndarray:
        """The response, with each value that is past its limit put at it."""
        arrays = NO_LIMITS | self.arrays(table, response)
        return np.clip(table[response].to_numpy(), arrays["censor_below"], arrays["censor_above"])


def sign_of(response: str) -> str:
    """The name of the column that holds -1 for text such as ``<1``, and 1 for ``>1``."""
    return f"{response} <>"
