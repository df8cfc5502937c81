"""Choose, one after another, the stations that most lower the kriging variance at some targets."""

from collections.abc import Callable

import numpy as np

from pmst._parallel import each
from pmst.engines import Exact, nearby_rows, whiten
from pmst.gp._posterior import Posterior
from pmst.gp._query import Query

# Covariances are made for so many candidates' rows at a time.
_CHUNK = 1000
# They are kept in single precision, so a row has at least this share of its variance as noise.
_LEAST_NOISE = 1e-5


def best_stations(
    posterior: Posterior,
    query: Query,
    weights: np.ndarray,
    noise: Callable[[int], np.ndarray],
    count: int,
) -> tuple[list[int], np.ndarray]:
    """The candidates in order, and the share of the targets' variance that is left after each.

    The `query` has a target for each of the `weights`, and then each candidate's rows in turn. At
    draw i these have the variances ``noise(i)``, as an array (candidates, rows).
    """
    plan, rows = posterior.plan, np.arange(len(posterior.plan.X))
    if len(rows) > plan.route.dense:
        rows = nearby_rows(plan.X, plan.pilot, query.X[: len(weights)], 20, plan.route.dense)
    posterior.trends()
    fields = [_Errors(posterior, i, rows, query, weights, noise(i)) for i in range(len(posterior))]
    chosen, left = list[int](), [sum(one.variance for one in fields)]
    for _ in range(count):
        gains = np.sum(list(each(_Errors.gains, fields)), axis=0)
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        left.append(left[-1] - gains[best])
        for one in fields:
            one.observe(best)
    return chosen, np.divide(left[1:], left[0]).clip(0)


class _Errors:
    """At draw i: the covariance of the kriging errors at a query's rows, given some fitted `rows`.

    It is the prior's, plus the trend's part, less what those rows and the chosen stations explain.
    `variance` is the weighted sum of the targets', before any was chosen.
    """

    def __init__(
        self,
        posterior: Posterior,
        i: int,
        rows: np.ndarray,
        query: Query,
        weights: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        (draw, columns), X = posterior.at(i), query.X
        self._X, self._kernel, self._effects = X, draw.kernel, query.effects(i)
        self._factor = np.broadcast_to(query.factor(i), (len(X), 1))
        plan = Exact()._plan(posterior.plan.X[rows], draw := draw.take(rows))
        root = plan.factor(plan.table(draw.kernel), draw.noise)
        parts = np.array_split(np.arange(len(X)), -(-len(X) // _CHUNK))
        known = (whiten(root, plan.cross(draw.kernel, X[p])).T * self._factor[p] for p in parts)
        self._explained = np.vstack([one.astype(np.float32) for one in known])
        kriged = self._explained @ whiten(root, columns[rows, 1:])
        design, unseen = query.columns(i)
        self._trend = (posterior.standardised(design, i) - kriged) @ posterior.trends()[i].root
        self._chosen = np.empty((len(X), 0))
        size, self._scale = len(weights), np.sqrt(weights)
        self._rows = own = np.arange(size, len(X)).reshape(len(noise), -1)
        cross = np.vstack([self._between(p, np.arange(size)).astype(np.float32) for p in parts])
        self.variance = float(weights @ cross.diagonal())
        self._cross = (cross[size:] * self._scale.astype(np.float32)).reshape(*own.shape, size)
        factors, ends = self._factor[own], X[own].transpose(2, 0, 1)
        prior = factors * draw.kernel.of_pairs(ends[..., None], ends[:, :, None]) * factors.mT
        noise = np.maximum(noise, _LEAST_NOISE * prior.diagonal(axis1=1, axis2=2))
        trend, explained = self._trend[own], self._explained[size:].reshape(*own.shape, -1)
        self._own = prior + trend @ trend.mT - explained @ explained.mT
        # A station keeps its covariates, and so its part of any effect that no row tells of.
        self._own += np.broadcast_to(unseen, len(X))[own[:, :1], None]
        self._own += noise[..., None] * np.eye(own.shape[1])

    def _between(self, first: np.ndarray | slice, second: np.ndarray) -> np.ndarray:
        found = self._kernel.between(self._X[first], self._X[second])
        found = self._factor[first] * found * self._factor[second].T
        for sign, part in ((1, self._trend), (-1, self._explained), (-1, self._chosen)):
            found += sign * (part[first] @ part[second].T)
        for one in self._effects:
            root = one.root()
            found += one.slopes[first] @ (root @ (root.T @ one.slopes[second].T.toarray()))
        return found

    def gains(self) -> np.ndarray:
        """The weighted variance that each candidate would explain."""
        return np.linalg.solve(self._own, self._cross @ self._cross.mT).trace(axis1=1, axis2=2)

    def observe(self, candidate: int) -> None:
        """Condition on its rows too."""
        white = np.linalg.inv(np.linalg.cholesky(self._own[candidate]))
        new = self._between(slice(None), self._rows[candidate]) @ white.T
        self._chosen, own = np.hstack([self._chosen, new]), new[self._rows]
        self._cross -= own @ (new[: len(self._scale)].T * self._scale)
        self._own -= own @ own.mT
        # Its noise is no part of the covariance above, and it is never chosen again.
        self._own[candidate] = np.eye(len(white))
