"""Add further rows to those of a fit."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from pmst._codes import row_codes
from pmst._errors import DataError, DataWarning
from pmst.data._checks.repeats import cells
from pmst.data._observations import Observations
from pmst.data._places.space import Space
from pmst.data._read import learn
from pmst.data._schema import Schema
from pmst.data._several import Several, given_in
from pmst.data._sides import Formulas
from pmst.data._tables.covariates import require
from pmst.data._tables.recording import sign_of
from pmst.data._tables.source import present
from pmst.trend import as_categories, parse_formula, split_responses

# Two numbers are one if single precision would make them so.
_ROUNDING = 1e-6
# The share by which a smooth's range may grow before it needs a new basis.
_STRETCH = 0.02


class Extension(NamedTuple):
    """All the rows: read `afresh`, and `alike` to the old ones unless that would be another model.

    `added` says which are new.
    """

    afresh: Observations
    alike: Observations | None
    added: np.ndarray


def extend(rows: Observations, data: object) -> Extension:
    """The `rows`, and those of a further table that are not among them."""
    pairs = zip(rows.parts, given_in(rows, data), strict=True)
    joined = [_joined(one, data) if given else (one.table, one.dropped) for one, given in pairs]
    schema = rows.parts[0].schema
    every = pd.concat([t[present(t, [*schema.axes, schema.station_name])] for t, _ in joined])
    space = Space.lonlat(every[list(schema.space_names)]) if schema.lonlat else schema.space
    parts = [
        _afresh(replace(old.schema, space=space), *own, every if rows.marks else None)
        for old, own in zip(rows.parts, joined, strict=True)
    ]
    added = [np.arange(len(new)) >= len(old) for old, new in zip(rows.parts, parts, strict=True)]
    alike = [one for one in map(_alike, rows.parts, parts) if one is not None]
    whole = Several.stack(alike) if len(alike) == len(parts) else None
    return Extension(Several.stack(parts), whole, np.concatenate(added))


def _joined(old: Observations, data: object) -> tuple[pd.DataFrame, int]:
    """The clean table of the old rows and the new, and the number that had no response."""
    schema, sign = old.schema, sign_of(old.schema.response)
    new, dropped = schema.read(data)
    table = pd.concat([old.table, new])
    for name, kind in schema.covariates.items():
        require(table[name])
        if kind == "category":
            # In the old order, so that the reference level stays.
            table[name] = union_categoricals([old.table[name], new[name]])
    if sign in table:
        table[sign] = table[sign].fillna(0).to_numpy(np.int8)
    X = np.vstack([old.X, schema.coordinates(new)])
    return table[~_repeated(schema, table, X, len(old))], old.dropped + dropped


def _repeated(schema: Schema, table: pd.DataFrame, X: np.ndarray, count: int) -> np.ndarray:
    """Which rows repeat one of the first `count`. One that contradicts them is refused."""
    cell = cells(X, row_codes(*X[:, :-1].T), table[list(schema.space_names)].to_numpy())
    each = pd.DataFrame({"cell": cell, "row": np.arange(len(X))})
    pairs = each[:count].merge(each[count:], on="cell")[["row_x", "row_y"]].to_numpy().T
    # Labels and categories tell apart the instruments at one place.
    named = [name for name, kind in schema.covariates.items() if kind in ("category", "boolean")]
    for _, column in table[present(table, [*named, schema.station_name])].items():
        old, new = codes = as_categories(column).codes[pairs]
        pairs = pairs[:, (old == new) | (codes < 0).any(axis=0)]
    measured = table.drop(columns=[*schema.axes, schema.station_name], errors="ignore")
    measured = measured.select_dtypes("number")
    was, now = measured.to_numpy(float)[pairs]
    same = np.isclose(was, now, rtol=_ROUNDING, atol=0)
    repeated = np.isin(np.arange(len(X)), pairs[1, same.all(axis=1)])
    if (changed := ~repeated[pairs[1]]).any():
        (old, new), column = pairs[:, changed][:, 0], measured.iloc[:, same[changed][0].argmin()]
        raise DataError(
            f"{len(set(pairs[1, changed])):,} row(s) change a reading that the fit has (first: "
            f"{schema.describe(table, new)} has {column.name} {column.iloc[new]:.10g}, and the fit "
            f"{column.iloc[old]:.10g}). Drop them, or pass the corrected table to pmst.fit. "
            "Instruments that share a place need their labels as station=."
        )
    return repeated


def _afresh(
    schema: Schema, table: pd.DataFrame, dropped: int, shared: pd.DataFrame | None
) -> Observations:
    columns, formula = [*map(str, table)], schema.formula
    right = split_responses(formula, columns)[1]
    trend = parse_formula(f"`{schema.response}` ~ {right}", columns)
    scales = {role: one.formula for role, one in schema.scales.items()}
    varying = schema.varying.formula if schema.varying else None
    formulas = Formulas.of(trend, scales, varying, columns)
    if schema.recording and sign_of(schema.response) in table:
        schema = replace(schema, recording=replace(schema.recording, written=True))
    return learn(replace(schema, stations=None), formulas, table, dropped, shared, pd.DataFrame())


def _alike(old: Observations, new: Observations) -> Observations | None:
    """The `new` rows under the `old` ones' schema, unless they lie beyond what that has learnt."""
    before, after = old.schema, new.schema
    levels = [one.varying and [t.levels for t in one.varying.terms] for one in (before, after)]
    ends = [(a.ends, b.ends) for a, b in zip(before.smooths, after.smooths, strict=True) if a.ends]
    if (
        (before.recording, before.space.kind) != (after.recording, after.space.kind)
        or levels[0] != levels[1]
        or any(np.ptp(b) > (1 + _STRETCH) * np.ptp(a) for a, b in ends)
    ):
        return None
    try:
        # A new category is refused, and a value beyond a curved term's range is warned of.
        with warnings.catch_warnings(action="error", category=DataWarning):
            rows = Observations.of(before, new.table, new.dropped)
    except (DataError, DataWarning):
        return None
    # A new station may wobble, and a new clock may be off.
    counts = [(row_codes(*X[:, :-1].T).max(), len(np.unique(X[:, -1]))) for X in (rows.X, new.X)]
    same = counts[0] == counts[1] and np.array_equal(rows.X[: len(old)], old.X)
    return replace(rows, station=new.station) if same else None
