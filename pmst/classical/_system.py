"""The linear system that radial basis functions share with kriging in a neighbourhood.

It is Melo's eq. 16: (Φ + ρI) ω + F ν = y with F'ω = 0. Φ need only be positive definite on the
vectors that F annihilates, so the engines, which factorise Φ itself, cannot solve it. Leading
axes of any array count separate systems.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pmst.engines import SMALLEST_PIVOT, SingularError, cholesky

#: The basis between two sets of points, or within one set if the second is None.
Gram = Callable[[np.ndarray, np.ndarray | None], np.ndarray]

# Matrices are made this many entries at a time, to stay near the cache.
CELLS = 400_000


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """The products of the columns from degree 1 up to `degree`."""
    columns = [
        points[:, list(factors)].prod(axis=1)
        for order in range(1, degree + 1)
        for factors in combinations_with_replacement(range(points.shape[1]), order)
    ]
    return np.reshape(columns, (len(columns), len(points))).T


class Standard(NamedTuple):
    """A shift and a scale for each column."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, centred: bool = True) -> "Standard":
        """Give these columns a mean square of one, but leave rounding error small."""
        centre = columns.mean(axis=0) * centred
        spread = np.sqrt(np.square(columns - centre).mean(axis=0))
        return cls(centre, np.where(spread > 1e-13 * abs(centre), spread, 1 + abs(centre)))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return (columns - self.centre) / self.spread


class Span:
    """Orthonormal `columns` for a trend of standardised `terms`, and perhaps a constant.

    A term that these rows cannot tell from the others is left out, as a zero column.
    """

    def __init__(self, terms: np.ndarray, constant: bool) -> None:
        self._constant = constant
        self._centre = terms.mean(axis=-2, keepdims=True) * constant
        left, values, right = np.linalg.svd(self._design(terms), full_matrices=False)
        kept = values[..., None, :] > 1e-9 * np.sqrt(terms.shape[-2])
        self.columns = left * kept
        self._axes = right.mT * kept
        self._values = np.where(kept, values[..., None, :], 1)

    def _design(self, terms: np.ndarray) -> np.ndarray:
        ones = np.ones((*terms.shape[:-1], int(self._constant)))
        return np.concatenate([ones, terms - self._centre], axis=-1)

    def at(self, terms: np.ndarray) -> np.ndarray:
        """The columns at new rows."""
        return self._design(terms) @ self._axes / self._values

    def misses(self, terms: np.ndarray) -> np.ndarray:
        """Whether each new row needs a term that was left out."""
        design = self._design(terms)
        return np.linalg.norm(design - design @ self._axes @ self._axes.mT, axis=-1) > 1e-6

    def without(self, vectors: np.ndarray) -> np.ndarray:
        """The part of some column vectors that the trend does not explain."""
        return vectors - self.columns @ (self.columns.mT @ vectors)

    def definite(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `gram` off the trend plus ``size`` times the identity on it, and ``size``."""
        matrix = self.without(self.without(gram).mT)
        size = np.einsum("...ii->...", matrix)[..., None, None] / gram.shape[-1]
        # With as many terms as rows, nothing but rounding error is left.
        size = np.maximum(size, 1e-12 * abs(gram).max(axis=(-2, -1), keepdims=True) + 1e-300)
        matrix += (size * self.columns) @ self.columns.mT
        return matrix, size


def solve_all(gram: np.ndarray, span: Span, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the basis and the coefficients of `span`, from all rows at once."""
    weights = _weights(cholesky(span.definite(gram)[0].T), span, y)
    return weights, span.columns.T @ (y - gram @ weights)


def errors_left_out(gram: np.ndarray, span: Span, y: np.ndarray) -> np.ndarray:
    """Rippa's rule: row i left out has the error ω_i over that entry of the inverse."""
    matrix, size = span.definite(gram)
    factor = cholesky(matrix.T)
    weights, leverage = _weights(factor, span, y), np.square(span.columns).sum(axis=1)
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].diagonal()
    return weights / np.where(leverage > 1 - 1e-9, np.nan, inverse - leverage / size.item())


def _weights(factor: np.ndarray, span: Span, y: np.ndarray) -> np.ndarray:
    return span.without(lapack.dpotrs(factor, span.without(y), lower=True)[0])


class Rows(NamedTuple):
    """Points, and their standardised trend terms."""

    points: np.ndarray
    terms: np.ndarray


def local(
    gram: Gram,
    known: Rows,
    y: np.ndarray,
    noise: np.ndarray,
    targets: Rows,
    neighbours: np.ndarray,
    constant: bool,
) -> tuple[np.ndarray, ...]:
    """Predict each target from its row of `neighbours`, with a trend fitted to those alone.

    Return the predictions, what to add to the variance at lag zero, and where the trend fell short.
    """
    count = neighbours.shape[1]
    noise, diagonal = np.broadcast_to(noise, len(y)), np.arange(count)
    size, parts = max(1, CELLS // count**2), []
    for start in range(0, len(neighbours), size):
        part = slice(start, start + size)
        rows, terms = neighbours[part], targets.terms[part, None]
        points, values = known.points[rows], y[rows, None]
        among, across = gram(points, None), gram(points, targets.points[part, None])
        among[:, diagonal, diagonal] += noise[rows]
        span = Span(known.terms[rows], constant)
        # Least squares gives unbiased weights. The best differ from them only off the trend.
        plain = span.columns @ span.at(terms).mT
        shortfall = across - among @ plain
        wanted = span.without(shortfall)
        weights = plain + span.without(_solve(span.definite(among)[0], wanted))
        change = -(weights * shortfall + plain * across).sum(axis=(1, 2))
        parts.append(((weights * values).sum(axis=(1, 2)), change, span.misses(terms)[:, 0]))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise SingularError from None
    pivots, scales = (np.einsum("kii->ki", array) for array in (factors, matrices))
    if not (pivots**2 > SMALLEST_PIVOT * scales).all():
        raise SingularError
    return np.linalg.solve(matrices, vectors)
