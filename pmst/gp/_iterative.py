"""The exact gradient of a network's log likelihood, but for a Monte Carlo error.

With Σ the covariance and α = Σ⁻¹y, it is (α' ∂Σ α − trace(Σ⁻¹ ∂Σ)) / 2. Data b that are simulated
from the approximate engine, whose precision is Q, give the trace as the mean of (Σ⁻¹b)' ∂Σ (Qb).
The engine's own gradient at those data has mean zero, and cancels most of the noise. What is left
is a fraction of a posterior sd, however many rows there are.

Stand-ins are first settled under Σ. The evidence is then flat in them, so its gradient is theirs.
"""

import zlib

import numpy as np

from pmst.engines import Covariance, Plan, Solution, System, Trend
from pmst.gp._adjoint import Evidence, by_parameters
from pmst.gp._observed import Observed, as_gaussian
from pmst.gp._propagation import Cavities, Propagation
from pmst.gp._row_terms import Setting

# The least and the most. Between them, one probe for so many rows, and twice as many for a quarter.
_PROBES, _MOST_PROBES, _ROWS = 7, 40, 1_000_000
# The solution's squared error, whitened. The gradient errs by up to half of its root, in sds.
_SOLVED = 0.02
# The length of the stand-ins' last change, which moves the gradient by less, in posterior sds.
_SETTLED = 0.3


def exact_evidence(
    rows: Observed, covariance: Covariance, table: np.ndarray, setting: Setting
) -> Evidence | None:
    """As `Observed.evidence`, with the plan's `table`. The value is not known, and is left at 0."""
    stand_ins, own = None, {}
    if setting.measurements:
        problem = _ExactPropagation(rows.propagation(setting, table), covariance)
        if not (settled := problem.settle(rows.start(setting), loosely=_SETTLED)).converged:
            return None
        stand_ins, own = settled.leads, by_parameters(problem, settled)
    setting, values = as_gaussian(setting, rows.y, stand_ins)
    probes = max(_PROBES, min(_MOST_PROBES, round((_ROWS / len(values)) ** 0.5)))
    columns = rows.columns(values - setting.mean)
    found = _gradient(rows.plan, covariance, table, setting, columns, probes)
    return found if stand_ins is None else found._replace(noise=np.zeros(()), parameters=own)


class _ExactPropagation(Propagation):
    """The cavities' means are exact. Their variances are the engine's, less its average error."""

    def __init__(self, plain: Propagation, covariance: Covariance) -> None:
        super().__init__(**vars(plain))
        self._covariance, self._weights = covariance, np.zeros((len(self.y), 1))
        self._widening: np.ndarray | None = None

    def cavities(self, stand_ins: np.ndarray) -> Cavities:
        setting, values = as_gaussian(self.setting, self.y, stand_ins)
        inner = setting.terms.inner(np.column_stack([values - setting.mean, self.design]))
        noise, factors = setting.draw.noise, setting.terms.factors
        local = self.plan.solve(self.table, noise, self.plan.prepare(inner))
        system = System(self._covariance, noise, inner[:, 1:], local)
        left = system.weighted - system.times_precision(system.times(self._weights))
        self._weights = self._weights + system.solve(left, _SOLVED)[1]
        variance = 1 / system.precision_diagonal() - noise
        if self._widening is None:
            self._widening = self._measure(system, _seeded(local), variance, noise)
        variance = variance * self._widening * factors**2
        weights, precisions = self._weights[:, 0] / factors, 1 / (variance + 1 / stand_ins[0])
        return Cavities(values - weights / precisions, variance, weights, precisions, local)

    def _measure(
        self, system: System, rng: np.random.Generator, variance: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """By variable, the true variances over the engine's, from the diagonal of Σ⁻¹ − Q."""
        probe, of = system.probes(1, rng), self.measurements.variable
        excess = ((system.solve(probe, 10 * _SOLVED)[1] - probe) * probe)[:, 0] * (variance + noise)
        return np.exp(-np.bincount(of, excess) / np.bincount(of, variance / (variance + noise)))[of]


def _seeded(local: Solution) -> np.random.Generator:
    """Each set of parameters has probes of its own, whichever worker it goes to."""
    return np.random.default_rng(zlib.crc32(np.append(local.gram, local.logdet).tobytes()))


def _gradient(
    plan: Plan,
    covariance: Covariance,
    table: np.ndarray,
    setting: Setting,
    columns: np.ndarray,
    probes: int,
) -> Evidence:
    """For Gaussian rows. That in the plan's table goes on with that in the network's."""
    terms, noise, inner = setting.terms, setting.draw.noise, setting.terms.inner(columns)
    factors, design = terms.factors[:, None], inner[:, 1:]
    local = plan.solve(table, noise, plan.prepare(inner))
    system = System(covariance, noise, design, local)
    right = np.hstack([system.weighted, system.probes(probes, _seeded(local))])
    data, solved = system.solve(right, _SOLVED)
    right[:, 0] = solved[:, 0]
    shares = np.r_[0.5, np.full(probes, -0.5 / probes)]
    left = solved * shares

    by_noise = np.einsum("ij,ij->i", left, right)
    by_terms = []
    if terms.scales:

        def scaled(values: np.ndarray, whole: np.ndarray) -> np.ndarray:
            """The product with the part of Σ that the factors scale, from that with the whole."""
            known = np.reshape(terms.known, (-1, 1)) / factors**2
            return whole - design @ (design.T @ values) - known * values

        by_row = left * scaled(right, system.times(right)) + right * scaled(left, data * shares)
        by_terms.append(by_row.sum(axis=1) @ terms.design)
    if terms.sizes:
        effects = columns[:, -sum(terms.sizes) :] / factors
        square = (effects.T @ left) @ (right.T @ effects)
        by_terms.append(terms.flat(np.empty(0), (square + square.T) / 2))

    given = np.hstack([data[:, 1:] * factors, columns[:, 1:]])
    own = terms.solve(plan, table, setting.noise, given if terms.scales else plan.prepare(given))
    by_table, more_noise = own.gradient(_mean_square(own.gram, probes))
    by_table, more = np.split(by_table.ravel(), [table.size])
    more += np.concatenate([[], *by_terms])
    by_table = np.r_[by_table, covariance.network.pull_back(left, right).ravel(), more]
    by_noise = more_noise + (by_noise if noise.ndim else by_noise.sum())

    count = len(own.gram) - probes
    precision = np.linalg.inv(system.spread(count)) if count else np.empty((0, 0))
    gram = np.pad(precision - np.eye(count), (1, 0))
    gram[0, 1:] = gram[1:, 0] = precision @ (solved[:, 0] @ design[:, :count])
    return Evidence(0.0, gram, by_table, by_noise, solved[:, 0] / terms.factors, {})


def _mean_square(gram: np.ndarray, probes: int) -> np.ndarray:
    """`Trend.square`, averaged over the probes, which stand before the trend's columns."""
    square = np.zeros_like(gram)
    for probe in range(probes):
        own = np.ix_(*[np.r_[probe, probes : len(gram)]] * 2)
        square[own] += Trend(gram[own]).square / probes
    return square
