"""What each covariate adds to the trend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from pmst.likelihoods import link_of
from pmst.plot._style import BLUE, GREY, gaussian_unit, labelled, panels, shades
from pmst.results import Fit, covariates_of, is_category, model_of, variable_of

# The most marks under a curve, and the most categories that are named.
_MARKS, _NAMED = 400, 25


def effects(
    fit: Fit,
    columns: str | Sequence[str] | None = None,
    *,
    ax: Any = None,
    variable: str | None = None,
) -> Figure:
    """Draw each covariate's effect, with its 90% interval and marks where the data lie.

    Parameters
    ----------
    fit : Fit
        From `pmst.fit`. A hurdle gets a row of panels for each of its parts.
    columns : str or list of str, optional
        The covariates, as in `pmst.Fit.effect`. All by default.
    ax : Axes or array of Axes, optional
        One for each panel.
    variable : str, optional
        Which one, if the fit has several.

    Examples
    --------
    >>> pmst.plot.effects(fit, "depth")
    """
    response = model_of(fit).noise.responses[variable_of(fit, variable)]
    schema = response.rows.schema
    names = [columns] if isinstance(columns, str) else [*(() if columns is None else columns)]
    names = names or covariates_of(schema)
    found = [fit.effect(name) for name in names]
    found = [one.sel(variable=variable) if "variable" in one.dims else one for one in found]
    parts = list(found[0]["part"].to_numpy()) if "part" in found[0].dims else [None]
    figure, axes = panels(ax, len(parts) * len(names), len(names) if parts[1:] else 3, (4.4, 3.2))
    each = ((part, *pair) for part in parts for pair in zip(names, found, strict=True))
    for axis, (part, name, result) in zip(axes, each, strict=True):
        quantiles = result["quantiles"].sel(part=part) if part else result["quantiles"]
        _draw(axis, quantiles, name, is_category(schema, name))
        if not is_category(schema, name):
            seen = response.rows.table[name].sort_values().iloc[:: 1 + len(response.rows) // _MARKS]
            style = {"color": GREY, "alpha": 0.4, "transform": axis.get_xaxis_transform()}
            axis.plot(seen, np.full(len(seen), 0.02), "|", **style)
        link = "logit" if part == "presence" else link_of(response.kind).name
        label = labelled(f"effect on {part or schema.response}", gaussian_unit(schema, False, link))
        axis.set(xlabel=name, ylabel=label)
    return figure


def _draw(axis: Any, quantiles: xr.DataArray, name: str, category: bool) -> None:
    others = [dim for dim in quantiles.dims if dim not in ("quantile", name)]
    curves = quantiles.stack(curve=others) if others else quantiles.expand_dims("curve")
    x, count = quantiles[name].to_numpy(), curves.sizes["curve"]
    axis.axhline(0, color=GREY, linewidth=0.6)
    for k, colour in enumerate(shades(count) if others else [BLUE]):
        low, middle, high = one = curves.isel(curve=k)
        style = {"color": colour, "label": ", ".join(str(one[dim].item()) for dim in others)}
        if category:
            at = np.arange(len(x)) + 0.4 * ((k + 0.5) / count - 0.5)
            axis.errorbar(at, middle, [middle - low, high - middle], fmt="o", ms=4, **style)
        else:
            axis.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)
            axis.plot(x, middle, **style)
    if category:
        step = 1 + (len(x) - 1) // _NAMED
        labels = [f"{one:g}" if isinstance(one, float) else str(one) for one in x[::step]]
        axis.set_xticks(range(0, len(x), step), labels, rotation=60 * (len("".join(labels)) > 30))
    elif x.dtype.kind == "M":
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    if others and count <= _NAMED / 2:
        axis.legend(title=", ".join(map(str, others)), frameon=False)
