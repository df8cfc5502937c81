"""From a model to its posterior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmst._compat import groups_of, inference_data, set_group
from pmst._errors import FitWarning, warn
from pmst.gp._process import Function
from pmst.gp._sampler import report, sample
from pmst.workflow._model import Model
from pmst.workflow._posterior import Posterior


def infer(model: Model, options: Mapping[str, Any]) -> Any:
    """Add the likelihood, sample, and draw the trend. `options` are those of `pmst.sample`."""
    model.observe().process.announce()
    for_sampler, for_trend = np.random.default_rng(options.get("random_seed")).spawn(2)
    if model.pymc.free_RVs:
        idata = sample(**{**options, "random_seed": for_sampler}, model=model.pymc)
    else:
        # With every parameter fixed, only the trend is uncertain.
        idata = constant(model, {}, options.get("chains") or 2, options.get("draws") or 500)
    try:
        add_trend(model, idata, for_trend)
    except KeyboardInterrupt:
        warn("Interrupted: the posterior lacks 'trend'. Predictions do not need it.", FitWarning)
    return idata


def constant(model: Model, values: Mapping[str, Any], chains: int, draws: int) -> Any:
    """A posterior that is the same at every draw."""
    model.process.check(values)
    derived = model.pymc.deterministics
    values = {
        **values,
        **dict(zip([v.name for v in derived], Function(model.pymc, derived)(values), strict=True)),
    }
    arrays = {n: np.tile(v, (chains, draws, *[1] * np.ndim(v))) for n, v in values.items()}
    # ArviZ drops a group that is empty.
    arrays = arrays or {"sigma": np.full((chains, draws), model.sigma)}
    posterior = report.dataset(model.pymc, arrays, ("chain", "draw"))
    posterior = posterior.assign_coords(chain=np.arange(chains), draw=np.arange(draws))
    return inference_data({"posterior": posterior} | report.data_groups(model.pymc))


def add_trend(model: Model, idata: Any, rng: np.random.Generator | None) -> None:
    """Draw the coefficients that were integrated out; without `rng`, take their mean."""
    names = model.observations.design_names
    if not names:
        return
    dataset = groups_of(idata)["posterior"]
    shape = dataset.sizes["chain"], dataset.sizes["draw"]
    centre, root = model.coefficients
    z = np.zeros((np.prod(shape), root.shape[1]))
    if root.size:
        trends = Posterior(model, dataset, None if model.pymc.free_RVs else 1).trends()
        shocks = z if rng is None else rng.standard_normal(z.shape)
        z = [t.mean for t in trends] + np.matmul([t.root for t in trends], shocks[..., None])[
            ..., 0
        ]
    values = (centre + z @ root.T).reshape(*shape, -1)
    trend = xr.DataArray(values, {"term": list(names)}, ("chain", "draw", "term"))
    set_group(idata, "posterior", dataset.assign(trend=trend))
