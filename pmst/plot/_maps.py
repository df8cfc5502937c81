"""Maps of a prediction."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from pmst._errors import DataError
from pmst.data import VARIABLE
from pmst.plot._ground import Ground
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
    """Map a prediction at each of its times, with one colour scale for each variable.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `pmst.Fit.predict`, on a grid or at scattered points. Select from it as you like.
    variables : str or list of str, optional
        By default ``mean``, ``sd``, and ``exceedance`` if it is there. If the mean carries a
        warning, the quantiles take the place of the first two.
    stations : bool
        Whether to mark the observed places, where there are at most 2,000.
    boundary : GeoDataFrame, GeoSeries or shapely geometry, optional
        Polygons or lines to draw, in any CRS.
    ax : Axes or array of Axes, optional
        One for each panel: a row for each time, and a column for each variable. They may be
        cartopy's, in any projection.

    Examples
    --------
    >>> result = fit.predict(fit.grid(10, times="2005-02-07", within=germany), exceed=50)
    >>> pmst.plot.maps(result, ["mean", "exceedance"], boundary=germany)
    """
    if not isinstance(prediction, xr.Dataset):
        raise TypeError("maps takes a whole result of Fit.predict, as in maps(result, 'mean').")
    names = [str(prediction.attrs.get(f"{axis}_column")) for axis in ("x", "y", "time")]
    if not set(names[:2]) <= set(prediction.coords):
        raise DataError(
            "maps takes a result of Fit.predict that has two columns of space. For a line of "
            "stations, use series, or xarray's own plots."
        )
    wide = "warning" in prediction.get("mean", xr.DataArray()).attrs
    if variables is None:
        variables = [name for name in ("mean", "sd", "exceedance") if name in prediction]
        if wide and "quantiles" in prediction:
            variables = ["quantiles", *(name for name in variables if name == "exceedance")]
    variables = [variables] if isinstance(variables, str) else list(variables)
    if missing := set(variables) - set(prediction):
        raise DataError(f"There is no {missing.pop()!r}. Choose from {list(prediction)}.")
    layers = [layer for name in variables for layer in _layers(prediction[name])]
    # A mean over time, say, has no time.
    times = np.unique(prediction[names[2]]) if names[2] in prediction.coords else [None]
    if (count := len(times) * len(layers)) > _MOST_PANELS:
        raise DataError(f"That would be {count:,} maps. Select a few times first, with .sel.")
    aspect, ground = _aspect(prediction[names[1]]), Ground(prediction, names[:2], boundary)
    shape = np.ptp(prediction[names[1]].data) * aspect / (np.ptp(prediction[names[0]].data) or 1)
    width = 4.2 if shape > 0.6 else 7.0
    size = (width, np.clip(0.72 * width * shape + 0.7, 2.4, 5.5))
    columns = len(layers) if len(layers) > 1 else 4
    figure, axes = panels(ax, count, columns if shape > 0.6 or len(times) > 1 else 1, size)
    for j, layer in enumerate(layers):
        own = axes[j :: len(layers)]
        norm, unit = _scale(layer, wide), _unit(prediction, layer)
        variable = layer[VARIABLE].item() if VARIABLE in layer.coords else None
        for axis, time in zip(own, times, strict=True):
            image = _draw(axis, _at(layer, names[2], time), names, norm, ground.placed(axis))
            which = f"{variable}: " if variable else ""
            axis.set_title(which + _title(layer, unit) + _when(names[2], time), fontsize="medium")
            axis.set_aspect(1 if ground.placed(axis) else aspect)
            ground.draw(axis, stations, variable, legend=axis is axes[0])
        # About ten letters fit in an inch of the bar.
        label = textwrap.fill(_label(layer, unit), int(10 * size[1]))
        figure.colorbar(image, ax=own, label=label, shrink=0.8 if len(own) < 5 else 0.5)
    return figure


def _layers(array: xr.DataArray) -> list[xr.DataArray]:
    array = array.compute()
    if VARIABLE in array.dims:
        return [layer for own in array.transpose(VARIABLE, ...) for layer in _layers(own)]
    for dim in {"threshold", "quantile", "draw"} & set(array.dims):
        return [array.isel({dim: i}) for i in range(array.sizes[dim])]
    return [array]


def _scale(layer: xr.DataArray, wide: bool) -> Normalize:
    if layer.name == "exceedance":
        return Normalize(0, 1)
    low, most, high = np.nanquantile(layer, [0, 0.9, 1])
    # A few peaks would leave all the rest in one colour.
    if low > 0 and (high > 10 * most or (wide and high > 30 * low)):
        return LogNorm(max(low, most / 100), high, clip=True)
    return Normalize(low, high)


def _unit(prediction: xr.Dataset, layer: xr.DataArray) -> str | None:
    """The response's unit, which for an exceedance is that of the threshold."""
    like = prediction.get("mean", layer) if layer.name == "exceedance" else layer
    own = layer.coords.get("variable_units", np.array("")).item()
    return like.attrs.get("units") or own or None


def _label(layer: xr.DataArray, unit: str | None) -> str:
    name = str(layer.attrs.get("long_name", layer.name))
    if VARIABLE in layer.coords:
        name = f"{layer.name} of {layer[VARIABLE].item()}"
    if layer.name == "quantiles":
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
    if isinstance(time, np.datetime64):
        return f", {pd.Timestamp(time)}".removesuffix(" 00:00:00")
    return "" if time is None else f", {name} {time:.10g}"


def _at(layer: xr.DataArray, name: str, time: Any) -> xr.DataArray:
    if time is None:
        return layer
    if layer[name].ndim == 1:
        layer = layer.isel({layer[name].dims[0]: np.flatnonzero(layer[name] == time)})
    return layer.where(layer[name] == time)


def _aspect(y: xr.DataArray) -> float:
    """A degree of longitude is shorter than one of latitude."""
    if y.attrs.get("units") != "degrees_north":
        return 1.0
    return 1 / max(float(np.cos(np.radians((y.min() + y.max()) / 2))), 0.2)


def _draw(axis: Any, layer: xr.DataArray, names: list[str], norm: Normalize, placed: Any) -> Any:
    x, y = layer[names[0]], layer[names[1]]
    plane = list(dict.fromkeys((*y.dims, *x.dims)))
    if extra := [dim for dim, size in layer.sizes.items() if dim not in plane and size > 1]:
        raise DataError(f"A map has two dimensions. Select one value of {extra[0]!r} first.")
    layer = layer.squeeze([dim for dim in layer.dims if dim not in plane])
    arrays = [
        a.transpose(*plane).to_numpy()
        for a in xr.broadcast(layer[names[0]], layer[names[1]], layer)
    ]
    style = {"cmap": _COLOURS.get(str(layer.name), "viridis"), "norm": norm, **placed}
    axis.set_xlabel(labelled(x.name, x.attrs.get("units")))
    axis.set_ylabel(labelled(y.name, y.attrs.get("units")))
    if len(plane) == 2:
        return axis.pcolormesh(*arrays, shading="nearest", rasterized=True, **style)
    size = np.clip(30_000 / layer.size, 1, 60)
    return axis.scatter(*arrays[:2], c=arrays[2], s=size, marker="s", linewidths=0, **style)
