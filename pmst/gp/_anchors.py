"""A few draws of the parameters from whose kriging that of all the others follows.

Kriging changes smoothly with the parameters. A miniature of the data is kriged at every draw, to
find which mixture of a few draws matches each. The same mixtures then serve for all the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmst._parallel import each
from pmst.engines import Plan, choose_neighbours, in_time_order, lay_out

# Fewer draws are quick in any case.
_LEAST_DRAWS = 30
_CLUSTERS, _NEIGHBOURS, _MOST = 5, 30, 80
# A mixture may miss a draw by this share of the usual difference between the draws and their mean.
_TOLERANCE, _ROUNDING = 0.15, 1e-6

#: From a draw's number to the field's means and variances at some rows, each left out in turn.
Miniature = Callable[[int], tuple[np.ndarray, np.ndarray]]
MiniatureOf = Callable[[np.ndarray, Plan], Miniature]


class Anchors(NamedTuple):
    """Some draws' `numbers`, the `central` one, and `weights` (draws × anchors) on them."""

    numbers: list[int]
    central: int
    weights: np.ndarray | None = None

    def spread(self, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From normal distributions at the anchors to those at all draws."""
        if self.weights is None:
            return means, variances
        return self.weights @ means, np.square(self.weights @ np.sqrt(variances))

    def at(self, i: int, values: np.ndarray) -> np.ndarray:
        """From means or sds at the anchors to those at draw i."""
        return values[i] if self.weights is None else self.weights[i] @ values


def choose_anchors(plan: Plan, miniature: MiniatureOf, parameters: np.ndarray) -> Anchors:
    """Given each draw's `parameters` as a row. If a few will not do, all draws are anchors."""
    count = len(parameters)
    shifts, spread = parameters - parameters.mean(axis=0), parameters.std(axis=0)
    shifts /= np.where(spread > 0, spread, 1)
    everyone = Anchors(list(range(count)), int(np.square(shifts).sum(axis=1).argmin()))
    if count < _LEAST_DRAWS or not plan.route.anchors:
        return everyone
    try:
        sketch = _sketch(plan, miniature, count)
    except np.linalg.LinAlgError:
        return everyone
    sketch -= sketch.mean(axis=0)
    sketch /= max(np.sqrt(np.square(sketch).sum() / count), _ROUNDING)
    # The miniature may be blind to a parameter, such as the noise of a small group of rows.
    sketch = np.hstack([sketch, _TOLERANCE * shifts])
    numbers = [int(np.square(sketch).sum(axis=1).argmin())]
    sketch -= sketch[numbers[0]]
    left = sketch.copy()
    while (misses := np.linalg.norm(left, axis=1)).max() > _TOLERANCE:
        if len(numbers) >= min(_MOST, 0.7 * count):
            return everyone
        numbers.append(worst := int(misses.argmax()))
        left -= np.outer(left @ left[worst], left[worst] / misses[worst] ** 2)
    others = np.linalg.lstsq(sketch[numbers[1:]].T, sketch.T)[0].T
    return Anchors(numbers, numbers[0], np.column_stack([1 - others.sum(axis=1), others]))


def _sketch(plan: Plan, miniature: MiniatureOf, count: int) -> np.ndarray:
    """At each draw, the means and sds of leaving each row out of a few clusters of rows."""
    order = in_time_order(plan.X)
    X, limits = plan.X[order], np.full(_CLUSTERS, len(order))
    centres = X[np.random.default_rng(0).choice(len(X), _CLUSTERS, replace=False)]
    near = choose_neighbours(X, plan.pilot.take(order), centres, limits, _NEIGHBOURS)
    rows = order[np.unique(near[near >= 0])]
    left_out = miniature(rows, lay_out("exact", plan.X[rows], plan.pilot.take(rows)))

    def one(i: int) -> np.ndarray:
        mean, variance = left_out(i)
        return np.vstack([mean, np.sqrt(variance)])

    with np.errstate(invalid="ignore"):
        found = np.array(list(each(one, range(count))))
    if not np.isfinite(found).all():
        raise np.linalg.LinAlgError
    return (found / found[:, 1].mean(axis=0)).reshape(count, -1)
