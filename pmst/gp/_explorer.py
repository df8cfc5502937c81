"""A quick likelihood of stand-ins, to explore with on the way to a network's exact one.

Every cavity is held as it is at the pilot, so one factorisation does. If all stand-ins also share
one noise, the panel engine takes them: it is far quicker than Vecchia, and sees slow drifts. Each
then keeps the slope of its row's likelihood, and they keep their curvature on average.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from pmst.engines import ITERATIVE, Plan, Wanted, for_one_noise
from pmst.gp._adjoint import Evidence, by_parameters, natural
from pmst.gp._draws import Point
from pmst.gp._gaussian import normal_log_density
from pmst.gp._observed import Observed
from pmst.gp._process import Process
from pmst.gp._propagation import matching
from pmst.gp._row_terms import Setting

# The most that rows may differ (sd) in the share of their field that their own value decides.
# Counts stay below it. Dry and wet days do not, and one noise would mislead more than Vecchia does.
_ALIKE = 0.25


class Explorer(Process):
    """Stands for the `whole` process in the sampler, and follows its pilot."""

    def __init__(self, whole: Process) -> None:
        vars(self).update(whole.__getstate__())
        self._whole = whole

    @classmethod
    def of(cls, process: Process) -> Process:
        """The process itself, unless it has stand-ins and the exact likelihood follows."""
        if isinstance(process, cls) or not (process.stand_ins and process.has_value):
            return process
        return cls(process) if process.plan().route.reference == ITERATIVE else process

    def plan(self, X: np.ndarray | None = None) -> Plan:
        rows = self._whole.observed(X)
        if rows is not self._observed or not self._plan:
            self._plan = for_one_noise(rows.plan) if self._are_alike(rows) else rows.plan
            self._observed = rows
        return self._plan

    def _are_alike(self, rows: Observed) -> bool:
        """Whether the stand-ins may share one noise."""
        if len(self.likelihoods) == 1 and not self.terms.scales:
            with suppress(np.linalg.LinAlgError):
                shares = 1 - 1 / (1 + rows.swept.variance * rows.swept.leads[0])
                return bool(shares.std() < _ALIKE)
        return False

    def observed(self, X: np.ndarray | None = None, y: np.ndarray | None = None) -> Observed:
        return self._whole.observed(X, y)

    def move_pilot(self, point: Point, lay_out: bool = True) -> None:
        self._whole.move_pilot(point, lay_out)

    def on(self, engine: Wanted) -> Process:
        return self._whole.on(engine)

    def _evidence(
        self, rows: Observed, table: np.ndarray, setting: Setting, fixed: bool
    ) -> Evidence:
        plan, pilot = self.plan(rows.plan.X), rows.swept
        problem = replace(rows.propagation(setting, self._table(table, plan.X)), plan=plan)
        mean, variance = pilot.cavities.mean, pilot.variance
        tilted, stand_ins, of = pilot.tilted, pilot.leads, problem.measurements
        if not of.is_like(rows.pilot.measurements):
            tilted, stand_ins = matching(of, rows.y, mean, variance, problem.widths)
        own, slope = 1 / stand_ins[0], tilted.slope
        noise = own if plan is rows.plan else _shared(own, variance)
        total = variance + noise
        solution = problem.solve(noise, mean + total * slope - setting.mean)
        weights = solution.precision_times(solution.trend.combination[:, :1])[:, 0]
        value = solution.trend.log_density(len(mean))
        value += (tilted.log - normal_log_density(total * slope, total)).sum()

        # The likelihood's parameters act through each row's own stand-in, and any shared noise.
        by_table, by_noise = problem.gradient(solution)
        local = (1 / total + slope**2) / 2 - weights * slope
        if noise.ndim:
            by_noise = by_noise + local
        else:
            by_noise = (by_noise + local.sum()) / (variance + own) ** 2 / (total**-2).sum()
        by_value = (slope - weights) * total / (variance + own)
        multipliers = natural(stand_ins, by_noise - slope * by_value, by_value)
        held = pilot._replace(tilted=tilted, leads=stand_ins)
        parameters = by_parameters(problem, held, multipliers)
        return Evidence(float(value), solution.gram, by_table, np.zeros(()), weights, parameters)


def _shared(noise: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The one noise that gives the same mean curvature, beside the cavities' variances."""
    curvature = (1 / (variance + noise)).sum()
    if not np.isfinite(np.log(noise).sum() + curvature):
        raise np.linalg.LinAlgError
    found = optimize.brentq(
        lambda log: (1 / (variance + np.exp(log))).sum() - curvature,
        np.log(noise.min() / 2),
        np.log(noise.max() * 2),
    )
    return np.array(np.exp(found))
