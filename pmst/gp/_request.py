"""What a user asks of a prediction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmst.gp._expected import Squares
from pmst.gp._gaussian import Predictive
from pmst.gp._outcomes import Outcomes

# Each result: its leading dimensions, and an array whose last axis is the targets.
Results = dict[str, tuple[tuple[str, ...], Any]]


class Request:
    """The arguments of `pmst.Fit.predict` that other predictions have too, checked."""

    def __init__(
        self,
        quantiles: float | Sequence[float] | None,
        exceed: Any = None,
        noise: bool = False,
        draws: int = 0,
        random_seed: Any = None,
        progressbar: bool = False,
    ) -> None:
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
        self.quantiles, self.exceed, self.noise = levels.tolist(), exceed, noise
        self.draws, self.rng = draws, np.random.default_rng(random_seed)
        self.progressbar = progressbar
        #: The labels of the leading dimensions.
        self.coords: dict[str, Any] = {"quantile": self.quantiles} if self.quantiles else {}
        self.coords |= {} if exceed is None else {"threshold": exceed}
        #: The number of results for each target, and the flag that its mean misleads.
        self.size = 3 + sum(map(np.size, self.coords.values()))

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

    def name(self, rows: Any, draws: np.ndarray | None = None) -> Results:
        """Split what `stack` gave, and add any joint `draws`."""
        results: Results = {"mean": ((), rows[0]), "sd": ((), rows[1])}
        end = 2 + len(self.quantiles)
        if self.quantiles:
            results["quantiles"] = (("quantile",), rows[2:end])
        if self.exceed is not None:
            several = self.exceed.ndim > 0
            results["exceedance"] = (("threshold",), rows[end:-1]) if several else ((), rows[end])
        return results | ({"draws": (("draw",), draws)} if self.draws else {})

    def dataset(self, results: Results, sizes: Mapping[Any, int]) -> xr.Dataset:
        """What `name` gave, with the targets spread over dimensions of these `sizes`."""
        variables = {
            name: ((*first, *sizes), array.reshape((*array.shape[:-1], *sizes.values())))
            for name, (first, array) in results.items()
        }
        return xr.Dataset(variables, self.coords)
