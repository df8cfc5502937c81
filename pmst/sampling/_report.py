"""Label the draws, say how they were made, and warn of what is wrong with them."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from pmst._errors import FitWarning, warn
from pmst.gp import labelled
from pmst.sampling._climbing import Mode
from pmst.sampling._target import Target

ENOUGH_DRAWS, LARGEST_RHAT = 400, 1.01


def posterior(target: Target, x: np.ndarray) -> xr.Dataset:
    """From unconstrained draws (chains, draws, size)."""
    points = [target.point(row) for row in x.reshape(-1, x.shape[-1])]
    arrays = {
        name: np.reshape([point[name] for point in points], (*x.shape[:2], *value.shape))
        for name, value in points[0].items()
    }
    return labelled(target.model, arrays, ("chain", "draw")).assign_attrs(inference_library="pmst")


def account(attrs: Mapping[Any, Any]) -> str:
    """How the draws were made, as lines for people, from the attributes of `sample_stats`."""
    if "method" not in attrs:
        return ""
    how = "NUTS on the true density"
    if "surrogate_error" in attrs:
        score = (
            f"a surrogate with an error of {attrs['surrogate_error']:.2f} nats "
            f"({attrs['surrogate_efficiency']:.0%} efficient)"
        )
        how = {
            "surrogate": f"NUTS on {score}",
            "corrected": f"NUTS on {score}, each draw corrected against the truth",
            "direct": f"{how}, after {score} failed",
        }[attrs["method"]]
    richer = f"\n Corrected towards {attrs['corrected_to']}" if "corrected_to" in attrs else ""
    later = f"\n Since reweighted for {attrs['added']:,} more rows" if "added" in attrs else ""
    return f"{richer}\n {how}; {attrs['gradients']:,} evaluations{later}"


def unit_free(draws: xr.Dataset) -> xr.Dataset:
    """Each variable in its own sds, since ArviZ takes one below 1e-15 for a constant."""
    spread = draws.std(["chain", "draw"])
    return draws / spread.where(spread > 0, 1)


class Mixing(NamedTuple):
    """The worst R-hat and bulk ESS, and the variables that have them."""

    rhat: float
    rhat_of: str
    ess: float
    ess_of: str

    @classmethod
    def of(cls, draws: xr.Dataset) -> "Mixing":
        """A single chain is judged by its two halves."""
        if draws.sizes["draw"] < 8:
            return cls(1.0, "", 0.0, "every variable")
        draws = unit_free(draws)
        halves, half = draws, draws.sizes["draw"] // 2
        if draws.sizes["chain"] == 1:
            parts = [draws.drop_vars("draw").isel(draw=slice(i, i + half)) for i in (0, half)]
            halves = xr.concat(parts, "chain").assign_coords(chain=[0, 1])
        with warnings.catch_warnings():
            # A variable that is constant has no diagnostics, and needs none.
            warnings.simplefilter("ignore", RuntimeWarning)
            rhat, ess = az.rhat(halves), az.ess(draws, method="bulk")
            rhats = {str(n): float(rhat[n].fillna(1).max()) for n in draws.data_vars}
            sizes = {str(n): float(ess[n].fillna(np.inf).min()) for n in draws.data_vars}
        highest, lowest = max(rhats, key=rhats.__getitem__), min(sizes, key=sizes.__getitem__)
        return cls(rhats[highest], highest, sizes[lowest], lowest)

    @property
    def good(self) -> bool:
        """Whether there is nothing to warn of."""
        return self.rhat <= LARGEST_RHAT and self.ess >= ENOUGH_DRAWS


def warn_of_stop(slowest: str, evaluations: int) -> None:
    """Say that the run was given up."""
    warn(
        f"Sampling stopped after {evaluations:,} evaluations without converging, so these draws "
        f"may mislead. The slowest parameter is {slowest}: fix it, or give it a tighter "
        "prior. Data with next to no noise do this too: fix sigma at their rounding error.",
        FitWarning,
    )


def warn_of_mixing(mixing: Mixing, divergences: int) -> None:
    """One warning a fault, each with its cure."""
    if divergences:
        warn(
            f"{divergences} draws diverged, so the posterior may be biased. Raise target_accept, "
            "say to 0.995, or give tighter priors to parameters that the data say little about.",
            FitWarning,
        )
    if mixing.rhat > LARGEST_RHAT:
        warn(
            f"R-hat is {mixing.rhat:.3f} for {mixing.rhat_of}, so the chains disagree. Take more "
            "draws; if that does not help, fix or constrain that parameter.",
            FitWarning,
        )
    if mixing.ess < ENOUGH_DRAWS:
        warn(
            f"The effective sample size (ESS) is {mixing.ess:.0f} for {mixing.ess_of}, below "
            f"{ENOUGH_DRAWS}. Take more draws, or leave draws=None to sample until it is reached.",
            FitWarning,
        )


def warn_of_modes(target: Target, modes: list[Mode]) -> None:
    """Say where each further mode lies."""
    best = target.point(modes[0].x)
    for mode in modes[1:]:
        other = target.point(mode.x)
        names = [rv.name for rv in target.model.free_RVs]
        change = {
            n: np.max(abs(other[n] - best[n]) / (abs(other[n]) + abs(best[n]) + 1e-300))
            for n in names
        }
        where = ", ".join(
            f"{n} = {np.array2string(other[n], precision=3)} "
            f"(not {np.array2string(best[n], precision=3)})"
            for n in sorted(names, key=change.__getitem__, reverse=True)[:3]
        )
        warn(
            f"The posterior has a second mode, {modes[0].mass - mode.mass:.1f} nats below the "
            f"best, at {where}. The chains start at the best and may miss it. Rule one out with a "
            "prior, or fit each and compare them.",
            FitWarning,
        )
