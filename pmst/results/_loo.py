"""Leave-one-out by Pareto-smoothed importance sampling, through ArviZ."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import pandas as pd

from pmst._compat import groups_of, inference_data
from pmst._errors import DataError, FitWarning, warn
from pmst.data import Observations
from pmst.model import OBSERVED, Model, rough_measurement
from pmst.sampling import unit_free

_KINDS = "a density", "the chance of being below", "a probability", "the chance of being above"


def loo(model: Model, idata: Any, order: np.ndarray | slice) -> Any:
    """ArviZ's pointwise result, with the rows in `order`, and a warning that names bad ones."""
    groups = groups_of(idata)
    terms = groups["log_likelihood"][[OBSERVED]]
    dim, rows = terms[OBSERVED].dims[-1], np.arange(len(model.observations))
    terms = terms.isel({dim: order}).assign_coords({dim: rows})
    if not model.is_sampled or terms.sizes["chain"] * terms.sizes["draw"] < 30:
        raise DataError(
            "LOO reweights draws of the covariance's parameters, and this fit has too few. "
            "Use cross_validate('point'), which needs no weights."
        )
    both = {"posterior": unit_free(groups["posterior"]), "log_likelihood": terms}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*Pareto")
        result = az.loo(inference_data(both), True)
    _warn_of_influence(model.observations, rows[order], np.asarray(result.pareto_k), result.good_k)
    return result


def _warn_of_influence(rows: Observations, order: np.ndarray, k: np.ndarray, limit: float) -> None:
    # ArviZ gives NaN where the weights are too wild to fit a tail to.
    k = np.where(np.isnan(k), np.inf, k)
    if not (high := np.flatnonzero(k > limit)).size:
        return
    worst = high[np.argsort(-k[high], stable=True)][:5]
    named = [f"{rows.describe(order[i])}, k = {k[i]:.2f}" for i in worst]
    warn(
        f"Pareto k is above {limit:.2f} at {len(high)} of {len(k):,} observations, so their LOO "
        f"terms are unreliable. Worst: {'; '.join(named)}. Check those values, or try a transform.",
        FitWarning,
    )


def matching_order(first: Model, other: Model, names: tuple[Any, Any]) -> np.ndarray:
    """The order that lines the rows of `other` up with `first`, if their scores are comparable."""
    both = first.observations, other.observations
    shared = [name for name in both[0].schema.space_names if name in both[1].schema.space_names]
    keys = [_keys(rows, shared) for rows in both]
    mine, theirs = (np.lexsort(key.T) for key in keys)
    if not np.array_equal(keys[0][mine], keys[1][theirs]):
        raise DataError(
            f"{names[0]!r} ({len(mine):,} rows) and {names[1]!r} ({len(theirs):,} rows) were "
            "fitted to different observations, so their LOO scores cannot be compared. Fit both "
            "to the same rows and response, and use transform= to change its scale."
        )
    order = theirs[np.argsort(mine)]
    # A density depends on the data's unit, and so cannot be ranked against a probability.
    kinds = _kinds(first), _kinds(other)[order]
    if (differ := kinds[0] != kinds[1]).any():
        row = int(differ.argmax())
        raise DataError(
            f"LOO cannot rank these fits: at {differ.sum():,} rows they score different things. "
            f"For {both[0].describe(row)}, {names[0]!r} gives {_KINDS[kinds[0][row]]} and "
            f"{names[1]!r} {_KINDS[kinds[1][row]]}. A density is no probability mass. Compare "
            "the crps of cross_validate, which is in the data's unit."
        )
    return order


def _kinds(model: Model) -> np.ndarray:
    """Which of the `_KINDS` each row is scored by."""
    found = []
    for one in model.noise.responses:
        measurement, y = rough_measurement(one.kind, one.rows), one.rows.y
        # Being censored at the least possible value is having that value.
        found.append(measurement.atoms(y) * (2 + measurement.sides(y) * (one.rows.values != 0)))
    return np.concatenate(found)


def _keys(rows: Observations, places: list[str]) -> np.ndarray:
    """What identifies a row, whatever the unit of time and the projection."""
    times = pd.factorize(rows.X[:, -1], sort=True)[0]
    return np.column_stack([rows.values, times, rows.table[places].to_numpy(float)])
