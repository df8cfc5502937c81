"""Measure how far an approximate engine has moved the posterior."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmst._errors import FitWarning, warn
from pmst.engines import ITERATIVE, Exact, Reference, Route, richer
from pmst.gp import Posterior, posterior_points
from pmst.model import Model
from pmst.results._summary import scalars
from pmst.sampling import likelihood_change

# A shift of this many posterior sds moves a 90% interval's coverage by about 1.5 points.
_MATTERS = 0.3
# The draws at which the two engines' trends are compared.
_TRENDS = 10
# The least share of the draws that importance weights must leave.
_KEPT = 0.1


def approximation(model: Model, dataset: xr.Dataset, stats: xr.Dataset) -> pd.Series:
    """How many sds the exact likelihood, or else a richer engine, moves each posterior mean.

    `stats` are the sampler's, which say what correction the draws have had.
    """
    process, plan = model.process, model.process.plan()
    table = pd.DataFrame({label: draws.ravel() for label, draws in scalars(dataset).items()})
    known = Exact(), richer(plan.engine), plan.route.reference, plan.route.further, ITERATIVE
    named: dict[str, Any] = {str(reference): reference for reference in known if reference}
    start, reached = (
        named.get(stats.attrs.get(key, ""), plan.engine)
        for key in ("corrected_from", "corrected_to")
    )
    closer = plan.route.closest or reached
    if closer == reached and not isinstance(reached, str):
        closer = richer(reached)
    shift = pd.Series(0.0, table.columns)
    names = [rv.name for rv in model.pymc.free_RVs]
    # The draws had an engine and a correction, or else the richer engine itself.
    before = start if "correction" in stats else reached
    if names and closer != before:
        # On the way to the exact likelihood, the sampler does not settle stand-ins.
        explorer = Route(plan.engine, reference=reached) if reached == ITERATIVE else before
        change = likelihood_change(model.pymc, posterior_points(dataset), explorer, closer)
        if "correction" in stats:
            made = stats[["correction"]].sel(chain=dataset["chain"], draw=dataset["draw"])
            change -= [point["correction"] for point in posterior_points(made)]
        shift += _weights(change) @ table - table.mean()
    if "trend" in dataset and closer != reached:
        few, root = posterior_points(dataset, _TRENDS, names), model.trend.root

        def trend(engine: Reference) -> np.ndarray:
            field = Posterior.of(process.on(engine), few)
            # Under stand-ins, a fit's coefficients have been moved to their exact mean.
            centring = field.trend_shift if engine == ITERATIVE or model.noise.latent else 0.0
            return np.mean([one.mean for one in field.trends()], axis=0) + centring

        moved = root @ (trend(closer) - trend(reached))[: root.shape[1]]
        shift[list(scalars(dataset[["trend"]]))] += moved[~model.observations.offsets]
    result = (shift / table.std(ddof=0)).where(table.max() > table.min(), 0.0).rename("shift")
    result.attrs = {"engine": repr(plan.engine), "richer": str(closer)}
    if (worst := result.abs().max()) > _MATTERS:
        # Only an engine with open settings is corrected towards the exact likelihood.
        cure = "engine='auto'" if closer == ITERATIVE else f"engine=pmst.engines.{closer}"
        warn(
            f"A closer approximation moves {result.abs().idxmax()!r} by {worst:.1f} posterior "
            f"sds. If that matters to you, fit again with {cure}.",
            FitWarning,
        )
    return result


def _weights(change: np.ndarray) -> np.ndarray:
    """On the draws, for a mean after this change in their log density.

    Importance weights take as much of it as they can bear. The rest is taken to first order.
    """
    # At the outermost draws the change is extrapolated, and one wild value would take much weight.
    share, change = 1.0, np.minimum(change, np.quantile(change, 0.99))
    while np.square(weights := special.softmax(share * change)).sum() * len(change) > 1 / _KEPT:
        share *= 0.8
    return weights * (1 + (1 - share) * (change - weights @ change))
