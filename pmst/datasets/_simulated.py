"""Simulated wind, for examples that must run without files."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pmst._errors import DataError

_TRUTH = {
    "mean": 3.2,
    "variance": 0.5,
    "ls_space": 300.0,
    "ls_time": 1.5,
    "power_time": 1.5,
    "beta": 0.7,
    "sigma": 0.1,
}
_MAX_BYTES = 2e9


def simulate_wind(
    stations: int = 12, days: int = 40, random_seed: int | np.random.Generator | None = 0
) -> pd.DataFrame:
    r"""Simulate daily wind speed at stations scattered over 300 by 400 km.

    The square root of the speed is Gaussian, with white noise of sd ``sigma`` and Gneiting's
    covariance :math:`\text{variance} \cdot \psi^{-1} \exp(-h / (\ell_s \psi^{\beta/2}))`, where
    :math:`\psi = 1 + (u / \ell_t)^p`. The draw is exact.

    Parameters
    ----------
    stations, days : int
        The size of the network and the length of its record.
    random_seed : int, Generator or None
        The default gives the same table on every call, and None a new one.

    Returns
    -------
    DataFrame
        ``station``, ``x``, ``y`` (km), ``date`` and ``speed`` (knots). The true parameters are
        in ``attrs["parameters"]``.
    """
    for name, count in {"stations": stations, "days": days}.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise DataError(f"{name} must be a whole number of at least 1, got {count!r}.")
    if 8.0 * stations**2 * max(2 * days, 4) * 3 > _MAX_BYTES or days > 20_000:
        raise DataError(f"{stations} stations over {days} days are too many. Ask for fewer.")
    rng = np.random.default_rng(random_seed)
    places = np.round(rng.uniform([0, 0], [300, 400], (stations, 2)), 1)
    psi = 1 + (np.arange(days)[:, None, None] / _TRUTH["ls_time"]) ** _TRUTH["power_time"]
    reach = _TRUTH["ls_space"] * psi ** (_TRUTH["beta"] / 2)
    blocks = _TRUTH["variance"] / psi * np.exp(-cdist(places, places) / reach)
    blocks[0] += _TRUTH["sigma"] ** 2 * np.eye(stations)
    root = _TRUTH["mean"] + _stationary_series(blocks, rng.standard_normal((days, stations)))
    table = pd.DataFrame(
        {
            "station": np.tile([f"S{i + 1:02d}" for i in range(stations)], days),
            "x": np.tile(places[:, 0], days),
            "y": np.tile(places[:, 1], days),
            "date": pd.date_range("2024-01-01", periods=days).repeat(stations),
            "speed": np.maximum(root.ravel(), 0) ** 2,
        }
    )
    table.attrs = {
        "units": {"speed": "knots", "x": "km", "y": "km"},
        "credit": "Simulated by pmst: not real measurements",
        "simulated": True,
        "parameters": dict(_TRUTH),
    }
    return table


def _stationary_series(blocks: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Draw each day given all earlier ones, from the symmetric covariances at each lag.

    This is Whittle's recursion, which never forms the full matrix.
    """
    series = np.empty_like(shocks)
    weights, variance = blocks[:0], blocks[0]
    for day, shock in enumerate(shocks):
        if day:
            explained = np.tensordot(weights, blocks[day - 1 : 0 : -1], ([0, 2], [0, 1]))
            residual = blocks[day] - explained
            partial = np.linalg.solve(variance, residual.T).T
            weights = np.concatenate([weights - partial @ weights[::-1], partial[None]])
            variance = variance - partial @ residual.T
        mean = np.einsum("kij,kj->i", weights, series[:day][::-1])
        series[day] = mean + np.linalg.cholesky(variance) @ shock
    return series
