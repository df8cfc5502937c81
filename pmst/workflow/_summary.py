"""The posterior as tables."""

import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.stats import rankdata

from pmst._errors import FitWarning, warn
from pmst.engines import _auto
from pmst.engines._contract import Engine
from pmst.engines._trend import Trend
from pmst.gp._draws import posterior_points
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


def approximation(posterior: Posterior, stats: xr.Dataset) -> pd.Series:
    """How far a richer engine moves each posterior mean, in posterior sds.

    `stats` are the sampler's, which say what correction the draws have had.
    """
    model, dataset, plan = posterior.model, posterior.dataset, posterior.plan
    table = pd.DataFrame({label: draws.ravel() for label, draws in scalars(dataset).items()})
    references = _auto.references(model.spec.engine, plan)
    reached = next(
        (e for e in references if repr(e) == stats.attrs.get("corrected_to")), plan.engine
    )
    shift, richer = pd.Series(0.0, table.columns), reached._richer()
    if richer != plan.engine:
        free = list(scalars(dataset[[v.name for v in model.pymc.free_RVs]]))
        few = Posterior(model, dataset, 20 + len(free) * (len(free) + 3) // 2, even=True)

        @cache
        def trends(engine: Engine) -> list[Trend]:
            return few.trends(plan if engine == plan.engine else engine._plan(plan.X, plan.pilot))

        # The draws had the engine in use and a correction, or else the richer engine itself.
        pairs = zip(
            trends(plan.engine if "correction" in stats else reached), trends(richer), strict=True
        )
        change = np.array([b.log_density(0) - a.log_density(0) for a, b in pairs])
        if "correction" in stats:
            made = stats[["correction"]].sel(chain=dataset["chain"], draw=dataset["draw"])
            change -= [point["correction"] for point in posterior_points(made, len(few))]
        if free:
            shift += _moved(table, free, change)
        if "trend" in dataset:
            direct = np.mean(
                [b.mean - a.mean for a, b in zip(trends(reached), trends(richer), strict=True)],
                axis=0,
            )
            shift[list(scalars(dataset[["trend"]]))] += model.coefficients.root @ direct
    result = (shift / table.std(ddof=0)).where(table.max() > table.min(), 0.0).rename("shift")
    result.attrs = {"engine": repr(plan.engine), "richer": repr(richer)}
    if (worst := result.abs().max()) > _MATTERS:
        warn(
            f"A closer approximation moves {result.abs().idxmax()!r} by {worst:.1f} posterior "
            f"sds. If that matters to you, fit again with engine=pmst.engines.{richer!r}.",
            FitWarning,
        )
    return result


def _moved(table: pd.DataFrame, free: list[str], change: np.ndarray) -> np.ndarray:
    """How each column's mean moves, given the log likelihood's change at evenly spaced draws.

    In normal scores the posterior is nearly normal, and the change nearly quadratic, so the new
    mean has a closed form. Importance sampling would break down just where the shift is large.
    """
    scores = special.ndtri((rankdata(table[free], axis=0) - 0.5) / len(table))
    z = scores[np.arange(len(change)) * len(table) // len(change)]
    squares = (z[:, :, None] * z[:, None]).reshape(len(z), -1) / 2
    fitted = np.linalg.lstsq(np.column_stack([np.ones(len(z)), z, squares]), change, 1e-9)[0]
    slope, curvature = fitted[1 : 1 + len(free)], fitted[1 + len(free) :].reshape(len(free), -1)
    root = np.linalg.cholesky(scores.T @ scores / len(table) + 1e-9 * np.eye(len(free)))
    values, vectors = np.linalg.eigh(np.eye(len(free)) - root.T @ curvature @ root)
    # A direction that turns flat has no new mean. The floor keeps its shift large but finite.
    centre = root @ vectors @ (vectors.T @ root.T @ slope / np.maximum(values, 0.2))
    return centre @ np.linalg.lstsq(scores, table - table.mean())[0]
