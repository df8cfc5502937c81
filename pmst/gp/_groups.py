"""Put results in ArviZ's groups, under the model's dimensions."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pmst._compat import groups_of, inference_data, set_group
from pmst.gp._draws import posterior_points
from pmst.gp._variables import at_points

_NOTE = (
    "Each term is a row given all the others, for LOO. Their sum is not the likelihood: "
    "for az.psense, use compute_log_likelihood(joint=True)."
)


def labelled(model: pm.Model, arrays: dict[str, Any], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Arrays under the model's dimensions and labels."""
    variables = {}
    for name, array in arrays.items():
        named = model.named_vars_to_dims.get(name) or [None] * (np.ndim(array) - len(leading))
        own = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]
        variables[name] = ((*leading, *own), array)
    result = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) for dim in result.dims}
    return result.assign_coords(
        {d: np.arange(result.sizes[d]) if v is None else np.array(v) for d, v in labels.items()}
    )


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    """The observed and the constant data."""
    groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {name: labelled(model, arrays) for name, arrays in groups.items() if arrays}


def store_by_row(idata: Any, group: str, model: pm.Model, name: str, values: np.ndarray) -> None:
    """Put a variable (draws × rows) in a group of `idata`, beside any others."""
    groups = groups_of(idata)
    new = _by_draw(groups["posterior"], model, {model.name_for(name): values})
    others = groups.get(group, xr.Dataset()).drop_vars(list(new), errors="ignore")
    new = others.assign(new) if others else new
    new = not_to_be_summed(new.assign_attrs(note=_NOTE)) if group == "log_likelihood" else new
    set_group(idata, group, new)


def not_to_be_summed(terms: xr.Dataset) -> xr.Dataset:
    """Make ArviZ's power scaling fail on leave-one-out terms, which it would add up.

    It stacks the rows first, and xarray cannot stack a dimension that has two indexes.
    """
    if terms.attrs.get("note") != _NOTE:
        return terms
    for dim in [d for d in terms.dims if d not in ("chain", "draw")]:
        if (name := f"{dim}_left_out") not in terms.xindexes:
            terms = terms.assign_coords({name: (dim, np.arange(terms.sizes[dim]))}).set_xindex(name)
    return terms


def for_power_scaling(idata: Any, model: pm.Model, name: str, joint: np.ndarray) -> Any:
    """A copy of `idata` with each draw's `joint` log likelihood, and its log priors."""
    groups, free = groups_of(idata), model.free_RVs
    logps = [pm.logp(rv, rv, warn_rvs=False) for rv in free]
    columns = at_points(model, logps, posterior_points(groups["posterior"]))
    priors = {rv.name: column for rv, column in zip(free, columns, strict=True)}
    name = model.name_for(name)
    others = groups.get("log_likelihood", xr.Dataset()).drop_vars(name, errors="ignore")
    likelihood = _by_draw(groups["posterior"], pm.Model(model=None), {name: joint}).assign(others)
    log_prior = _by_draw(groups["posterior"], model, priors)
    return inference_data(groups | {"log_likelihood": likelihood, "log_prior": log_prior})


def _by_draw(posterior: xr.Dataset, model: pm.Model, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    labels = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    shaped = {n: a.reshape(*map(len, labels.values()), *a.shape[1:]) for n, a in arrays.items()}
    return labelled(model, shaped, tuple(labels)).assign_coords(labels)
