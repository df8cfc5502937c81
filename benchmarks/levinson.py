"""A network's exact log likelihood by Whittle's (1963) recursion, with no code of pmst's.

It takes steps² × stations³ operations, and has no Monte Carlo error. The formulas are the manual's.
"""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

_STEPS = 16


def covariance(p: dict, h: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The default model's or product-sum's, with the site term and the noise."""

    def space(h: np.ndarray) -> np.ndarray:
        return np.exp(-((h / p["ls_space"]) ** p["power_space"]))

    psi = 1 + (u / p["ls_time"]) ** p["power_time"]
    if "k1" in p:
        shared = p["k1"] * space(h) / psi + p["k2"] * space(h) + p["k3"] / psi
        drift = (p["k1"] + p["k2"] + p["k3"]) * p["nugget"] / (1 - p["nugget"])
    else:
        drift = p["variance"] * p["nugget"]
        shared = (p["variance"] - drift) * space(h / psi ** (p["beta"] / 2)) / psi
        shared += p["lasting_variance"] * space(h)
    own = drift / (1 + u / p["ls_site"]) + p["offset_variance"] + p["sigma"] ** 2 * (u == 0)
    return shared + (h == 0) * own


def log_likelihood(p: dict, X: np.ndarray, y: np.ndarray, design: np.ndarray) -> float:
    """But for a constant. The `design` has standard normal coefficients, and gaps flat ones."""
    places, site = np.unique(X[:, :-1], axis=0, return_inverse=True)
    step = np.diff(np.unique(X[:, -1])).min()
    time = np.rint((X[:, -1] - X[:, -1].min()) / step).astype(int)
    steps, size, width = time.max() + 1, len(places), design.shape[1] + 1
    lags = covariance(p, cdist(places, places), step * np.arange(steps + 1)[:, None, None])
    data = np.zeros((steps * size, width))
    data[time * size + site] = np.column_stack([y, design])
    gaps = np.setdiff1d(np.arange(len(data)), time * size + site)
    # The error of predicting a step from all before it: its weights, and its covariance.
    weights, left, logdet = np.eye(size)[None], lags[0], 0.0
    gram, block = np.zeros((width + len(gaps),) * 2), []
    for t in range(steps):
        flat, root = weights.reshape(-1, size), linalg.cholesky(left, lower=True)
        errors = np.vstack([data[: len(flat)].T @ flat, flat[gaps[gaps < len(flat)]]])
        block.append(linalg.solve_triangular(root, errors.T, lower=True))
        logdet += 2 * np.log(root.diagonal()).sum()
        if len(block) == _STEPS or t == steps - 1:
            known = len(errors)
            rows = np.vstack([np.pad(one, [(0, 0), (0, known - one.shape[1])]) for one in block])
            gram[:known, :known] += rows.T @ rows
            block = []
        missed = lags[1 : t + 2].reshape(-1, size).T @ flat
        share = linalg.cho_solve((root, True), missed)
        longer = np.concatenate([np.zeros((1, size, size)), weights])
        longer[:-1] -= (flat @ share).reshape(weights.shape)[::-1]
        weights, left = longer, left - missed.T @ share
    gram[range(1, width), range(1, width)] += 1
    pivots = linalg.cholesky(gram[::-1, ::-1]).diagonal()
    return -(logdet + pivots[-1] ** 2) / 2 - np.log(pivots[:-1]).sum()
