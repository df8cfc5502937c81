"""The observed table as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmst._codes import row_codes
from pmst.data._schema import Schema
from pmst.data._tables.numbers import refuse

#: The attributes that hold what `Schema.designs` gives.
DESIGNS = "design", "scale_design", "effect_design", "smooth_design"


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The rows that have a response, in the user's order.

    Attributes
    ----------
    table
        The cleaned columns in use, under the user's index labels.
    X
        Coordinates from a local origin, space first and time last.
    values, y
        The response on the data's scale, and transformed.
    design, design_names
        The trend's columns, on the user's scale.
    scale_design, effect_design, smooth_design
        The columns of ``scale=``, ``varying=`` and ``s(...)``, if any.
    noise
        Known standard deviations on the transformed scale, by the delta method, or None.
    log_jacobian
        The log of the transform's slope at each value, or 0 if it is censored.
    dropped
        How many rows had no response.
    station
        A code for each station or distinct place, which does not depend on the order of the rows.
    schema
        Reads further tables and targets in the same way.
    """

    table: pd.DataFrame
    X: np.ndarray
    values: np.ndarray
    y: np.ndarray
    design: np.ndarray
    design_names: tuple[str, ...]
    scale_design: np.ndarray
    effect_design: np.ndarray
    smooth_design: np.ndarray
    noise: np.ndarray | None
    log_jacobian: np.ndarray
    dropped: int
    station: np.ndarray
    schema: Schema

    @classmethod
    def of(
        cls, schema: Schema, table: pd.DataFrame, dropped: int, X: np.ndarray | None = None
    ) -> Observations:
        """Return the observations in a clean table, whose coordinates may be known already."""
        schema.transform.check(table[schema.response])
        values = table[schema.response].to_numpy(copy=True)
        slope = schema.transform.slope(values)
        X = schema.coordinates(table) if X is None else X
        design, scale_design, effect_design, smooth_design = schema.designs(table)
        return cls(
            table=table,
            X=X,
            values=values,
            y=schema.transform.forward(values),
            design=design,
            scale_design=scale_design,
            effect_design=effect_design,
            smooth_design=smooth_design,
            design_names=tuple(schema.trend.names),
            noise=None
            if schema.noise_name is None
            else table[schema.noise_name].to_numpy() * slope,
            log_jacobian=np.log(slope) * ~schema.censored(table),
            dropped=dropped,
            station=row_codes(*X[:, :-1].T),
            schema=schema,
        )

    @classmethod
    def read(cls, schema: Schema, data: Any) -> Observations:
        """Read a further table that has responses."""
        return cls.of(schema, *schema.read(data))

    def further(self, data: Any) -> Observations:
        """Read a further table as these rows were read."""
        return Observations.read(self.schema, data)

    @property
    def parts(self) -> tuple[Observations, ...]:
        """The rows of each variable."""
        return (self,)

    @property
    def marks(self) -> int:
        """The number of columns of X that come before space: one for several variables."""
        return int(len(self.parts) > 1)

    def label(self, name: str, parts: Sequence[Observations]) -> str:
        """The name of something that this variable has, among all the `parts`."""
        return f"{self.schema.response}: {name}" if len(parts) > 1 else name

    @property
    def offsets(self) -> np.ndarray:
        """Which of the design's columns are ``offset`` terms."""
        return np.concatenate([part.schema.trend.offsets for part in self.parts])

    @property
    def recorded(self) -> dict[str, np.ndarray]:
        """Each row's trials and limits, if it has any, on the data's scale."""
        return self.schema.recorded(self.table)

    @property
    def offset(self) -> np.ndarray:
        """The sum of the formula's ``offset`` terms."""
        return self.design[:, self.offsets].sum(axis=1)

    @property
    def term_names(self) -> list[str]:
        """The names of the design's columns that have a coefficient to infer."""
        pairs = zip(self.design_names, self.offsets, strict=True)
        return [name for name, is_offset in pairs if not is_offset]

    def refuse(self, bad: np.ndarray, what: str, cure: str) -> None:
        """Raise an error that names the response and the first bad row, if any row is bad."""
        refuse(self.table[self.schema.response], bad, what, cure)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"<Observations of {self.schema.response!r}: {len(self)} rows>"

    def take(self, rows: Any) -> Observations:
        """Return some rows, by position or boolean mask, with the same schema and station codes."""
        rows = np.arange(len(self))[rows]
        arrays = {name: values[rows] for name, values in self._arrays.items()}
        return replace(self, table=self.table.iloc[rows], **arrays)

    def joined(self, other: Observations) -> Observations:
        """Return these rows and then some `further` ones."""
        arrays: Any = {n: np.concatenate([v, other._arrays[n]]) for n, v in self._arrays.items()}
        return replace(self, table=pd.concat([self.table, other.table]), **arrays)

    @property
    def _arrays(self) -> dict[str, Any]:
        names = ("X", "values", "y", "log_jacobian", "station", "noise", *DESIGNS)
        return {name: v for name in names if (v := getattr(self, name)) is not None}

    def frame(self) -> pd.DataFrame:
        """Return the place and time columns, indexed as the user's table."""
        return self.table[self.schema.axes].copy()

    def describe(self, row: int) -> str:
        """Name the row at a position by its label, place and time."""
        return self.schema.describe(self.table, row)
