"""A fit's posterior once it has further rows."""

from typing import Any

import numpy as np
import xarray as xr

from pmst._compat import groups_of, inference_data
from pmst._errors import DataError
from pmst.data import Extension, extend, in_turn
from pmst.gp import Point, Posterior, data_groups, posterior_points
from pmst.model import Model, check_response
from pmst.results._inference import Summits, infer, of_gate, summit_of
from pmst.results._parts import joined, own_groups
from pmst.results._structures import chosen
from pmst.sampling import Options, resampled

# The share of the rows that may have been added since the last sampling, under its priors.
_MOST_ADDED = 0.1
# The sds by which the correction that those rows lack may move the posterior.
_UNCORRECTED = 0.1
# The draws at which the trend is solved for.
_TRENDS = 3


def updated(old: Model, idata: Any, data: Any, options: Options) -> tuple[Model, Any]:
    """The model that has the further rows too, and its posterior."""
    extension = extend(old.observations, data)
    if not extension.added.any():
        return old, idata.copy()
    for part in extension.afresh.parts:
        check_response(old.spec.kind(part), part)
    given = old, idata, extension, options
    return _from_old_draws(*given) or _sampled(*given)


def _sampled(old: Model, idata: Any, extension: Extension, options: Options) -> tuple[Model, Any]:
    """As `pmst.fit` does, but the search starts from the old posterior."""
    model, summits = old.afresh(extension.afresh), Summits()
    for v, one in [(None, model), *model.gates.items()]:
        if one.pymc.free_RVs:
            draws = groups_of(own_groups(old, idata, v))["posterior"]
            (centre,), start = posterior_points(draws, 1, [*map(str, draws)]), one.process.start
            known = {n: centre[n] for n in start if np.shape(centre.get(n, [])) == start[n].shape}
            own = options if v is None else of_gate(options, v)
            summit_of(one, own, None, summits, {**start, **known})
    model = chosen(model, options, None, summits)
    return model, infer(model, options, None, summits)


def _from_old_draws(
    old: Model, idata: Any, extension: Extension, options: Options
) -> tuple[Model, Any] | None:
    """None unless the old draws can serve, for every part of the model."""
    if (rows := extension.alike) is None or extension.added.mean() > _MOST_ADDED:
        return None
    try:
        model = old.extended(rows)
    except DataError:
        # The rows call for other parameters, as a second time does.
        return None
    rng = np.random.default_rng(options.random_seed)
    found = _reweighted(model, own_groups(old, idata), extension.added, rng)
    for v, (_, own) in enumerate(in_turn(rows)):
        if found is not None and v in model.gates:
            gate = _reweighted(model.gates[v], own_groups(old, idata, v), extension.added[own], rng)
            found = None if gate is None else joined(found, gate, model.prefixes[v])
    return None if found is None else (model, found)


def _reweighted(model: Model, idata: Any, added: np.ndarray, rng: np.random.Generator) -> Any:
    """One part's groups, by the density of the `added` rows given the others; or None."""
    groups, names = groups_of(idata), [rv.name for rv in model.pymc.free_RVs]
    if not names or "sample_stats" not in groups:
        return None
    draws, kept = groups["posterior"], np.flatnonzero(~added)
    stats = groups["sample_stats"].sel(chain=draws["chain"], draw=draws["draw"])
    count = int(stats.attrs.get("added", 0) + added.sum())
    share, correction = count / len(added), float(np.std(stats.get("correction", 0.0)))
    if share > _MOST_ADDED or share * correction > _UNCORRECTED:
        return None
    before = model.process.observed().restricted(kept)

    def change(points: list[Point]) -> np.ndarray:
        whole = Posterior.of(model.process, points)
        return whole.joint_log_likelihood() - whole.given(before, kept).joint_log_likelihood()

    if not (found := resampled(model.pymc, [draws, stats], change, rng)):
        return None
    posterior, stats = found[0], found[1].assign_attrs(added=count)
    if "trend" in draws:
        whole = Posterior.of(model.process, posterior_points(posterior, _TRENDS, names))
        now, was = (_moments(model, one) for one in (whole, whole.given(before, kept)))
        centre = posterior["trend"].mean(["chain", "draw"])
        spread = (posterior["trend"] - centre) * (now[1] / (was[1] + 1e-300))
        posterior["trend"] = spread + centre + now[0] - was[0]
    return inference_data({"posterior": posterior, "sample_stats": stats} | data_groups(model.pymc))


def _moments(model: Model, field: Posterior) -> xr.DataArray:
    """The means of the trend's coefficients but for a constant, and their sds."""
    root = model.trend.root[~model.observations.offsets]
    root = np.pad(root, [(0, 0), (0, field.rows.design.shape[1] - root.shape[1])])
    each = [(root @ one.mean, np.linalg.norm(root @ one.root, axis=1)) for one in field.trends()]
    return xr.DataArray(np.mean(each, axis=0), dims=("moment", "term"))
