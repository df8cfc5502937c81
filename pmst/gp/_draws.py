"""Choose the posterior draws that stand for all of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

#: Values of a model's random variables, by name.
Point = Mapping[str, Any]


def posterior_points(
    posterior: xr.Dataset, count: int | None = None, balance: Sequence[str] = ()
) -> list[Point]:
    """The draws in chain order, or one from each of `count` equal stretches of the chains.

    That is the first of each, unless pmst sampled them and there are variables to `balance`.
    """
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    if count is not None and (not isinstance(count, int | np.integer) or count < 1):
        raise ValueError(f"posterior_draws must be a whole number of at least 1, got {count!r}.")
    count = min(count or total, total)
    arrays = {
        str(name): array.transpose("chain", "draw", ...).to_numpy().reshape(total, *shape)
        for name, array in posterior.data_vars.items()
        for shape in [[size for dim, size in array.sizes.items() if dim not in ("chain", "draw")]]
    }
    edges = np.arange(count + 1) * total // count
    chosen, columns = edges[:-1], [arrays[name] for name in balance if name in arrays]
    if columns and count < total and posterior.attrs.get("inference_library") == "pmst":
        chosen = _balanced(np.hstack([column.reshape(total, -1) for column in columns]), edges)
    return [{name: array[i] for name, array in arrays.items()} for i in chosen]


def _balanced(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """One row from each stretch, such that their centre, spread and skew are those of all."""
    scores = special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))
    spread = values.std(axis=0)
    moments = np.hstack([scores, scores**2 / 2, values / np.where(spread > 0, spread, np.inf)])
    moments -= moments.mean(axis=0)
    chosen = edges[:-1].copy()
    miss = moments[chosen].sum(axis=0)
    for i in np.tile(np.arange(len(chosen)), 3):
        options = miss - moments[chosen[i]] + moments[edges[i] : edges[i + 1]]
        best = np.square(options).sum(axis=1).argmin()
        chosen[i], miss = edges[i] + best, options[best]
    return chosen
