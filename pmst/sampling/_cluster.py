"""Evaluate batches on the workers of a Dask cluster."""

import threading
import uuid
import warnings
from typing import Any

import cloudpickle
import numpy as np

from pmst._parallel import limited
from pmst.sampling._difference import on_richer_engines
from pmst.sampling._target import Evaluation, LogLikelihood, Target, densities

_lock = threading.Lock()
# On a worker: the likelihoods of the last model, laid out for its last pilot.
_kept: dict[str, Any] = {}


class Cluster:
    """Workers that get the likelihood's graph once, data included, and after that only points."""

    def __init__(self, client: Any, target: Target) -> None:
        self._client, self._target = client, target
        graph = cloudpickle.dumps((target.x, target.costly))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task and not scattered, so that the scheduler can replace a copy that is lost.
            self._graph, self._name = client.submit(bytes, graph, pure=False), uuid.uuid4().hex

    def __call__(self, function: LogLikelihood, points: list[np.ndarray]) -> list[Evaluation]:
        """The function at each point."""
        version = cloudpickle.dumps((self._name, [p.pilot for p in self._target.processes]))
        options = {"version": version, "richer": function.richer}
        futures = self._client.map(_evaluate, points, graph=self._graph, pure=False, **options)
        return list(self._client.gather(futures))


def _evaluate(point: np.ndarray, graph: bytes, version: bytes, richer: bool) -> Evaluation:
    with _lock, limited(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller has had them.
        if _kept.get("version") != version:
            x, costly = cloudpickle.loads(graph)
            for node, pilot in zip(densities(costly), cloudpickle.loads(version)[1], strict=True):
                node.op.process.guide(pilot)
            _kept.clear()
            _kept.update(version=version, graph=(x, costly), plain=LogLikelihood(x, costly))
        if richer and "richer" not in _kept:
            x, costly = _kept["graph"]
            _kept["richer"] = LogLikelihood(x, on_richer_engines(costly)[1])
        function = _kept["richer" if richer else "plain"]
    with limited(1):
        return function(point)
