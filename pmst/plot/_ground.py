"""What places a map on the Earth: its CRS, borders and stations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection

from pmst._errors import DataError
from pmst.data import Frame, shapes_in, station_keys


class Ground:
    """For a prediction whose places are the columns `names`."""

    def __init__(self, prediction: xr.Dataset, names: Sequence[str], boundary: Any) -> None:
        self._crs, self._attrs = Frame.of(prediction, names).crs, prediction.attrs
        self._lines = [] if boundary is None else self._read(boundary, prediction[names[0]])

    def _read(self, boundary: Any, x: xr.DataArray) -> list[np.ndarray]:
        if (shapes := shapes_in(boundary)) is None:
            raise DataError("boundary= takes a GeoDataFrame, a GeoSeries or shapely geometries.")
        lines = shapes.known_to(self._crs).lines(self._crs)
        if not (self._crs and self._crs.is_geographic):
            return lines
        # In the map's convention for longitudes, and not across its back.
        middle = float(x.min() + x.max()) / 2
        for line in lines:
            line[:, 0] = (line[:, 0] - middle + 180) % 360 + middle - 180
            line[1:][abs(np.diff(line[:, 0])) > 180] = np.nan
        return lines

    def placed(self, axis: Any) -> dict[str, Any]:
        """The keyword that tells cartopy's axes what the coordinates are. Others need none."""
        if not hasattr(axis, "projection"):
            return {}
        if self._crs is None:
            raise DataError(
                "Cartopy's axes need the map's CRS, and the fit had none. Fit a GeoDataFrame, set "
                "table.attrs['crs'] before fitting, or use plain axes."
            )
        from cartopy import crs

        if self._crs.is_geographic:
            return {"transform": crs.PlateCarree()}
        return {"transform": crs.Projection(self._crs)}

    def draw(self, axis: Any, stations: bool, variable: str | None, legend: bool) -> None:
        """Add the borders and any of the variable's stations, and leave the view as it is."""
        limits, placed = axis.axis(), self.placed(axis)
        if self._lines:
            lines = LineCollection(self._lines, colors="black", linewidths=0.7, **placed)
            axis.add_collection(lines, autolim=False)
        x, y = map(self._attrs.get, station_keys(variable))
        if stations and x is not None:
            style = {"color": "white", "edgecolors": "black", "linewidths": 0.6, **placed}
            marks = axis.scatter(x, y, s=np.clip(600 / np.size(x), 4, 22), **style)
            if legend:
                small = {"fontsize": "small", "handletextpad": 0, "borderpad": 0.2}
                axis.legend([marks], ["observed"], loc="lower left", **small)
        axis.axis(limits)
