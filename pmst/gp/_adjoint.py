"""The gradient of expectation propagation's evidence.

If every stand-in matches both moments under an exact engine, the evidence is flat in the stand-ins,
and its gradient is the Gaussian one with them held fixed. It is not flat under Vecchia, nor where a
stand-in is held to its floor, as for Student-t's outliers. Then it matters how the stand-ins follow
the parameters, and one *multiplier* for each accounts for that: the adjoint method.

The multipliers need the transpose of the derivative of the cavities in the stand-ins. A Gaussian's
second derivatives are symmetric, so nudging the stand-ins gives it, from the engine as it is.
"""

from typing import Any, NamedTuple

import numpy as np

from pmst.gp._fixed_point import Step, linear_fixed_point
from pmst.gp._propagation import Cavities, Propagation, Settled, field_of, log_evidence, matching

#: What is left out of the gradient is at most about this many nats a posterior sd.
TOLERANCE = 0.05
# More steps are seldom needed. A rough gradient costs the sampler time, and never accuracy: it
# checks the values.
_MOST_STEPS = 5
_NUDGE = 1e-5


class Evidence(NamedTuple):
    """The log `value` of the rows' density, and R'QR.

    Its gradients are in the `table`, the engine's `noise`, the `mean`, and the likelihoods'
    `parameters` by variable and name. The last two have an entry for each row.
    """

    value: float
    gram: np.ndarray
    table: np.ndarray
    noise: np.ndarray
    mean: np.ndarray
    parameters: dict[tuple[int, str], np.ndarray]
    multipliers: np.ndarray | None = None


class Adjoint:
    """Derivatives at stand-ins that have settled."""

    def __init__(self, problem: Propagation, settled: Settled) -> None:
        self._problem, self._settled, cavities = problem, settled, settled.cavities
        (precision, pull), tilted = settled.stand_ins, settled.tilted
        self._noise, self._values = 1 / precision, pull / precision
        self._centre, self._sd = field_of(cavities.mean, settled.variance, tilted, precision)
        self._table, self._by_noise = problem.gradient(cavities.solution)
        total = settled.variance + self._noise
        error = (self._values - cavities.mean) / total
        own = (1 / total - error**2) / 2
        # One nudge does for noise and values alike if Q is the inverse of K. Under Vecchia it is
        # not, but only outliers or many rows show the difference.
        slight = all(part.kind._log_concave for part in problem.measurements.parts)
        self._one_nudge = problem.plan.exact or (slight and not problem.plan.route.careful_gradient)
        self._last: tuple[np.ndarray, tuple[Cavities, float]] | None = None
        self._free = cavities.variance >= settled.variance
        # The evidence's derivatives in the stand-ins at fixed cavities, and then the reverse.
        self._direct = natural(settled.stand_ins, self._by_noise + own, error - cavities.weights)
        by_variance = (tilted.slope**2 - tilted.curvature) / 2 + own
        self._by_cavity = np.array([tilted.slope - error, by_variance * self._free])

    def _scale(self, multipliers: np.ndarray) -> np.ndarray:
        first, second = multipliers
        return np.array([(first + self._centre * second) / self._sd**2, second / self._sd])

    def _nudges(self, by_cavity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With these weights on the cavities, those on Q's diagonal (times -2) and on Qr."""
        cavities = self._settled.cavities
        by_diagonal = 2 * (by_cavity[1] - by_cavity[0] * cavities.weights) / cavities.precisions**2
        return by_diagonal, -by_cavity[0] / cavities.precisions

    def _nudged(self, by_cavity: np.ndarray) -> tuple[Cavities, float]:
        """The cavities after a small step that these weights set, and its length."""
        if self._last and np.array_equal(self._last[0], by_cavity):
            return self._last[1]
        self._last = None
        stand_ins, cavities = self._settled[:2]
        noise, weights = self._nudges(by_cavity)
        change = np.array([-noise, noise * (cavities.weights * self._noise - self._values)])
        change *= stand_ins[0] ** 2
        change[1] -= weights * stand_ins[0]
        size = np.abs(change[1] - self._centre * change[0]) * self._sd
        step = min(
            _NUDGE / (size.max() + np.abs(change[0] * self._sd**2).max() + 1e-100),
            0.1 / np.abs(change[0] * self._noise).max(initial=1e-100),
        )
        self._last = by_cavity, (self._problem.cavities(stand_ins + step * change), step)
        return self._last[1]

    def _through_cavities(self, by_cavity: np.ndarray) -> np.ndarray:
        """From weights on the cavities to derivatives in the stand-ins."""
        (moved, step), cavities = self._nudged(by_cavity), self._settled.cavities
        mean, variance = ((new - old) / step for new, old in zip(moved[:2], cavities, strict=False))
        by_value = cavities.precisions * (mean + cavities.weights * variance)
        by_noise = -cavities.weights * by_value
        if not self._one_nudge:
            by_value, by_noise, _ = self._through_weights(self._nudges(by_cavity)[1])
            by_value, by_noise = by_value + by_cavity[0], by_noise - by_cavity[0] * cavities.weights
        by_noise = by_noise + cavities.precisions**2 * variance / 2
        return natural(self._settled.stand_ins, by_noise, by_value)

    def _through_weights(self, a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of a'Qr in the pseudo-values, in their noise and in the table."""
        problem, cavities = self._problem, self._settled.cavities
        step = _NUDGE / np.abs(a * cavities.precisions * self._sd).max(initial=1e-100)
        moved = problem.solve(self._noise, self._values - problem.setting.mean - step * a)
        table, noise = problem.gradient(moved)
        weights = moved.precision_times(moved.trend.combination[:, :1])[:, 0]
        changes = cavities.weights - weights, noise - self._by_noise, table - self._table
        return changes[0] / step, changes[1] / step, changes[2] / step

    def _table_through(self, by_cavity: np.ndarray) -> np.ndarray:
        """From weights on the cavities to the gradient in the table."""
        problem, solution = self._problem, self._settled.cavities.solution
        if self._one_nudge:
            nudged, step = self._nudged(by_cavity)
            return (problem.gradient(nudged.solution)[0] - self._table) / step
        noise, weights = self._nudges(by_cavity)
        table, trend = self._through_weights(weights)[2], solution.trend.combination[:, 1:]
        # Without the residual, the gradient in the noise is minus half of Q's diagonal.
        before = problem.gradient(solution, trend @ trend.T)[0]
        step = 10 * _NUDGE / np.abs(noise / self._noise).max(initial=1e-100)
        after = problem.gradient(problem.solve(self._noise + step * noise, 0 * noise))[0]
        return table + (after - before) / step

    def evidence(self, start: np.ndarray | None = None) -> Evidence:
        """From a guess at the multipliers."""
        problem, settled, sd = self._problem, self._settled, self._sd
        multipliers = np.zeros_like(self._direct)
        table, mean = self._table, settled.cavities.weights
        miss = np.vstack([self._scale(self._direct), self._by_cavity * [sd, sd**2]])
        if np.linalg.norm(miss) > TOLERANCE:
            step, wider = _NUDGE * sd, _NUDGE * (settled.variance + sd**2)
            by_mean = _local(problem, settled, step, _mean=settled.cavities.mean + step)[1]
            by_variance = _local(problem, settled, wider, _variance=settled.variance + wider)[1]
            local = np.array([by_mean, by_variance * self._free])

            def again(multipliers: np.ndarray) -> Step:
                by_cavity = self._by_cavity + (local * multipliers).sum(axis=1)
                through = self._through_cavities(by_cavity)
                return Step(self._direct + through, self._scale, np.array([by_cavity, through]))

            # Errors that differ from row to row mostly cancel in the gradient.
            tolerance = TOLERANCE * max(1.0, float(np.linalg.norm(miss)))
            first = self._direct if start is None else start
            last = linear_fixed_point(again, first, tolerance, _MOST_STEPS)
            (by_cavity, through), multipliers = last.more, last.leads
            table = table + self._table_through(by_cavity)
            mean = mean + by_cavity[0] - through[1] / self._noise
        parameters = by_parameters(problem, settled, multipliers)
        value, gram = log_evidence(settled, multipliers), settled.cavities.solution.gram
        return Evidence(value, gram, table, np.zeros(()), mean, parameters, multipliers)


def natural(stand_ins: np.ndarray, by_noise: np.ndarray, by_value: np.ndarray) -> np.ndarray:
    """From derivatives in v and z to those in the precision and the pull."""
    v = 1 / stand_ins[0]
    return np.array([-v * v * (by_noise + stand_ins[1] * by_value), v * by_value])


def by_parameters(
    problem: Propagation, settled: Settled, multipliers: Any = 0.0
) -> dict[tuple[int, str], np.ndarray]:
    """The gradient in the likelihoods' parameters, by row."""
    found = {}
    for v, part in enumerate(problem.measurements.parts):
        for name, interval in part.kind.bounds.items():
            at = part.values[name]
            step = 1e-7 * np.minimum(np.minimum(at - interval.lower, interval.upper - at), 1e100)
            step = np.where(step < 1e90, step, 1e-7 * (1 + np.abs(at)))
            own, leads = _local(problem, settled, step, v, **{name: at + step})
            found[v, name] = own + (multipliers * leads).sum(axis=0)
    return found


def _local(
    problem: Propagation, settled: Settled, step: np.ndarray, v: int = 0, **moved: np.ndarray
) -> tuple[Any, Any]:
    """How each row's own term and its next stand-in change, as one input moves by a step."""
    mean = moved.pop("_mean", settled.cavities.mean)
    variance = moved.pop("_variance", settled.variance)
    measurements = problem.measurements.replace(v, **moved)
    tilted, leads = matching(measurements, problem.y, mean, variance, problem.widths)
    return (tilted.log - settled.tilted.log) / step, (leads - settled.leads) / step
