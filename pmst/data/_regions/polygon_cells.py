"""Polygons as regions: each is cut into cells, as finely as is asked."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pmst._errors import DataError
from pmst.data._observations import Observations
from pmst.data._places.frames import moved
from pmst.data._places.polygons import cut, read_polygons
from pmst.data._regions.areas import area_scale
from pmst.data._regions.grouping import read_grouping
from pmst.data._regions.lookup import read_amounts, read_lookup
from pmst.data._regions.regions import PORTION, Cells, Regions, checked_weights, read_weights
from pmst.data._schema import Schema
from pmst.data._tables.numbers import warn
from pmst.data._tables.source import matches, present, select
from pmst.data._targets.size import MOST_PLACES, MOST_VALUES, check_size
from pmst.data._targets.targets import Block

# A polygon starts with so many cells for each observed place in it, within these limits.
_A_PLACE, LEAST_CELLS, _MOST = 10, 48, 4096
# Covariates are read in at most so many cells: of all distinct polygons, and of all rows.
_MOST_CUT, _MOST_READ = 400_000, 3_000_000
# Refining stops at these shares of the largest job, and multiplies the cells by at most so much.
_PLACES, _VALUES, _MOST_FINER = 0.2, 0.5, 16


class CutPolygons(Regions):
    """A table's rows, each with a polygon that is cut into cells."""

    continuous = True

    def __init__(
        self, rows: Observations, source: Any, by: Any, weights: Any, covariates: Any
    ) -> None:
        self.schema = schema = rows.schema
        self._axes = axes = list(schema.space_names[:2])
        if len(axes) < 2:
            raise DataError("The fit's places lie on a line, so it has no areas. Give points.")
        polygons, self._shape = read_polygons(source, "targets", schema.crs)
        self._amounts = None
        if np.ndim(weights) > 1:
            most = _MOST_CUT * min(1, _MOST_READ / _MOST_CUT * len(polygons.shapes) / len(source))
            self._amounts, weights = read_amounts(schema, weights, polygons, 0.9 * most), None
        self.areas = self._amounts is None
        needed = [name for name in schema.inputs if name not in (*axes, schema.time_name)]
        self._lookup = None if covariates is None else read_lookup(schema, covariates, needed)
        self._table = self._read_rows(rows, source, needed)
        sizes = {"point": len(source)}
        self.grouping = read_grouping(schema, source, by, sizes)
        self._groups = self.grouping.of(np.arange(len(source)))
        self._weights = checked_weights(
            read_weights(weights, source, sizes).set_dims(sizes).to_numpy()
        )
        self._lattice, lookup = None, self._amounts or self._lookup
        # In degrees a projected polygon may be torn, at a pole or the date line.
        if lookup and lookup.lattice and (_degrees(polygons.crs) or not _degrees(lookup.crs)):
            self._lattice, polygons = lookup.lattice, polygons.to(lookup.crs)
        places = rows.table[axes].drop_duplicates().to_numpy().T
        inside = [one.sum() for one in polygons.contain(places[0], places[1], schema.crs)]
        self._counts = np.clip(_A_PLACE * np.array(inside, float), LEAST_CELLS, _MOST)
        self._polygons, self._cut = polygons, dict[tuple[int, float, bool], np.ndarray]()
        times = self._table[schema.time_name].nunique() if schema.time_name else 1
        check_size(self._counts[self._shape].sum(), self._counts.sum(), times)
        # Covariates need no kriging, and so are read far more finely: by pixel, if that is cheap.
        areas = np.array([shape.area for shape in polygons.shapes])
        wanted = areas / self._lattice.steps.prod() if self._lattice else 16.0 * self._counts
        share = min(1, _MOST_CUT / wanted.sum(), _MOST_READ / wanted[self._shape].sum())
        self._pixels, self._read = self._lattice is not None and share == 1, share * wanted
        self._warned = False
        if not any(inside):
            cells = [self._pieces(k, count / 4)[2:4] for k, count in enumerate(self._counts)]
            _warn_if_far(schema, places, np.hstack(cells))

    def refine(self, gaps: np.ndarray) -> bool:
        # A sum's error falls about as the number of cells to the power 3/4.
        used = self._weights > 0
        squares = np.bincount(self._shape, gaps[self._groups] ** 2 * used)
        wanted = (squares / np.bincount(self._shape, used).clip(1) + 1e-9) ** (2 / 3)
        finer = 2 ** np.ceil(np.log2(wanted.clip(1, _MOST_FINER)))
        while (
            (counts := finer * self._counts).sum() > _PLACES * MOST_PLACES
            or counts[self._shape].sum() > _VALUES * MOST_VALUES
        ) and finer.max() > 1:
            finer = np.maximum(finer / 2, 1)
        self._counts = counts
        return bool(finer.max() > 1)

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
        table = select(source, own + present(source, [schema.time_name, *schema.optional]))
        return schema.clean(table.assign(**rows.table[self._axes].iloc[0]))

    def _pieces(self, shape: int, count: float, pixels: bool = False) -> np.ndarray:
        """The places in the polygons' CRS, the same in the fit's, and the true areas."""
        if (key := (shape, count, pixels)) not in self._cut:
            (shapes, crs), (x, y, areas) = self._polygons, np.full((3, 1), np.nan)
            if shapes[shape].area > 0:
                x, y, areas = cut(shapes[shape], count, self._lattice, _degrees(crs), pixels)
            # A centre must not be a station, nor always take the same side of a pixel's edge.
            shake = np.random.default_rng(0).normal(size=(2, len(x)))
            x, y = [x, y] + 1e-3 * np.sqrt(areas) * shake
            found = np.vstack([x, y, moved(x, y, crs, self.schema.crs), areas])
            # At Gauss's two points, since a large cell is distorted unevenly.
            ends = np.sqrt(areas / 12) * [[-1], [1]]
            found[4] *= area_scale(self.schema, crs, x + ends, y + ends).mean(axis=0)
            if not np.isfinite(found).all():
                raise DataError(
                    f"The polygon in row {self._table.index[self._shape == shape][0]} cannot be "
                    "put in the CRS of the fit or its covariates. Check its CRS, or drop it."
                )
            self._cut[key] = found
        return self._cut[key]

    def _cells(self, shape: int, share: float) -> np.ndarray:
        """The covariates' places, the field's and the areas, for a share of the cells."""
        count = share * self._counts[shape]
        field = own = self._pieces(shape, count)
        if self._lookup or self._amounts:
            read = max(count, share * self._read[shape])
            read = 1 if self._pixels and count < self._read[shape] else read
            own = self._pieces(shape, read, self._pixels)
            field = field[:, KDTree(field[:2].T).query(own[:2].T)[1]]
        return np.vstack([own[2:4], field[2:4], own[4]])

    def cells(self, coarse: bool = False) -> Cells:
        rows, parts, covered = np.flatnonzero(self._weights > 0), [], np.zeros(self.grouping.count)
        each = {k: self._cells(k, 0.25 if coarse else 1) for k in np.unique(self._shape[rows])}
        sizes = np.array([each[shape].shape[1] for shape in self._shape[rows]], int)
        starts = np.flatnonzero(np.diff(np.cumsum(sizes) // PORTION)) + 1
        for some in np.split(np.arange(len(rows)), starts) if len(rows) else ():
            cells = np.hstack([each[k] for k in self._shape[rows[some]]]).T
            row = rows[some].repeat(sizes[some])
            table = self._table.iloc[row].reset_index(drop=True)
            table[self._axes] = cells[:, :2]
            if self._lookup:
                table[self._lookup.names] = self._lookup.at(table)
            table = self.schema.clean(table, grid=True, warn=not self._warned)
            density = self._amounts.density(table) if self._amounts else np.ones(len(table))
            weights, groups = cells[:, 4] * self._weights[row], self._groups[row]
            known = table.index[density >= 0]
            covered += np.bincount(groups[known], weights[known], len(covered))
            table, density = table[density > 0].copy(), density[density > 0]
            if len(kept := table.index.to_numpy()):
                block = Block.of(self.schema, table, np.ones(len(kept), bool))
                table[self._axes] = cells[kept, 2:4]
                block.X[:, :-1] = self.schema.space.encode(table)
                parts.append(Cells(block, weights[kept] * density, groups[kept]))
        self._warned = True
        if not coarse:
            self._covered = covered
        return Cells.joined(parts)

    def check_cover(self) -> None:
        areas = np.array([self._pieces(*pair)[4].sum() for pair in enumerate(self._counts)])
        whole = np.bincount(self._groups, areas[self._shape] * self._weights, len(self._covered))
        lost = 1 - self._covered / np.where(whole > 0, whole, np.nan)
        if (short := lost > 0.01).any():
            worst, given = (
                int(np.nanargmax(lost)),
                {"covariates": self._lookup, "weights": self._amounts},
            )
            what = " or ".join(name for name, one in given.items() if one)
            warn(
                f"The {what} do not cover {short.sum():,} of {np.count_nonzero(whole):,} "
                f"groups: {self.grouping.describe(worst)} lacks {lost[worst]:.0%} of its area. "
                f"The results hold for the rest. Extend the {what}, or clip the polygons."
            )


def _degrees(crs: Any) -> bool:
    return bool(crs and crs.is_geographic)


def _warn_if_far(schema: Schema, places: np.ndarray, cells: np.ndarray) -> None:
    """Polygons in another unit than the data's would get the prior, with no sign of it."""
    places, cells = (np.array([schema.space.unwrap(x), y]) for x, y in (places, cells))
    low, high = places.min(axis=1, keepdims=True), places.max(axis=1, keepdims=True)
    gaps = np.maximum(low - cells, cells - high)
    if gaps.max(axis=0).min() > 2 * (high - low).max() > 0:
        warn(
            f"The polygons lie far from all the data: near {cells[0, 0]:.6g}, {cells[1, 0]:.6g}, "
            f"and the data near {places[0, 0]:.6g}, {places[1, 0]:.6g}. Check their CRS and unit."
        )
