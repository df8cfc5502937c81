"""The posterior as tables."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from pmst._errors import FitWarning, warn
from pmst.workflow._posterior import Posterior

# A shift of this many posterior sds moves a 90% interval's coverage by about 1.5 points.
_MATTERS = 0.3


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


def approximation(whole: Posterior) -> pd.Series:
    """How far a richer engine moves each posterior mean, in posterior sds.

    To first order, a change of Δ in the log likelihood moves the mean of f by Cov(f, Δ). Δ is
    measured at a few draws, and carried to the rest by regression on the parameters.
    """
    model, dataset, plan = whole.model, whole.dataset, whole.plan
    table = pd.DataFrame({label: draws.ravel() for label, draws in scalars(dataset).items()})
    shift = pd.Series(0.0, table.columns, name="shift")
    richer = plan.engine._richer()
    shift.attrs = {"engine": repr(plan.engine), "richer": repr(richer)}
    if richer == plan.engine:
        return shift
    free = scalars(dataset[[v.name for v in model.pymc.free_RVs]])
    scores = special.ndtri((stats.rankdata(table[list(free)], axis=0) - 0.5) / len(table))
    few = Posterior(model, dataset, 10 + 4 * len(free))
    before, after = few.trends(), few.trends(richer._plan(plan.X, plan.pilot))
    change = [b.log_density(0) - a.log_density(0) for a, b in zip(before, after, strict=True)]
    design = np.column_stack([np.ones(len(table)), scores])
    fitted = (
        design @ np.linalg.lstsq(design[np.arange(len(few)) * len(table) // len(few)], change)[0]
    )
    shift += (table - table.mean()).T @ (fitted - fitted.mean()) / len(table)
    if "trend" in dataset:
        moved = np.mean([b.mean - a.mean for a, b in zip(before, after, strict=True)], axis=0)
        shift[list(scalars(dataset[["trend"]]))] += model.coefficients.root @ moved
    result = (shift / table.std(ddof=0)).where(table.max() > table.min(), 0.0).rename("shift")
    result.attrs = {"engine": repr(plan.engine), "richer": repr(richer)}
    if (worst := result.abs().max()) > _MATTERS:
        warn(
            f"A closer approximation moves {result.abs().idxmax()!r} by {worst:.1f} posterior "
            f"sds. If that matters to you, fit again with engine=pmst.engines.{richer!r}.",
            FitWarning,
        )
    return result
