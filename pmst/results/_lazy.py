"""Predictions as a Dask graph."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pmst.data import Block, Targets
from pmst.gp import Request
from pmst.results._means import noted
from pmst.results._predict import summarise
from pmst.results._predictor import Predictor
from pmst.results._remote import Shipment

_CELLS, _PROBES = 50_000, 40


def _prepared(variable: int, predictor: Predictor) -> Predictor:
    for one in (predictor, *predictor.gates.values()):
        one.posterior.prepare()
    return predictor.of(variable)


def predict(predictor: Predictor, targets: Targets, request: Request, chunks: Any) -> xr.Dataset:
    """A Dataset whose values are computed when they are asked for."""
    try:
        import dask.array as da
    except ImportError as error:
        raise ImportError("chunks= needs Dask: pip install 'dask[array]' zarr") from error
    work = partial(summarise, targets, request, False)
    job = Shipment(predictor, partial(_prepared, predictor.variable), work)
    name, step = f"krige-{job.token}", _step(targets, chunks)
    runs = [range(i, min(i + step, targets.size)) for i in range(0, targets.size, step)]
    graph = {(name, 0, i): (Shipment.run, job.token, run) for i, run in enumerate(runs)}
    sizes = ((request.size,), tuple(map(len, runs)))
    rows = da.Array({**graph, job.token: job}, name, sizes, meta=np.empty((0, 0)))
    misleads = _probe(predictor, targets, request.noise) if predictor.transform.explosive else ()
    result = targets.wrap(request.name(rows), request.coords)
    result = noted(result, predictor, request.noise, misleads, "targets that were tried")
    return result.chunk(chunks) if isinstance(chunks, Mapping) else result


def _probe(predictor: Predictor, targets: Targets, noise: bool) -> np.ndarray:
    """Whether the mean misleads, at a few targets from all over. The rest must wait."""
    starts = np.unique(np.arange(_PROBES) * 0.618034 % 1 * targets.size // 1).astype(int)
    block = replace(Block.joined([targets.block(start, start + 4) for start in starts]), noise=None)
    return predictor.predictive(block, noise).mean_misleads() if len(block.X) else np.zeros(0)


def _step(targets: Targets, chunks: Any) -> int:
    """The cells in one task: whole rows of the grid, so that reshaping moves no data."""
    if isinstance(chunks, Mapping):
        if strange := set(chunks) - set(targets.dims):
            raise ValueError(f"chunks= names {strange.pop()!r}; the targets have {targets.dims}.")
        sizes = zip(targets.dims, targets.shape, strict=True)
        chunks = math.prod(
            c if isinstance(c := chunks.get(d), int) and c > 0 else n for d, n in sizes
        )
    elif chunks is True or chunks == "auto":
        chunks = _CELLS
    if not isinstance(chunks, int | np.integer) or chunks < 1:
        raise ValueError(
            f"chunks= takes a number of targets, 'auto', or sizes by dimension; got {chunks!r}."
        )
    step = 1
    for size in targets.shape[::-1]:
        if step * size > chunks:
            return step * max(1, int(chunks) // step)
        step *= size
    return step
