"""A prediction through time at one place."""

from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from pmst._errors import DataError
from pmst.data import VARIABLE, read_targets, time_variable
from pmst.plot._style import BLUE, labelled, panels
from pmst.results import Fit, model_of, variable_of


def series(
    fit: Fit, targets: Any, *, noise: bool = True, ax: Any = None, variable: str | None = None
) -> Figure:
    """Draw the mean and the 90% band at one place, with what was observed there.

    Parameters
    ----------
    fit : Fit
        From `pmst.fit`.
    targets : DataFrame
        The place, at each time to show: a station's rows, say, with gaps and future days added.
    noise : bool
        As in `pmst.Fit.predict`.
    ax : Axes, optional
    variable : str, optional
        Which one, if the fit has several.
    """
    rows = model_of(fit).observations.parts[variable_of(fit, variable)]
    schema = rows.schema
    if schema.time_name is None:
        raise DataError("These data have no times (time=None), and so no series. Use maps.")
    cells = read_targets(schema, targets)
    places = np.unique(cells.X[:, :-1], axis=0)
    if len(places) != 1 or len(cells.dims) != 1:
        raise DataError(f"series takes a table of one place, got {len(places)}. Select its rows.")
    result = fit.predict(targets, (0.05, 0.5, 0.95), noise=noise, progressbar=False)
    result = result.sel({VARIABLE: variable}) if VARIABLE in result.dims else result
    result = result.sortby(result.attrs["time_column"])
    figure, (axis,) = panels(ax, 1, size=(8, 3.4))
    time = result[result.attrs["time_column"]]
    low, median, high = result["quantiles"]
    axis.fill_between(time, low, high, color=BLUE, alpha=0.25, lw=0, label="90% band")
    if "warning" in result["mean"].attrs:
        axis.plot(time, median, color=BLUE, label="median (the mean misleads)")
    else:
        axis.plot(time, result["mean"], color=BLUE, label="mean")
    here = np.isclose(rows.X[:, :-1], places, rtol=1e-9, atol=0).all(axis=1)
    here &= (rows.X[:, -1] >= cells.X[:, -1].min()) & (rows.X[:, -1] <= cells.X[:, -1].max())
    if here.any():
        times = time_variable(schema.clock, rows.table[schema.time_name][here], "row")
        axis.plot(times, rows.values[here], "k.", markersize=5, label="observed")
    axis.set_xlabel(labelled(schema.time_name, None if schema.clock.dates else schema.time_unit))
    axis.set_ylabel(labelled(schema.response, schema.units))
    where = (f"{name} = {float(cells.coords[name][0]):.6g}" for name in schema.space_names)
    axis.set_title(", ".join(where), fontsize="medium")
    if schema.clock.dates:
        ticks = ConciseDateFormatter(axis.xaxis.get_major_locator())
        # A bare day would be read as one of the month that the corner names.
        ticks.formats[2], ticks.zero_formats[2], ticks.offset_formats[2] = "%d %b", "%d %b", "%Y"
        axis.xaxis.set_major_formatter(ticks)
    axis.legend(frameon=False, ncols=3)
    return figure
