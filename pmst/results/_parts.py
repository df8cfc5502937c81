"""A hurdle's two posteriors, which are independent, as one set of draws."""

from typing import Any

import numpy as np
import xarray as xr

from pmst._compat import groups_of, inference_data
from pmst.model import Model

_DRAWN = "posterior", "sample_stats"


def prefixed(dataset: xr.Dataset, prefix: str) -> xr.Dataset:
    """With a prefix on every name, but for the chains and the draws."""
    names = {name: f"{prefix}{name}" for name in dataset.variables if name not in ("chain", "draw")}
    return (
        dataset.rename(names)
        .drop_attrs()
        .assign_attrs({prefix + name: value for name, value in dataset.attrs.items()})
    )


def own_draws(model: Model, dataset: xr.Dataset, variable: int | None = None) -> xr.Dataset:
    """Those of a variable's presence, under their plain names; or else all the others."""
    if variable is None:
        others = tuple(model.prefixes.values())
        own = dataset.drop_vars([n for n in dataset.variables if str(n).startswith(others)])
        attrs = {n: v for n, v in dataset.attrs.items() if not n.startswith(others)}
        return own.drop_attrs(deep=False).assign_attrs(attrs)
    prefix = model.prefixes[variable]
    own = dataset[[name for name in dataset if str(name).startswith(prefix)]]
    attrs = {n.removeprefix(prefix): v for n, v in dataset.attrs.items() if n.startswith(prefix)}
    names = {name: str(name).removeprefix(prefix) for name in own.variables}
    return own.rename(names).drop_attrs().assign_attrs(attrs)


def own_groups(model: Model, idata: Any, variable: int | None = None) -> Any:
    """The same, with the sampler's statistics."""
    groups = groups_of(idata)
    return inference_data({n: own_draws(model, groups[n], variable) for n in _DRAWN if n in groups})


def joined(idata: Any, other: Any, prefix: str) -> Any:
    """The longer chains are thinned to the length of the shorter."""
    groups, others = groups_of(idata), groups_of(other)
    count = min(one["posterior"].sizes["draw"] for one in (groups, others))
    chains = min(one["posterior"].sizes["chain"] for one in (groups, others))

    def thinned(one: xr.Dataset) -> xr.Dataset:
        kept = {"draw": np.arange(count) * one.sizes["draw"] // count, "chain": slice(chains)}
        return one.isel(kept).assign_coords(draw=np.arange(count))

    for name in _DRAWN:
        both = [groups[name]] if name in groups else []
        both += [prefixed(others[name], prefix)] if name in others else []
        if both:
            groups[name] = xr.merge(map(thinned, both), combine_attrs="no_conflicts")
    return inference_data(groups)
