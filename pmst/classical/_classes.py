"""Choose and check a variogram's distance bins and time lags."""

from typing import Any

import numpy as np

from pmst._errors import DataError
from pmst.classical._pairs import Classes
from pmst.data import Observations
from pmst.engines import Points

_BINS, _LAGS, _MOST = 15, 6, 2000


def choose_classes(
    observations: Observations, distance_bins: Any, time_lags: Any, time_tolerance: Any
) -> Classes:
    """Return the classes that were asked for, with defaults that suit the data."""
    X, schema = observations.X, observations.schema
    step, span = _clock_step(X), np.ptp(X[:, -1])
    if time_lags is None:
        count = min(_LAGS, max(1, round(span / step) // 2)) if step else _LAGS
        lags = np.unique(np.arange(count + 1) * (step or span / (3 * _LAGS)))
    elif np.ndim(time_lags) != 1 or not 0 < len(time_lags) <= _MOST:
        raise DataError(
            f"time_lags takes a list of 1 to {_MOST} lags, such as range(7) or ['0h', '6h'], "
            f"got {time_lags!r:.60}."
        )
    else:
        lags = np.unique([schema.lag(lag) for lag in time_lags])
    if lags[0] < 0:
        raise DataError(
            f"time_lags cannot be negative, got {lags[0]:g}. A lag counts both orders of two "
            "places; correlations() tells the orders apart."
        )
    gaps = np.diff(np.union1d(lags, 0))
    widest = gaps.min() / 2 if len(gaps) else np.inf
    if time_tolerance is not None:
        tolerance = schema.lag(time_tolerance)
        if not 0 < tolerance <= widest * (1 + 1e-9):
            raise DataError(
                f"time_tolerance must be above 0, and at most half the gap between time lags "
                f"({widest:g}), got {tolerance:g}."
            )
    elif step or not len(gaps):
        tolerance = min(widest, (step or span / (3 * _LAGS) or 1.0) / 2)
    else:
        tolerance = widest
    return Classes(_edges(X, distance_bins), lags, float(tolerance))


def _clock_step(X: np.ndarray) -> float | None:
    """The step of the regular clock on which the rows were taken, if there is one."""
    times = np.unique(X[:, -1])
    # A moving sensor ticks regularly too, but its few steps would show only its own track.
    if len(times) < 2 or not (Points(X).are_stations or len(X) >= 2 * len(times)):
        return None
    gaps = np.diff(times)
    step = np.quantile(gaps, 0.25, method="lower")
    return float(step) if np.abs(gaps / step - np.round(gaps / step)).max() < 1e-3 else None


def _edges(X: np.ndarray, bins: Any) -> np.ndarray:
    bins = _BINS if bins is None else bins
    if isinstance(bins, int | np.integer) and 0 < bins <= _MOST:
        reach = np.linalg.norm(np.ptp(X[:, :-1], axis=0))
        # A few stations have too few pairs to spare the long ones.
        few = len(Points(X).places[0]) < 10
        return np.linspace(0, (reach if few else reach / 2) or 1.0, bins + 1)
    try:
        edges = np.array(bins, float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if not (
        edges.ndim == 1
        and 2 <= len(edges) <= _MOST
        and np.isfinite(edges).all()
        and edges[0] >= 0
        and (np.diff(edges) > 0).all()
    ):
        raise DataError(
            "distance_bins takes a number of bins, or their edges rising from 0 or more, such as "
            f"range(0, 301, 20). Got {bins!r:.60}."
        )
    return edges
