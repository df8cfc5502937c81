"""Solve with a covariance matrix that can only be multiplied by."""

from collections.abc import Callable

import numpy as np

#: A matrix's product with columns.
Product = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(
    times: Product,
    guess: Product,
    columns: np.ndarray,
    done: Callable[[np.ndarray, np.ndarray], bool],
    most: int,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Solve for each column, given the product with a covariance and a `guess` at its inverse.

    After the solution come the columns that the guess turns into it, and whether it ended by
    ``done(residuals, squared errors)``. An error is the larger of the residual under the guess, and
    the last step: where the guess is poor, a residual is small long before the steps are.
    """
    solved, source, direction, behind = np.zeros((4, *columns.shape))
    left, before = columns.copy(), np.full(columns.shape[1], np.inf)
    moved = np.zeros(columns.shape[1])
    for _ in range(most):
        sizes = np.einsum("ij,ij->j", left, step := guess(left)) + 1e-300
        if done(left, np.maximum(sizes, moved)):
            return solved, source, True
        share, before = sizes / before, sizes
        direction, behind = step + share * direction, left + share * behind
        image = times(direction)
        length = sizes / (np.einsum("ij,ij->j", direction, image) + 1e-300)
        if not (length >= 0).all():
            break
        solved += length * direction
        source += length * behind
        left = left - length * image
        moved = length**2 * np.einsum("ij,ij->j", direction, behind)
    return solved, source, False
