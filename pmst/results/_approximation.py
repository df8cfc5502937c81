"""Measure how far an approximate engine has moved the posterior."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.stats import rankdata

from pmst._errors import FitWarning, warn
from pmst.engines import Engine, references, richer
from pmst.gp import Posterior, posterior_of, posterior_points
from pmst.model import Model
from pmst.results._summary import scalars

# A shift of this many posterior sds moves a 90% interval's coverage by about 1.5 points.
_MATTERS = 0.3


def approximation(model: Model, dataset: xr.Dataset, stats: xr.Dataset) -> pd.Series:
    """How far a richer engine moves each posterior mean, in posterior sds.

    `stats` are the sampler's, which say what correction the draws have had.
    """
    process, plan = model.process, model.process.plan()
    table = pd.DataFrame({label: draws.ravel() for label, draws in scalars(dataset).items()})
    named = {
        repr(engine): engine for engine in references(model.spec.engine, plan, True, model.latent)
    }
    start, reached = (
        named.get(stats.attrs.get(key, ""), plan.engine)
        for key in ("corrected_from", "corrected_to")
    )
    shift, closer = pd.Series(0.0, table.columns), richer(reached)
    if closer != plan.engine:
        free = list(scalars(dataset[[v.name for v in model.pymc.free_RVs]]))
        few = posterior_points(dataset, 20 + len(free) * (len(free) + 3) // 2)

        @cache
        def on(engine: Engine) -> Posterior:
            return posterior_of(process if engine == plan.engine else process.on(engine), few)

        # The draws had an engine and a correction, or else the richer engine itself.
        before = on(start if "correction" in stats else reached)
        change = on(closer).joint_log_likelihood() - before.joint_log_likelihood()
        if "correction" in stats:
            made = stats[["correction"]].sel(chain=dataset["chain"], draw=dataset["draw"])
            change -= [point["correction"] for point in posterior_points(made, len(few))]
        if free:
            shift += _moved(table, free, change)
        if "trend" in dataset:
            pairs = zip(on(reached).trends(), on(closer).trends(), strict=True)
            moved, root = np.mean([b.mean - a.mean for a, b in pairs], 0), model.coefficients.root
            direct = root @ moved[: root.shape[1]]
            shift[list(scalars(dataset[["trend"]]))] += direct[~model.observations.offsets]
    result = (shift / table.std(ddof=0)).where(table.max() > table.min(), 0.0).rename("shift")
    result.attrs = {"engine": repr(plan.engine), "richer": repr(closer)}
    if (worst := result.abs().max()) > _MATTERS:
        warn(
            f"A closer approximation moves {result.abs().idxmax()!r} by {worst:.1f} posterior "
            f"sds. If that matters to you, fit again with engine=pmst.engines.{closer!r}.",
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
