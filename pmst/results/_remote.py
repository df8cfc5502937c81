"""Send work on a fit to Dask's workers."""

import threading
import uuid
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from pmst.model import portable, restore_model
from pmst.results._predictor import Predictor

Prepared = TypeVar("Prepared")

_lock = threading.Lock()
# A worker process rebuilds the model once, and keeps the last job for the tasks that follow.
_revived: dict[str, Any] = {}


class Shipment(Generic[Prepared]):
    """What a job's tasks all need: ``prepare(predictor)``. The model travels in stored form."""

    def __init__(self, predictor: Predictor, prepare: Callable[[Predictor], Prepared]) -> None:
        self.token, self._prepare = uuid.uuid4().hex, prepare
        self._stored, self._draws = portable(predictor.model), (predictor.dataset, predictor.count)
        self._predictor: Predictor | None = predictor

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_predictor": None}

    def __dask_tokenize__(self) -> str:
        return self.token

    def ready(self) -> Prepared:
        """Prepared once in each process."""
        with _lock:
            if self.token not in _revived:
                _revived.clear()
                predictor = self._predictor or Predictor(restore_model(*self._stored), *self._draws)
                _revived[self.token] = self._prepare(predictor)
            return _revived[self.token]
