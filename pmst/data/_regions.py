"""What an average or a total is taken over: weighted cells in groups, a portion at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data._areas import cell_areas
from pmst.data._grouping import Grouping, read_grouping
from pmst.data._schema import Schema
from pmst.data._source import Source, find, gather
from pmst.data._targets import Block, read_targets

PORTION = 100_000


class Portion(NamedTuple):
    """Some cells, with the weight and the flat group of each."""

    block: Block
    weights: np.ndarray
    groups: np.ndarray

    def take(self, rows: np.ndarray) -> "Portion":
        """Some of the cells."""
        return Portion(self.block.take(rows), self.weights[rows], self.groups[rows])


class Regions(ABC):
    """Targets in groups. `areas` says whether the weights are areas."""

    schema: Schema
    grouping: Grouping
    areas: bool
    #: Whether it is a grid that has neither areas nor weights.
    unweighed = False
    #: Whether the cells only stand for polygons, and so can be made finer.
    continuous = False
    #: The levels at which to read covariates that are finer than the cells: the best, then any to
    #: check it by.
    fine_levels: tuple[Any, ...] = ()

    @abstractmethod
    def portions(self, level: Any = 0, wanted: np.ndarray | None = None) -> Iterator[Portion]:
        """The cells of the `wanted` groups. Each `level` doubles a polygon's number of cells."""

    def check_cover(self, weights: np.ndarray) -> None:
        """Given each group's weight, say what is left out that the user may not know of."""
        if not weights.any():
            raise DataError(
                "Every target is masked, weighs 0 or lacks a covariate: there is nothing to "
                "average. Check the mask, the weights, and where the covariates lie."
            )


class GivenCells(Regions):
    """A table's rows or a grid's cells, as they are."""

    def __init__(self, schema: Schema, source: Source, by: Any, weights: Any) -> None:
        self.schema, self._targets = schema, read_targets(schema, source)
        targets, names = self._targets, schema.space_names[:2]
        sizes = dict(zip(targets.dims, targets.shape, strict=True))
        self.grouping, areas = read_grouping(schema, source, by, sizes), None
        if weights is None and isinstance(source, xr.Dataset) and len(names) == 2:
            areas = cell_areas(schema, *(targets.coords[find(source, name)] for name in names))
        self.areas = areas is not None
        self.unweighed = weights is None and areas is None and isinstance(source, xr.Dataset)
        self._weights = read_weights(weights, source, sizes) if areas is None else areas

    def portions(self, level: Any = 0, wanted: np.ndarray | None = None) -> Iterator[Portion]:
        for start in range(0, self._targets.size, PORTION):
            block = self._targets.block(start, start + PORTION)
            cells = start + np.flatnonzero(block.valid)
            weights = checked_weights(gather(self._weights, self.grouping.sizes, cells))
            whole = Portion(block, weights, self.grouping.of(cells))
            if (kept := (weights > 0) & (whole.groups >= 0)).any():
                yield whole.take(kept)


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
