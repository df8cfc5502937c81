"""Name the rows whose value, place or time lies so far out that it would ruin a fit."""

import numpy as np

from pmst._codes import first_rows
from pmst.data._observations import Observations
from pmst.data._tables.numbers import missing_codes, warn

# How many times as far out as all the rest a place must be, and a time.
_FAR_PLACE, _FAR_TIME = 4.0, 20.0
# What an unset clock or an empty cell turns into.
_ZERO_DATES = ("1899-12-30", "1899-12-31", "1900-01-01", "1969-12-31", "1970-01-01")


def warn_of_wild_values(rows: Observations, cure: str | None = None) -> None:
    """Warn of `wild_values`, with a further `cure` that by default suits a Gaussian fit."""
    schema = rows.schema
    # Codes for missing data have had their own warning.
    if ((wild := wild_values(rows)) & ~missing_codes(rows.values)).any():
        worst = np.flatnonzero(wild)[np.argsort(-np.abs(rows.y[wild] - np.median(rows.y)))]
        skewed = " If the data are only skewed, use a transform." * (schema.transform.name is None)
        robust = " To keep them, use likelihood='student_t'." * bool(schema.recording)
        warn(
            f"column {schema.response!r} has {len(worst):,} value(s) far beyond all the others, "
            f"which lie from {rows.values[~wild].min():g} to {rows.values[~wild].max():g}: "
            f"{with_values(rows, worst)}. They would distort every prediction. Correct them, or "
            f"set them to NaN.{skewed + robust if cure is None else cure}"
        )


def warn_of_far_rows(rows: Observations) -> None:
    """One warning each for places and times."""
    schema = rows.schema
    first = first_rows(rows.station)
    written = rows.table[list(schema.space_names[:2])].to_numpy()[first]
    far = _far(rows.X[first, :-1], _FAR_PLACE)
    zero = ~written.any(axis=1)
    if zero.any() and (~zero).sum() > (1 if schema.lonlat else 4):
        places = rows.X[first, :-1]
        distance = np.linalg.norm(places - np.median(places[~zero], axis=0), axis=1)
        far |= zero & (distance > (1.5 if schema.lonlat else 3) * distance[~zero].max())
    _warn_of_far(rows, far[rows.station], "place", "a placeholder such as 0, 0, or a lost sign")
    times = np.unique(rows.X[:, -1])
    far = np.isin(rows.X[:, -1], times[_far(times[:, None], _FAR_TIME)])
    if schema.clock.dates and (outer := times[_far(times[:, None], 3.0)]).size:
        some = np.flatnonzero(np.isin(rows.X[:, -1], outer))
        far[some] |= (
            rows.table[schema.time_name].iloc[some].dt.strftime("%F").isin(_ZERO_DATES).to_numpy()
        )
    _warn_of_far(rows, far, "time", "a placeholder such as 1970-01-01, or a mistyped year")


def with_values(rows: Observations, worst: np.ndarray) -> str:
    """The first few of these rows, each with its value."""
    named = "; ".join(f"{rows.values[row]:g} in {rows.describe(row)}" for row in worst[:5])
    return named + "; and more" * (len(worst) > 5)


def wild_values(rows: Observations) -> np.ndarray:
    """Which values are gross outliers on the transformed scale, with and without the trend."""
    y = rows.y - rows.offset
    wild = _in_tail(y) | _in_tail(-y)
    if wild.any() and rows.design.shape[1] > 1:
        basis = np.linalg.qr(rows.design[:, ~rows.schema.trend.offsets])[0]
        left, alone = y - basis @ (basis.T @ y), np.square(basis).sum(axis=1) > 0.9
        # A covariate may explain them, unless it does so for one row alone.
        wild &= alone | (np.abs(left) > 0.25 * np.abs(y - np.median(y)))
    return wild


def _in_tail(y: np.ndarray) -> np.ndarray:
    """Which values lie far beyond where an exponential tail would end, or beyond a wide gap."""
    excess = y - np.median(y)
    above = np.sort(excess[excess > 0])
    if len(above) < 5:
        return np.zeros(len(y), bool)
    low, high = np.quantile(above, [0.6, 0.9], method="lower")
    middle = np.ptp(np.quantile(y, [0.2, 0.8]))
    # The body's width stands in for a tail that is short or sparse.
    fall = max((high - low) / np.log(4), 0.3 * middle, 0.25 * high)
    limit = high + fall * (np.log(0.1 * len(above)) + 9 + 100 / len(above))
    rest = above[int(0.6 * len(above)) : -1]
    gaps = np.flatnonzero(above[-len(rest) :] > np.maximum(4 * rest, 8 * middle))
    return excess > (min(limit, rest[gaps[0]]) if len(gaps) and middle else limit)


def _far(points: np.ndarray, factor: float) -> np.ndarray:
    """The points, at most a fifth, that are `factor` times as far out as any other."""
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    outer = np.sort(distance)[max(4, int(np.ceil(0.8 * len(points))) - 1) :]
    gaps = np.flatnonzero(outer[1:] > factor * outer[:-1])
    return distance > (outer[gaps[0]] if len(gaps) else np.inf)


def _warn_of_far(rows: Observations, far: np.ndarray, what: str, cause: str) -> None:
    if far.any():
        named = "; ".join(map(rows.describe, np.flatnonzero(far)[:3].tolist()))
        warn(
            f"{far.sum():,} row(s) have a {what} far from all the others: {named}"
            f"{'; and more' * bool(far.sum() > 3)}. Is it {cause}? It stretches the default priors "
            "and any map. Correct those rows, or drop them."
        )
