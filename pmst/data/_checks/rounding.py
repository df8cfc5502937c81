"""Tell whether two numbers are one measurement, written with different precision."""

import numpy as np
import pandas as pd


def agree(a: np.ndarray, b: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether each pair agrees, and how far apart it could be and still agree.

    `scale` is the size of a difference that no rounding explains.
    """
    first, second = last_digit(a, scale), last_digit(b, scale)
    # The coarser of two may have been cut short, or rounded twice.
    slack = np.maximum(first, second) * np.where(first == second, 0.5, 1)
    return np.abs(a - b) <= slack, slack


def last_digit(values: np.ndarray, scale: float) -> np.ndarray:
    """What one in each value's last decimal place is worth, up to `scale`: 0.01 for 20.13."""
    codes, distinct = pd.factorize(values)
    with np.errstate(over="ignore"):
        error = np.where(distinct.astype(np.float32) == distinct, 6e-8, 4e-16) * np.abs(distinct)
    worth, top = 2 * error, int(np.floor(np.log10(scale or 1)))
    for unit in 10.0 ** np.arange(top - 9, top + 1):
        whole = np.abs(distinct - np.round(distinct / unit) * unit) <= error
        worth = np.where(whole, np.maximum(worth, unit), worth)
    return worth[codes]
