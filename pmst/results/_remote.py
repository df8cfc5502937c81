"""Send work on a fit to Dask's workers."""

import threading
import uuid
from collections.abc import Callable
from typing import Any

from pmst._parallel import limited
from pmst.model import portable, restore_model
from pmst.results._predictor import Predictor

_lock = threading.Lock()
# A worker process rebuilds the model once, and keeps the last job for the tasks that follow.
_revived: dict[str, Any] = {}


class Shipment:
    """A job of tasks, each ``work(prepare(predictor), item)``. The model travels in stored form."""

    def __init__(
        self, predictor: Predictor, prepare: Callable[[Predictor], Any], work: Callable[..., Any]
    ) -> None:
        self.token, self._prepare, self._work = uuid.uuid4().hex, prepare, work
        self._stored, self._draws = portable(predictor.model), (predictor.dataset, predictor.count)
        self._predictor: Predictor | None = predictor

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_predictor": None}

    def __dask_tokenize__(self) -> str:
        return self.token

    def run(self, item: Any) -> Any:
        """One task. The predictor is prepared once in each process."""
        # Dask shares the cores out itself.
        with limited(1):
            return self._work(self._prepared(), item)

    def _prepared(self) -> Any:
        with _lock:
            if self.token not in _revived:
                _revived.clear()
                predictor = self._predictor or Predictor(restore_model(*self._stored), *self._draws)
                _revived[self.token] = self._prepare(predictor)
            return _revived[self.token]
