"""Recognise tables that are not one row an observation of one variable."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data._tables.numbers import warn
from pmst.data._tables.source import Source, matches

_VARIABLE = re.compile(
    r"(?i)(pollutant|param(eter)?|variable|analyte|component)s?([ _]?(name|code|id))?|units?"
)
_TIME = re.compile(r"(?i)date|time|datetime|timestamp|year|month|day|hour|t")
_MOST_LEVELS = 50


def refuse_wide(source: Source, response: str, places: list[str], time: str | None) -> None:
    """Give the line that melts a table with a column for each station, or for each time."""
    if not isinstance(source, pd.DataFrame) or time is None or matches(source, response):
        return
    has_time, has_places = bool(matches(source, time)), [bool(matches(source, n)) for n in places]
    others = source.drop(
        columns=[k for n in (time, *places) for k in matches(source, n)], errors="ignore"
    )
    if sum(dtype.kind in "iuf" for dtype in others.dtypes) < 2:
        return
    # A name that is only miscased gets the usual hint.
    if {str(key).lower() for key in others} & {name.lower() for name in (response, time, *places)}:
        return
    labels = [name for name, dtype in others.dtypes.items() if dtype.kind not in "iuf"]
    if not any(has_places) and (has_time or isinstance(source.index, pd.DatetimeIndex)):
        named = "data" if time in source.columns else f"data.rename_axis({time!r}).reset_index()"
        line = f"{named}.melt({[time, *labels]}, var_name='station', value_name={response!r})"
        each, more = "station", f".merge(stations, on='station'), where stations has {places}"
    elif all(has_places) and not has_time:
        named = "data" if places[0] in source.columns else "data.reset_index()"
        line = f"{named}.melt({[*labels, *places]}, var_name={time!r}, value_name={response!r})"
        each, more = "time", ""
    else:
        return
    raise DataError(
        f"There is no column {response!r}, and the table seems to have a column for each "
        f"{each}. pmst takes one row for each observation: {line}{more}."
    )


def warn_of_stacked(unused: pd.DataFrame, cell: np.ndarray, y: np.ndarray, response: str) -> None:
    """Warn if the response seems to hold several variables. `unused` has the other columns."""
    shared = np.bincount(cell)[cell] > 1
    for name, column in unused.items():
        named = bool(_VARIABLE.fullmatch(str(name)))
        if not (named or shared.mean() > 0.2) or column[:1000].astype(str).nunique() > _MOST_LEVELS:
            continue
        codes, levels = pd.factorize(column.astype(str) if column.dtype == object else column)
        if 1 < len(levels) <= _MOST_LEVELS and (
            named or _differ(codes[shared], cell[shared], y[shared])
        ):
            first = levels.tolist()[0]
            warn(
                f"column {response!r} seems to hold several variables, told apart by {name!r} "
                f"({', '.join(map(str, levels[:5]))}), which would be fitted as one. Select one, "
                f"as in data[data[{name!r}] == {first!r}], or put {name!r} in the formula."
            )
            return


def _differ(level: np.ndarray, cell: np.ndarray, y: np.ndarray) -> bool:
    """Whether levels that are measured side by side differ in their mean, or do not go together."""
    pairs = pd.Series(y).groupby([cell, level]).first().unstack()
    common = pairs[pairs.count().nlargest(2).index].dropna()
    if common.shape[1] < 2 or len(common) < 10:
        return False
    first, second = common.to_numpy().T
    spread, margin = np.sqrt((first.var() + second.var()) / 2), 4 / np.sqrt(len(first))
    shifted = abs(first.mean() - second.mean()) > (0.5 + margin) * spread
    return shifted or np.cov(first, second)[0, 1] < (0.5 - margin) * spread**2


def unnamed_times(unused: pd.DataFrame, site: np.ndarray) -> list[Any]:
    """The columns that seem to be a survey's times, with a warning if its places repeat."""
    names = [
        name
        for name, dtype in unused.dtypes.items()
        if dtype.kind == "M" or _TIME.fullmatch(str(name))
    ]
    varied = [name for name in names if len(unused[name].astype(str).drop_duplicates()) > 1]
    if varied and len(site) >= 1.5 * (site.max() + 1):
        warn(
            f"With time=None, all rows at a place are replicates of one moment, but column "
            f"{varied[0]!r} seems to hold times. Pass time={varied[0]!r}, or drop that column."
        )
    return names
