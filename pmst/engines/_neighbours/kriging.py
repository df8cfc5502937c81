"""Krige from neighbours."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from pmst.engines._contract import Draw, Kriging
from pmst.engines._neighbours.search import choose_neighbours
from pmst.engines._neighbours.sets import Sets
from pmst.engines._points import Points, in_time_order

# Maps show a change of neighbours as speckle, so they get more than the likelihood does.
KRIGING_NEIGHBOURS = 50
# A target on a noiseless point has no variance left. This share keeps its pivot positive.
NUDGE = 1e-11


def with_targets(draw: Draw, X: np.ndarray, targets: int, nudge: float = NUDGE) -> np.ndarray:
    """The noise of the observed points, then a little for each target."""
    little = nudge * draw.kernel.variance(X[:: 1 + len(X) // 50]).mean()
    return np.concatenate([np.broadcast_to(draw.noise, len(X)), np.full(targets, little)])


def neighbour_kriging(
    X: np.ndarray, pilot: Draw, targets: np.ndarray, until: np.ndarray | None, count: int
) -> Kriging:
    """Krige each target from its own `count` neighbours, up to its time in `until` if given."""
    limits = None if until is None else np.searchsorted(np.sort(X[:, -1]), until, side="right")
    return as_kriging(neighbour_weights(X, pilot, targets, limits, count, wide=True))


def as_kriging(at: Callable[[Draw], tuple[sparse.csr_array, np.ndarray]]) -> Kriging:
    """From the result of `neighbour_weights`."""

    def krige(draw: Draw, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, variance = at(draw)
        return weights @ columns, variance

    return krige


def neighbour_weights(
    X: np.ndarray,
    pilot: Draw,
    targets: np.ndarray,
    limits: np.ndarray | None,
    count: int,
    wide: bool,
) -> Callable[[Draw], tuple[sparse.csr_array, np.ndarray]]:
    """From a draw to simple kriging's weights (targets × rows) and variances.

    With `limits`, each target uses only so many of the first rows in time order.
    """
    order = in_time_order(X)
    points, limits = X[order], np.full(len(targets), len(X)) if limits is None else limits
    neighbours = choose_neighbours(points, pilot.take(order), targets, limits, count, wide)
    used, local = np.unique(np.append(neighbours, 0).clip(0), return_inverse=True)
    local = np.where(neighbours < 0, -1, local[:-1].reshape(neighbours.shape))
    rows = order[used]
    sets = Sets(Points(np.vstack([X[rows], targets]), pilot.kernel.marks), local)

    # The padding's weights are zero, so any row can stand for it.
    members = np.r_[rows, np.zeros(len(targets) + 1, int)][sets.members[:, :-1]]
    layout = members.ravel(), members.shape[1] * np.arange(len(targets) + 1)

    def at(draw: Draw) -> tuple[sparse.csr_array, np.ndarray]:
        noise = with_targets(draw.take(rows), X[rows], len(targets))
        weights = sets.regress(draw.kernel.at(sets.lags), noise)[1]
        own = weights[:, -1]
        values = -(weights[:, :-1] / own[:, None]).ravel()
        matrix = sparse.csr_array((values, *layout), (len(targets), len(X)))
        return matrix, np.maximum(own**-2 - noise[-1], 0)

    return at


def nearby_rows(
    X: np.ndarray, pilot: Draw, targets: np.ndarray, least: int = 50, most: int | None = None
) -> np.ndarray:
    """The rows that matter for these targets: at `least` so many neighbours of each.

    If that would be over `most` in all, the best neighbours of each come first.
    """
    order, count = in_time_order(X), int(np.clip(6000 // len(targets), least, 200))
    chosen = choose_neighbours(
        X[order], pilot.take(order), targets, np.full(len(targets), len(X)), count
    )
    return order[np.sort(pd.unique(chosen.T[chosen.T >= 0])[:most])]
