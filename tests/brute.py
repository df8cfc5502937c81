"""Kernels and Gaussian algebra in plain NumPy: the expected values of many tests."""

import numpy as np
from scipy import stats

from pmst import engines


class Kernel(engines.Kernel):
    """A formula of the distance vector and the time lag, as an engine takes it."""

    stationary, isotropic, periods = True, False, ()

    def __init__(self, formula, isotropic=False, periods=()):
        self.formula, self.isotropic, self.periods = formula, isotropic, periods

    def at(self, lags):
        shape = np.broadcast_shapes(*(lag.shape for lag in lags))
        return np.broadcast_to(self.formula(lags[:-1], lags[-1]), shape)

    def between(self, X, Xs=None):
        Xs = X if Xs is None else Xs
        return self.at([X[:, None, j] - Xs[None, :, j] for j in range(X.shape[1])])

    def variance(self, X):
        return np.full(len(X), self.between(X[:1])[0, 0])


def norm(space):
    return np.sqrt(sum(lag**2 for lag in space))


def gneiting(space, u, beta=0.61):
    """Gneiting (2002), eq. 21, times the variance of the Irish velocity measures."""
    h, psi = norm(space), 1 + 0.901 * np.abs(u) ** 1.544
    return 0.316 / psi * (0.968 * np.exp(-0.00134 * h / psi ** (beta / 2)) + 0.032 * (h == 0))


def product_sum(space, u):
    h = norm(space)
    across, along = np.exp(-h / 250), np.exp(-np.abs(u) / 3)
    return across * along + 0.4 * across + 0.6 * along + 0.2 * (h == 0) / (1 + np.abs(u) / 20)


def lagrangian(space, u):
    moved = norm([space[0] - 120 * u, space[1] + 30 * u])
    return np.exp(-moved / 300) / (1 + np.abs(u) / 2)


def levels(space, u):
    """Weather that soon fades, on a pattern and offsets that last."""
    h = norm(space)
    return lagrangian(space, u) * np.exp(-abs(u)) + np.exp(-h / 150) + 0.3 * (h == 0)


KERNELS = {f.__name__: Kernel(f) for f in (gneiting, product_sum, lagrangian)}


def network(stations, steps, gaps=0.0, seed=0):
    """Simulated stations on a daily clock, shuffled. Gaps include a whole day and a late start."""
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 400, (stations, 2))
    time, site = np.divmod(np.arange(steps * stations), stations)
    keep = rng.random(len(time)) >= gaps
    if gaps:
        keep &= (time != steps // 2) & ((site != 0) | (time > steps // 3))
    return rng.permutation(np.column_stack([sites[site], time])[keep])


def matrix(kernel, X, noise):
    return kernel.between(X) + np.diag(np.broadcast_to(noise, len(X)))


def log_density(K, y):
    return stats.multivariate_normal(cov=K).logpdf(y)


def conditional(K, y, known, wanted):
    """The mean and covariance of the rows `wanted` of a zero-mean normal, given those `known`."""
    weights = np.linalg.solve(K[np.ix_(known, known)], K[np.ix_(known, wanted)]).T
    return weights @ y[known], K[np.ix_(wanted, wanted)] - weights @ K[np.ix_(known, wanted)]
