"""Polygons as regions: each is cut into cells, as finely as is asked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data._areas import area_scale, moved
from pmst.data._grouping import read_grouping
from pmst.data._lookup import read_lookup
from pmst.data._numbers import warn
from pmst.data._observations import Observations
from pmst.data._polygons import cut, read_polygons
from pmst.data._regions import PORTION, Portion, Regions, checked_weights, read_weights
from pmst.data._schema import Schema
from pmst.data._source import matches, select
from pmst.data._targets import Block

# A polygon starts with so many cells for each observed place in it, within these limits.
_A_PLACE, _LEAST, _MOST = 10, 48, 4096
# Covariates are read in at most so many cells: of all distinct polygons, and of all rows.
_MOST_CUT, _MOST_READ = 400_000, 3_000_000
# Up to so many of a raster's cells are each kriged, too.
_MOST_KRIGED = 20_000


class CutPolygons(Regions):
    """A table's rows, each with a polygon that is cut into cells."""

    areas = continuous = True

    def __init__(
        self, rows: Observations, source: Any, by: Any, weights: Any, covariates: Any
    ) -> None:
        self.schema = schema = rows.schema
        self._axes = axes = list(schema.space_names[:2])
        if len(axes) < 2:
            raise DataError("The fit's places lie on a line, so it has no areas. Give points.")
        if np.ndim(weights) > 1:
            raise DataError(
                "Polygons take one weight each. To weigh by a raster, such as of population, make "
                "its grid the targets, with a variable that names each cell's region for by=."
            )
        polygons, self._shape = read_polygons(source, "targets", schema.crs)
        needed = [name for name in schema.inputs if name not in (*axes, schema.time_name)]
        self._lookup = None if covariates is None else read_lookup(schema, covariates, needed)
        self._table = self._read_rows(rows, source, needed)
        sizes = {"point": len(source)}
        self.grouping = read_grouping(schema, source, by, sizes)
        self._groups = self.grouping.of(np.arange(len(source)))
        self._weights = checked_weights(
            read_weights(weights, source, sizes).set_dims(sizes).to_numpy()
        )
        self._lattice, lookup = None, self._lookup
        # In degrees a projected polygon may be torn, at a pole or the date line.
        if lookup and lookup.lattice and (_degrees(polygons.crs) or not _degrees(lookup.crs)):
            self._lattice, polygons = lookup.lattice, polygons.to(lookup.crs)
        places = rows.table[axes].drop_duplicates().to_numpy().T
        inside = [one.sum() for one in polygons.contain(places[0], places[1], schema.crs)]
        self._counts = np.clip(_A_PLACE * np.array(inside), _LEAST, _MOST)
        self._polygons, self._cut = polygons, dict[tuple[int, Any], np.ndarray]()
        self._pixels = False
        if lookup:
            self._plan_fine_cells()
        if not any(inside):
            cells = np.hstack([self._cells(k, -2)[:2] for k in range(len(inside))])
            _warn_if_far(schema, places, cells)

    def _plan_fine_cells(self) -> None:
        """One for each of a raster's cells if that can be afforded, and otherwise many."""
        areas = np.array([shape.area for shape in self._polygons.shapes])
        wanted = areas / self._lattice.steps.prod() if self._lattice else 16.0 * self._counts
        share = min(1, _MOST_CUT / wanted.sum(), _MOST_READ / wanted[self._shape].sum())
        self._pixels = self._lattice is not None and share == 1
        self._fine = self._counts if self._pixels else np.maximum(share * wanted, 2 * self._counts)
        self.fine_levels = ("finest",) if self._pixels else ("finest", "fine")
        if self._pixels and wanted[self._shape].sum() <= _MOST_KRIGED:
            self.fine_levels = ()

    def _read_rows(self, rows: Observations, source: Any, needed: list[str]) -> pd.DataFrame:
        """The clean columns that hold for the whole of each row's polygon."""
        schema, given = self.schema, self._lookup.names if self._lookup else []
        own = [name for name in needed if name not in given]
        if missing := [name for name in own if not matches(source, name)]:
            raise DataError(
                f"The fit needs {missing[0]!r} inside the polygons. Pass covariates= with a raster "
                "or a table that has it, or add it to the polygons if it is the same all over each."
            )
        if schema.time_name and not matches(source, schema.time_name):
            raise DataError(f"The polygons need times. Pass times=, or add {schema.time_name!r}.")
        own += [
            name for name in (schema.time_name, *schema.extras) if name and matches(source, name)
        ]
        table = select(source, own + schema.optional_in(source))
        return schema.clean(table.assign(**rows.table[self._axes].iloc[0]))

    def _cells(self, shape: int, level: Any) -> np.ndarray:
        """The places in the fit's CRS, and the true areas."""
        if (shape, level) not in self._cut:
            (shapes, crs), fine = self._polygons, level in self.fine_levels
            count = self._counts[shape] * 2.0**level if not fine else self._fine[shape]
            count, pixels = (
                count / 4 if level == "fine" else count,
                self._pixels and (fine or not self.fine_levels),
            )
            x, y, areas = np.full((3, 1), np.nan)
            if shapes[shape].area > 0:
                x, y, areas = cut(shapes[shape], count, self._lattice, _degrees(crs), pixels)
            # A centre must not be a station, nor always take the same side of a pixel's edge.
            x, y = [x, y] + 1e-3 * np.sqrt(areas) * np.random.default_rng(0).normal(
                size=(2, len(x))
            )
            found = np.vstack([moved(x, y, crs, self.schema.crs), areas])
            # At Gauss's two points, since a large cell is distorted unevenly.
            ends = np.sqrt(areas / 12) * [[-1], [1]]
            found[2] *= area_scale(self.schema, crs, x + ends, y + ends).mean(axis=0)
            if not np.isfinite(found).all():
                raise DataError(
                    f"The polygon in row {self._table.index[self._shape == shape][0]} cannot be "
                    "put in the CRS of the fit or its covariates. Check its CRS, or drop it."
                )
            self._cut[shape, level] = found
        return self._cut[shape, level]

    def portions(self, level: Any = 0, wanted: np.ndarray | None = None) -> Iterator[Portion]:
        rows = np.argsort(self._groups, stable=True)
        rows = rows[(self._weights[rows] > 0) & (wanted is None or wanted[self._groups[rows]])]
        sizes = np.array([self._cells(shape, level).shape[1] for shape in self._shape[rows]], int)
        starts = np.flatnonzero(np.diff(np.cumsum(sizes) // PORTION)) + 1
        for some in np.split(np.arange(len(rows)), starts) if len(rows) else ():
            x, y, areas = np.hstack([self._cells(k, level) for k in self._shape[rows[some]]])
            row = rows[some].repeat(sizes[some])
            table = self._table.iloc[row].reset_index(drop=True)
            table[self._axes] = np.c_[x, y]
            if self._lookup:
                table[self._lookup.names] = self._lookup.at(table)
            table = self.schema.clean(table, grid=True, warn=level == 0)
            if len(kept := table.index.to_numpy()):
                block = Block.of(self.schema, table, np.ones(len(kept), bool))
                yield Portion(block, (areas * self._weights[row])[kept], self._groups[row][kept])

    def check_cover(self, weights: np.ndarray) -> None:
        super().check_cover(weights)
        areas = np.array([self._cells(k, 0)[2].sum() for k in range(len(self._counts))])
        whole = np.bincount(self._groups, areas[self._shape] * self._weights, len(weights))
        lost = 1 - weights / np.where(whole > 0, whole, np.nan)
        if (short := lost > 0.01).any():
            worst = int(np.nanargmax(lost))
            warn(
                f"The covariates do not cover {short.sum():,} of {np.count_nonzero(whole):,} "
                f"groups: {self.grouping.describe(worst)} lacks {lost[worst]:.0%} of its area. "
                "The results hold for the rest. Extend the covariates, or clip the polygons."
            )


def _degrees(crs: Any) -> bool:
    return bool(crs and crs.is_geographic)


def _warn_if_far(schema: Schema, places: np.ndarray, cells: np.ndarray) -> None:
    """Polygons in another unit than the data's would get the prior, with no sign of it."""
    if schema.lonlat:
        places, cells = (np.array([schema.space.unwrap(x), y]) for x, y in (places, cells))
    low, high = places.min(axis=1, keepdims=True), places.max(axis=1, keepdims=True)
    gaps = np.maximum(low - cells, cells - high)
    if gaps.max(axis=0).min() > 2 * (high - low).max() > 0:
        warn(
            f"The polygons lie far from all the data: near {cells[0, 0]:.6g}, {cells[1, 0]:.6g}, "
            f"and the data near {places[0, 0]:.6g}, {places[1, 0]:.6g}. Check their CRS and unit."
        )
