"""The fitted covariance, alone or beside the sample variogram."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pmst._errors import DataError
from pmst.classical import LeastSquaresFit, Variogram, schema_of
from pmst.cov import at_lags
from pmst.likelihoods import link_of
from pmst.plot._style import GREY, gaussian_unit, labelled, panels, shades
from pmst.results import Fit, Predictor, model_of, one_part, predictor_of, variable_of

_DRAWS = 200


def covariance(
    fit: Fit,
    along: Literal["space", "time"] = "space",
    *,
    at: Sequence[float] | None = None,
    direction: Sequence[float] | None = None,
    ax: Any = None,
    variable: str | None = None,
) -> Figure:
    """Draw the covariance's posterior median and 90% band, without measurement error.

    Any nested structures are drawn too, as broken lines under the first curve.

    Parameters
    ----------
    fit : Fit
        From `pmst.fit`.
    along : {"space", "time"}
        Whether the horizontal axis is distance or time lag.
    at : sequence of float, optional
        The time lags (or distances) to draw a curve for, in the fit's units: days, for dates.
    direction : sequence of float, optional
        A vector in space, from the earlier point to the later. The first axis by default.
    ax : Axes, optional
    variable : str, optional
        Which one, if the fit has several.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            "covariance takes a Fit, which knows its axes and units. To plot a kernel of your own, "
            "pass pmst.fit the function that builds it, as family=."
        )
    if along not in ("space", "time"):
        raise ValueError(f"along must be 'space' or 'time', got {along!r}.")
    rows = (own := predictor_of(one_part(fit), _DRAWS).of(variable_of(fit, variable))).rows
    schema = rows.schema
    reach = 0.7 * np.linalg.norm(np.ptp(rows.X[:, :-1], axis=0))
    names = [("distance", schema.space_unit), ("time lag", schema.time_unit)]
    # Lag 0 gets a point of its own, since the site term makes a jump there.
    shares, steps = np.r_[0, np.linspace(1e-6, 1, 120)], _time_lags(own)
    if along == "space":
        lags, levels = shares * reach, np.ravel(steps if at is None else at)
        where = lags, levels[:, None]
    else:
        distances = np.unique([float(f"{reach * share:.1g}") for share in (0, 0.2, 0.6)])
        lags, levels = shares * 2 * steps[-1], np.ravel(distances if at is None else at)
        where = levels[:, None], lags
        names.reverse()
    values, (figure, (axis,)) = _values(own, *where, direction), panels(ax, 1)
    for value, curves, colour in zip(
        levels, values.swapaxes(0, 1), shades(len(levels)), strict=True
    ):
        low, middle, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
        axis.fill_between(lags[1:], low[1:], high[1:], color=colour, alpha=0.25, lw=0)
        axis.plot(lags[1:], middle[1:], color=colour, label=f"{value:.3g}")
        axis.plot(0, middle[0], "o", color=colour, markersize=4)
    structures = own.model.field.structures
    for k, kernel in enumerate(structures if structures[1:] else ()):
        curve = np.median(_values(own, *where, direction, kernel), axis=0)[0]
        style = {"color": shades(1)[0], "linestyle": ["--", ":", "-."][k], "linewidth": 1}
        axis.plot(lags[1:], curve[1:], label=f"{levels[0]:.3g}, structure {k + 1}", **style)
    axis.set_xlabel(labelled(*names[0]))
    axis.set_ylabel(
        labelled("covariance", gaussian_unit(schema, True, link_of(own.response.kind).name))
    )
    axis.legend(title=labelled(*names[1]), frameon=False)
    dots = "dots: at the same place" if along == "space" else "dots: at the same time"
    axis.set_title(f"Median and 90% band; {dots}", fontsize="medium")
    return figure


def variogram(
    sample: Variogram,
    wls: LeastSquaresFit | None = None,
    fit: Fit | None = None,
    *,
    direction: Sequence[float] | None = None,
    ax: Any = None,
) -> Figure:
    """Draw the sample variogram, the least-squares curve and the posterior's 90% band.

    Parameters
    ----------
    sample : Variogram
        From `pmst.classical.variogram`.
    wls : LeastSquaresFit, optional
        From `pmst.classical.fit_wls`.
    fit : Fit, optional
        From `pmst.fit`, with the same response, transform and units.
    direction : sequence of float, optional
        As in `covariance`. It applies to the models: the sample pools all directions.
    ax : Axes, optional
    """
    if isinstance(wls, Fit):
        raise TypeError("The second argument is a least-squares fit. Pass this one as fit=.")
    cells, schema = sample.dataset, schema_of(sample)
    own = None
    if fit is not None:
        name = schema.response if model_of(fit).observations.marks else None
        own = predictor_of(fit, _DRAWS).of(variable_of(fit, name))
        if link := link_of(own.response.kind).name:
            raise DataError(
                f"This fit's field is on the {link} scale of the mean, which no sample variogram "
                "of the data shows. Use pmst.plot.covariance."
            )
    for other in filter(None, [wls and schema_of(wls.sample), own and own.rows.schema]):
        if _scale(other) != _scale(schema):
            raise DataError(
                f"The sample is of {_scale(schema)}, and the model of {_scale(other)}. "
                "Give both the same response, transform and place columns."
            )
    figure, (axis,) = panels(ax, 1, size=(7, 4.2))
    h = np.linspace(1e-6, 1.03, 120) * float(cells["mean_distance"].max())
    lags = cells["time_lag"].to_numpy()
    if own is not None:
        known = 0.0 if own.rows.noise is None else np.mean(own.rows.noise**2)
        noise = (own.parameters.get("sigma", np.zeros((1, 1)))[:, 0] * _unit(own)) ** 2 + known
        sill = _values(own, 0.0, 0.0, None) + noise
        bands = np.quantile(
            sill[:, None, None] - _values(own, h, lags[:, None], direction), [0.05, 0.95], axis=0
        )
    keys = []
    for i, (lag, colour) in enumerate(zip(lags, shades(len(lags)), strict=True)):
        row = cells.isel(time_lag=i)
        keys += axis.plot(
            row["mean_distance"], row["gamma"], "o", color=colour, ms=4, label=f"{lag:.3g}"
        )
        if wls is not None:
            axis.plot(h, wls.variogram(h, lag, direction), "--", color=colour)
        if fit is not None:
            axis.fill_between(h, *bands[:, i], color=colour, alpha=0.25, lw=0)
    keys += [Line2D([], [], color=GREY, linestyle="--", label="least squares")] * (wls is not None)
    keys += [Patch(color=GREY, alpha=0.3, label="posterior, 90%")] * (fit is not None)
    title = labelled("time lag", schema.time_unit)
    axis.legend(handles=keys, title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axis.set_xlabel(labelled("distance", schema.space_unit))
    axis.set_ylabel(labelled("semivariance", gaussian_unit(schema, squared=True)))
    axis.set_title("Sample variogram (dots)", fontsize="medium")
    axis.set_ylim(bottom=0)
    return figure


def _scale(schema: Any) -> str:
    return f"{schema.response!r} (transform {schema.transform.name}) over {schema.space_names}"


def _unit(own: Predictor) -> np.ndarray:
    """The sd in which the kernel measures the variable, at each draw."""
    return own.at_draws([own.response.unit])[0]


def _values(own: Predictor, h: Any, u: Any, direction: Any, structure: Any = None) -> np.ndarray:
    """The covariance or one `structure`, at each draw (first axis) and at lags that broadcast."""
    draws, size = (
        list(map(own.posterior.setting, range(len(own.posterior)))),
        own.rows.schema.n_space,
    )
    if not draws[0].kernel.stationary:
        raise DataError("This covariance is not stationary, so it is no function of the lag.")
    unit = np.eye(size)[0] if direction is None else np.asarray(direction, float)
    if unit.shape != (size,) or not unit.any():
        raise ValueError(f"direction must be a non-zero vector of length {size}, got {direction}.")
    h, u = np.broadcast_arrays(np.asarray(h, float), np.asarray(u, float))
    lags = [*(h.ravel() * part for part in unit / np.linalg.norm(unit)), u.ravel()]
    if structure is not None:
        graph = at_lags(structure, lags) * own.model.field.weights[own.variable]
        return own.at_draws([graph])[0].reshape(-1, *h.shape)
    marks = [np.full(1, float(own.variable))] * (2 * draws[0].kernel.marks)
    values = np.array([draw.kernel.at([*marks, *lags]) for draw in draws])
    return (values.T * _unit(own) ** 2).T.reshape(-1, *h.shape)


def _time_lags(own: Predictor) -> np.ndarray:
    """Zero, and whole numbers of steps at which the correlation has fallen by degrees."""
    times = np.unique(own.rows.X[:, -1])
    if len(times) == 1:
        return np.zeros(1)
    step = np.median(np.diff(times))
    lags = np.r_[0, step * np.unique(np.geomspace(1, max(1, np.ptp(times) / step), 60).round())]
    curve = np.median(_values(own, 0.0, lags, None), axis=0)
    left = (curve - curve.min()) / (np.ptp(curve) or 1)
    return lags[np.unique([0, *(np.argmax(left <= share) for share in (0.7, 0.35, 0.15))])]
