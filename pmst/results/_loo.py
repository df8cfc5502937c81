"""Leave-one-out by Pareto-smoothed importance sampling, through ArviZ."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pmst._compat import groups_of, inference_data
from pmst._errors import DataError, FitWarning, warn
from pmst.data import Observations
from pmst.model import OBSERVED, Model, rough_measurement
from pmst.sampling import unit_free


def loo(model: Model, idata: Any, order: np.ndarray | None = None) -> Any:
    """ArviZ's pointwise result, with the rows in `order`, and a warning that names bad ones."""
    groups = groups_of(idata)
    terms = groups["log_likelihood"][[OBSERVED]]
    if order is not None:
        dim = terms[OBSERVED].dims[-1]
        terms = terms.isel({dim: order}).assign_coords({dim: np.arange(len(order))})
    if not model.pymc.free_RVs or terms.sizes["chain"] * terms.sizes["draw"] < 30:
        raise DataError(
            "LOO reweights draws of the covariance's parameters, and this fit has too few. "
            "Use cross_validate('point'), which needs no weights."
        )
    both = {"posterior": unit_free(groups["posterior"]), "log_likelihood": terms}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*Pareto")
        result = az.loo(inference_data(both), True)
    _warn_of_influence(
        model.observations, xr.DataArray(result.pareto_k).to_numpy(), result.good_k, order
    )
    return result


def _warn_of_influence(
    observations: Observations, k: np.ndarray, limit: float, order: np.ndarray | None
) -> None:
    # ArviZ gives NaN where the weights are too wild to fit a tail to.
    k = np.where(np.isnan(k), np.inf, k)
    if not (high := np.flatnonzero(k > limit)).size:
        return
    worst = high[np.argsort(-k[high], stable=True)][:5]
    rows = worst if order is None else order[worst]
    named = [
        f"{observations.describe(r)}, k = {v:.2f}" for r, v in zip(rows, k[worst], strict=True)
    ]
    warn(
        f"Pareto k is above {limit:.2f} at {len(high)} of {len(k):,} observations, so their LOO "
        f"terms are unreliable. Worst: {'; '.join(named)}. Check those values, or try a transform.",
        FitWarning,
    )


def matching_order(first: Observations, other: Observations, names: tuple[Any, Any]) -> Any:
    """The order that lines `other` up with `first`; None if it does so already."""
    shared = [name for name in first.schema.space_names if name in other.schema.space_names]
    keys = [_keys(rows, shared) for rows in (first, other)]
    if keys[0].shape == keys[1].shape:
        if np.array_equal(keys[0], keys[1]):
            return None
        mine, theirs = (np.lexsort(key.T) for key in keys)
        if np.array_equal(keys[0][mine], keys[1][theirs]):
            return theirs[np.argsort(mine)]
    raise DataError(
        f"{names[0]!r} ({len(first):,} rows) and {names[1]!r} ({len(other):,} rows) were fitted to "
        "different observations, so their LOO scores cannot be compared. Fit both to the same "
        "rows and response, and use transform= to change its scale."
    )


def require_one_measure(first: Model, other: Model, order: Any, names: tuple[Any, Any]) -> None:
    """Refuse to rank a density, which depends on the data's unit, against a probability."""
    kinds = []
    for model, rows in ((first, slice(None)), (other, slice(None) if order is None else order)):
        atoms = []
        for one in model.noise.responses:
            measurement, y = rough_measurement(one.kind, one.rows), one.rows.y
            # Being censored at the least possible value is having that value.
            atoms.append(measurement.atoms(y) * (2 + measurement.sides(y) * (one.rows.values != 0)))
        kinds.append(np.concatenate(atoms)[rows])
    if (differ := kinds[0] != kinds[1]).any():
        row = int(differ.argmax())
        words = [
            "a density",
            "the chance of being below",
            "a probability",
            "the chance of being above",
        ]
        raise DataError(
            f"LOO cannot rank these fits: at {differ.sum():,} rows they score different things. "
            f"For {first.observations.describe(row)}, {names[0]!r} gives {words[kinds[0][row]]} "
            f"and {names[1]!r} {words[kinds[1][row]]}. A density is no probability mass. Compare "
            "the crps of cross_validate, which is in the data's unit."
        )


def _keys(rows: Observations, places: list[str]) -> np.ndarray:
    """What identifies a row, whatever the unit of time and the projection."""
    times = pd.factorize(rows.X[:, -1], sort=True)[0]
    return np.column_stack([rows.values, times, rows.table[places].to_numpy(float)])
