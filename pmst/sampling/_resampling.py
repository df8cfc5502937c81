"""Follow a small change in a posterior's likelihood, by resampling its draws."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pmst.gp import Point, posterior_points
from pmst.sampling._features import Features
from pmst.sampling._report import ENOUGH_DRAWS, Mixing
from pmst.sampling._target import Target

# The change is evaluated at so many draws for each parameter.
_EACH = 4
# As sds in nats over the draws: the largest change worth trying, and the regression's error.
_BEARABLE, _MISSED = 1.0, 0.25


def resampled(
    model: pm.Model,
    groups: list[xr.Dataset],
    change: Callable[[list[Point]], np.ndarray],
    rng: np.random.Generator,
) -> list[xr.Dataset] | None:
    """The posterior and other `groups` by draw, or None if too few distinct draws would be left.

    ``change(points)`` gives what is added to the log likelihood at each.
    """
    draws = groups[0][[rv.name for rv in model.free_RVs]]
    if (logs := _at_every_draw(model, draws, change)) is None:
        return None
    # Copies stay side by side, so the effective sample size shows what has been lost.
    steps = (np.arange(len(logs)) + rng.random()) / len(logs)
    chosen = special.softmax(logs).cumsum()[:-1].searchsorted(steps)

    def taken(array: xr.DataArray) -> xr.DataArray:
        flat = array.to_numpy().reshape(len(logs), -1)
        return array.copy(data=flat[chosen].reshape(array.shape))

    found = [one.transpose("chain", "draw", ...).map(taken, keep_attrs=True) for one in groups]
    return found if Mixing.of(found[0]).ess >= ENOUGH_DRAWS / 2 else None


def _at_every_draw(
    model: pm.Model, draws: xr.Dataset, change: Callable[[list[Point]], np.ndarray]
) -> np.ndarray | None:
    """A few rows' log density is nearly linear in the features, however the posterior curves."""
    size = sum(array[0, 0].size for array in draws.values())
    few = posterior_points(draws, _EACH * size, [*map(str, draws)])
    if not (known := change(few)).std() < _BEARABLE:
        return None
    target = Target(model)
    x, own = np.split(target.unconstrained([*posterior_points(draws), *few]), [-len(few)])
    if len(x) <= len(few) or not np.isfinite(x).all():
        return None
    features = Features(target, x.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(x.T))))
    basis = features.basis(x)
    z, own = (basis.components(features.rows(one)[:, 1:]) for one in (x, own))
    own, known = own - own.mean(axis=0), known - known.mean()
    gain = np.linalg.solve(own.T @ own + 0.1 * np.eye(own.shape[1]), own.T)
    # Each evaluation, as the others foretell it.
    misses = (known - own @ gain @ known) / (1 - 1 / len(few) - (own * gain.T).sum(axis=1))
    # The outermost draws are extrapolated to, and one wild value would take much weight.
    logs = z @ gain @ known
    return np.minimum(logs, np.quantile(logs, 0.99)) if misses.std() < _MISSED else None
