"""Predictions at a table's rows or a grid's cells."""

from typing import Any

import numpy as np
import xarray as xr

from pmst import _memory
from pmst._errors import DataError
from pmst._progress import progress
from pmst.data import Block, Observations, Targets
from pmst.data._cf import result_attrs, storable
from pmst.gp._mixture import Mixture, Request, Results
from pmst.workflow._matching import by_index
from pmst.workflow._posterior import Posterior

# Cells are read this many at a time, and sorted by time, since engines share work within a step.
_BLOCK = 250_000
# A transformed average has no closed form, and is simulated this many times.
_SIMULATIONS = 4000
# More places than this would hide a map, and outgrow an attribute.
_MARKED = 2000


def summarise(
    posterior: Posterior,
    targets: Targets,
    request: Request,
    noise: bool,
    cells: range,
    progressbar: bool = False,
) -> np.ndarray:
    """The requested results (rows) at a run of flat cells (columns). Masked cells get NaN."""
    results = np.full((request.size, len(cells)), np.nan)
    chunk = posterior.field.chunk
    with progress("Kriging", len(cells), progressbar and len(cells) > chunk) as advance:
        for start in cells[::_BLOCK]:
            block = targets.block(start, min(start + _BLOCK, cells.stop))
            where = start - cells.start + np.flatnonzero(block.valid)
            order = np.argsort(block.X[:, -1], stable=True)
            advance(len(block.valid) - len(order))
            for first in range(0, len(order), chunk):
                rows = order[first : first + chunk]
                results[:, where[rows]] = request.stack(posterior.mixture(block, rows, noise))
                advance(len(rows))
    return results


def map_attrs(rows: Observations) -> dict[str, Any]:
    """What a map needs to know of the data, in a form that netCDF and Zarr both keep."""
    schema = rows.schema
    names = dict(zip(("x_column", "y_column"), schema.space_names, strict=False))
    columns = names | {"time_column": schema.time_name}
    attrs: dict[str, Any] = {key: storable(name) for key, name in columns.items()}
    places = np.unique(rows.table[list(names.values())].to_numpy(float), axis=0)
    if len(names) == 2 and len(places) <= _MARKED:
        x = schema.space.unwrap(places[:, 0]) if schema.lonlat else places[:, 0]
        attrs |= {"station_x": x.tolist(), "station_y": places[:, 1].tolist()}
    return attrs


def require_room(targets: Targets, rows: int) -> None:
    """Refuse results that cannot be held."""
    _memory.require(
        8.0 * (rows + 1) * targets.size,
        f"A prediction at {targets.size:,} targets",
        "Pass chunks= for a lazy result that is written piece by piece, or use a coarser grid.",
    )


def joint_draws(
    posterior: Posterior, targets: Targets, count: int, noise: bool, rng: np.random.Generator
) -> np.ndarray:
    """Draws × flat cells, on the data's scale."""
    block = targets.block(0, targets.size)
    draws = np.full((count, targets.size), np.nan)
    if block.valid.any():
        draws[:, block.valid] = _simulate(posterior, block, count, noise, rng, None)
    return draws


def _simulate(
    posterior: Posterior,
    block: Block,
    count: int,
    noise: bool,
    rng: np.random.Generator,
    weights: np.ndarray | None,
) -> np.ndarray:
    posterior.model.check_reach(block.X)
    offset, design = posterior.split(block.design)
    variance = _noise(posterior, block, noise)

    def finish(i: int, fields: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values = posterior.transform.inverse(rng.normal(fields + offset, np.sqrt(variance(i))))
        return values if weights is None else values @ weights

    return posterior.field.sample(block.X, design, count, rng, finish)


def _noise(posterior: Posterior, block: Block, noise: bool) -> Any:
    """A function from a draw's number to each target's noise variance."""
    level = np.zeros(len(block.X))
    if noise and block.noise is not None:
        level = posterior.mixture(block, slice(None), False).means.mean(axis=0)
    known = posterior.known_noise(block.noise, level)
    return lambda i: float(noise) * (posterior.sigma[i] ** 2 + known)


def average(
    posterior: Posterior,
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
    if posterior.transform.name is None:
        posterior.model.check_reach(block.X)
        offset, design = posterior.split(block.design)
        variance = _noise(posterior, block, noise)
        means, variances = posterior.field.average(block.X, design, weights)
        variances += [[variance(i) @ weights**2] for i in range(len(posterior))]
        rows = request.stack(Mixture(means + offset @ weights, variances, posterior.transform))
    else:
        rows = request.of_sample(_simulate(posterior, block, _SIMULATIONS, noise, rng, weights))
    results: Results = request.name(rows)
    variables = {
        name: (dims, array[..., 0], result_attrs(targets.schema, name))
        for name, (dims, array) in results.items()
    }
    return xr.Dataset(variables, request.coords)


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
