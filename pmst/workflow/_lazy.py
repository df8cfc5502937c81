"""Predictions as a Dask graph."""

import math
import threading
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmst._parallel import limited
from pmst.data import Targets
from pmst.gp._mixture import Request
from pmst.workflow import _storage
from pmst.workflow._posterior import Posterior
from pmst.workflow._predict import summarise

_CELLS = 50_000
_lock = threading.Lock()
# A worker process rebuilds the model once, and keeps the last one for the tasks that follow.
_revived: dict[str, Posterior] = {}


class _Job:
    """What every task needs. It travels as a saved fit does, since models do not pickle well."""

    def __init__(
        self, posterior: Posterior, targets: Targets, request: Request, noise: bool
    ) -> None:
        self.token, self.count, self.arguments = (
            uuid.uuid4().hex,
            posterior.count,
            (targets, request, noise),
        )
        self.groups = _storage.model_groups(posterior.model) | {"posterior": posterior.dataset}
        self.family, self.priors = (
            posterior.model.spec.family,
            _storage.unsaved(posterior.model.spec),
        )
        self.posterior: Posterior | None = posterior

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"posterior": None}

    def __dask_tokenize__(self) -> str:
        return self.token

    def _ready(self) -> Posterior:
        with _lock:
            posterior = self.posterior or _revived.get(self.token)
            if posterior is None:
                model = _storage.restore_model(self.groups, self.family, self.priors)
                _revived.clear()
                posterior = Posterior(model, self.groups["posterior"], self.count)
                _revived[self.token] = posterior
            posterior.field, posterior.sigma  # noqa: B018  Built once, under the lock.
        return posterior

    def run(self, cells: range) -> np.ndarray:
        # Dask shares the cores out itself.
        with limited(1):
            return summarise(self._ready(), *self.arguments, cells)


def predict(
    posterior: Posterior, targets: Targets, request: Request, noise: bool, chunks: Any
) -> xr.Dataset:
    """A Dataset whose values are computed when they are asked for."""
    try:
        import dask.array as da
    except ImportError as error:
        raise ImportError("chunks= needs Dask: pip install 'dask[array]' zarr") from error
    name, job = f"krige-{uuid.uuid4().hex}", _Job(posterior, targets, request, noise)
    step = _step(targets, chunks)
    runs = [range(i, min(i + step, targets.size)) for i in range(0, targets.size, step)]
    graph: dict[Any, Any] = {(name, 0, i): (_Job.run, job.token, run) for i, run in enumerate(runs)}
    sizes = ((request.size,), tuple(map(len, runs)))
    rows = da.Array(graph | {job.token: job}, name, sizes, meta=np.empty((0, 0)))
    result = targets.wrap(request.name(rows), request.coords)
    return result.chunk(chunks) if isinstance(chunks, Mapping) else result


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
