"""The candidates for new stations, and the targets that they are to serve."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from pmst._codes import first_rows, row_codes
from pmst.data._observations import Observations
from pmst.data._places.polygons import shapes_in
from pmst.data._regions.read_regions import read_regions
from pmst.data._regions.regions import Cells
from pmst.data._schema import Schema
from pmst.data._tables.source import as_source, find, matches, present
from pmst.data._targets.targets import Block, read_targets
from pmst.data._times.labels import clean_times, with_zone

# So many targets stand for any more.
_MOST_TARGETS = 500


def read_siting(
    rows: Observations,
    candidates: Any,
    targets: Any,
    weights: Any,
    covariates: Any,
    most_rows: int,
    most_times: int,
) -> tuple[pd.DataFrame, Block, Cells]:
    """The distinct candidates as the user gave them; each one's rows in turn; and the targets.

    The candidates are read at their own times, or else at the fit's: at all, or at an even sample.
    """
    schema, name = rows.schema, rows.schema.time_name
    source = with_zone(schema.clock, as_source(candidates))
    times = rows.table[name] if name else None
    if name and matches(source, name):
        times, key = clean_times(schema.clock, source), find(source, name)
        if isinstance(source, xr.Dataset):
            source = source.isel(dict.fromkeys(source[key].dims, 0)).drop_vars(key)
        else:
            source = (source if key in source else source.reset_index(key)).drop(columns=key)
    table = _distinct(schema, source, times)
    if times is not None:
        times = times.drop_duplicates().sort_values()
        count = int(np.clip(most_rows // len(table), 1, min(most_times, len(times))))
        times = times.iloc[((np.arange(count) + 0.5) * len(times) / count).astype(int)]
    own = _at(schema, table, times)
    if targets is None:
        targets = source
    bare = not isinstance(targets, pd.DataFrame) and shapes_in(targets)
    timed = name and not bare and matches(as_source(targets), name)
    (regions,) = read_regions(rows, targets, None, None if timed else times, weights, covariates)
    return table, own, _fewer(regions.cells())


def _at(schema: Schema, table: pd.DataFrame, times: pd.Series | None) -> Block:
    if times is not None:
        again = np.tile(np.arange(len(times)), len(table))
        table = table.iloc[np.arange(len(table)).repeat(len(times))]
        table = table.assign(**{str(schema.time_name): times.array[again]})
    return read_targets(schema, table).block(0, len(table))


def _distinct(schema: Schema, source: Any, times: pd.Series | None) -> pd.DataFrame:
    """A row for each place and kind of instrument. A grid's masked cells are left out."""
    if isinstance(source, xr.Dataset):
        needed = present(source, [*schema.inputs, "mask"])
        source = source.to_dataframe().reset_index().dropna(subset=needed)
        source = source[source.pop("mask") == 1] if "mask" in source else source
    block = _at(schema, source, None if times is None else times.iloc[:1])
    kinds = row_codes(*block.X.T, *block.scale_design.T)
    return source.iloc[np.sort(first_rows(kinds))]


def _fewer(cells: Cells) -> Cells:
    """A sample that is spread as the weights are, in space and then in time."""
    X, weights = cells.block.X, cells.weights / cells.weights.sum()
    if len(X) <= _MOST_TARGETS:
        return cells._replace(weights=weights)
    by_time = np.argsort(X[:, -1], stable=True)
    order = by_time[KDTree(X[by_time, :-1], leafsize=1).indices]
    # A sample at even steps could fall on the same time at every place.
    steps = np.arange(_MOST_TARGETS) + np.random.default_rng(0).random(_MOST_TARGETS)
    picked = order[np.searchsorted(weights[order].cumsum(), steps / _MOST_TARGETS)]
    picked, counts = np.unique(picked, return_counts=True)
    block = cells.block.take(picked)
    # Each stands for the places round it, and so shares no site term with a candidate.
    block.X[:, :-1] += 1e-6 * np.ptp(X[:, :-1], axis=0)
    return Cells(block, counts / _MOST_TARGETS, cells.groups[picked])
