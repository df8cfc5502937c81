"""What a map is drawn on: cells or polygons, with their CRS, borders and stations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection

from pmst._errors import DataError
from pmst.data import VARIABLE, Frame, marked_stations, shapes_in
from pmst.plot._style import labelled

#: The dimensions of a result that give a column of maps each.
LAYERED = "threshold", "quantile", "draw"


def ground_of(result: xr.Dataset, boundary: Any, stations: bool) -> "Ground":
    """The places of a prediction, or else the polygons of an average."""
    named = [result.attrs.get(f"{axis}_column") for axis in "xy"]
    for names in (named, ["x", "y"], ["lon", "lat"]):
        if set(names) <= set(result.coords):
            return _OnCells(result, names, boundary, stations)
    if hasattr(boundary, "columns") and shapes_in(boundary):
        table = boundary.reset_index(drop=boundary.index.name in boundary)
        if key := next((dim for dim in result.dims if dim in table), None):
            return _OnPolygons(result, table, str(key))
    raise DataError(
        "maps takes a result of Fit.predict that has two columns of space; for a line of stations, "
        "use series. For an average by polygon, pass as boundary= the GeoDataFrame that has the "
        "column of by=. For gp.krige, add the places: "
        "result.assign_coords(x=('point', Xnew[:, 0]), y=('point', Xnew[:, 1]))."
    )


class Ground(ABC):
    """A map has the `shape` height / width. Each value of the coordinate `time` gets one."""

    crs: Any
    time: str
    shape: float

    @abstractmethod
    def draw(self, axis: Any, layer: xr.DataArray, time: Any, style: dict[str, Any]) -> None:
        """Colour the places by the values at one time."""

    def placed(self, axis: Any) -> dict[str, Any]:
        """The keyword that tells cartopy's axes what the coordinates are. Others need none."""
        if not hasattr(axis, "projection"):
            return {}
        if self.crs is None:
            raise DataError(
                "Cartopy's axes need the map's CRS, and the fit had none. Fit a GeoDataFrame, set "
                "table.attrs['crs'] before fitting, or use plain axes."
            )
        from cartopy import crs

        if self.crs.is_geographic:
            return {"transform": crs.PlateCarree()}
        return {"transform": crs.Projection(self.crs)}


class _OnCells(Ground):
    """A grid or scattered points, whose places are the coordinates `names`."""

    def __init__(
        self, result: xr.Dataset, names: Sequence[Any], boundary: Any, stations: bool
    ) -> None:
        self.crs, self.time = Frame.of(result, names).crs, str(result.attrs.get("time_column"))
        self._names, self._attrs, self._keyed = names, result.attrs if stations else {}, False
        x, y = (result[name] for name in names)
        self._lines = [] if boundary is None else self._read(boundary, x)
        self._aspect = _aspect(y.data) if y.attrs.get("units") == "degrees_north" else 1.0
        self.shape = np.ptp(y.data) * self._aspect / (np.ptp(x.data) or 1)

    def _read(self, boundary: Any, x: xr.DataArray) -> list[np.ndarray]:
        if (shapes := shapes_in(boundary)) is None:
            raise DataError("boundary= takes a GeoDataFrame, a GeoSeries or shapely geometries.")
        lines = shapes.known_to(self.crs).lines(self.crs)
        if not (self.crs and self.crs.is_geographic):
            return lines
        # In the map's convention for longitudes, and not across its back.
        middle = float(x.min() + x.max()) / 2
        for line in lines:
            line[:, 0] = (line[:, 0] - middle + 180) % 360 + middle - 180
            line[1:][abs(np.diff(line[:, 0])) > 180] = np.nan
        return lines

    def draw(self, axis: Any, layer: xr.DataArray, time: Any, style: dict[str, Any]) -> None:
        (x, y), placed = (layer[name] for name in self._names), self.placed(axis)
        plane = list(dict.fromkeys((*y.dims, *x.dims)))
        layer = _flat(layer, plane)
        spread = xr.broadcast(*(layer[name] for name in self._names), layer)
        arrays = [one.transpose(*plane).to_numpy() for one in spread]
        if len(plane) == 2:
            axis.pcolormesh(*arrays, shading="nearest", rasterized=True, **style, **placed)
        else:
            squares = {"s": np.clip(30_000 / layer.size, 1, 60), "marker": "s", "linewidths": 0}
            axis.scatter(*arrays[:2], c=arrays[2], **squares, **style, **placed)
        axis.set_xlabel(labelled(x.name, x.attrs.get("units")))
        axis.set_ylabel(labelled(y.name, y.attrs.get("units")))
        axis.set_aspect(1 if placed else self._aspect)
        variable = layer[VARIABLE].item() if VARIABLE in layer.coords else None
        self._mark(axis, marked_stations(self._attrs, variable, time), placed)

    def _mark(self, axis: Any, stations: np.ndarray, placed: dict[str, Any]) -> None:
        """Add the borders and the stations, and leave the view as it is."""
        limits = axis.axis()
        if self._lines:
            lines = LineCollection(self._lines, colors="black", linewidths=0.7, **placed)
            axis.add_collection(lines, autolim=False)
        if stations.size:
            style = {"color": "white", "edgecolors": "black", "linewidths": 0.6, **placed}
            marks = axis.scatter(*stations, s=np.clip(600 / stations.shape[1], 4, 22), **style)
            if not self._keyed:
                small = {"fontsize": "small", "handletextpad": 0, "borderpad": 0.2}
                axis.legend([marks], ["observed"], loc="lower left", **small)
            self._keyed = True
        axis.axis(limits)


class _OnPolygons(Ground):
    """The rows of a GeoDataFrame, whose column `key` is a dimension of the result."""

    def __init__(self, result: xr.Dataset, table: Any, key: str) -> None:
        self._table, self._key, self.crs = table, key, table.crs
        if not table[key].isin(result[key].to_numpy()).any():
            raise DataError(f"No {key!r} of boundary= is in the result. Pass the same polygons.")
        others = (str(dim) for dim in result.dims if dim not in (key, VARIABLE, *LAYERED))
        self.time = next(others, "")
        west, south, east, north = table.total_bounds
        aspect = _aspect(np.array([south, north])) if self.crs and self.crs.is_geographic else 1
        self.shape = (north - south) * aspect / (east - west)

    def draw(self, axis: Any, layer: xr.DataArray, time: Any, style: dict[str, Any]) -> None:
        values = _flat(layer, [self._key]).to_series().reindex(self._table[self._key]).to_numpy()
        edges = {"edgecolor": "black", "linewidth": 0.4, **self.placed(axis)}
        missing = {"missing_kwds": {"color": "none", **edges}}
        self._table.plot(values, ax=axis, **style, **edges, **missing)
        axis.set_axis_off()


def _flat(layer: xr.DataArray, plane: Sequence[Any]) -> xr.DataArray:
    if extra := [dim for dim, size in layer.sizes.items() if dim not in plane and size > 1]:
        raise DataError(f"A map has two dimensions. Select one value of {extra[0]!r} first.")
    return layer.squeeze([dim for dim in layer.dims if dim not in plane])


def _aspect(latitudes: np.ndarray) -> float:
    """A degree of longitude is shorter than one of latitude."""
    return 1 / max(float(np.cos(np.radians((latitudes.min() + latitudes.max()) / 2))), 0.2)
