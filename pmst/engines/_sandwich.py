"""The true spread of an approximate engine's estimates of the trend.

Each row's neighbours leave a little of a smooth column unexplained, and the engine takes all those
remainders for news. The field's long waves move them together, so its intervals are too narrow.

An estimate has the weights w = Qd for a column d, and so the variance w'Kw. If Q were exact, Kw
would be d. Its regression on d, at a sample of the rows, is the factor by which the engine errs.
"""

import numpy as np

from pmst.engines._contract import Draw, Plan

# The rows that are sampled, at least and at most; their pairs with all rows, in all and at a time.
_SAMPLED, _PAIRS, _CELLS = (100, 400), 4e7, 500_000


def widening(plan: Plan, draw: Draw, columns: np.ndarray) -> np.ndarray:
    """What to multiply the `Trend`'s root by, from the right. It never narrows."""
    if plan.exact or columns.shape[1] == 1:
        return np.eye(columns.shape[1] - 1)
    solution = plan.solve_at(draw, plan.prepare(columns))
    root, X = solution.trend.root, plan.X
    # These axes part the smooth columns, of which little is known, from the rough ones.
    design = columns[:, 1:] @ root
    axes = np.linalg.eigh(design.T @ design)[1]
    design = design @ axes
    weights = solution.precision_times(solution.trend.combination[:, 1:] @ axes)
    rows = np.random.default_rng(0).permutation(len(X))[: int(np.clip(_PAIRS / len(X), *_SAMPLED))]
    parts = np.array_split(np.arange(len(X)), 1 + len(rows) * len(X) // _CELLS)
    true = sum(draw.kernel.between(X[rows], X[part]) @ weights[part] for part in parts)
    misses = true + (draw.noise[..., None] * weights)[rows] - design[rows]
    squares = np.square(design[rows]).sum(axis=0) + 1e-300
    slopes = (misses * design[rows]).sum(axis=0) / squares
    doubts = np.linalg.norm((misses - slopes * design[rows]) * design[rows], axis=0) / squares
    # What is known of a coefficient from its prior stays as it is.
    excess = np.maximum(slopes - doubts, 0) * (weights * design).sum(axis=0)
    return axes * np.sqrt(1 + excess) @ axes.T
