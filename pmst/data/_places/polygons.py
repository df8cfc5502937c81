"""Read polygons, move them to another CRS, and cut them into small pieces."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from pmst._errors import DataError
from pmst.data._places.frames import moved
from pmst.data._tables.numbers import refuse
from pmst.data._tables.source import geometry_of

_AREAS = ("Polygon", "MultiPolygon", "GeometryCollection")


class Lattice(NamedTuple):
    """A raster's cells: a `corner` of one, and their `steps`, each as (x, y)."""

    corner: np.ndarray
    steps: np.ndarray


class Polygons(NamedTuple):
    """Shapely geometries, in a `crs` that may be unknown."""

    shapes: np.ndarray
    crs: CRS | None

    def known_to(self, crs: CRS | None) -> "Polygons":
        """Beside a fit that has this CRS, which they take if they have none."""
        if crs is None and self.crs is not None:
            raise DataError(
                "These polygons have a CRS, but the fit's places had none. Fit a GeoDataFrame, or "
                "set table.attrs['crs'] first. If the coordinates already agree, pass "
                "polygons.set_crs(None, allow_override=True)."
            )
        return Polygons(self.shapes, self.crs or crs)

    def to(self, crs: CRS | None) -> "Polygons":
        """In another CRS, where straight sides are bent."""
        if self.crs is None or crs is None or self.crs == crs:
            return Polygons(self.shapes, self.crs or crs)
        import shapely

        # Beyond a projection's reach there is nothing to mend, and so nothing is left.
        dense = shapely.segmentize(self.shapes, shapely.length(self.shapes) / 400 + 1e-9)
        shapes = shapely.transform(dense, lambda xy: moved(xy[:, 0], xy[:, 1], self.crs, crs).T)
        shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = shapely.Polygon()
        return Polygons(shapely.make_valid(shapes), crs)

    def lines(self, crs: CRS | None) -> list[np.ndarray]:
        """Every ring or line as an array (points, 2) in a CRS, with NaN beyond its reach."""
        import shapely

        parts = shapely.get_parts(shapely.get_parts(self.shapes))
        parts = np.r_[shapely.get_rings(parts), parts[shapely.get_dimensions(parts) == 1]]
        parts = shapely.segmentize(parts, shapely.length(parts) / 200 + 1e-9)
        points, part = shapely.get_coordinates(parts, return_index=True)
        points = moved(points[:, 0], points[:, 1], self.crs, crs).T
        points[~np.isfinite(points)] = np.nan
        return np.split(points, np.flatnonzero(np.diff(part)) + 1)

    def contain(self, x: np.ndarray, y: np.ndarray, crs: CRS | None) -> Iterator[np.ndarray]:
        """For each shape, whether each point lies in it or on its edge."""
        import shapely

        x, y = moved(x, y, crs, self.crs)
        turns = (-360, 0, 360) if self.crs and self.crs.is_geographic else (0,)
        shapely.prepare(self.shapes)
        for shape in self.shapes:
            _, low, _, high = shape.bounds
            inside, near = np.zeros(len(x), bool), (low <= y) & (y <= high)
            for turn in turns:
                inside[near] |= shapely.intersects_xy(shape, x[near] + turn, y[near])
            yield inside


def shapes_in(given: Any) -> Polygons | None:
    """The geometries of a GeoDataFrame, a GeoSeries, or one or more of shapely's own."""
    # Whoever holds a geometry has imported shapely.
    if (shapely := sys.modules.get("shapely")) is None:
        return None
    geometry = geometry_of(given)
    given = given if geometry is None else geometry
    arrays = list | tuple | np.ndarray | pd.Series | pd.api.extensions.ExtensionArray
    if not isinstance(given, shapely.Geometry | arrays):
        return None
    listed = [given] if isinstance(given, shapely.Geometry) else list(given)
    if not any(isinstance(one, shapely.Geometry) for one in listed):
        return None
    if not all(one is None or isinstance(one, shapely.Geometry) for one in listed):
        raise DataError("This mixes geometries with other values. For one row, use .iloc[[i]].")
    return Polygons(np.fromiter(listed, object), getattr(given, "crs", None))


def read_polygons(given: Any, name: str, crs: CRS | None) -> tuple[Polygons, np.ndarray]:
    """The distinct polygons, made valid, and each row's number among them. `crs` is the fit's."""
    if (found := shapes_in(given)) is None:
        raise DataError(
            f"{name} takes polygons: a GeoDataFrame, a GeoSeries or shapely geometries. Got "
            f"{type(given).__name__}" + (" with none." if hasattr(given, "columns") else ".")
        )
    import shapely

    # Rows for many times share their polygons, most often as the very same objects.
    _, first, same = np.unique(list(map(id, found.shapes)), return_index=True, return_inverse=True)
    codes = pd.factorize(shapely.to_wkb(found.shapes[first]), use_na_sentinel=False)[0][same]
    shapes = shapely.make_valid(found.shapes[np.unique(codes, return_index=True)[1]])
    kinds = np.array([getattr(one, "geom_type", "None") for one in shapes])
    bad = ~np.isin(kinds, _AREAS) | ~(shapely.area(shapes) > 0)
    index = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
    cure = "Drop them, or give lines and points a width with .buffer."
    refuse(pd.Series(kinds[codes], index, name="geometry"), bad[codes], "without an area", cure)
    polygons = Polygons(shapes, found.crs).known_to(crs)
    if polygons.crs and polygons.crs.is_geographic:
        _check_degrees(shapes)
    return polygons, codes


def _check_degrees(shapes: np.ndarray) -> None:
    import shapely

    if abs(shapely.bounds(shapes)).max() > 540:
        raise DataError("These polygons are not in degrees. Give them their own CRS with .set_crs.")
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shapes)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    sides, at_pole = abs(np.diff(points[:, 0])), abs(points[1:, 1] + points[:-1, 1]) > 178
    # A band round the whole globe has sides of just 360 degrees.
    if (torn := (sides > 180) & (sides < 359.99) & (np.diff(ring) == 0) & ~at_pole).any():
        west, east = sorted(points[torn.argmax() :][:2, 0])
        raise DataError(
            f"A polygon has a side from longitude {west:g} to {east:g}, which could run either way "
            "round the globe. If it was torn at the date line, pass it in its projected CRS, or "
            "with longitudes from 0 to 360. If it is that wide, call .segmentize(90) on it."
        )


def cut(
    shape: Any, count: float, lattice: Lattice | None, degrees: bool, pixels: bool = False
) -> np.ndarray:
    """The x, y and area of pieces that each have at most a `count`-th of the area.

    Boxes are halved again and again, along the lines of any `lattice`. With `pixels`, no piece
    lies in two of its cells.
    """
    import shapely

    low, high = np.reshape(shape.bounds, (2, 2))
    size = high - low
    if lattice:
        low = low - (low - lattice.corner) % lattice.steps
        size = lattice.steps * 2 ** np.ceil(np.log2((high - low) / lattice.steps))
    stretch = np.cos(np.radians(shape.centroid.y)) if degrees else 1
    pieces, corners, done = np.array([shape]), low[None], []
    while len(pieces):
        wide = size > 1.5 * lattice.steps if pixels and lattice else np.zeros(2, bool)
        axis = int(wide[1] if wide.sum() == 1 else size[1] > stretch * size[0])
        step = np.where(np.arange(2) == axis, size / 2, 0)
        size, corners = size - step, np.vstack([corners, corners + step])
        whole = np.tile(shapely.area(pieces) > (2 - 1e-9) * size.prod(), 2)
        halves = shapely.box(*corners.T, *(corners + size).T)
        halves[~whole] = shapely.intersection(np.tile(pieces, 2)[~whole], halves[~whole])
        areas = shapely.area(halves)
        large = areas > (1 + 1e-9) * shape.area / count
        large |= bool(pixels and lattice and (size > 1.5 * lattice.steps).any())
        small, large = (part & (areas > 1e-12 * shape.area) for part in (~large, large))
        done.append(np.c_[_centres(halves[small], whole[small]), areas[small]])
        pieces, corners = halves[large], corners[large]
    return np.vstack(done).T


def _centres(pieces: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """A point inside each piece, where it has its covariates: the centroid if that will do."""
    import shapely

    centres, outside = shapely.centroid(pieces), ~boxes
    outside[outside] = ~shapely.intersects(pieces[outside], centres[outside])
    centres[outside] = shapely.point_on_surface(pieces[outside])
    return shapely.get_coordinates(centres)
