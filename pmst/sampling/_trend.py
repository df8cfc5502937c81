"""Draw the trend's coefficients, which the likelihood integrates out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmst.engines import Trend

#: From a size and a count to so many rows of that size, with mean 0 and no correlation.
Shocks = Callable[[int, int, np.random.Generator], np.ndarray]


class TrendDraws(NamedTuple):
    """The coefficients are their mean plus their covariance's symmetric root times `shocks`.

    `labelled` turns draws (chains, draws, size) of them into what users see.
    """

    shocks: Shocks
    labelled: Callable[[np.ndarray], xr.DataArray]


def moments(gram: np.ndarray) -> np.ndarray:
    """The coefficients' mean, then the matrix logarithm of their covariance, as one vector."""
    trend = Trend(gram)
    axes, sds, _ = np.linalg.svd(trend.root)
    return np.r_[trend.mean, ((axes * 2 * np.log(sds)) @ axes.T).ravel()]


def interpolate(places: np.ndarray, known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """A linear fit to the rows of `known`, plus the nearest place's residual, so no spread is lost.

    The places' coordinates are about 1 in size.
    """
    centre, level = places.mean(axis=0), known.mean(axis=0)
    places, new = places - centre, new - centre
    slopes = np.linalg.solve(places.T @ places + np.eye(len(centre)), places.T @ (known - level))
    nearest = (np.square(places).sum(axis=1) - 2 * new @ places.T).argmin(axis=1)
    return known[nearest] + (new - places[nearest]) @ slopes


def coefficients(rows: np.ndarray, shocks: Shocks, rng: np.random.Generator) -> np.ndarray:
    """One draw for each row of `moments`."""
    size = int(np.sqrt(rows.shape[1]))
    logs, axes = np.linalg.eigh(rows[:, size:].reshape(len(rows), size, size))
    turned = np.einsum("nji,nj->ni", axes, shocks(size, len(rows), rng))
    return rows[:, :size] + np.einsum("nij,nj->ni", axes, np.exp(logs / 2) * turned)
