"""The posterior of any function of the field."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pmst import _memory
from pmst._errors import DataError
from pmst._progress import progress
from pmst.data import Canvas
from pmst.gp import Request, Task, tasks
from pmst.results._draws import JointDraws
from pmst.results._means import noted
from pmst.results._predictor import Predictor
from pmst.results._remote import Shipment

_NAMES = {"mean", "sd", "quantiles", "quantile", "draws"}
_EXAMPLE = "such as lambda field: (field > 50).sum('date')"


def _applied(function: Any, canvas: Canvas, values: np.ndarray) -> xr.DataArray:
    """The user's `function` of draws that are labelled by a `canvas`, checked."""
    field = canvas.label(values)
    try:
        found = function(field)
    except Exception as error:
        raise DataError(
            f"The function raised {type(error).__name__}: {error}\nIt gets a DataArray with "
            f"the dimensions {field.dims} and the coordinates {tuple(field.coords)}."
        ) from error
    if not isinstance(found, xr.DataArray):
        raise DataError(
            f"The function must return one DataArray, {_EXAMPLE}. Got {type(found).__name__}."
        )
    if found.sizes.get("draw") != len(values):
        raise DataError(
            "The function must keep the dimension 'draw' whole. Name the dimensions to reduce, "
            f"as in field.sum({list(field.dims[1:])})."
        )
    if found.dtype.kind not in "biuf":
        raise DataError(
            f"The function must return numbers, and gave {found.dtype}. For a date, return a "
            "part of it such as .dt.dayofyear."
        )
    # A scalar label, such as the level that .quantile leaves, would clash with the results'.
    own = [n for n, c in found.coords.items() if "draw" in c.dims or (n in _NAMES and not c.ndim)]
    return found.drop_vars(own).transpose("draw", ...).astype(float).compute()


def _tried(function: Any, canvas: Canvas, pools: Sequence[np.ndarray]) -> xr.DataArray:
    """Its result on made-up draws, from each variable's pool of observed values."""
    rng, valid = np.random.default_rng(0), canvas.valid
    values = np.stack([rng.choice(pool, (3, valid.shape[1])) for pool in pools], axis=1)
    values = np.where(valid, values * np.reshape([1, 0.5, 1.5], (3, 1, 1)), np.nan)
    pairs = values[[[0, 1], [0, 1], [0, 2]]]
    first, again, second = (_applied(function, canvas, pair) for pair in pairs)
    _require_alike(first, second)

    def agrees(other: xr.DataArray) -> bool:
        return np.allclose(first[0], other[0], 1e-6, 1e-12, equal_nan=True)

    # One that adds noise of its own never agrees with itself.
    if agrees(again) and not agrees(second):
        raise DataError(
            "The function mixes draws, but it gets them a few at a time and must treat each by "
            "itself. Give every sum, mean or quantile in it the dimensions to reduce."
        )
    return first


def _require_alike(first: xr.DataArray, other: xr.DataArray) -> None:
    same = first.dims == other.dims and first.shape[1:] == other.shape[1:]
    if not (same and all(index.equals(other.indexes.get(n)) for n, index in first.indexes.items())):
        raise DataError(
            "The function must give the same dimensions and labels for all draws. Do not drop "
            "targets by their values: use .where without drop=True."
        )


def derive(predictor: Predictor, canvas: Canvas, function: Any, request: Request) -> xr.Dataset:
    """Summaries and draws of the function's result."""
    if not callable(function):
        raise DataError(f"derive takes the targets and then a function, {_EXAMPLE}.")
    checked, draws = partial(_applied, function, canvas), request.draws
    like = _tried(function, canvas, [part.values for part in predictor.model.observations.parts])
    if clash := _NAMES & {*like.dims, *like.coords}:
        raise DataError(
            f"The results need the name {clash.pop()!r}. Rename or drop that in the function."
        )
    _memory.require(
        12.0 * draws * like.size,
        f"Keeping {draws:,} draws of {like[0].size:,} results",
        "Let the function reduce the field further, or ask for fewer draws.",
    )
    todo = tasks(range(len(predictor.posterior)), draws, request.rng)
    prepare = partial(JointDraws.at, canvas.cells, request.noise)
    if client := _client():
        job = Shipment(predictor, prepare, partial(_run, checked))
        found = _on_cluster(client, job, todo, request.progressbar)
    else:
        joint = prepare(predictor)
        found = joint.field.batches(lambda *at: checked(joint.maps(*at)), todo, request.progressbar)
    values, order, done = np.empty((draws, like[0].size)), request.rng.permutation(draws), 0
    for batch in found:
        _require_alike(like, batch)
        values[order[done : (done := done + len(batch))]] = batch.to_numpy().reshape(len(batch), -1)
    named = request.name(request.of_sample(values), values)
    result = request.dataset(named, like[0].sizes).assign_coords(like.coords)
    for one in predictor.each():
        result = noted(result, one, request.noise)
    return result


def _run(function: Callable[..., Any], joint: JointDraws, task: Task) -> list[xr.DataArray]:
    return joint.field.run(task, lambda *at: function(joint.maps(*at)))


def _client() -> Any:
    """The active Dask client, if any. Whoever has one has imported its package."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _on_cluster(client: Any, job: Shipment, todo: list[Task], progressbar: bool) -> Iterator[Any]:
    # As a task and not scattered, so that the scheduler can replace a copy that is lost.
    shared = client.submit(lambda: job, pure=False)
    futures = [client.submit(partial(Shipment.run, item=task), shared, pure=False) for task in todo]
    try:
        with progress("Drawing", sum(task.size for task in todo), progressbar) as advance:
            for task, future in zip(todo, futures, strict=True):
                yield from future.result()
                advance(task.size)
    finally:
        client.cancel(futures)
