"""Expectation propagation: a likelihood that is not Gaussian, put to an engine as if it were.

Each row gets a *stand-in*: a Gaussian pseudo-value z with its own noise variance v. It is held as
the precision 1 / v and the pull z / v. The row's *cavity* is the field there given all the other
stand-ins, which is what leaving the row out gives. The stand-in is chosen so that, with the cavity,
it gives the field the mean and variance that the true likelihood would. All rows are updated at
once until nothing changes (Minka 2001; Rasmussen and Williams 2006, section 3.6).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmst.engines import Plan, Solution
from pmst.gp._fixed_point import Step, fixed_point
from pmst.gp._gaussian import normal_log_density
from pmst.gp._row_terms import Setting
from pmst.likelihoods import Measurements, Tilted

#: The length of the last change, in sds of the field, over all rows together. The evidence errs by
#: about its square. With many rows it is enough that each row's change is small (rms).
TOLERANCE, _EACH = 0.01, 4e-4
_MOST_SWEEPS = 80
# Engines need finite, positive noise. So a stand-in has at least this share of the precision that
# its row could have. An approximate engine may leave a cavity no variance: that has a floor too.
_WEAKEST, NARROWEST = 1e-4, 1e-3
# Student-t's outliers ask for negative precision. With none, two neighbours that disagree take
# turns at being the outlier, and the evidence jumps. So while they settle, each row keeps this
# share of the curvature that would pull the field as hard, if its stand-in lay at its own value.
_CHORD = 0.75


class Cavities(NamedTuple):
    """The field at each row, given the others. `weights` and `precisions` are Qr and Q's diagonal.

    The `variance` has no floor yet.
    """

    mean: np.ndarray
    variance: np.ndarray
    weights: np.ndarray
    precisions: np.ndarray
    solution: Any


class Settled(NamedTuple):
    """The `stand_ins` (precision and pull × rows), and what they lead to."""

    stand_ins: np.ndarray
    cavities: Cavities
    variance: np.ndarray
    tilted: Tilted
    leads: np.ndarray
    converged: bool


@dataclass(frozen=True)
class Propagation:
    """The rows at one `setting`, whose kernel gave the `table`.

    `widths` are variances that say how much each row can tell, and no cavity's is below `least`.
    """

    plan: Plan
    table: np.ndarray
    setting: Setting
    y: np.ndarray
    design: np.ndarray
    widths: np.ndarray
    least: np.ndarray

    @property
    def measurements(self) -> Measurements:
        """The setting's."""
        assert self.setting.measurements
        return self.setting.measurements

    def solve(self, noise: np.ndarray, residual: np.ndarray) -> Solution:
        """The engine's solution for a residual with this noise. Without factors, one may do."""
        columns, terms = np.column_stack([residual, self.design]), self.setting.terms
        data = columns if terms.scales else self.plan.prepare(columns)
        scaled = np.zeros(()) if noise.ndim else noise
        return replace(terms, known=noise).solve(self.plan, self.table, scaled, data)

    def gradient(self, solution: Solution, square: np.ndarray | None = None) -> tuple[Any, Any]:
        """In the table, and in the stand-ins' noise. By default it is that of their density."""
        table, noise = solution.gradient(solution.trend.square if square is None else square)
        return table, noise / self.setting.terms.factors**2

    def cavities(self, stand_ins: np.ndarray) -> Cavities:
        """One factorisation."""
        noise, values = 1 / stand_ins[0], stand_ins[1] / stand_ins[0]
        solution = self.solve(noise, values - self.setting.mean)
        weighted = solution.precision_times(solution.trend.combination)
        weights, trend = weighted[:, 0], weighted[:, 1:]
        precisions = solution.precision_diagonal() - np.einsum("ij,ij->i", trend, trend)
        mean, variance = values - weights / precisions, 1 / precisions - noise
        return Cavities(mean, variance, weights, precisions, solution)

    def _sweep(self, stand_ins: np.ndarray, held: Any) -> Step:
        cavities = self.cavities(stand_ins)
        variance = np.maximum(cavities.variance, self.least)
        tilted, leads = matching(self.measurements, self.y, cavities.mean, variance, self.widths)
        leads[:, held] = stand_ins[:, held]
        centre, sd = field_of(cavities.mean, variance, tilted, np.maximum(leads, stand_ins)[0])

        def scale(change: np.ndarray) -> np.ndarray:
            return np.array([0.7 * sd**2 * change[0], sd * (change[1] - centre * change[0])])

        return Step(leads, scale, (cavities, variance, tilted))

    def settle(self, start: np.ndarray, held: Any = slice(0), loosely: float = 0) -> Settled:
        """Sweep from these stand-ins, but for some rows that are `held`; or raise `LinAlgError`."""
        with np.errstate(all="ignore"):
            stand_ins, last, converged = fixed_point(
                lambda stand_ins: self._sweep(stand_ins, held),
                start,
                max(TOLERANCE, loosely, _EACH * np.sqrt(len(self.y))),
                _MOST_SWEEPS,
                lambda bold, plain: bold[0] > 0.3 * plain[0],
            )
        cavities, variance, tilted = last.more
        return Settled(stand_ins, cavities, variance, tilted, last.leads, converged)


def matching(
    of: Measurements,
    y: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    widths: np.ndarray,
    settling: bool = True,
) -> tuple[Tilted, np.ndarray]:
    """The integrals over these cavities, and the stand-ins. Even at a floor they match the mean."""
    tilted = of.tilt(y, mean, variance)
    curvature = tilted.curvature
    if settling and (heavy := of.heavy_tailed(y)).any():
        apart = (y - mean) * heavy
        chord = tilted.slope * apart / (apart**2 + 1e-4 * variance)
        curvature = np.maximum(curvature, _CHORD * chord)
    precision = curvature / np.maximum(1 - curvature * variance, 1e-13)
    precision = np.maximum(precision, _WEAKEST / (variance + widths))
    pull = precision * (mean + variance * tilted.slope) + tilted.slope
    return tilted, np.array([precision, pull])


def field_of(
    mean: np.ndarray, variance: np.ndarray, tilted: Tilted, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The field's mean at each row, and the sd by which to measure changes there."""
    wide = variance + 0.1 * np.median(variance)
    return mean + variance * tilted.slope, (1 / wide + precision) ** -0.5


def log_evidence(settled: Settled, multipliers: np.ndarray | None = None) -> float:
    """Log p(all rows): that of the stand-ins, with each row's own term swapped for the true one.

    The adjoint's `multipliers` add what the sweeps that were not made would have changed.
    """
    (precision, pull), cavities = settled.stand_ins, settled.cavities
    own = normal_log_density(pull / precision - cavities.mean, settled.variance + 1 / precision)
    rest = 0.0 if multipliers is None else (multipliers * (settled.leads - settled.stand_ins)).sum()
    total = cavities.solution.trend.log_density(len(pull)) + (settled.tilted.log - own).sum()
    return float(total + rest)
