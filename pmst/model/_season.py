"""The term of ``season=``: cycles that differ from place to place."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pmst import cov
from pmst._errors import DataError, ValidityError
from pmst.data import Observations
from pmst.model._parameters import Parameters


def read_periods(given: Any, rows: Observations) -> dict[str, float]:
    """From each period's label to its length in the unit of the time lags."""
    if given is None:
        return {}
    if rows.schema.time_name is None:
        raise DataError("These data have no times (time=None), and so no season. Leave it out.")
    times, found = np.unique(rows.X[:, -1]), dict[str, float]()
    step = np.median(np.diff(times)) if len(times) > 1 else np.inf
    unit = f" {rows.schema.time_unit or ''}".rstrip()
    for one in given if isinstance(given, list | tuple | np.ndarray) else [given]:
        label, period = str(one), rows.schema.lag(one)
        if any(np.isclose(period, other) for other in found.values()):
            raise DataError(f"season= has the period {label} twice. Give each once.")
        if period > np.ptp(times):
            raise DataError(
                f"The period {label} is longer than the record, {np.ptp(times):g}{unit}, so no "
                "cycle can be seen. Leave it out, or put harmonics(...) in the formula."
            )
        if period < 2 * step * (1 - 1e-6):
            raise DataError(
                f"The period {label} is shorter than two time steps of {step:g}{unit}, so these "
                "data cannot show it. Give a longer one, with its unit, such as '1Y' or '7D'."
            )
        found[label] = period
    return found


def seasonal(periods: dict[str, float], p: Parameters, record: float) -> Any:
    """All cycles share one pattern of correlation in space. `record` is the data's time span."""
    labels, lengths = list(periods), np.array(list(periods.values()))
    each: dict[str, Any] = {"size": len(labels), "labels": ("period", labels)}
    variance = p.positive("season_variance", 0.1 * p.scales.variance, 1.5, unit="variance", **each)
    overtones = p.add("season_overtones", lambda: pm.Beta.dist(1.5, 4.0), **each)
    # What forgets its phase within a few periods is no cycle, and would rival the family's field.
    usual, least = np.maximum(20 * lengths, record), 5 * lengths
    memory = p.positive("season_memory", usual, 1.5, unit="time", floor=least, **each)
    if not isinstance(variance, Variable) and (variance < 0).any():
        raise ValidityError(f"season_variance must be at least 0, got {variance}.")
    first, *others = (
        variance[k] * cov.Cycle(period, overtones[k], memory[k]) for k, period in enumerate(lengths)
    )
    space = cov.PoweredExponential(p.scales.dimensions, p.length("ls_season", "space"), 1.0)
    if p.scales.sites_repeat:
        own = p.add("season_nugget", lambda: pm.Beta.dist(2.0, 4.0))
        if not isinstance(own, Variable) and not 0 <= own <= 1:
            raise ValidityError(f"season_nugget is a share of the variance, from 0 to 1: {own}.")
        space = (1 - own) * space + own * cov.Nugget(p.scales.dimensions)
    return cov.Separable(space, sum(others, first))
