"""Maps of a prediction."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from pmst._errors import DataError
from pmst.data import VARIABLE, time_label
from pmst.plot._ground import LAYERED, ground_of
from pmst.plot._style import labelled, panels

_COLOURS = {"sd": "cividis", "exceedance": "magma"}
_MOST_PANELS = 48


def maps(
    prediction: xr.Dataset,
    variables: str | Sequence[str] | None = None,
    *,
    stations: bool = True,
    boundary: Any = None,
    ax: Any = None,
) -> Figure:
    """Map a prediction at each of its times, with one colour scale for each quantity.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `pmst.Fit.predict`, on a grid or at scattered points. Select from it as you like.
        Or from `pmst.Fit.average` or `pmst.Fit.total`, by a column of the `boundary`.
    variables : str or list of str, optional
        By default ``mean``, ``sd``, and ``exceedance`` if it is there. If the mean carries a
        warning, the quantiles take the place of the first two.
    stations : bool
        Whether to mark the places that have data at each map's time, if there are at most 2,000.
    boundary : GeoDataFrame, GeoSeries or shapely geometry, optional
        Polygons or lines to draw, in any CRS.
    ax : Axes or array of Axes, optional
        One for each panel: a row for each time, and a column for each variable. They may be
        cartopy's, in any projection.

    Examples
    --------
    >>> result = fit.predict(fit.grid(10, times="2005-02-07", within=germany), exceed=50)
    >>> pmst.plot.maps(result, ["mean", "exceedance"], boundary=germany)
    >>> pmst.plot.maps(fit.average(states, by="name", times=days), boundary=states)
    """
    if not isinstance(prediction, xr.Dataset):
        raise TypeError("maps takes a whole result of Fit.predict, as in maps(result, 'mean').")
    ground = ground_of(prediction, boundary, stations)
    wide = "warning" in prediction.get("mean", xr.DataArray()).attrs
    if variables is None:
        variables = [name for name in ("mean", "sd", "exceedance") if name in prediction]
        if wide and "quantiles" in prediction:
            variables = ["quantiles", *(name for name in variables if name == "exceedance")]
    variables = [variables] if isinstance(variables, str) else list(variables)
    if missing := set(variables) - set(prediction):
        raise DataError(f"There is no {missing.pop()!r}. Choose from {list(prediction)}.")
    scales = [scale for name in variables for scale in _scales(prediction[name])]
    # A mean over time, say, has no time.
    times = np.unique(prediction[ground.time]) if ground.time in prediction.coords else [None]
    if (count := len(times) * (across := sum(map(len, scales)))) > _MOST_PANELS:
        raise DataError(f"That would be {count:,} maps. Select a few times first, with .sel.")
    width = 4.2 if ground.shape > 0.6 else 7.0
    size = (width, np.clip(0.72 * width * ground.shape + 0.7, 2.4, 5.5))
    columns = (across if across > 1 else 4) if ground.shape > 0.6 or len(times) > 1 else 1
    figure, axes = panels(ax, count, columns, size)
    each = (axes[j::across] for j in range(across))
    for layers in scales:
        colours = _COLOURS.get(str(layers[0].name), "viridis")
        style: dict[str, Any] = {"cmap": colours, "norm": _norm(layers, wide)}
        unit, own = _unit(prediction, layers[0]), []
        for layer, column in zip(layers, each, strict=False):
            which = f"{layer[VARIABLE].item()}: " if VARIABLE in layer.coords else ""
            for axis, time in zip(column, times, strict=True):
                ground.draw(axis, _at(layer, ground.time, time), time, style)
                title = which + _title(layer, unit) + _when(ground.time, time)
                axis.set_title(title, fontsize="medium")
            own += column
        # About ten letters fit in an inch of the bar.
        label = textwrap.fill(_label(layers, unit), int(10 * size[1]))
        shrink = 0.8 if len(times) < 5 else 0.5
        figure.colorbar(ScalarMappable(**style), ax=own, label=label, shrink=shrink)
    return figure


def _scales(array: xr.DataArray) -> list[list[xr.DataArray]]:
    """The layers that share each colour scale: all of one quantity."""
    array = array.compute()
    if VARIABLE in array.dims:
        return [layers for own in array.transpose(VARIABLE, ...) for layers in _scales(own)]
    for dim in set(LAYERED) & set(array.dims):
        return [[array.isel({dim: i}) for i in range(array.sizes[dim])]]
    return [[array]]


def _norm(layers: list[xr.DataArray], wide: bool) -> Normalize:
    if layers[0].name == "exceedance":
        return Normalize(0, 1)
    low, most, high = np.nanquantile(layers, [0, 0.9, 1])
    # A few peaks would leave all the rest in one colour.
    if low > 0 and (high > 10 * most or (wide and high > 30 * low)):
        return LogNorm(max(low, most / 100), high, clip=True)
    return Normalize(low, high)


def _unit(prediction: xr.Dataset, layer: xr.DataArray) -> str | None:
    """The response's unit, which for an exceedance is that of the threshold."""
    like = prediction.get("mean", layer) if layer.name == "exceedance" else layer
    own = layer.coords.get("variable_units", np.array("")).item()
    return like.attrs.get("units") or own or None


def _label(layers: list[xr.DataArray], unit: str | None) -> str:
    layer = layers[0]
    name = str(layer.attrs.get("long_name", layer.name))
    if VARIABLE in layer.coords:
        name = f"{layer.name} of {layer[VARIABLE].item()}"
    if layer.name == "quantiles" and len(layers) == 1:
        name = name.replace("quantiles", _title(layer, unit), 1)
    return name if layer.name == "exceedance" else labelled(name, unit)


def _title(layer: xr.DataArray, unit: str | None) -> str:
    if "warning" in layer.attrs:
        return f"{layer.name} (misleading: use the median)"
    if layer.name == "exceedance":
        after = f" {unit}" if unit and unit != "1" else ""
        return f"P(above {float(layer['threshold']):g}{after})"
    if layer.name == "quantiles":
        level = float(layer["quantile"])
        return "median" if level == 0.5 else f"quantile {level:g}"
    return str(layer.name)


def _when(name: str, time: Any) -> str:
    before = "" if isinstance(time, np.datetime64) else f"{name} "
    return "" if time is None else f", {before}{time_label(time)}"


def _at(layer: xr.DataArray, name: str, time: Any) -> xr.DataArray:
    if time is None:
        return layer
    if layer[name].ndim == 1:
        layer = layer.isel({layer[name].dims[0]: np.flatnonzero(layer[name] == time)})
    return layer.where(layer[name] == time)
