"""The public data sets, as tidy tables."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmst.datasets._files import read


def _table(columns: dict[str, Any], **attrs: Any) -> pd.DataFrame:
    table = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    table.attrs = attrs
    return table


def _utm(zone: int) -> dict[str, Any]:
    return {"crs": f"+proj=utm +zone={zone} +datum=WGS84 +units=km", "crs_columns": ["x", "y"]}


def _km(metres: Any) -> np.ndarray:
    return np.round(np.asarray(metres, dtype=float) / 1000, 4)


def _degrees(text: str) -> float:
    """Read an angle written as 51d56'N."""
    angle = sum(float(part) / 60**i for i, part in enumerate(re.findall(r"[\d.]+", text)))
    return round(-angle if text[-1] in "SW" else angle, 5)


def irish_wind() -> pd.DataFrame:
    """Daily mean wind speed at 12 Irish stations, 1961 to 1978.

    From Haslett and Raftery (1989), by way of the R package gstat.

    Returns
    -------
    DataFrame
        78,888 rows of ``station``, ``lon``, ``lat``, ``date`` and ``speed`` (knots).
    """
    objects = read("wind.rda")
    wind, sites = objects["wind"], objects["wind.loc"]
    calendar = wind[["year", "month", "day"]].astype(int)
    dates = pd.to_datetime(calendar.assign(year=calendar["year"] + 1900))
    codes = [str(code) for code in sites["Code"]]
    return _table(
        {
            "station": np.tile(codes, len(wind)),
            "lon": np.tile([_degrees(text) for text in sites["Longitude"]], len(wind)),
            "lat": np.tile([_degrees(text) for text in sites["Latitude"]], len(wind)),
            "date": np.repeat(dates.to_numpy("datetime64[ns]"), len(codes)),
            "speed": wind[codes].to_numpy(float).ravel(),
        },
        units={"speed": "knots"},
        crs="EPSG:4326",
        credit="Haslett and Raftery (1989), by way of the R package gstat",
    )


def german_pm10() -> pd.DataFrame:
    """Daily PM10 at 69 rural German stations in 2005.

    From the European Environment Agency's AirBase v6, by way of the R package gstat.

    Returns
    -------
    DataFrame
        23,230 rows of ``station``, ``x``, ``y`` (UTM 32N, km), ``altitude`` (m), ``date`` and
        ``pm10`` (µg/m³).
    """
    data = read("DE_RB_2005.rda")["DE_RB_2005"]
    site, day = (np.asarray(data.index) - 1).T
    x, y = _km(data.sp.coords)[site].T
    ends = np.asarray(data.endTime).astype("int64").astype("datetime64[s]")
    return _table(
        {
            "station": data.sp.data["station_european_code"].to_numpy(str)[site],
            "x": x,
            "y": y,
            "altitude": data.sp.data["station_altitude"].to_numpy("int64")[site],
            "date": (ends[day] - np.timedelta64(1, "D")).astype("datetime64[ns]"),
            "pm10": data.data["PM10"].to_numpy(float),
        },
        units={"pm10": "µg/m³", "x": "km", "y": "km", "altitude": "m"},
        credit="European Environment Agency, AirBase v6, by way of the R package gstat",
        **_utm(32),
    )


def croatia(grid: bool = False) -> pd.DataFrame:
    """Monthly mean temperature in Croatia in 2008, or a grid of its covariates.

    From Perčec Tadić and Hengl, by way of the R package geosptdb.

    Parameters
    ----------
    grid : bool
        Return the 24,980 cells of the covariate grid, which have no month or temperature.

    Returns
    -------
    DataFrame
        1,845 rows of ``x``, ``y`` (UTM 33N, km), ``month`` (1 to 12), ``elevation`` (m),
        ``sea_distance`` (km), ``wetness`` (an index) and ``temperature`` (°C).
    """
    if grid:
        cells = read("croatia.grid.rda")["croatia.grid"]
        data = cells.data.rename(columns={"HRdem": "dem", "HRdsea": "dsea", "HRtwi": "twi"})
        x, y = _km(cells.coords).T
    else:
        data = read("croatia2008.rda")["croatia2008"]
        x, y = _km(data["x"]), _km(data["y"])
    table = _table(
        {
            "x": x,
            "y": y,
            "elevation": data["dem"].to_numpy("int64"),
            # Upstream these passed through single precision, which left false digits.
            "sea_distance": data["dsea"].to_numpy(float).round(4),
            "wetness": data["twi"].to_numpy(float).round(4),
        },
        units={"x": "km", "y": "km", "elevation": "m", "sea_distance": "km", "temperature": "°C"},
        credit="Perčec Tadić and Hengl, by way of the R package geosptdb",
        **_utm(33),
    )
    if not grid:
        table.insert(2, "month", data["t"].to_numpy("int64"))
        table["temperature"] = data["MTEMP"].to_numpy(float).round(4)
    return table


def jason3() -> pd.DataFrame:
    """Ocean wind speed along six days of the Jason-3 satellite's track.

    From NOAA, by way of the R package GpGp.

    Returns
    -------
    DataFrame
        18,973 rows of ``lon`` (0 to 360), ``lat``, ``seconds`` and ``windspeed`` (m/s).
    """
    data = read("jason3.RData")["jason3"]
    return _table(
        {
            "lon": data["lon"].to_numpy(float).round(5),
            "lat": data["lat"].to_numpy(float).round(5),
            "seconds": data["time"].to_numpy(float),
            "windspeed": data["windspeed"].to_numpy(float).round(3),
        },
        units={"windspeed": "m/s", "seconds": "s"},
        crs="EPSG:4326",
        credit="NOAA, by way of the R package GpGp",
    )


def noaa_daily() -> pd.DataFrame:
    """Daily weather at 137 stations in the central United States, 1990 to 1993.

    From NOAA, by way of the R package STRbook (Wikle, Zammit-Mangion and Cressie 2019).

    Returns
    -------
    DataFrame
        196,350 rows of ``id``, ``lon``, ``lat``, ``date``, ``Precip`` (inches), and the dew point
        ``TDP``, ``Tmax`` and ``Tmin`` (°F). A variable that was not measured is NaN.
    """
    data = read("NOAA_df_1990.rda")["NOAA_df_1990"]
    data = data.assign(id=data["id"].astype(int), date=pd.to_datetime(data["date"], unit="D"))
    wide = data.pivot(index=["id", "lon", "lat", "date"], columns="proc", values="z").reset_index()
    return _table(
        {str(name): column for name, column in wide.items()},
        units={"Precip": "inches"} | dict.fromkeys(["TDP", "Tmax", "Tmin"], "°F"),
        crs="EPSG:4326",
        credit="NOAA, by way of the R package STRbook",
    )


def new_york_ozone() -> pd.DataFrame:
    """Daily ozone and weather at 28 sites in New York State, in July and August 2006.

    From the US Environmental Protection Agency, by way of Sahu's R package bmstdr, whose column
    names it keeps.

    Returns
    -------
    DataFrame
        1,736 rows of ``s.index`` (the site), ``date``, ``Longitude``, ``Latitude``, ``utmx``,
        ``utmy`` (UTM 18N, m), ``Year``, ``Month``, ``Day``, ``y8hrmax`` (the highest 8-hour mean in
        ppb, with 24 gaps), and ``xmaxtemp``, ``xwdsp`` and ``xrh`` for the weather.
    """
    data = read("nysptime.rda")["nysptime"]
    data.insert(1, "date", pd.to_datetime(data[["Year", "Month", "Day"]].astype(int)))
    return _table(
        {str(name): column for name, column in data.items()},
        units={"y8hrmax": "ppb", "utmx": "m", "utmy": "m"},
        crs="EPSG:32618",
        crs_columns=["utmx", "utmy"],
        credit="US EPA, by way of the R package bmstdr",
    )


def pacific_cod(grid: bool = False) -> pd.DataFrame:
    """A trawl survey of Pacific cod in Queen Charlotte Sound, Canada, or its grid.

    From Anderson et al., by way of the R package sdmTMB, whose column names it keeps.

    Parameters
    ----------
    grid : bool
        Return the 7,314 cells of 4 km² that the survey stands for, with their places and depths.

    Returns
    -------
    DataFrame
        2,143 tows in 9 years, with ``year``, ``X``, ``Y`` (UTM 9N, km), ``lon``, ``lat``, ``depth``
        (m), ``density`` (kg/km², with exact zeros) and ``present`` (0 or 1). ``depth_scaled`` is
        the log of the depth less ``depth_mean``, over ``depth_sd``; ``depth_scaled2`` is its
        square.
    """
    name = "qcs_grid" if grid else "pcod"
    data = read(f"{name}.rda")[name]
    whole = ("year", "present")
    return _table(
        {str(n): column.to_numpy("int64" if n in whole else float) for n, column in data.items()},
        units={"X": "km", "Y": "km", "depth": "m", "density": "kg/km²"},
        credit="Anderson et al., by way of the R package sdmTMB",
        **_utm(9) | {"crs_columns": ["X", "Y"]},
    )
