"""The sample variogram of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from pmst import _memory
from pmst._errors import DataError
from pmst.classical._classes import choose_classes
from pmst.classical._pairs import Classes, LagCells, binned, correlated
from pmst.data import Observations, Schema, read_observations
from pmst.engines import Points


class Variogram:
    """A sample space-time variogram, as `variogram` returns it.

    Attributes
    ----------
    dataset : xarray.Dataset
        ``gamma`` (half the mean squared difference), ``pairs``, ``mean_distance`` and
        ``mean_time_lag``, by ``time_lag`` and ``distance``. The distances are 0 itself and then
        the centre of each bin. A cell without pairs holds NaN. Each variable has a ``long_name``,
        and ``units`` where the table gave them.
    """

    def __init__(
        self, observations: Observations, classes: Classes, names: np.ndarray | None = None
    ) -> None:
        self._observations, self._classes, self._names = observations, classes, names
        self._residuals = _detrended(observations)
        self.dataset = self._label(self._cells()).isel(direction=0)
        if not self.dataset["pairs"].any():
            raise DataError(
                f"No two observations lie within a distance of {classes.edges[-1]:g} at the time "
                f"lags {np.round(classes.lags, 6).tolist()}. Give distance_bins and time_lags in "
                "the data's units: km for lonlat=, and days for dates."
            )

    def __repr__(self) -> str:
        table = self.dataset["gamma"].to_series().unstack("time_lag").dropna(how="all")
        return (
            f"Sample variogram of {self._observations.schema.formula!r}, from "
            f"{int(self.dataset['pairs'].sum()):,} pairs\n"
            + table.rename(index="{:.4g}".format, columns="{:.4g}".format).to_string(
                float_format="{:.4g}".format
            )
        )

    @property
    def space_marginal(self) -> xr.Dataset:
        """The cells at time lag 0, by ``distance``."""
        if self._classes.lags[0] != 0:
            raise DataError("The marginal in space lies at time lag 0. Add 0 to time_lags.")
        return self.dataset.isel(time_lag=0)

    @property
    def time_marginal(self) -> xr.Dataset:
        """The cells at distance 0, by ``time_lag``. They are empty unless places repeat."""
        return self.dataset.isel(distance=0)

    def directional(self, sectors: int = 4) -> xr.Dataset:
        """Split the pairs by their direction in the plane.

        Parameters
        ----------
        sectors : int
            How many equal sectors share the half circle.

        Returns
        -------
        xarray.Dataset
            As `dataset`, with the further dimension ``direction``: the middle of each sector, in
            degrees anticlockwise from the first axis (east). Distance 0 belongs to every sector.
        """
        if not isinstance(sectors, int | np.integer) or not 2 <= sectors <= 180:
            raise DataError(f"sectors must be a whole number from 2 to 180, got {sectors!r}.")
        if self._observations.schema.n_space != 2:
            raise DataError(
                "Directions need places in a plane. Give two columns as space=, or with lonlat= "
                "keep to a region under 3,000 km across."
            )
        angles = np.arange(sectors) * np.pi / sectors
        cells = self._cells(np.c_[np.cos(angles), np.sin(angles)])
        for array in cells:
            array[:, :, 0] = array[0, :, 0]
        attrs = {"long_name": "direction, anticlockwise from the first axis", "units": "degrees"}
        degrees = np.arange(sectors) * 180 / sectors
        return self._label(cells).assign_coords(direction=("direction", degrees, attrs))

    def correlations(self) -> xr.Dataset:
        """Correlate each station with each other one, a time lag later.

        Returns
        -------
        xarray.Dataset
            By ``time_lag``, ``earlier`` and ``later`` station: Pearson's ``correlation``, its
            number of ``pairs``, and ``asymmetry``, the correlation less that in the reverse
            order. Asymmetry is positive where patterns travel from ``earlier`` to ``later``.
            The stations' ``distance`` and their places are coordinates.
        """
        observations, schema = self._observations, self._observations.schema
        if not Points(observations.X).are_stations:
            raise DataError(
                "Correlations between stations need places that are measured again and again, "
                "and most of these occur once. Use the binned variogram."
            )
        first = np.unique(observations.station, return_index=True)[1]
        _memory.require(
            300.0 * len(first) ** 2 * len(self._classes.lags),
            f"Correlating {len(first):,} stations",
            "Use fewer stations or time lags.",
        )
        correlation, pairs = correlated(
            observations.X, self._residuals, observations.station, self._classes
        )
        places, dims = observations.X[first, :-1], ("time_lag", "earlier", "later")
        coords: dict[str, Any] = {
            "time_lag": self.dataset["time_lag"],
            "distance": (dims[1:], cdist(places, places), self.dataset["distance"].attrs),
        }
        for side in dims[1:]:
            coords[side] = np.arange(len(first)) if self._names is None else self._names[first]
            for name in schema.space_names:
                coords[f"{side}_{name}"] = (side, observations.table[name].to_numpy()[first])
        asymmetry = correlation - correlation.transpose(0, 2, 1)
        arrays = {"correlation": correlation, "asymmetry": asymmetry, "pairs": pairs}
        return xr.Dataset({name: (dims, array) for name, array in arrays.items()}, coords)

    def _cells(self, axes: np.ndarray | None = None, signed: bool = False) -> LagCells:
        X = self._observations.X
        axes = np.eye(1, X.shape[1] - 1) if axes is None else axes
        return binned(X, self._residuals, self._classes, axes, signed)

    def _label(self, cells: LagCells) -> xr.Dataset:
        schema, edges = self._observations.schema, self._classes.edges
        dims, transform = ("direction", "time_lag", "distance"), schema.transform.name
        subject = f"{transform}({schema.response})" if transform else schema.response
        squared = f"({schema.units})²" if schema.units and not transform else None
        space, time = schema.space_unit, schema.time_unit
        centres = np.r_[0, (edges[:-1] + edges[1:]) / 2]
        return xr.Dataset(
            {
                "gamma": (dims, cells.gamma, _attrs(f"semivariance of {subject}", squared)),
                "pairs": (dims, cells.pairs, _attrs("number of pairs", None)),
                "mean_distance": (dims, cells.distance, _attrs("mean distance", space)),
                "mean_time_lag": (dims, cells.lag, _attrs("mean time lag", time)),
            },
            {
                "time_lag": ("time_lag", self._classes.lags, _attrs("time lag", time)),
                "distance": ("distance", centres, _attrs("distance", space)),
            },
            {"formula": schema.formula},
        )


def variogram(
    data: Any,
    value: str,
    *,
    space: str | Sequence[str] | None = None,
    lonlat: Sequence[str] | None = None,
    time: str | None = None,
    distance_bins: int | Sequence[float] | np.ndarray | None = None,
    time_lags: Sequence[Any] | np.ndarray | None = None,
    time_tolerance: Any = None,
    transform: str | None = None,
    station: str | None = None,
) -> Variogram:
    """Compute the sample space-time variogram of a table.

    Each pair of observations counts once. As in gstat, a bin holds its upper edge, and distance 0
    is a bin of its own.

    Parameters
    ----------
    data : DataFrame, GeoDataFrame or xarray object
        One row or cell per observation.
    value : str
        A column. With a formula, such as ``"pm10 ~ altitude"``, the variogram is that of the
        residuals from ordinary least squares.
    space, lonlat, time, transform
        As in `pmst.fit`.
    distance_bins : int or sequence of float, optional
        A number of bins, or their edges. By default 15 bins reach half way across the data, or
        all the way with fewer than 10 places.
    time_lags : sequence, optional
        Numbers (days, for dates) or durations such as ``"6h"``. By default 0 to 6 steps of a
        regular clock, or else 7 lags over a third of the record.
    time_tolerance : number or duration, optional
        How far a pair's lag may be from one of `time_lags`. By default half a step of a regular
        clock, or else half the smallest gap between the lags.
    station : str, optional
        As in `pmst.fit`. The names also label the stations in `Variogram.correlations`.

    Returns
    -------
    Variogram

    Examples
    --------
    >>> wind = pmst.datasets.simulate_wind()
    >>> sample = variogram(wind, "speed", space=["x", "y"], time="date", time_lags=range(4))
    >>> sample.time_marginal["gamma"]
    """
    observations = read_observations(
        data, value, space=space, lonlat=lonlat, time=time, transform=transform, station=station
    )
    if observations.schema.smooths or observations.schema.varying:
        raise DataError("Only pmst.fit infers s(x) and (1 | group). Use bs(x, df=5) or C(group).")
    names = None if station is None else observations.table[str(station)].to_numpy(object)
    classes = choose_classes(observations, distance_bins, time_lags, time_tolerance)
    return Variogram(observations, classes, names)


def schema_of(sample: Variogram) -> Schema:
    """What the sample is of: for pmst's other layers, and no promise to users."""
    return sample._observations.schema


def _detrended(observations: Observations) -> np.ndarray:
    design = observations.design[:, ~observations.schema.trend.offsets]
    y = observations.y - observations.offset
    if not design.size:
        return y
    # Columns of one size, so that the solver's cut-off drops none for its units.
    design = design / np.linalg.norm(design, axis=0)
    return y - design @ np.linalg.lstsq(design, y, rcond=1e-15)[0]


def _attrs(name: str, units: str | None) -> dict[str, str]:
    return {"long_name": name, **({"units": units} if units else {})}
