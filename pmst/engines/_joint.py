"""The joint distribution of the kriging errors at many targets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import spsolve_triangular

from pmst.engines._contract import Draw, Plan
from pmst.engines._exact import Exact, ExactPlan, whiten
from pmst.engines._neighbours.kriging import KRIGING_NEIGHBOURS, with_targets
from pmst.engines._neighbours.search import choose_neighbours
from pmst.engines._neighbours.sets import Sets
from pmst.engines._points import Points, in_time_order, shuffle

# Up to this many targets and rows, the errors' covariance is formed and factorised.
DENSE = 1500


class Root(NamedTuple):
    """A square root F of the errors' covariance, as the products ``F z`` and ``F' w``."""

    times: Callable[[np.ndarray], np.ndarray]
    transposed_times: Callable[[np.ndarray], np.ndarray]


def is_sequential(plan: Plan, targets: int) -> bool:
    """Whether the joint errors at so many targets are approximated, and not exact."""
    large = targets > DENSE or (len(plan.X) > DENSE and not plan.exact)
    return plan.pilot.kernel.stationary and large


def joint_errors(plan: Plan, targets: np.ndarray, rough: bool = False) -> Callable[[Draw], Root]:
    """Lay out the field's simple kriging errors, for any number of draws.

    `rough` ones are several times as quick on large data, for a caller that corrects them.
    """
    if is_sequential(plan, len(targets)):
        return _sequential(plan, targets, KRIGING_NEIGHBOURS // 2 if rough else KRIGING_NEIGHBOURS)
    dense = plan if isinstance(plan, ExactPlan) else Exact()._plan(plan.X, plan.pilot)

    def root(draw: Draw) -> Root:
        factor = dense.factor(dense.table(draw.kernel), draw.noise)
        weights = whiten(factor, dense.cross(draw.kernel, targets))
        covariance = draw.kernel.between(targets) - weights.T @ weights
        # Targets may coincide with each other or with noiseless rows, so the rank may be short.
        packed, pivots, rank, _ = linalg.lapack.dpstrf(covariance, lower=True)
        matrix = np.zeros_like(covariance)
        matrix[pivots - 1, :rank] = np.tril(packed)[:, :rank]
        return Root(lambda z: matrix @ z, lambda w: matrix.T @ w)

    return root


def _sequential(plan: Plan, targets: np.ndarray, count: int) -> Callable[[Draw], Root]:
    """Sequential Gaussian simulation: each target given the rows and the targets before it."""
    rows, order = in_time_order(plan.X), in_time_order(targets)[shuffle(len(targets))]
    rank, X = np.argsort(order), plan.X[rows]
    points = np.vstack([X, targets[order]])

    def noise(draw: Draw) -> np.ndarray:
        # Close targets of a smooth field are nearly collinear.
        return with_targets(draw.take(rows), X, len(targets), nudge=1e-8)

    pilot = Draw(plan.pilot.kernel, noise(plan.pilot))
    limits = np.arange(len(X), len(points))
    sets = Sets(
        Points(points, pilot.kernel.marks),
        choose_neighbours(points, pilot, points[len(X) :], limits, count),
    )

    def root(draw: Draw) -> Root:
        matrix = sets.regress(draw.kernel.at(sets.lags), noise(draw))[0][:, len(X) :]
        return Root(
            lambda z: spsolve_triangular(matrix, z)[rank],
            lambda w: spsolve_triangular(matrix.T, w[order], lower=False),
        )

    return root
