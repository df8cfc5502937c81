"""The posterior as tables."""

import warnings
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pmst.model import Model, rough_measurement
from pmst.sampling import account


def scalars(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """Each scalar of the posterior as an array (chains, draws), labelled as ArviZ would."""
    columns = {}
    for name, array in dataset.data_vars.items():
        array = array.transpose("chain", "draw", ...)
        for index in np.ndindex(array.shape[2:]):
            labels = [
                str(array[d].to_numpy()[i]) for d, i in zip(array.dims[2:], index, strict=True)
            ]
            label = f"{name}[{', '.join(labels)}]" if labels else str(name)
            columns[label] = array.to_numpy()[:, :, *index]
    return columns


def summary(dataset: xr.Dataset) -> pd.DataFrame:
    """One row a scalar. The columns are the same under every version of ArviZ."""
    rows = {}
    for label, draws in scalars(dataset).items():
        checks = [np.nan, np.nan]
        if np.ptp(draws) > 0 and draws.shape[1] >= 4:
            # ArviZ takes draws within 1e-15 of each other for a constant, whatever their unit.
            scaled = xr.Dataset({"x": (("chain", "draw"), (draws - draws.mean()) / draws.std())})
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rhat = az.rhat(scaled)["x"] if len(draws) > 1 else np.nan
                checks = [float(az.ess(scaled, method="bulk")["x"]), float(rhat)]
        rows[label] = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.5, 0.95]), *checks]
    columns = ["mean", "sd", "5%", "50%", "95%", "ess_bulk", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def describe(model: Model, sampling: Mapping[Any, Any]) -> str:
    """What was fitted and how, as ``print(fit)`` shows it."""
    family, rows = model.spec.family, model.observations
    names = [part.schema.transform.name for part in rows.parts]
    transform = names if len(set(names)) > 1 else names[0]
    counted, lost = (
        ("values", "are missing") if rows.marks else ("rows", "without a response were dropped")
    )
    return (
        f"<pmst.Fit of {rows.schema.formula!r}, family {getattr(family, '__name__', family)!r}, "
        f"transform {transform!r}{_observed_as(model)}{_extras(model)}\n"
        f" {len(rows):,} {counted} at {len(np.unique(rows.station)):,} places; "
        f"{rows.dropped:,} {lost}\n"
        f" {model.process.plan().engine!r}, because {model.process.reason}{account(sampling)}>"
    )


def _observed_as(model: Model) -> str:
    """The likelihood, and how many values are censored, unless the fit is plain Gaussian."""
    rows, given = model.observations, model.spec.likelihood
    if not model.latent:
        return ""
    censored = np.count_nonzero(rough_measurement(model.spec.kind, rows).sides(rows.y))
    text = f", likelihood {getattr(given, '__name__', given)!r}"
    return text + f", {censored:,} values censored" * bool(censored)


def _extras(model: Model) -> str:
    season, schema = list(model.spec.season), model.observations.schema
    sides: dict[str, Any] = {"scale": schema.scale, "varying": schema.varying}
    text = "".join(f", {role} {side.formula!r}" for role, side in sides.items() if side)
    return f", season {season}" * bool(season) + text
