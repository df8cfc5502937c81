"""The posterior as tables."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pmst.model import Model
from pmst.results._parts import own_draws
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


def describe(model: Model, stats: xr.Dataset) -> str:
    """What was fitted and how, as ``print(fit)`` shows it."""
    rows, terms = model.observations, ", ".join(filter(None, map(str, model.terms.values())))
    counted, lost = (
        ("values", "are missing") if rows.marks else ("rows", "without a response were dropped")
    )
    gates = "".join(
        f"\n For {model.prefixes[v][:-1]}: {one.field}{_why(one)}\n {one.process.plan().route}"
        + account(own_draws(model, stats, v).attrs)
        for v, one in model.gates.items()
    )
    return (
        f"<pmst.Fit of {rows.schema.formula!r}, {terms}\n"
        f" {len(rows):,} {counted} at {len(np.unique(rows.station)):,} places; "
        f"{rows.dropped:,} {lost}{_why(model)}\n"
        f" {model.process.plan().route}{account(stats.attrs)}{gates}>"
    )


def _why(model: Model) -> str:
    count = "Two structures" if model.field.structures[1:] else "One structure"
    return f"\n {count}, because {model.reason}" if model.reason else ""
