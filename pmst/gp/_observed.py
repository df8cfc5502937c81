"""Rows on an engine's plan, as Gaussian data: themselves, or else their stand-ins."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pmst.engines import Draw, Plan, Solution
from pmst.gp._adjoint import Adjoint, Evidence
from pmst.gp._propagation import NARROWEST, Propagation, Settled, log_evidence, matching
from pmst.gp._row_terms import Setting

STALLED = (
    "Expectation propagation, which integrates the field out, did not converge {}. That happens "
    "if the likelihood is far from what the data show, or if outliers contradict each other. "
    "Check the values, or give the likelihood's parameters tighter priors."
)


def from_prior(setting: Setting, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The stand-ins if no row knew of any other."""
    of = setting.measurements
    assert of
    variance, widths = setting.terms.factors**2 * setting.kernel.variance(X), of.widths(y)
    return matching(of, y, setting.mean, variance + 1e-6 * widths, widths)[1]


def as_gaussian(setting: Setting, y: np.ndarray, stand_ins: Any) -> tuple[Setting, np.ndarray]:
    """A setting without measurements, and its values. Gaussian rows have None for stand-ins."""
    if stand_ins is None:
        return setting, y
    terms = replace(setting.terms, known=1 / stand_ins[0])
    return setting._replace(terms=terms, measurements=None), stand_ins[1] / stand_ins[0]


def engine_pilot(setting: Setting, X: np.ndarray, y: np.ndarray) -> Draw:
    """What to lay an engine out for."""
    stand_ins = from_prior(setting, X, y) if setting.measurements else None
    return as_gaussian(setting, y, stand_ins)[0].draw


class Observed:
    """The values `y` at a plan's rows, with a `design` of the trend's and the effects' columns.

    The stand-ins of every setting start from the `pilot`'s. So a result depends on the setting
    alone, and not on those that came before it.
    """

    def __init__(self, plan: Plan, y: np.ndarray, design: np.ndarray, pilot: Setting) -> None:
        self.plan, self.y, self.design, self.pilot = plan, y, design, pilot
        self._columns = np.column_stack([y - pilot.mean, design])
        variances = pilot.terms.factors**2 * pilot.kernel.variance(plan.X)
        of = pilot.measurements.variable if pilot.measurements else np.zeros(len(y), int)
        #: For each row: its variable's usual variance, and the least that its field may have.
        self.sill = np.bincount(of, variances)[of] / np.bincount(of)[of]
        self._widths = pilot.measurements.widths(y) if pilot.measurements else np.zeros(len(y))
        self.least = NARROWEST * np.minimum(self._widths, self.sill)

    def restricted(self, kept: np.ndarray) -> "Observed":
        """Some of the rows, as `Plan.restricted` lays them out."""
        plan = self.plan.restricted(kept)
        plan.route = self.plan.route
        return Observed(plan, self.y[kept], self.design[kept], self.pilot.take(kept))

    def columns(self, residual: np.ndarray) -> np.ndarray:
        """R. It is the same array for as long as the residual is the pilot's."""
        same = np.array_equal(self._columns[:, 0], residual)
        return self._columns if same else np.column_stack([residual, self.design])

    @cached_property
    def _prepared(self) -> Any:
        return self.plan.prepare(self._columns, repeated=True)

    def _solve(self, table: np.ndarray, setting: Setting, fixed: bool) -> Solution:
        """For Gaussian rows. What the engine prepares from a `fixed` residual is kept."""
        data = self.columns(self.y - setting.mean)
        if not setting.terms.scales:
            data = self._prepared if fixed and data is self._columns else self.plan.prepare(data)
        return setting.terms.solve(self.plan, table, setting.noise, data)

    def propagation(self, setting: Setting, table: np.ndarray | None = None) -> Propagation:
        """The algebra of the stand-ins."""
        table = self.plan.table(setting.kernel) if table is None else table
        return Propagation(self.plan, table, setting, self.y, self.design, self._widths, self.least)

    def matched(self, setting: Setting, cavities: Any, settling: bool = False) -> np.ndarray:
        """The stand-ins for the cavities' means and variances: to krige from, or for `settling`."""
        assert setting.measurements
        mean, variance = cavities[0], np.maximum(cavities[1], self.least)
        return matching(setting.measurements, self.y, mean, variance, self._widths, settling)[1]

    @cached_property
    def swept(self) -> Settled:
        """The pilot's stand-ins, even if they have not settled. It may raise `LinAlgError`."""
        start = from_prior(self.pilot, self.plan.X, self.y)
        settled = self.propagation(self.pilot).settle(start)
        # The solution is large.
        return settled._replace(cavities=settled.cavities._replace(solution=None))

    @cached_property
    def _at_pilot(self) -> Settled | None:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if self.swept.converged:
                return self.swept
        return None

    @cached_property
    def _multipliers(self) -> np.ndarray | None:
        """The pilot's."""
        if settled := self._at_pilot:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                problem = self.propagation(self.pilot)
                settled = settled._replace(cavities=problem.cavities(settled.stand_ins))
                return Adjoint(problem, settled).evidence().multipliers
        return None

    def start(self, setting: Setting) -> np.ndarray:
        """The stand-ins to sweep from."""
        assert setting.measurements
        if not (settled := self._at_pilot):
            return from_prior(self.pilot, self.plan.X, self.y)
        if any(part.kind.bounds for part in setting.measurements.parts):
            # The likelihood's own parameters move the stand-ins most, and need no engine to do it.
            return self.matched(setting, settled.cavities, settling=True)
        return settled.leads

    def _settle(self, problem: Propagation) -> Settled:
        return problem.settle(self.start(problem.setting))

    def stand_ins(self, setting: Setting) -> tuple[np.ndarray | None, bool]:
        """Their precisions and pulls, or None for Gaussian rows; and whether they settled."""
        if not setting.measurements:
            return None, True
        settled = self._settle(self.propagation(setting))
        return self.matched(setting, settled.cavities), settled.converged

    def log_density(self, setting: Setting) -> tuple[float, bool]:
        """Log p(all rows), and whether any stand-ins settled. It may raise `LinAlgError`."""
        table = self.plan.table(setting.kernel)
        if not setting.measurements:
            return self._solve(table, setting, True).trend.log_density(len(self.y)), True
        settled = self._settle(self.propagation(setting, table))
        return log_evidence(settled, self._multipliers), settled.converged

    def evidence(self, table: np.ndarray, setting: Setting, fixed: bool) -> Evidence | None:
        """The same with its gradients, or None if they did not settle.

        That in a `fixed` mean may be left at zero.
        """
        if setting.measurements:
            settled = self._settle(problem := self.propagation(setting, table))
            if not settled.converged:
                return None
            return Adjoint(problem, settled).evidence(self._multipliers)
        solution, size = self._solve(table, setting, fixed), len(self.y)
        trend, mean = solution.trend, np.zeros(size)
        if not fixed:
            mean = solution.precision_times(trend.combination[:, :1])[:, 0]
        gradients = solution.gradient(trend.square)
        return Evidence(trend.log_density(size), solution.gram, *gradients, mean, {})
