"""Solve a network's kriging system exactly, by conjugate gradients.

An approximate engine is the preconditioner, and Q is its precision.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pmst._codes import row_codes
from pmst._errors import FitWarning, warn
from pmst._parallel import each
from pmst.engines._conjugate import conjugate_gradients
from pmst.engines._contract import Draw, Kriging, Plan, SingularError, Solution
from pmst.engines._neighbours.kriging import neighbour_weights
from pmst.engines._network import Covariance, Network
from pmst.engines._panel.layout import TOLERANCE, Layout
from pmst.engines._points import Points

_ITERATIONS, _CELLS = 200, 200_000
# The solution's squared error, whitened. What kriging misses is at most about its root, in sds.
_SOLVED = 0.003
# In a short outage, so many neighbours tell all. A long one needs batches of probes too.
_SHORT, _LONG, _NEIGHBOURS = 3, 10, 150
_BATCHES, _PROBES, _ROUGHLY = 6, 8, 10.0


class System:
    """Σ = K + noise + DD', for a `design` D whose coefficients are standard normal.

    An approximate `solution`, for a residual and then D, gives the precision Q.
    """

    def __init__(
        self, covariance: Covariance, noise: np.ndarray, design: np.ndarray, solution: Solution
    ) -> None:
        self._covariance, self._noise, self._design = covariance, noise[..., None], design
        self._solution, weighted = solution, solution.precision_times(solution.trend.combination)
        #: Q times the residual; and the root of what the coefficients take from the precision.
        self.weighted, self._lost = np.hsplit(weighted, [1])

    def times(self, values: np.ndarray) -> np.ndarray:
        """Σ times columns."""
        trend = self._design @ (self._design.T @ values)
        return self._covariance.times(values) + self._noise * values + trend

    def times_precision(self, values: np.ndarray) -> np.ndarray:
        """Q times columns."""
        own = self._solution.weigh(self._solution.errors(values))
        return own - self._lost @ (self._lost.T @ values)

    def precision_diagonal(self) -> np.ndarray:
        """The diagonal of Q."""
        return self._solution.precision_diagonal() - np.square(self._lost).sum(axis=1)

    def probes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Q times columns that are drawn with Q as their precision."""
        own = self._solution.weigh(self._solution.random_errors(count, rng))
        coefficients = rng.standard_normal((self._design.shape[1], count))
        return own + self._lost @ self._solution.trend.root.T @ (
            coefficients - self._design.T @ own
        )

    def spread(self, count: int) -> np.ndarray:
        """The true covariance of the errors in Q's estimates of the first coefficients.

        That of the exact estimates is less by the square of a small difference.
        """
        root = self._solution.trend.root
        weights, unseen = self._lost @ root[:count].T, root @ root[:count].T
        weighted = self._covariance.times(weights) + self._noise * weights
        return weights.T @ weighted + unseen.T @ unseen

    def solve(self, weighted: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Given Qy, return y and Σ⁻¹y; or raise `SingularError`.

        Σ preconditions Q here, so that a probe, whose y is not known, can be solved for too.
        """
        data, solved, sound = conjugate_gradients(
            self.times_precision,
            self.times,
            weighted,
            lambda _, sizes: bool(abs(sizes).max() < tolerance),
            _ITERATIONS,
        )
        if not sound:
            raise SingularError
        return data, solved


class ExactMeans:
    """Universal kriging at one draw, from all the rows."""

    def __init__(self, plan: Plan, draw: Draw, columns: np.ndarray) -> None:
        # Targets may lie a quarter of the record outside it.
        self._margin = margin = Layout(plan.X).shape[0] // 4 + 10
        self._plan = plan
        self._draw, self._covariance = draw, Network(plan.X, draw, margin).at(draw.kernel)
        local, design = plan.solve_at(draw, plan.prepare(columns)), columns[:, 1:]
        system = System(self._covariance, draw.noise, design, local)
        data, weights = system.solve(system.weighted, _SOLVED)
        steps = np.arange(-margin, self._covariance.network.steps)
        self._weighted = self._covariance.in_time(weights[:, 0], steps)
        self._explained = data - design @ local.trend.mean[:, None]
        #: The exact mean of the trend's coefficients, less the engine's.
        self.shift = weights[:, 0] @ design - local.trend.mean

    @classmethod
    def of(cls, plan: Plan, draw: Draw, columns: np.ndarray) -> "ExactMeans | None":
        """None unless the plan's route has them; or with a warning, if they cannot be found."""
        try:
            return cls(plan, draw, columns) if plan.route.exact_means else None
        except SingularError:
            warn(
                "The kriging system of all rows could not be solved, as can happen for a smooth "
                "field without noise. The means come from neighbours instead, so maps may show "
                "seams. Add noise or a nugget.",
                FitWarning,
            )
            return None

    def missed(
        self, targets: np.ndarray, krige: Kriging, lay_out: Callable[[np.ndarray], Kriging]
    ) -> np.ndarray:
        """What to add to the means of `krige`, which is ``lay_out(targets)``, beside the `shift`.

        A target between steps, or far beyond the record, gets what is missed at the nearest step.
        """
        layout, margin = self._covariance.network.layout, self._margin
        ticks = layout.ticks(targets[:, -1])
        steps = ticks.round().clip(-margin, layout.shape[0] - 1 + margin)
        if np.abs(ticks - steps).max(initial=0) > TOLERANCE:
            moved = np.column_stack([targets[:, :-1], layout.start + layout.step * steps])
            krige = lay_out(moved)
        places, place = Points(targets).places
        order, means = np.argsort(place, stable=True), np.empty(len(targets))
        size = max(1, _CELLS // self._weighted.shape[1])
        ends = np.searchsorted(place[order], np.arange(size, len(places), size))
        for part, rows in enumerate(np.split(order, ends)):
            some = places[part * size : (part + 1) * size]
            space = self._covariance.in_space(self._draw.kernel, some)
            times, time = np.unique(steps[rows].astype(int) + margin, return_inverse=True)
            means[rows] = (space @ self._weighted[times].T)[place[rows] - part * size, time]
        return means - krige(self._draw, self._explained)[0][:, 0]

    def variance_shares(self, targets: np.ndarray) -> np.ndarray:
        """The exact kriging variance over the plan's. It is taken for 1 but in a station's outage.

        There the plan misses what the station's own record tells of its drift.
        """
        plan, draw, layout = self._plan, self._draw, self._covariance.network.layout
        shares, (step, site, length) = np.ones(len(targets)), _outages(layout, targets)
        if not len(rows := np.flatnonzero(length >= _SHORT)):
            return shares
        cells, nothing = targets[rows], np.zeros((len(plan.X), 1))
        cells[:, -1] = layout.start + layout.step * step[rows]
        weights, variance = neighbour_weights(plan.X, draw, cells, None, _NEIGHBOURS, True)(draw)
        if (long := length[rows] >= _LONG).any():
            # Without a solve, the neighbours' variance errs on the wide side.
            with suppress(SingularError):
                where = step[rows][long], site[rows][long]
                variance[long] -= self._explained_of(weights[long], *where)
        shares[rows] = variance / (plan.kriging(cells)(draw, nothing)[1] + 1e-300)
        return shares.clip(0.1, 10)

    def _explained_of(self, weights: Any, step: np.ndarray, site: np.ndarray) -> np.ndarray:
        """What all rows explain of the errors of kriging these cells with these `weights`.

        If g is an error's covariance with the rows, that is g'Σ⁻¹g. For data b that are drawn from
        the engine, it is the mean of (g'Σ⁻¹b)(g'Qb).
        """
        plan, draw, layout = self._plan, self._draw, self._covariance.network.layout
        nothing = np.zeros((len(plan.X), 1))
        local = plan.solve_at(draw, plan.prepare(nothing))
        system = System(self._covariance, draw.noise, nothing[:, 1:], local)

        def batch(seed: int) -> np.ndarray:
            probes = system.probes(_PROBES, np.random.default_rng(seed))
            both = np.hstack([probes, system.solve(probes, _ROUGHLY)[1]])
            field = self._covariance.on_grid(both)
            data = field[layout.time, layout.site] + draw.noise[..., None] * both
            return np.multiply(*np.hsplit(field[step, site] - weights @ data, 2)).mean(axis=1)

        return np.mean(list(each(batch, range(_BATCHES))), axis=0)


def _outages(layout: Layout, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each target's step and station, and for how many steps that is silent around it.

    The last is zero away from the stations, and at a step without any row.
    """
    steps, stations = layout.shape
    own, wanted = np.split(row_codes(*np.vstack([layout.sites, targets[:, :-1]]).T), [stations])
    codes, first = np.unique(own, return_index=True)
    site = first[np.searchsorted(codes, wanted).clip(max=len(codes) - 1)]
    step = layout.ticks(targets[:, -1]).round().clip(-1, steps).astype(int)
    # All records end to end, with a mark before each and after the last.
    marks = np.sort(
        np.r_[layout.site * (steps + 1) + layout.time, (steps + 1) * np.arange(stations + 1) - 1]
    )
    cell = site * (steps + 1) + step
    before, after = (
        marks[np.searchsorted(marks, cell, "right") - 1],
        marks[np.searchsorted(marks, cell)],
    )
    return step, site, (after - before - 1) * (np.isin(wanted, codes) & np.isin(step, layout.time))
