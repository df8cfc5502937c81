"""Run the sampler's tasks on all cores, count the likelihood's evaluations, and show progress."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from weakref import WeakSet

import numpy as np

from pmst._parallel import cores, limited, side_by_side
from pmst.sampling._target import Evaluation, LogLikelihood

Output = TypeVar("Output")

# Starting workers takes about a third of this many milliseconds.
_WORTH_WORKERS = 150


class Batches:
    """Each task gets one core, so that no result depends on how many there are.

    ``remote(function, points)``, if given, evaluates batches elsewhere.
    """

    def __init__(self, advance: Callable[..., None], remote: Any = None) -> None:
        self.advance, self._remote, self.count = advance, remote, 0
        self.stalled = 0
        self._prepared = WeakSet[LogLikelihood]()

    def phase(self, label: str) -> None:
        """Name what comes next."""
        self.advance(0, description=label)

    def spend(self, count: int) -> None:
        """Count evaluations."""
        self.count += count
        self.advance(count)

    def map(self, task: Callable[[Any], Output], items: Sequence[Any]) -> list[Output]:
        """``task(item)`` for each item, side by side."""
        if len(items) < 2 or cores() == 1:
            with limited(1):
                return [task(item) for item in items]
        with limited(min(cores(), len(items))):
            return list(side_by_side(task, items))

    def evaluate(self, function: LogLikelihood, points: Any) -> list[Evaluation]:
        """The function at each point."""
        points = list(points)
        if self._remote and len(points) > 1:
            found = self._remote(function, points)
        else:
            quick = function.milliseconds * len(points) < _WORTH_WORKERS
            # The first call is made here, so that the workers inherit what the engine prepares.
            here = len(points) if quick else int(function not in self._prepared)
            with limited(1):
                found = list(map(function, points[:here]))
            found += self.map(function, points[here:])
            self._prepared.add(function)
        self.spend(sum(one.cost for one in found))
        self.stalled += sum(one.stalled for one in found)
        return found


def spaced(x: np.ndarray, count: int) -> np.ndarray:
    """At most so many of the rows, evenly spaced."""
    return x[np.unique(np.arange(count) * len(x) // count)] if len(x) else x
