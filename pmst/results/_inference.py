"""From a model to its posterior."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from pmst._compat import groups_of, inference_data, set_group
from pmst.engines import ITERATIVE, Exact
from pmst.gp import Point, Posterior, data_groups, function_of, labelled, posterior_points
from pmst.model import Model
from pmst.results._parts import joined
from pmst.results._screening import screen
from pmst.sampling import Options, Summit, TrendDraws, explore, run

#: The searches that have been made, by PyMC model.
Summits = dict[Any, Summit]


def infer(model: Model, options: Options, client: Any = None, summits: Any = None) -> Any:
    """Sample the parameters and the trend, and those of any hurdle's presence.

    Any modes that are known already are among the `summits`.
    """
    idata = _sampled(model, options, client, summits or {})
    for v, gate in model.gates.items():
        own = _sampled(gate, of_gate(options, v), client, summits or {})
        idata = joined(idata, own, model.prefixes[v])
    return idata


def of_gate(options: Options, variable: int) -> Options:
    """With the same random numbers, a hurdle's two parts would move together."""
    seed = np.random.default_rng(options.random_seed).integers(2**62) + variable
    return replace(options, random_seed=seed)


def summit_of(
    model: Model, options: Options, client: Any, summits: Summits, start: Point | None = None
) -> Summit:
    """The model's among the `summits`. If it has none yet, search, first from any `start`."""
    if model.pymc not in summits:
        model.process.announce()
        summits[model.pymc] = explore(model.pymc, options, client, start)
    return summits[model.pymc]


def _sampled(model: Model, options: Options, client: Any, summits: Summits) -> Any:
    if model.pymc.free_RVs:
        summit = summit_of(model, options, client, summits)
        at_mode = cache(lambda: Posterior.of(model.process, [model.process.pilot]))
        plan = model.process.plan()
        exact = plan.exact or plan.route.reference in (Exact(), ITERATIVE)
        draws = TrendDraws(
            lambda *asked: _shocks(model, at_mode, *asked),
            lambda z: _coefficients(model, z if exact else _widened(at_mode(), z)),
        )
        trend = draws if model.observations.term_names else None
        idata = run(model.pymc, options, trend, client, summit)
        screen(model.without_gates(), groups_of(idata)["posterior"])
    else:
        model.process.announce()
        # With every parameter fixed, only the trend is uncertain.
        rng = np.random.default_rng(options.random_seed)
        idata = constant(model, {}, (options.chains or 2, options.draws or 500), rng)
    if model.observations.term_names and model.noise.latent:
        _centre_trend(model, idata)
    return idata


def _shocks(
    model: Model, field: Callable[[], Posterior], size: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """For the trend, with any skew of this `field`."""
    skew = model.noise.latent and field().skew
    return skew.shocks(size, count, rng) if skew else rng.standard_normal((count, size))


def _widened(field: Posterior, z: np.ndarray) -> np.ndarray:
    """The trend's draws, spread as widely as the engine truly errs, unless they are already."""
    root = field.trends()[0].root[: z.shape[-1]]
    # Without the random effects. By QR, since the covariance would lose half the digits.
    square = np.linalg.qr(root.T).R.T
    axes, sds, _ = np.linalg.svd(np.linalg.solve(square, root @ field.trend_widening))
    shifts = (z - (mean := z.mean(axis=(0, 1)))) @ np.linalg.inv(axes := square @ axes).T
    factors = (sds / shifts.std(axis=(0, 1)).clip(1)).clip(1)
    return mean + (shifts * factors) @ axes.T


def _centre_trend(model: Model, idata: Any) -> None:
    """Move the trend's draws to its exact mean, on a network, unless the correction has.

    A stand-in's weight depends on its value, which biases each of Vecchia's conditionals a little.
    Over a long record, the intercept takes up the sum.
    """
    groups = groups_of(idata)
    reached = groups.get("sample_stats", xr.Dataset()).attrs.get("corrected_to", "")
    if "Exact" in reached or reached == ITERATIVE:
        return
    draws, names = groups["posterior"], [rv.name for rv in model.pymc.free_RVs]
    field = Posterior.of(model.process, posterior_points(draws, 1, names))
    if field.exact_means:
        exact = _coefficients(model, (field.trends()[0].mean + field.trend_shift)[None, None])[0, 0]
        centred = draws["trend"] - draws["trend"].mean(["chain", "draw"])
        set_group(idata, "posterior", draws.assign(trend=centred + exact))


def constant(
    model: Model, values: Mapping[str, Any], shape: tuple[int, int], rng: np.random.Generator | None
) -> Any:
    """Parameters that are the same at every draw. Without `rng`, the trend is at its mean."""
    model.process.check(values)
    derived = model.pymc.deterministics
    values = {
        **values,
        **dict(
            zip(
                [v.name for v in derived],
                function_of(model.pymc.basic_RVs, derived)(values),
                strict=True,
            )
        ),
    }
    arrays = {n: np.tile(v, (*shape, *[1] * np.ndim(v))) for n, v in values.items()}
    # ArviZ drops a group that is empty.
    arrays = arrays or {"sigma": np.multiply.outer(np.ones(shape), model.fixed.get("sigma", 0.0))}
    posterior = labelled(model.pymc, arrays, ("chain", "draw"))
    if model.observations.term_names:
        (trend,) = (field := Posterior.of(model.process, [values])).trends()
        axes, sds, _ = np.linalg.svd(trend.root @ field.trend_widening)
        size = len(trend.mean), shape[0] * shape[1]
        shocks = np.zeros(size[::-1]) if rng is None else _shocks(model, lambda: field, *size, rng)
        z = trend.mean + shocks @ (axes * sds) @ axes.T
        posterior["trend"] = _coefficients(model, z.reshape(*shape, size[0]))
    return inference_data({"posterior": posterior} | data_groups(model.pymc))


def _coefficients(model: Model, z: np.ndarray) -> xr.DataArray:
    """The trend's coefficients, from their standardised form."""
    centre, root, rows = model.trend.centre, model.trend.root, model.observations
    values = (centre + z[..., : root.shape[1]] @ root.T)[..., ~rows.offsets]
    return xr.DataArray(values, {"term": rows.term_names}, ("chain", "draw", "term"))
