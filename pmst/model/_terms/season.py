"""The term of ``season=``: cycles that differ from place to place."""

from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmst import cov
from pmst._errors import DataError
from pmst.data import Observations
from pmst.engines import Points
from pmst.gp import Bands, Ladder
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, Term


def _read_periods(given: Any, rows: Observations) -> dict[str, float]:
    """From each period's label to its length in the unit of the time lags."""
    if rows.schema.time_name is None:
        raise DataError("These data have no times (time=None), and so no season. Leave it out.")
    times, found = np.unique(rows.X[:, -1]), dict[str, float]()
    step = np.median(np.diff(times)) if len(times) > 1 else np.inf
    unit = f" {rows.schema.time_unit or ''}".rstrip()
    listed = given if isinstance(given, list | tuple | np.ndarray) else [given]
    for label, one in given.items() if isinstance(given, dict) else ((str(p), p) for p in listed):
        period = rows.schema.lag(one)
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


class SeasonTerm(Term):
    """All cycles share one pattern of correlation in space."""

    name, broadband = "season", False

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any] | None:
        periods = {} if spec.season is None else _read_periods(spec.season, rows)
        return {"periods": periods} if periods else None

    def __init__(self, context: Context, periods: dict[str, float]) -> None:
        self._context, self._periods, p = context, periods, context.p
        lengths, self._record = np.array([*periods.values()]), np.ptp(context.rows.X[:, -1])
        each: dict[str, Any] = {"size": len(periods), "labels": ("period", list(periods))}
        usual = 0.1 * p.scales.variance
        variance = p.positive("season_variance", usual, 1.5, unit="variance", **each)
        overtones = p.add("season_overtones", lambda: pm.Beta.dist(1.5, 4.0), **each)
        # What forgets its phase within a few periods is no cycle, and would rival the field.
        longest, least = np.maximum(20 * lengths, self._record), 5 * lengths
        memory = p.positive("season_memory", longest, 1.5, unit="time", floor=least, **each)
        self._cycles = [
            (variance[k], one, overtones[k], memory[k]) for k, one in enumerate(lengths)
        ]
        first, *others = (size * cov.Cycle(*shape) for size, *shape in self._cycles)
        space = cov.PoweredExponential(p.scales.dimensions, p.length("ls_season", "space"), 1.0)
        if p.scales.sites_repeat:
            own = p.add("season_nugget", lambda: pm.Beta.dist(2.0, 4.0), bounds=cov.FRACTION)
            space = (1 - own) * space + own * cov.Nugget(p.scales.dimensions)
        self._space, self.cov = space, cov.Separable(space, sum(others, first))

    def bands(self) -> list[Bands]:
        """A cycle is a few sharp lines, which a ladder of lags would mistake for broad bands.

        So it gets its own: its wave, its overtones and its drift.
        """
        rows, record = self._context.rows, self._record
        others = [t for t in self._context.terms.values() if t.cov is not None and t.broadband]
        X = np.unique(rows.X[:, rows.marks :], axis=0)
        space, places = Ladder.of(X[:, :-1]), len(Points(X).places[0])
        lags = [space.lags[:, None] * (j == 0) for j in range(X.shape[1] - 1)]
        counts, found = 2 * min(places, len(X) / 20) * space.shares.repeat(3), []
        for (variance, period, r, memory), v in product(self._cycles, range(len(rows.parts))):
            shares = pt.stack([1 - r, r * (1 - r), 0.2 * record / (memory + record / 3)])
            own = self.weights[v] * variance * cov.at_lags(self._space, lags) * shares[None]
            # The other terms have some variance at those frequencies too, and hide a weak cycle.
            waves = period / np.array([[1, 2, 1]])
            at = [*lags, np.c_[0, waves / 5]]
            rest: Any = sum((t.weights[v] * cov.at_lags(t.cov, at) for t in others), 0 * sum(at))
            hidden = (rest[:, :1] - rest[:, 1:]) * waves / (2 * record)
            found.append(Bands(pt.dot(space.to_bands, own + hidden).ravel(), counts))
        return found

    def __str__(self) -> str:
        return f"season {list(self._periods)}"
