"""Figures that check a fit: what the data taught, and whether the intervals are honest."""

from typing import Any

import numpy as np
import pymc as pm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from pmst._compat import groups_of
from pmst._errors import DataError
from pmst.likelihoods import link_of
from pmst.plot._style import BLUE, GREY, gaussian_unit, labelled, panels
from pmst.results import Fit, Validation, model_of, one_part, scalars


def prior_posterior(fit: Fit, *, ax: Any = None) -> Figure:
    """Draw each parameter's posterior over its prior. Where they agree, the data said little.

    Parameters
    ----------
    fit : Fit
        From `pmst.fit`.
    ax : array of Axes, optional
        One for each scalar parameter that has a prior, the trend apart.
    """
    variables = one_part(fit).model.free_RVs
    if not variables:
        raise DataError("Every parameter of this fit is fixed, so there is nothing to draw.")
    posterior = scalars(groups_of(fit.idata)["posterior"][[v.name for v in variables]])
    drawn = pm.draw(variables, 2000, random_seed=0, mode="FAST_COMPILE")
    priors = [column for values in drawn for column in values.reshape(2000, -1).T]
    figure, axes = panels(ax, len(posterior), size=(2.9, 2.1))
    for axis, (name, draws), prior in zip(axes, posterior.items(), priors, strict=True):
        low, high = np.quantile(prior, [0.002, 0.998])
        low, high = min(low, draws.min()), max(high, draws.max())
        wide = low > 0 and high > 2 * np.quantile(prior, 0.75)
        edges = (np.geomspace if wide else np.linspace)(low, high, 41)
        for values, colour, label in ((prior, GREY, "prior"), (draws.ravel(), BLUE, "posterior")):
            counts = np.histogram(values, edges)[0]
            # Each to its own peak, or a sharp posterior would flatten the prior out of sight.
            style = {"fill": label == "posterior", "color": colour, "label": label}
            axis.stairs(counts / counts.max(), edges, **style)
        axis.set(xscale="log" if wide else "linear", yticks=[])
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set_xlabel(labelled(name, _unit(fit, name)))
    axes[0].legend(frameon=False, fontsize="small")
    if ax is None:
        figure.suptitle("Priors and posteriors, each scaled to its peak", fontsize="medium")
    return figure


def _unit(fit: Fit, name: str) -> str | None:
    model = model_of(fit)
    schema = model.observations.schema
    space, time = schema.space_unit, schema.time_unit
    units = {
        "space": space,
        "time": time,
        "speed": space and time and f"{space} / {time}",
        "sd": gaussian_unit(schema, squared=False),
        "variance": gaussian_unit(schema, True, link_of(model.noise.responses[0].kind).name),
    }
    return units.get(model.parameters.units.get(name.partition("[")[0]) or "")


def calibration(validation: Validation, *, ax: Any = None) -> Figure:
    """Draw the PIT histogram, and each central interval's coverage against its level.

    Honest predictions give a flat histogram and the diagonal. A U means that intervals are too
    narrow, and a hump that they are too wide.

    Parameters
    ----------
    validation : Validation
        From `pmst.Fit.cross_validate` or `pmst.Fit.validate`.
    ax : two Axes, optional
    """
    if isinstance(validation, Fit):
        raise TypeError("calibration takes scored predictions, such as fit.cross_validate(...).")
    pit = validation.predictions["pit"].to_numpy()
    figure, (left, right) = panels(ax, 2, size=(4.2, 3.6))
    bins = int(np.clip(len(pit) // 40, 5, 20))
    left.hist(pit, bins, range=(0, 1), density=True, color=BLUE, edgecolor="white")
    left.axhline(1, color="black", linestyle="--", linewidth=1, label="a right model")
    left.legend(loc="lower center")
    left.set(xlabel="probability integral transform (PIT)", ylabel="density", xlim=(0, 1))
    levels = np.linspace(0, 1, 101)
    covered = np.searchsorted(np.sort(np.abs(2 * pit - 1)), levels, side="right") / len(pit)
    right.plot([0, 100], [0, 100], "k--", linewidth=1, label="a right model")
    right.plot(100 * levels, 100 * covered, color=BLUE, label="this one")
    right.legend(frameon=False)
    right.set_title("Coverage of central intervals", fontsize="medium")
    right.set(xlabel="level of the interval (%)", ylabel="observations inside it (%)")
    right.set(xlim=(0, 100), ylim=(0, 100))
    left.set_title(f"{len(pit):,} rows, {validation.scheme}", fontsize="medium")
    return figure
