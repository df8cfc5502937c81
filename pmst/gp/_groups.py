"""Put results in ArviZ's groups, under the model's dimensions."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pmst._compat import groups_of, set_group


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


def store_log_likelihood(idata: Any, model: pm.Model, name: str, terms: np.ndarray) -> None:
    """Put pointwise terms (draws × rows) in `idata`, beside any other variable's."""
    groups, name, leading = groups_of(idata), model.name_for(name), ("chain", "draw")
    labels = {dim: groups["posterior"][dim].to_numpy() for dim in leading}
    terms = terms.reshape(*map(len, labels.values()), -1)
    group = labelled(model, {name: terms}, leading).assign_coords(labels)
    others = groups.get("log_likelihood", xr.Dataset()).drop_vars(name, errors="ignore")
    set_group(idata, "log_likelihood", others.assign(group) if others else group)
