"""The posterior of weighted sums over many targets."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pmst._parallel import each
from pmst.data import Transform
from pmst.engines import errors_of_sums, is_sequential, stacked
from pmst.gp._gaussian import Predictive
from pmst.gp._posterior import Posterior
from pmst.gp._query import Joint, Query


def normal_sums(posterior: Posterior, query: Query, weights: np.ndarray) -> Predictive:
    """Sums over the targets with each column of `weights`, on the Gaussian scale."""
    joint = posterior.joint(query)

    def one(i: int) -> tuple[np.ndarray, np.ndarray]:
        field, noise = joint(i), query.noise[i] @ weights**2
        return field.mean @ weights, field.covariance(weights).diagonal() + noise

    return Predictive(*stacked(each(one, range(len(posterior)))), Transform())


def joint_for_sums(posterior: Posterior, query: Query) -> Callable[[int], Joint]:
    """As `Posterior.joint`, but the errors that are drawn together have a mean of exactly 0.

    On large data their correlations are rough, and need `covariance_of_sums` to put them right.
    """
    joint = posterior.joint(query, rough=True)
    kind = _Rescaled if is_sequential(posterior.plan, len(query.X)) else _Centred
    return lambda i: kind(*joint(i))


class _Centred(Joint):
    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        errors = super().errors(count, rng)
        return (errors - errors.mean(axis=0)) * (1 - 1 / count) ** -0.5 if count > 1 else errors


class _Rescaled(_Centred):
    """With kriging's own variances, since under a transform they set the mean too."""

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        errors = super().errors(count, rng)
        if count > 15:
            errors *= np.sqrt(self.variance / (errors.var(axis=0) + 1e-300))
        return errors


def covariance_of_sums(
    posterior: Posterior, query: Query, guess: Query, blocks: Sequence[Any]
) -> list[np.ndarray]:
    """The field's, averaged over draws. Unlike `Posterior.joint`, it misses no correlation.

    Each block has two sparse arrays (targets × sums): the weights, and those of roughly the same
    sums over the fewer targets in `guess`.
    """
    errors = errors_of_sums(posterior.plan, query.X, guess.X)

    def one(i: int) -> list[np.ndarray]:
        of, (design, unseen) = errors(*posterior.at(i)), query.columns(i)
        design, factors = posterior.standardised(design, i), (query.factor(i), guess.factor(i))

        def block(pair: Any) -> np.ndarray:
            scaled = [sparse.csr_array(w * f) for w, f in zip(pair, factors, strict=True)]
            new = unseen.T @ pair[0]
            return of(scaled[0], scaled[1], pair[0].T @ design) + new.T @ new

        return list(each(block, blocks))

    return [np.mean(parts, axis=0) for parts in zip(*map(one, range(len(posterior))), strict=True)]
