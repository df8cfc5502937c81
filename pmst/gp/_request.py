"""The summaries of a prediction that a user asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmst.gp._expected import Squares
from pmst.gp._gaussian import Predictive
from pmst.gp._outcomes import Outcomes

# Each result: its leading dimensions, and an array whose last axis is the targets.
Results = dict[str, tuple[tuple[str, ...], Any]]


@dataclass(frozen=True)
class Request:
    """The summaries that were asked for."""

    quantiles: tuple[float, ...]
    exceed: np.ndarray | None

    @classmethod
    def of(
        cls, quantiles: float | Sequence[float] | None, exceed: Any, draws: int = 0
    ) -> "Request":
        """Check the user's arguments."""
        if not isinstance(draws, int | np.integer) or draws < 0:
            raise ValueError(f"draws must be a whole number of at least 0, got {draws!r}.")
        if isinstance(quantiles, str) and quantiles.isidentifier():
            raise ValueError(
                f"quantiles must be numbers. To group an average or total, write by={quantiles!r}."
            )
        levels = np.atleast_1d(np.asarray(() if quantiles is None else quantiles, float))
        if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"quantiles must lie between 0 and 1, such as 0.95; got {quantiles}.")
        exceed = None if exceed is None else np.asarray(exceed, float)
        if exceed is not None and (exceed.ndim > 1 or not np.isfinite(exceed).all()):
            raise ValueError(f"exceed must be a finite number or a list of them, got {exceed}.")
        return cls(tuple(levels.tolist()), exceed)

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the leading dimensions."""
        coords: dict[str, Any] = {"quantile": list(self.quantiles)} if self.quantiles else {}
        return coords if self.exceed is None else coords | {"threshold": self.exceed}

    @property
    def size(self) -> int:
        """The number of results for each target, and the flag that its mean misleads."""
        return 3 + len(self.quantiles) + (0 if self.exceed is None else self.exceed.size)

    def stack(self, predictive: Predictive | Outcomes | Squares) -> np.ndarray:
        """All results, as the rows of one array."""
        rows = [*predictive.moments(), *map(predictive.quantile, self.quantiles)]
        if self.exceed is not None:
            rows += map(predictive.above, predictive.transform.threshold(self.exceed.ravel()))
        return np.array([*rows, predictive.mean_misleads()])

    def of_sample(self, values: np.ndarray) -> np.ndarray:
        """As `stack`, for quantities (columns) that are known by their draws."""
        mean = values.mean(axis=0)
        rows = [mean, values.std(axis=0, ddof=1), *np.quantile(values, self.quantiles, axis=0)]
        if self.exceed is not None:
            rows += [np.mean(values > threshold, axis=0) for threshold in self.exceed.ravel()]
        # As if by a fiftieth of the draws, which is a log-normal's share at a log sd of 2.
        return np.array([*rows, mean**2 < np.mean(values**2, axis=0) / 50])

    def name(self, rows: Any) -> Results:
        """Split what `stack` gave."""
        results: Results = {"mean": ((), rows[0]), "sd": ((), rows[1])}
        end = 2 + len(self.quantiles)
        if self.quantiles:
            results["quantiles"] = (("quantile",), rows[2:end])
        if self.exceed is not None:
            several = self.exceed.ndim > 0
            results["exceedance"] = (("threshold",), rows[end:-1]) if several else ((), rows[end])
        return results
