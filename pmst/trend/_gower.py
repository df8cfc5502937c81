"""Gower's distance between rows of mixed covariates."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pmst._errors import DataError
from pmst.trend._durations import days_since_1970


def as_frame(data: Any) -> pd.DataFrame:
    """Return a table or an array as a DataFrame without missing values."""
    frame = pd.DataFrame(data).infer_objects().rename(columns=str)
    if frame.empty or frame.columns.has_duplicates:
        raise DataError("Principal coordinates need some rows, and columns with distinct names.")
    for name in frame.columns:
        column = frame[name]
        if (bad := (column.isna() | column.isin([np.inf, -np.inf])).to_numpy()).any():
            raise DataError(
                f"column {name!r} has {bad.sum()} missing or infinite values (first: row "
                f"{frame.index[bad.argmax()]}). Fill them in or drop those rows."
            )
    return frame


def _numbers(column: pd.Series) -> np.ndarray:
    try:
        return days_since_1970(column) if column.dtype.kind == "M" else column.to_numpy(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"column {column.name!r} must hold numbers, as in the fit.") from error


@dataclass(frozen=True)
class Gower:
    """What each column is: continuous, with its range; binary; or categorical, with its levels."""

    columns: list[dict[str, Any]]

    @classmethod
    def fit(cls, frame: pd.DataFrame) -> Self:
        """Take each column's kind from its dtype."""
        columns: list[dict[str, Any]] = []
        for name, column in frame.items():
            if column.dtype.kind == "b":
                columns.append({"name": name, "kind": "binary"})
            elif column.dtype.kind in "iufM":
                values = _numbers(column)
                low, span = float(values.min()), float(np.ptp(values))
                columns.append({"name": name, "kind": "continuous", "low": low, "span": span})
            else:
                levels = sorted(column.astype(str).unique())
                columns.append({"name": name, "kind": "categorical", "levels": levels})
        return cls(columns)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the rows as numbers: fractions of the range, 0 or 1, and level codes."""
        rows = np.zeros((len(frame), len(self.columns)))
        for j, spec in enumerate(self.columns):
            if spec["name"] not in frame:
                raise DataError(f"column {spec['name']!r} was in the fit, but is missing here.")
            column = frame[spec["name"]]
            if spec["kind"] == "continuous":
                rows[:, j] = (_numbers(column) - spec["low"]) / (spec["span"] or np.inf)
                continue
            if spec["kind"] == "binary":
                rows[:, j] = np.where(column.isin([0, 1]), _numbers(column), -1)
            else:
                rows[:, j] = pd.Index(spec["levels"]).get_indexer(column.astype(str))
            if (new := rows[:, j] < 0).any():
                raise DataError(
                    f"column {spec['name']!r} has the category '{column.iloc[new.argmax()]}' (row "
                    f"{frame.index[new.argmax()]}), which the fit never saw. Recode or drop it."
                )
        return rows

    def squared_distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return one minus Gower's similarity (Melo 2019, eqs. 4 and 5), for encoded rows."""
        kinds = np.array([spec["kind"] for spec in self.columns])
        named, binary = kinds == "categorical", kinds == "binary"
        total = cdist(a[:, ~named], b[:, ~named], "cityblock")
        for j in np.flatnonzero(named):
            total += a[:, j, None] != b[:, j]
        if not binary.any():
            return total / len(kinds)
        # That two rows both lack a feature says nothing of their likeness.
        both_lack = (1 - a[:, binary]) @ (1 - b[:, binary]).T
        return total / np.maximum(len(kinds) - both_lack, 1)
