"""Predictions at a table's rows or a grid's cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pmst import _memory
from pmst._errors import DataError
from pmst._progress import progress
from pmst.data import VARIABLE, Observations, Targets
from pmst.gp import Request, tasks
from pmst.results._draws import JointDraws
from pmst.results._means import noted
from pmst.results._predictor import Predictor

# Cells are read this many at a time, and sorted by time, since engines share work within a step.
_BLOCK = 250_000


def summarise(
    targets: Targets, request: Request, progressbar: bool, predictor: Predictor, cells: range
) -> np.ndarray:
    """The requested results (rows) at a run of flat cells (columns). Masked cells get NaN."""
    results = np.full((request.size, len(cells)), np.nan)
    chunk = predictor.posterior.chunk
    with progress("Kriging", len(cells), progressbar and len(cells) > chunk) as advance:
        for start in cells[::_BLOCK]:
            block = targets.block(start, min(start + _BLOCK, cells.stop))
            where = start - cells.start + np.flatnonzero(block.valid)
            order = np.argsort(block.X[:, -1], stable=True)
            advance(len(block.valid) - len(order))
            for first in range(0, len(order), chunk):
                rows = order[first : first + chunk]
                found = predictor.predictive(block.take(rows), request.noise)
                results[:, where[rows]] = request.stack(found)
                advance(len(rows))
    return results


def predict(predictor: Predictor, cells: Sequence[Targets], request: Request) -> list[xr.Dataset]:
    """Each variable at its `cells`."""
    size, results = cells[0].size, []
    if request.draws:
        cells[0].check_size()
    _memory.require(
        8.0 * (len(cells) * (request.size + 2 * request.draws) + 1) * size,
        f"A prediction at {size:,} targets",
        "Pass chunks= for a lazy result that is written piece by piece, or use a coarser grid.",
    )
    drawn, done = np.full((request.draws, len(cells), size), np.nan), 0
    if request.draws and any(own.valid.any() for own in cells):
        joint = JointDraws.at(cells, request.noise, predictor)
        todo = tasks(range(len(predictor.posterior)), request.draws, request.rng)
        for batch in joint.field.batches(joint.maps, todo, request.progressbar):
            drawn[done : (done := done + len(batch))] = batch
    for v, (one, own) in enumerate(zip(predictor.each(), cells, strict=True)):
        rows = summarise(own, request, request.progressbar, one, range(size))
        result = own.wrap(request.name(rows, drawn[:, v]), request.coords)
        results.append(noted(result, one, request.noise, rows[-1]))
    return results


def by_variable(results: Sequence[xr.Dataset], rows: Observations) -> xr.Dataset:
    """One variable's result as it is, or several along a new dimension."""
    if len(results) == 1:
        return results[0]
    if VARIABLE in (*results[0].coords, *results[0].dims):
        raise DataError(f"The results need the name {VARIABLE!r}. Rename that in the targets.")
    schemas = [part.schema for part in rows.parts]
    names = pd.Index([schema.response for schema in schemas], name=VARIABLE, dtype=object)
    joined = xr.concat(
        results,
        names,
        "all",
        "minimal",
        "override",
        join="override",
        combine_attrs="drop_conflicts",
    )
    for name, array in joined.items():
        warnings = [one[name].attrs["warning"] for one in results if "warning" in one[name].attrs]
        array.attrs |= {"warning": warnings[0]} if warnings else {}
        if len({schema.units for schema in schemas}) > 1 and name != "exceedance":
            array.attrs.pop("units", None)
    units = [schema.units or "" for schema in schemas]
    return joined.assign_coords(variable_units=(VARIABLE, units)) if any(units) else joined
