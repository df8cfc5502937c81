"""Several variables as one set of rows, whose first column is the variable's number."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmst._codes import row_codes
from pmst._errors import DataError
from pmst.data._observations import DESIGNS, Observations
from pmst.data._read import read_observations
from pmst.data._tables.source import as_source, keys, matches, select
from pmst.data._targets.targets import Block
from pmst.data._transforms import Transform
from pmst.trend import split_responses

Rows = TypeVar("Rows", Observations, Block)

#: The name of the results' dimension, and of the tables' column.
VARIABLE = "variable"
_MOST = 5


@dataclass(frozen=True, eq=False, repr=False)
class Several(Observations):
    """The rows of one variable after another. Each design is block diagonal.

    The `schema` has the places and the clock that all share, and no transform or limits: only the
    `parts` can read further tables.
    """

    members: tuple[Observations, ...]

    @classmethod
    def stack(cls, parts: Sequence[Observations]) -> Observations:
        """Join variables that were read in one frame. One alone stays as it is."""
        if len(parts) == 1:
            return parts[0]
        first, names = parts[0].schema, [part.schema.response for part in parts]
        shared: dict[str, Any] = {"units": None, "transform": Transform(), "recording": None}
        schema = replace(first, response=" + ".join(names), **shared)
        tables = [
            part.table.rename(columns={name: schema.response}).assign(**{VARIABLE: name})
            for name, part in zip(names, parts, strict=True)
        ]
        wide = [embed(part, parts, v) for v, part in enumerate(parts)]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in wide])
            for name in ("X", "values", "y", "log_jacobian", *DESIGNS)
        }
        return cls(
            table=pd.concat([table for table in tables if len(table)]),
            design_names=tuple(part.label(n, parts) for part in parts for n in part.design_names),
            noise=None,
            dropped=sum(part.dropped for part in parts),
            station=_stations(arrays["X"], np.concatenate([part.station for part in parts])),
            schema=schema,
            members=tuple(parts),
            **arrays,
        )

    @property
    def parts(self) -> tuple[Observations, ...]:
        return self.members

    def take(self, rows: Any) -> Observations:
        """The rows keep their order."""
        chosen = np.zeros(len(self), bool)
        chosen[rows] = True
        return self.stack([part.take(chosen[own]) for part, own in in_turn(self)])

    def further(self, data: Any) -> Observations:
        """The table may lack some of the variables."""
        pairs = zip(self.parts, given_in(self, data), strict=True)
        return self.stack([one.further(data) if has else one.take(slice(0)) for one, has in pairs])

    def joined(self, other: Observations) -> Observations:
        return self.stack([a.joined(b) for a, b in zip(self.parts, other.parts, strict=True)])

    def frame(self) -> pd.DataFrame:
        return self.table[[VARIABLE, *self.schema.axes]].copy()

    def describe(self, row: int) -> str:
        return f"{self.table[VARIABLE].iloc[row]} in {super().describe(row)}"


def given_in(rows: Observations, data: Any) -> list[bool]:
    """Whether a further table has each variable. It must have some."""
    if not rows.marks:
        return [True]
    source, names = as_source(data), [part.schema.response for part in rows.parts]
    given = [bool(matches(source, n) and select(source, [n])[n].notna().any()) for n in names]
    if not any(given):
        raise DataError(f"The table has no values of {rows.schema.response}. Check it.")
    return given


def in_turn(rows: Observations) -> Iterator[tuple[Observations, slice]]:
    """Each variable's own rows, and where they lie among all."""
    start = 0
    for part in rows.parts:
        yield part, slice(start, start := start + len(part))


def embed(rows: Rows, parts: Sequence[Observations], variable: int) -> Rows:
    """One variable's rows or targets, with the columns that all the `parts` have together."""
    if len(parts) == 1:
        return rows
    wide: dict[str, Any] = {}
    for name in DESIGNS:
        widths = [getattr(part, name).shape[1] for part in parts]
        edges = sum(widths[:variable]), sum(widths[variable + 1 :])
        wide[name] = np.pad(getattr(rows, name), [(0, 0), edges])
    if isinstance(rows, Block):
        wide["recorded"] = {}
    return replace(rows, X=np.column_stack([np.full(len(rows.X), variable), rows.X]), **wide)


def _stations(X: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Rows are one station's if they share a place, or if their own variable says so."""
    place, own = row_codes(*X[:, 1:-1].T), row_codes(X[:, 0], own)
    size = place.max() + own.max() + 2
    links = sparse.coo_array((np.ones(len(X)), (place, place.max() + 1 + own)), (size, size))
    return row_codes(connected_components(links, directed=False)[1][place])


def responses_in(data: Any, formula: str) -> list[str]:
    """The names on the formula's left side."""
    return split_responses(formula, map(str, keys(as_source(data))))[0]


def for_each_variable(role: str, given: Any, names: list[str], default: Any = None) -> list[Any]:
    """An argument that is the same for all variables, or is a dict from their names."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    if strange := [name for name in given if name not in names]:
        raise DataError(f"{role}= names {strange[0]!r}. The responses are {names}.")
    return [given.get(name, default) for name in names]


def read_variables(
    data: Any, formula: str, each: Sequence[Mapping[str, Any]], **options: Any
) -> Observations:
    """As `read_observations`, for one response or several, with `each` one's own options."""
    names, right = split_responses(formula, map(str, keys(as_source(data))))
    if len(names) == 1:
        return read_observations(data, formula, **each[0], **options)
    if len(names) > _MOST or len(set(names)) < len(names):
        raise DataError(f"A fit takes up to {_MOST} different variables, got {names}. Drop some.")
    if options.get("noise") is not None:
        raise DataError(
            "noise= is one column, and so cannot describe several variables. Leave it out: each "
            "variable has its own sigma."
        )
    parts = []
    for name, own in zip(names, each, strict=True):
        part = read_observations(data, f"`{name}` ~ {right}", peers=names, **own, **options)
        if VARIABLE in part.table:
            raise DataError(f"The results need the name {VARIABLE!r}. Rename that column.")
        parts.append(replace(part, schema=replace(part.schema, formula=formula)))
    return Several.stack(parts)
