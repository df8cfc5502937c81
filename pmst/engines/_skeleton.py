"""The low-rank structure of a table of covariances."""

import numpy as np
from scipy import linalg


def skeleton(table: np.ndarray, error: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """As many rows as columns, from which the whole table follows to within an error."""
    upper, order = linalg.qr(table, mode="r", pivoting=True)
    columns = order[: np.clip((np.abs(upper.diagonal()) > error).sum(), 1, most)]
    return linalg.qr(table[:, columns].T, mode="r", pivoting=True)[1][: len(columns)], columns
