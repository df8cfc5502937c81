"""A process's observed variable: in the model, and in ArviZ's groups."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pmst._compat import groups_of, set_group
from pmst.gp._distribution import covariance_table, observe
from pmst.gp._process import Process


def attach(name: str, process: Process, **kwargs: Any) -> pt.TensorVariable:
    """Add a process's observed variable to its model, where `pmst.sample` can find it."""
    # New points may need a table of another form, and one column suits them all.
    flat = not all(isinstance(v, Constant) for v in graph_inputs([process.X]))
    table = covariance_table(process.likelihood, process.cov, process.X, process.points(), flat)
    parameters = (table, process.noise, process.mean, process.X)
    observed = observe(name, process.likelihood, process.y, parameters, **kwargs)
    observed.tag.process = process
    return observed


def store_log_likelihood(idata: Any, model: pm.Model, name: str, terms: np.ndarray) -> None:
    """Put pointwise terms (draws × rows) in `idata`, beside any other variable's."""
    groups = groups_of(idata)
    chain, draw = groups["posterior"]["chain"], groups["posterior"]["draw"]
    name = model.name_for(name)
    (dim,) = model.named_vars_to_dims.get(name) or [f"{name}_dim_0"]
    labels = model.coords.get(dim)
    rows = np.arange(terms.shape[1]) if labels is None else list(labels)
    coords = {"chain": chain.to_numpy(), "draw": draw.to_numpy(), dim: rows}
    array = xr.DataArray(terms.reshape(len(chain), len(draw), -1), coords, list(coords))
    others = groups.get("log_likelihood", xr.Dataset()).drop_vars(name, errors="ignore")
    set_group(
        idata,
        "log_likelihood",
        others.assign({name: array}) if others else array.to_dataset(name=name),
    )
