"""What an average or a total is taken over: weighted cells in groups."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from pmst._codes import first_rows, row_codes
from pmst._errors import DataError
from pmst.data._regions.areas import cell_areas
from pmst.data._regions.grouping import Grouping, read_grouping
from pmst.data._schema import Schema
from pmst.data._tables.source import Source, find, gather
from pmst.data._targets.targets import Block, read_targets

#: Tables are built for so many cells at a time.
PORTION = 100_000


class Cells(NamedTuple):
    """Some cells, with the weight and the flat group of each."""

    block: Block
    weights: np.ndarray
    groups: np.ndarray

    @classmethod
    def joined(cls, parts: "Sequence[Cells]") -> "Cells":
        """One part after another. There must be something to sum."""
        if not any(len(part.weights) for part in parts):
            raise DataError(
                "Every target is masked, weighs 0 or lacks a covariate: there is nothing to "
                "average. Check the mask, the weights, and where the covariates lie."
            )
        blocks, *arrays = zip(*parts, strict=True)
        return cls(Block.joined(blocks), *map(np.concatenate, arrays))

    def merged(self) -> "Cells":
        """One for all that differ in the trend alone. It has the same sum, if nothing is bent."""
        block = self.block
        same = row_codes(self.groups, *block.X.T, *block.scale_design.T, *block.effect_design.T)
        first, weights = first_rows(same), np.bincount(same, self.weights)
        shares = sparse.csr_array((self.weights / weights[same], (same, np.arange(len(same)))))
        trend = {name: shares @ getattr(block, name) for name in ("design", "smooth_design")}
        block = replace(block.take(first), **trend)
        return Cells(block, weights, self.groups[first])


class Regions(ABC):
    """Targets in groups. `areas` says whether the weights are areas."""

    schema: Schema
    grouping: Grouping
    areas: bool
    #: Whether it is a grid that has neither areas nor weights.
    unweighed = False
    #: Whether the cells only stand for polygons, and so can be made finer.
    continuous = False

    @abstractmethod
    def cells(self, coarse: bool = False) -> Cells:
        """All that have a weight and a group. `coarse` ones are a quarter as many in a polygon."""

    def refine(self, gaps: np.ndarray) -> bool:
        """Cut finer where a group's gap to its coarse sum is over 1. Return whether any were."""
        return False

    def check_cover(self) -> None:  # noqa: B027
        """Say what the last cells left out that the user may not know of."""


class GivenCells(Regions):
    """A table's rows or a grid's cells, as they are."""

    def __init__(self, schema: Schema, source: Source, by: Any, weights: Any) -> None:
        self.schema, self._targets = schema, read_targets(schema, source)
        targets, names = self._targets, schema.space_names[:2]
        targets.check_size()
        sizes = dict(zip(targets.dims, targets.shape, strict=True))
        self.grouping, areas = read_grouping(schema, source, by, sizes), None
        if weights is None and isinstance(source, xr.Dataset) and len(names) == 2:
            axes = [targets.coords[find(source, name)] for name in names]
            areas = cell_areas(schema, axes[0], axes[1])
        self.areas = areas is not None and min(axis.size for axis in axes) > 1
        self.unweighed = weights is None and not self.areas and isinstance(source, xr.Dataset)
        self._weights = read_weights(weights, source, sizes) if areas is None else areas

    def cells(self, coarse: bool = False) -> Cells:
        parts = []
        for start in range(0, self._targets.size, PORTION):
            block = self._targets.block(start, start + PORTION)
            cells = start + np.flatnonzero(block.valid)
            weights = checked_weights(gather(self._weights, self.grouping.sizes, cells))
            kept = (weights > 0) & ((groups := self.grouping.of(cells)) >= 0)
            parts.append(Cells(block.take(kept), weights[kept], groups[kept]))
        return Cells.joined(parts)


def read_weights(weights: Any, source: Source, sizes: dict[Any, int]) -> xr.Variable:
    shape = tuple(sizes.values())
    try:
        if not isinstance(weights, xr.DataArray):
            values = np.asarray(1 if weights is None else weights, float)
            return xr.Variable(tuple(sizes), np.broadcast_to(values, shape))
        if isinstance(source, xr.Dataset):
            weights = weights.reindex_like(source)
            if weights.isnull().all():
                raise ValueError("their coordinates are not the grid's; use .interp_like")
        if any(sizes.get(dim) != size for dim, size in weights.sizes.items()):
            raise ValueError(f"they have the sizes {dict(weights.sizes)}")
    except ValueError as error:
        raise DataError(f"weights must fit the targets' shape, {shape}: {error}") from None
    return weights.variable


def checked_weights(weights: Any) -> np.ndarray:
    weights = np.asarray(weights, float)
    if not (np.isfinite(weights).all() and (weights >= 0).all()):
        raise DataError("weights must be finite, at least 0 and not all 0, at every target.")
    return weights
