"""Turn places into Euclidean coordinates near the origin."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pyproj import Geod

from pmst._codes import first_rows, row_codes
from pmst._errors import DataError
from pmst.data._tables.numbers import refuse, warn

EARTH = Geod(ellps="WGS84")
# At an angle c from its centre the projection stretches by c / sin(c), which is 1% here.
_PLANE_RADIUS_KM = 1550
_LON = re.compile(r"(?i)(^|[^a-z])(decimal)?(lon|long|lng|longitude?)($|[^a-z])")
_LAT = re.compile(r"(?i)(^|[^a-z])(decimal)?(lat|latitude?)($|[^a-z])")


def _canonical(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each place one spelling, to a millimetre, with longitude in 0..360."""
    lat = np.round(lat, 8)
    return np.where(abs(lat) == 90, 0.0, np.round(lon % 360, 8) % 360), lat


def geocentric(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Points on the ellipsoid, in km from its centre."""
    lon, lat = np.radians(lon), np.radians(lat)
    normal = EARTH.a / 1000 / np.sqrt(1 - EARTH.es * np.sin(lat) ** 2)
    ring = normal * np.cos(lat)
    return np.c_[ring * np.cos(lon), ring * np.sin(lon), normal * (1 - EARTH.es) * np.sin(lat)]


def _western_edge(lon: np.ndarray) -> float:
    """Return where to cut the circle of longitudes: outside the data, in the user's convention."""
    ring = np.unique(lon % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    # Data that circle the globe have no outside.
    if gaps.max() < 30:
        return -180.0 if lon.min() < 0 else 0.0
    if 360 - np.ptp(lon) >= gaps.max() - 1e-6:
        return float(lon.min() + lon.max()) / 2 - 180
    cut = float(ring[gaps.argmax()] + gaps.max() / 2) % 360
    return cut if (ring[(gaps.argmax() + 1) % len(ring)] < 180) else cut - 360


def in_one_piece(lon: np.ndarray) -> np.ndarray:
    """A grid's longitudes without a jump inside it, whatever their convention."""
    return lon - 360 * np.floor((lon - _western_edge(lon.ravel())) / 360)


@dataclass(frozen=True)
class Space:
    """How places become coordinates.

    `kind` is "planar" (the user's columns less `origin`), "projected" (azimuthal equidistant
    about the longitude and latitude in `origin`) or "chords" (geocentric, less `origin`).
    Longitudes are unwrapped to the 360 degrees from `west`.
    """

    names: tuple[str, ...]
    kind: str
    origin: tuple[float, ...]
    unit: str | None
    crs: str | None
    west: float = 0.0

    @classmethod
    def planar(cls, places: pd.DataFrame, unit: str | None, crs: str | None) -> Self:
        """Fit to columns in a unit of length."""
        lon = [n for n in places if _LON.search(n) and places[n].between(-180, 360).all()]
        lat = [n for n in places if _LAT.search(n) and places[n].between(-90, 90).all()]
        if (lon and lat) or (unit or "").startswith("degree"):
            pair = [lon[0], lat[0]] if lon and lat else list(places.columns[:2])
            warn(
                f"space={list(places.columns)} looks like degrees, which are not equal distances. "
                f"Pass lonlat={pair} instead."
            )
        return cls(tuple(places.columns), "planar", tuple(places.min().tolist()), unit, crs)

    @classmethod
    def lonlat(cls, places: pd.DataFrame) -> Self:
        """Fit to degrees: a plane if that keeps distances to 1%, or else chords."""
        names = tuple(places.columns)
        if _LAT.search(names[0]) and _LON.search(names[1]):
            raise DataError(f"lonlat={list(names)} is swapped. Give the longitude first.")
        space = cls(names, "chords", (), "km", "EPSG:4326")
        space.check(places)
        points = geocentric(*_canonical(*places.drop_duplicates().to_numpy().T))
        x, y, z = middle = (points.min(axis=0) + points.max(axis=0)) / 2
        centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y) * (1 - EARTH.es))])
        space = replace(space, west=_western_edge(places[names[0]].to_numpy()))
        plane = replace(space, kind="projected", origin=tuple(centre.round(4).tolist()))
        if np.hypot(*plane.encode(places).T).max() <= _PLANE_RADIUS_KM:
            return plane
        return replace(space, origin=tuple(middle.round().tolist()))

    @property
    def degrees(self) -> bool:
        """Whether the user's columns are longitude and latitude."""
        return self.kind != "planar"

    def check(self, table: pd.DataFrame) -> None:
        """Refuse impossible degrees."""
        if self.degrees:
            lon, lat = (table[name] for name in self.names)
            cure = "For projected coordinates, use space= instead of lonlat=."
            swapped = f"Are {lon.name!r} and {lat.name!r} swapped?"
            refuse(lat, abs(lat) > 90, "outside -90..90", cure if abs(lat).max() > 360 else swapped)
            refuse(lon, abs(lon) > 540, "outside -540..540", cure)

    def unwrap(self, x: np.ndarray) -> np.ndarray:
        """Return the first place column without a jump inside the data, as longitudes may have."""
        return x - 360 * np.floor((x - self.west) / 360) if self.degrees else x

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """Return the coordinates, with shape (rows, dimensions)."""
        places = table[list(self.names)].to_numpy(float)
        if not self.degrees:
            return places - self.origin
        site = row_codes(*places.T)
        lon, lat = _canonical(*places[first_rows(site)].T)
        if self.kind == "chords":
            points = geocentric(lon, lat) - self.origin
        else:
            centre = (np.full(len(lon), angle) for angle in self.origin)
            # Lists, because pyproj takes an array of one element for a scalar.
            args: list[Any] = [a.tolist() if len(lon) == 1 else a for a in (*centre, lon, lat)]
            azimuth, _, metres = np.array(EARTH.inv(*args))
            azimuth = np.radians(azimuth)
            points = np.c_[np.sin(azimuth), np.cos(azimuth)] * metres[:, None] / 1000
        # To a millimetre, so that another machine's sine puts a station at the same point.
        return np.round(points, 6)[site] + 0.0
