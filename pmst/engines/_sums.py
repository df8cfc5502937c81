"""The covariance of the kriging errors of sums over many targets.

Sequential simulation misses weak correlations, such as those between distant days, and a sum has
many of them. Here the sum is kriged from its targets' neighbours, and that error's variance is
found from the kernel itself. The engine then gives the little that all other rows would take off.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pmst.engines._contract import Draw, Plan
from pmst.engines._multiply import covariance_times
from pmst.engines._neighbours.kriging import neighbour_weights

_NEIGHBOURS = 20

#: From the weights (points × sums) on the targets and on the few, and the sums of the trend's
#: columns, to the covariance.
OfSums = Callable[[sparse.csr_array, sparse.csr_array, np.ndarray], np.ndarray]


def errors_of_sums(
    plan: Plan, targets: np.ndarray, few: np.ndarray
) -> Callable[[Draw, np.ndarray], OfSums]:
    """Lay out universal kriging of sums, for any draw and its R.

    Only a `few` points that stand for the targets get neighbours.
    """
    nearby = neighbour_weights(plan.X, plan.pilot, few, None, _NEIGHBOURS, wide=False)

    def at(draw: Draw, columns: np.ndarray) -> OfSums:
        local, table, design = nearby(draw)[0], plan.table(draw.kernel), columns[:, 1:]

        def covariance(
            weights: sparse.csr_array, guess: sparse.csr_array, trend: np.ndarray
        ) -> np.ndarray:
            own, size = np.flatnonzero(np.diff(weights.indptr)), weights.shape[1]
            points, weights = targets[own], weights[own]
            kriging = sparse.csr_array(local.T @ guess)
            kriging.eliminate_zeros()
            cross = covariance_times(draw.kernel, plan.X, points, weights)
            # Each row's covariance with the local error. The best weights would leave none.
            left = cross - covariance_times(draw.kernel, plan.X, plan.X, kriging)
            left -= np.reshape(draw.noise, (-1, 1)) * kriging.toarray()
            prior = weights.T @ covariance_times(draw.kernel, points, points, weights)
            errors = prior - (kriging.T @ cross).T - kriging.T @ left
            gram = plan.solve(table, draw.noise, plan.prepare(np.hstack([left, design]))).gram
            unexplained = trend.T - (kriging.T @ design).T - gram[size:, :size]
            precision = np.eye(design.shape[1]) + gram[size:, size:]
            errors += unexplained.T @ np.linalg.solve(precision, unexplained) - gram[:size, :size]
            return (errors + errors.T) / 2

        return covariance

    return at
