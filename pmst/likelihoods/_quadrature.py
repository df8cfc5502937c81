"""Integrals of a likelihood over a normal field, for many rows at once.

The likelihood may be far narrower than the normal, or far wider, or lie in its tail. So the rule's
panels end at points that are set by the normal, by the likelihood, and by the top of their product.
Those points move continuously with the inputs, and so the results can be differenced.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: From the field's values (nodes × rows) to something for each.
OfField = Callable[[np.ndarray], np.ndarray]

_HERMITE = np.polynomial.hermite_e.hermegauss(20)
_FINE, _COARSE = (np.polynomial.legendre.leggauss(count) for count in (6, 4))
_NORMAL = np.array([-7.5, -4.2, -1.4, 1.4, 4.2, 7.5])[:, None]
_TOP = np.array([-6.5, -2.8, 0, 2.8, 6.5])[:, None]
_PEAK = np.array([-16.0, -5, -1.5, 1.5, 5, 16])[:, None]
_EDGE = np.array([-7.0, -2.2, 0, 2.2, 7])[:, None]


class Tilted(NamedTuple):
    """The log of the integral, and its `slope` and negative `curvature` in the normal's mean."""

    log: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def top_of(
    log: OfField, mean: np.ndarray, variance: np.ndarray, peak: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A maximum of the likelihood times the normal, and its width: by guarded Newton steps."""
    x = mean + (peak - mean) * variance / (variance + width**2)
    scale, longest = (1 / variance + width**-2) ** -0.5, 2 * np.sqrt(variance)
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    for _ in range(60):
        step = 0.01 * scale
        before, here, after = log(np.array([x - step, x, x + step]))
        slope = np.nan_to_num((after - before) / (2 * step)) - (x - mean) / variance
        bend = np.nan_to_num((2 * here - before - after) / step**2).clip(0) + 1 / variance
        low, high = np.where(slope > 0, x, low), np.where(slope > 0, high, x)
        new, scale = x + np.clip(slope / bend, -longest, longest), bend**-0.5
        near = np.abs(new - x) < 0.01 * scale
        x, longest = (
            np.where(near | ((new > low) & (new < high)), new, (low + high) / 2),
            2 * longest,
        )
        if (near | (high - low < 0.01 * scale)).all():
            break
    return x, scale


def round_top(top: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a product that is close to a normal curve."""
    nodes, weights = (part[:, None] for part in _HERMITE)
    return top + scale * nodes, scale * (weights * np.exp(nodes**2 / 2))


def everywhere(
    normal: tuple[np.ndarray, np.ndarray],
    top: tuple[np.ndarray, np.ndarray],
    peak: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for any product. Each argument is a centre and a width."""
    wide, near = normal[0] + normal[1] * _NORMAL, top[0] + top[1] * _TOP
    wide[0] = np.minimum(wide[0], top[0] + normal[1] * _NORMAL[0])
    wide[-1] = np.maximum(wide[-1], top[0] + normal[1] * _NORMAL[-1])
    edge = (peak[0] + peak[1] * _PEAK).clip(wide[0], wide[-1])
    return _panels(np.vstack([wide, near, edge]), _FINE)


def tilted(
    log: OfField, mean: np.ndarray, variance: np.ndarray, nodes: np.ndarray, weights: np.ndarray
) -> Tilted:
    """Apply a rule."""
    shifts = nodes - mean
    terms = log(nodes) - shifts**2 / (2 * variance)
    terms -= (most := terms.max(axis=0))
    terms = np.exp(terms, out=terms) * weights
    total = terms.sum(axis=0)
    shift = np.einsum("ij,ij->j", terms, shifts) / total
    shifts -= shift
    left = np.einsum("ij,ij,ij->j", terms, shifts, shifts) / total
    log_total = most + np.log(total / np.sqrt(2 * np.pi * variance))
    return Tilted(log_total, shift / variance, (1 - left / variance) / variance)


def expected(
    chance: OfField, mean: np.ndarray, sd: np.ndarray, edge: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """The normal mean, to about four decimals, of a chance that changes within a `width`."""
    ends = 0.8 * _NORMAL + 0 * mean
    inner = ((edge + width * _EDGE - mean) / sd).clip(ends[0], ends[-1])
    nodes, weights = _panels(np.vstack([ends, inner]), _COARSE)
    weights *= np.exp(-(nodes**2) / 2)
    return np.einsum("ij,ij->j", weights, chance(mean + sd * nodes)) / weights.sum(axis=0)


def _panels(ends: np.ndarray, rule: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    ends = np.sort(ends, axis=0)[:, None]
    half, shape = np.diff(ends, axis=0) / 2, (-1, ends.shape[-1])
    nodes = ends[:-1] + half * (1 + rule[0][:, None])
    return nodes.reshape(shape), (half * rule[1][:, None]).reshape(shape)
