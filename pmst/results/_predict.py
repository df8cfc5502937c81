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
from pmst.results._draws import JointMaps
from pmst.results._means import cautioned, noted
from pmst.results._predictor import Predictor

# Cells are read this many at a time, and sorted by time, since engines share work within a step.
_BLOCK = 250_000


def summarise(
    predictor: Predictor,
    targets: Targets,
    request: Request,
    noise: bool,
    cells: range,
    progressbar: bool = False,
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
                results[:, where[rows]] = request.stack(
                    predictor.predictive(block.take(rows), noise)
                )
                advance(len(rows))
    return results


def require_room(targets: Targets, rows: int) -> None:
    """Refuse results that cannot be held."""
    _memory.require(
        8.0 * (rows + 1) * targets.size,
        f"A prediction at {targets.size:,} targets",
        "Pass chunks= for a lazy result that is written piece by piece, or use a coarser grid.",
    )


def predict(
    predictor: Predictor,
    cells: Sequence[Targets],
    request: Request,
    noise: bool,
    joint: tuple[int, np.random.Generator],
    progressbar: bool,
) -> list[xr.Dataset]:
    """Each variable at its `cells`, with a number of `joint` draws."""
    size, results = cells[0].size, []
    if joint[0]:
        cells[0].check_size()
    require_room(cells[0], len(cells) * (request.size + 2 * joint[0]))
    drawn = list(_joint_draws(predictor, cells, noise, *joint, progressbar)) if joint[0] else []
    for v, (one, own) in enumerate(zip(predictor.each(), cells, strict=True)):
        rows = summarise(one, own, request, noise, range(size), progressbar)
        named = request.name(rows) | ({"draws": (("draw",), drawn[v])} if drawn else {})
        result = cautioned(own.wrap(named, request.coords), rows[-1], "targets")
        results.append(noted(result, one, noise))
    return results


def _joint_draws(
    predictor: Predictor,
    cells: Sequence[Targets],
    noise: bool,
    count: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> np.ndarray:
    """Variables × draws × flat cells, on the data's scale."""
    draws, done = np.full((count, len(cells), cells[0].size), np.nan), 0
    if any(own.valid.any() for own in cells):
        maps, todo = (
            JointMaps(predictor, cells, noise),
            tasks(range(len(predictor.posterior)), count, rng),
        )
        for batch in maps.field.batches(maps.values, todo, progressbar):
            draws[done : (done := done + len(batch))] = batch
    return draws.swapaxes(0, 1)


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
