"""Predictions at a table's rows or a grid's cells."""

from typing import Any

import numpy as np
import xarray as xr

from pmst import _memory
from pmst._errors import DataError
from pmst._progress import progress
from pmst.data import Targets, by_index, result_attrs
from pmst.gp import Request
from pmst.results._means import cautioned
from pmst.results._predictor import Predictor

# Cells are read this many at a time, and sorted by time, since engines share work within a step.
_BLOCK = 250_000
# A transformed average has no closed form, and is simulated this many times.
_SIMULATIONS = 4000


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


def joint_draws(
    predictor: Predictor, targets: Targets, count: int, noise: bool, rng: np.random.Generator
) -> np.ndarray:
    """Draws × flat cells, on the data's scale."""
    block = targets.block(0, targets.size)
    draws = np.full((count, targets.size), np.nan)
    if block.valid.any():
        draws[:, block.valid] = predictor.posterior.sample(
            predictor.whole(block, noise), count, rng
        )
    return draws


def average(
    predictor: Predictor,
    targets: Targets,
    weights: Any,
    request: Request,
    noise: bool,
    rng: np.random.Generator,
) -> xr.Dataset:
    """The posterior of a weighted mean over the targets, on the data's scale."""
    require_room(targets, 100)
    block = targets.block(0, targets.size)
    weights = _weights(targets, weights, block.valid)
    posterior, query = predictor.posterior, predictor.whole(block, noise)
    if posterior.transform.name is None and not query.measurement:
        rows = request.stack(posterior.average(query, weights))
    else:
        rows = request.of_sample(posterior.sample(query, _SIMULATIONS, rng, weights))
    variables = {
        name: (dims, array[..., 0], result_attrs(targets.schema, name))
        for name, (dims, array) in request.name(rows).items()
    }
    return cautioned(
        xr.Dataset(variables, request.coords), rows[-1] * posterior.transform.explosive, "average"
    )


def _weights(targets: Targets, weights: Any, valid: np.ndarray) -> np.ndarray:
    if not valid.any():
        raise DataError("Every target is masked or lacks a covariate: there is nothing to average.")
    weights = by_index(weights, targets.index, "weights", "targets")
    try:
        if isinstance(weights, xr.DataArray):
            cells = targets.wrap({"mean": ((), np.zeros(targets.size))})["mean"]
            weights = xr.align(cells, weights, join="left")[1].broadcast_like(cells)
            weights = weights.transpose(*cells.dims)
        full = np.broadcast_to(np.asarray(1 if weights is None else weights, float), targets.shape)
    except ValueError as error:
        raise DataError(f"weights must fit the targets' shape, {targets.shape}: {error}") from None
    kept = full.ravel()[valid]
    if not (np.isfinite(kept).all() and (kept >= 0).all() and kept.any()):
        raise DataError("weights must be finite, at least 0 and not all 0, at every target.")
    return kept / kept.sum()
