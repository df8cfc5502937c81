"""A prediction through time at some places."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from pmst._codes import row_codes
from pmst._errors import DataError
from pmst.data import NO_LIMITS, VARIABLE, Observations, Schema, read_targets, time_variable
from pmst.plot._style import BLUE, labelled, panels
from pmst.results import Fit, model_of, variable_of
from pmst.trend import as_categories

_MOST = 12


def series(
    fit: Fit, targets: Any, *, noise: bool = True, ax: Any = None, variable: str | None = None
) -> Figure:
    """Draw the mean and the 90% band at each place, with what was observed there.

    A value at a limit is a triangle that points past it. A fit to logarithms gets a log axis.

    Parameters
    ----------
    fit : Fit
        From `pmst.fit`.
    targets : DataFrame, or Dataset with one dimension
        Up to 12 places, at each time to show: stations' rows, say, with gaps and future days added.
    noise : bool
        As in `pmst.Fit.predict`.
    ax : Axes or array of Axes, optional
        One for each station.
    variable : str, optional
        Which one, if the fit has several.
    """
    rows = model_of(fit).observations.parts[variable_of(fit, variable)]
    schema = rows.schema
    if schema.time_name is None:
        raise DataError("These data have no times (time=None), and so no series. Use maps.")
    cells = read_targets(schema, targets)
    labels = np.full(len(cells.X), "", object)
    if cells.table is not None and schema.station_name in cells.table:
        labels = _labels(cells.table[schema.station_name])
    station = pd.factorize(row_codes(*cells.X[:, :-1].T, pd.factorize(labels)[0]))[0]
    if (count := station.max() + 1) > _MOST or len(cells.dims) != 1:
        raise DataError(
            f"series takes a table of up to {_MOST} places, got {count}. Select their rows."
        )
    result = fit.predict(targets, (0.05, 0.5, 0.95), noise=noise, progressbar=False)
    result = result.sel({VARIABLE: variable}) if VARIABLE in result.dims else result
    figure, axes = panels(ax, count, 1 + (count > 4), (8, 3.4 if count == 1 else 2.4))
    keys: dict[str, Any] = {}
    for k, axis in enumerate(axes):
        own = np.flatnonzero(station == k)
        _draw_prediction(axis, result.isel({cells.dims[0]: own}))
        seen = _rows_at(rows, cells.X[own], labels[own[0]])
        _draw_observed(axis, seen, cells.X[own, -1])
        given = {n: np.resize(cells.coords[n], len(station)) for n in schema.space_names}
        where = (f"{name} = {values[own[0]]:.6g}" for name, values in given.items())
        known: Any = _labels(seen.table[schema.station_name]) if schema.station_name else []
        title = labels[own[0]] or ", ".join(filter(None, dict.fromkeys(known)))
        axis.set_title(title or ", ".join(where), fontsize="medium")
        _label_axes(axis, schema)
        keys |= zip(*axis.get_legend_handles_labels()[::-1], strict=True)
    axes[0].legend(keys.values(), keys, frameon=False, ncols=len(keys))
    return figure


def _labels(column: pd.Series) -> np.ndarray:
    return as_categories(column).add_categories("").fillna("").to_numpy()


def _rows_at(rows: Observations, X: np.ndarray, label: str) -> Observations:
    """The fitted rows at a place. Of several instruments there, those that have any `label`."""
    here = np.isclose(rows.X[:, :-1], X[0, :-1], rtol=1e-9, atol=0).all(axis=1)
    return rows.take(here & (not label or _labels(rows.table[rows.schema.station_name]) == label))


def _draw_prediction(axis: Any, result: xr.Dataset) -> None:
    result = result.sortby(result.attrs["time_column"])
    time, (low, median, high) = result[result.attrs["time_column"]], result["quantiles"]
    axis.fill_between(time, low, high, color=BLUE, alpha=0.25, lw=0, label="90% band")
    if "warning" in result["mean"].attrs:
        axis.plot(time, median, color=BLUE, label="median (the mean misleads)")
    else:
        axis.plot(time, result["mean"], color=BLUE, label="mean")


def _draw_observed(axis: Any, rows: Observations, span: np.ndarray) -> None:
    rows = rows.take((rows.X[:, -1] >= span.min()) & (rows.X[:, -1] <= span.max()))
    times = time_variable(rows.schema.clock, rows.table[rows.schema.time_name], "row").to_numpy()
    below, above = (rows.values == (NO_LIMITS | rows.recorded)[role] for role in NO_LIMITS)
    kinds = {"observed": ("k.", ~(below | above)), "below the limit": ("kv", below)}
    for label, (marker, own) in (kinds | {"above the limit": ("k^", above)}).items():
        if own.any():
            style = {"markersize": 5, "markerfacecolor": "k" if marker == "k." else "white"}
            axis.plot(times[own], rows.values[own], marker, label=label, **style)


def _label_axes(axis: Any, schema: Schema) -> None:
    axis.set_xlabel(labelled(schema.time_name, None if schema.clock.dates else schema.time_unit))
    axis.set_ylabel(labelled(schema.response, schema.units))
    if schema.transform.name == "log":
        axis.set_yscale("log")
    if schema.clock.dates:
        ticks = ConciseDateFormatter(axis.xaxis.get_major_locator())
        # A bare day would be read as one of the month that the corner names.
        ticks.formats[2], ticks.zero_formats[2], ticks.offset_formats[2] = "%d %b", "%d %b", "%Y"
        axis.xaxis.set_major_formatter(ticks)
