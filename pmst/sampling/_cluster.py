"""Evaluate batches on the workers of a Dask cluster."""

import threading
import uuid
import warnings
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from pmst._parallel import limited
from pmst.sampling._target import Evaluation, LogLikelihood

_lock = threading.Lock()
# On a worker: the last two likelihoods, since a correction evaluates two by turns.
_kept: dict[str, LogLikelihood] = {}


class Cluster:
    """Workers that get each likelihood's graph once, data included, and after that only points."""

    def __init__(self, client: Any) -> None:
        self._client, self._sent = client, WeakKeyDictionary[LogLikelihood, dict[str, Any]]()

    def __call__(self, function: LogLikelihood, points: list[np.ndarray]) -> list[Evaluation]:
        """The function at each point."""
        if function not in self._sent:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                # As a task and not scattered, so that the scheduler can replace a lost copy.
                graph = self._client.submit(bytes, cloudpickle.dumps(function.graph), pure=False)
            self._sent[function] = {"graph": graph, "name": uuid.uuid4().hex}
        futures = self._client.map(_evaluate, points, pure=False, **self._sent[function])
        return list(self._client.gather(futures))


def _evaluate(point: np.ndarray, graph: bytes, name: str) -> Evaluation:
    with _lock, limited(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller has had them.
        function = _kept.pop(name, None) or LogLikelihood(*cloudpickle.loads(graph))
        for old in list(_kept)[:-1]:
            del _kept[old]
        _kept[name] = function
    with limited(1):
        return function(point)
