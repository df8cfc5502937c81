"""Pareto-smoothed importance sampling for many observations at once.

The method is ArviZ's (Vehtari et al. 2024), but ArviZ takes a millisecond for each observation,
which on large data is longer than the fit.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from pmst._parallel import each

_ROWS = 500


def pointwise(terms: np.ndarray, efficiency: float) -> np.ndarray:
    """From log likelihoods (draws × rows): the rows' LOO terms, Pareto k and in-sample terms."""
    draws = len(terms)
    tail = int(min(draws / 5, 3 * np.sqrt(draws / efficiency)))

    def part(start: int) -> np.ndarray:
        # From the smallest weight to the largest.
        ordered = -np.sort(-terms[:, start : start + _ROWS].T, axis=1)
        weights = np.exp(ordered[:, -1:] - ordered)
        cutoff = weights[:, [-tail - 1]]
        with np.errstate(all="ignore"):
            k, scale = _pareto(weights[:, -tail:] - cutoff)
            levels = np.log1p(-(np.arange(tail) + 0.5) / tail)
            smooth = np.minimum(cutoff + scale * np.expm1(-k * levels) / k, 1)
        weights[:, -tail:] = np.where(np.isfinite(smooth), smooth, weights[:, -tail:])
        left_out = logsumexp(ordered, axis=1, b=weights) - np.log(weights.sum(axis=1))
        return np.array([left_out, k[:, 0], logsumexp(ordered, axis=1) - np.log(draws)])

    return np.hstack(list(each(part, range(0, terms.shape[1], _ROWS))))


def _pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Zhang and Stephens's (2009) shape and scale for each sorted row, as columns."""
    size = excess.shape[1]
    count = 30 + int(np.sqrt(size))
    quartile = excess[:, [int(size / 4 + 0.5) - 1]]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, :, None] * excess[:, None]).mean(axis=2)
    weights = softmax(size * (np.log(-grid / shapes) - shapes - 1), axis=1)
    ratio = (weights * grid).sum(axis=1, keepdims=True)
    shape = np.log1p(-ratio * excess).mean(axis=1, keepdims=True)
    # Ten imagined draws pull the shape towards one half.
    return (size * shape + 5) / (size + 10), -shape / ratio
