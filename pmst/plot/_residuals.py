"""What a validation's residuals say that the model lacks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from scipy import special

from pmst._codes import row_codes
from pmst.data import Observations, place_attrs, time_variable
from pmst.engines import Points
from pmst.plot._style import BLUE, labelled, panels
from pmst.results import Validation, rows_of

_SPREAD = "residual sd / predicted sd"
_MOST_BINS, _MOST_STEPS, _MOST_PLACES = 60, 50_000, 300


def residuals(validation: Validation, *, ax: Any = None) -> Figure:
    """Draw the residuals' spread over time and by place, and their spectrum.

    A residual is the PIT as a standard normal score, so its sd should be 1 everywhere. If that
    changes with time or place, give the fit a ``scale=``. A peak in the spectrum is a cycle that is
    left, for ``season=``. Leave out whole stations to see one: a station's own neighbours in time
    hide it.

    Parameters
    ----------
    validation : Validation
        From `pmst.Fit.cross_validate` or `pmst.Fit.validate`.
    ax : three Axes, optional
        Or one, for the map alone, if the data have a single time.
    """
    rows = rows_of(validation)
    scores = special.ndtri(validation.predictions["pit"].to_numpy().clip(1e-6, 1 - 1e-6))
    has_times = np.ptp(rows.X[:, -1]) > 0
    figure, axes = panels(ax, 3 if has_times else 1, size=(4.6, 3.6))
    _by_place(axes[int(has_times)], rows, scores)
    if has_times:
        _over_time(axes[0], rows, scores)
        _spectrum(axes[2], rows, scores)
    return figure


def _groups(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` groups of about equal size, in order. Equal values stay together."""
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values, "right")


def _over_time(axis: Any, rows: Observations, scores: np.ndarray) -> None:
    schema, count = rows.schema, int(np.clip(len(rows) // 50, 2, _MOST_BINS))
    times = time_variable(schema.clock, rows.table[schema.time_name], "row").to_numpy()
    means = pd.DataFrame({"time": times, "square": scores**2})
    means = means.groupby(_groups(rows.X[:, -1], count)).mean()
    axis.plot(means["time"], np.sqrt(means["square"]), ".-", color=BLUE)
    axis.axhline(1, color="black", linestyle="--", linewidth=1, label="honest")
    axis.set_xlabel(labelled(schema.time_name, None if schema.clock.dates else schema.time_unit))
    axis.set(title="Spread over time", ylabel=_SPREAD, ylim=(0, None))
    axis.tick_params("x", labelsize="small", labelrotation=30 * schema.clock.dates)
    axis.legend(frameon=False)


def _by_place(axis: Any, rows: Observations, scores: np.ndarray) -> None:
    names = list(rows.schema.space_names[:2])
    places, keys = rows.table[names].to_numpy(float, copy=True), [rows.station]
    if rows.schema.lonlat:
        places[:, 0] = rows.schema.space.unwrap(places[:, 0])
    if len(rows) < 5 * len(np.unique(rows.station)):
        # One residual says nothing of a spread, so scattered rows are pooled.
        keys = [
            _groups(column, int(np.clip(np.sqrt(len(rows) / 20), 1, 20))) for column in places.T
        ]
    *where, square = pd.DataFrame(np.c_[places, scores**2]).groupby(keys).mean().to_numpy().T
    labels = [labelled(n, place_attrs(rows.schema, j).get("units")) for j, n in enumerate(names)]
    axis.set(title="Spread by place", xlabel=labels[0], ylabel=[*labels, _SPREAD][1])
    if len(names) == 1:
        axis.plot(where[0], np.sqrt(square), "o", color=BLUE)
        return
    style = {"cmap": "PuOr_r", "norm": LogNorm(0.5, 2), "edgecolors": "black", "linewidths": 0.4}
    image = axis.scatter(*where, c=np.sqrt(square), **style)
    bar = axis.figure.colorbar(image, ax=axis, label=_SPREAD, ticks=[0.5, 0.7, 1, 1.4, 2])
    bar.ax.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())


def _spectrum(axis: Any, rows: Observations, scores: np.ndarray) -> None:
    """The mean of the stations' periodograms, since a cycle's phase may differ between them."""
    time = rows.X[:, -1] - rows.X[:, -1].min()
    step = max(np.median(np.diff(np.unique(time))), time.max() / _MOST_STEPS)
    ticks = (time / step).round().astype(int)
    stations = row_codes(rows.station, *rows.X.T[: rows.marks])
    series = stations if Points(rows.X).are_stations else np.zeros(len(rows), int)
    labels, length = np.unique(series), int(ticks.max()) + 1
    power, count = np.zeros(length + 1), 0
    for label in labels[:: -(-len(labels) // _MOST_PLACES)]:
        own = scores[mine := series == label]
        power += np.abs(np.fft.rfft(np.bincount(ticks[mine], own - own.mean()), 2 * length)) ** 2
        count += len(own)
    periods = 2 * length * step / np.arange(2, length + 1)
    axis.plot(periods, power[2:] / count, color=BLUE, linewidth=1)
    axis.axhline(1, color="black", linestyle="--", linewidth=1, label="independent residuals")
    axis.set(xscale="log", yscale="log", title="Cycles that are left", ylabel="power (no unit)")
    axis.set_xlabel(labelled("period", rows.schema.time_unit))
    axis.legend(frameon=False)
