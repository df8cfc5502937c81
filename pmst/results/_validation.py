"""Predict observations without their fold, their future, or any of a withheld table."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError, DataWarning, warn
from pmst._progress import progress
from pmst.data import Observations, in_turn
from pmst.gp import Forecast, left_out
from pmst.likelihoods import check_each_value, telling
from pmst.model import presence, rough_measurement
from pmst.results._predictor import Predictor
from pmst.results._scores import Validation, collect, labels_of, score_rows

Refit = Callable[[Observations], Predictor]
#: From all variables' rows to those that one model has: the same, or a hurdle's presence.
View = Callable[[Observations], Observations]
# With refitting, the later half of the record is forecast in this many stretches.
_STRETCHES = 5


def cross_validate(
    predictor: Predictor, by: Any, horizon: Any, refit: Refit | None, progressbar: bool
) -> Validation:
    """Score the fitted rows. `refit`, if given, fits the model to some of them."""
    rows = predictor.model.observations
    if isinstance(by, str) and by == "future":
        return _future(predictor, horizon, refit, progressbar)
    if horizon is not None:
        raise ValueError("horizon= belongs to cross_validate('future').")
    labels, scheme = _labels(rows, by)
    if len(folds := _folds(labels)) < 2:
        raise DataError(
            f"There is only one fold, so nothing is left to predict it from ({scheme})."
        )
    if refit:
        parts = []
        with progress("Refitting", len(folds), progressbar) as advance:
            for fold in folds:
                rest = refit(rows.take(labels != labels[fold[0]]))
                parts.append(_score_new(rest, rows.take(fold), False).set_axis(fold))
                advance(1)
        return collect(rows, pd.concat(parts).sort_index(), scheme, True)

    def field(one: Predictor, _: View, own: slice) -> Any:
        return one.posterior.anchors.spread(*left_out(one.posterior, _folds(labels[own])))

    return collect(rows, _score(predictor, rows, field), scheme, False)


def _folds(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, stable=True)
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def validate(
    predictor: Predictor, new: Observations, horizon: Any, progressbar: bool
) -> Validation:
    """Score a table that the fit has not seen."""
    fitted = predictor.model.observations
    for one, part in zip(predictor.model.noise.responses, new.parts, strict=True):
        if one.latent and len(part):
            check_each_value(rough_measurement(one.kind, part), part.y, part.refuse)
        elif part.recorded and len(part) and horizon is not None:
            raise DataError(
                "These rows have limits such as '<0.5', and the fit has none, so it cannot "
                "forecast from them. Fit again with censor_below= or censor_above=."
            )
    if horizon is None:
        # Another value at a fitted place and time is a replicate, which is a fair test.
        if count := _shared(*(np.column_stack([rows.X, rows.values]) for rows in (fitted, new))):
            warn(
                f"{count:,} of these rows have the place, time and value of a fitted row, so the "
                "scores may flatter the fit. Pass only new rows, or use cross_validate.",
                DataWarning,
            )
        return collect(new, _score_new(predictor, new, progressbar), "from a withheld table", True)
    lag = _lag(new, horizon)
    if _shared(fitted.X, new.X):
        raise DataError(
            "Some of these rows were fitted, and would count twice. Pass only new ones."
        )
    scored = _score_forecasts(predictor, fitted.joined(new), new, lag, progressbar)
    return collect(new, scored, f"from a withheld table, each forecast {horizon} ahead", True)


def _shared(first: np.ndarray, second: np.ndarray) -> int:
    """The number of distinct rows that are in both matrices."""
    both = np.vstack([np.unique(first, axis=0), np.unique(second, axis=0)])
    return len(both) - len(np.unique(both, axis=0))


def _labels(rows: Observations, by: Any) -> tuple[np.ndarray, str]:
    if isinstance(by, str):
        if by not in ("point", "station"):
            raise ValueError(
                f"Unknown scheme {by!r}. Use 'point', 'station', 'future', or a fold label for "
                "each row, such as data['region']."
            )
        return np.arange(len(rows)) if by == "point" else rows.station, f"left out by {by}"
    labels = pd.factorize(pd.Series(labels_of(rows, by, "fold label", "fitted rows")))[0]
    if (labels < 0).any():
        raise DataError(f"{rows.describe(labels.argmin())} has no fold label. Give every row one.")
    return labels, f"left out in {labels.max() + 1} folds"


def _lag(rows: Observations, horizon: Any) -> float:
    lag = rows.schema.lag(horizon)
    if not lag > 0:
        raise ValueError(f"horizon must be above 0, got {horizon!r}.")
    # Rounding must not hide the row that lies exactly one horizon back.
    return lag * (1 - 1e-7)


def _future(
    predictor: Predictor, horizon: Any, refit: Refit | None, progressbar: bool
) -> Validation:
    rows = predictor.model.observations
    if rows.schema.time_name is None:
        raise DataError("These data have no times (time=None), and so no future. Use 'point'.")
    if horizon is None:
        raise ValueError("cross_validate('future') needs horizon=, such as 1 or '6h'.")
    lag, time = _lag(rows, horizon), rows.X[:, -1]
    times = np.unique(time)
    # A fit to a single time would know nothing of any other.
    first = times[:2].max() if refit and "ls_time" not in predictor.model.spec.priors else times[0]
    times = times[len(times) // 2 if refit else 0 :]
    times = times[times - lag >= first]
    if not len(times):
        raise DataError(f"No row lies horizon={horizon!r} after another. Use a shorter horizon.")
    scheme, scored = f"each forecast {horizon} ahead", time >= times[0]
    if refit is None:
        table = _score_forecasts(predictor, rows, rows.take(scored), lag, progressbar)
        return collect(rows.take(scored), table, scheme, False)
    parts = []
    stretches = np.array_split(times, min(_STRETCHES, len(times)))
    with progress("Refitting", len(stretches), progressbar) as advance:
        for stretch in stretches:
            past = refit(rows.take(time <= stretch[0] - lag))
            fold = np.flatnonzero(np.isin(time, stretch))
            known = rows.take(time <= stretch[-1])
            parts.append(_score_forecasts(past, known, rows.take(fold), lag, False).set_axis(fold))
            advance(1)
    return collect(rows.take(scored), pd.concat(parts).sort_index(), scheme, True)


def _score_new(predictor: Predictor, rows: Observations, progressbar: bool) -> pd.DataFrame:
    """Predict each row from the fitted ones."""

    def field(one: Predictor, view: View, own: slice) -> Any:
        posterior, query = one.posterior, one.query(view(rows))
        return posterior.in_chunks(
            lambda some: np.array(posterior.predictive(query.take(some))), rows.X[own], progressbar
        )

    return _score(predictor, rows, field)


def _score_forecasts(
    predictor: Predictor, known: Observations, rows: Observations, lag: float, progressbar: bool
) -> pd.DataFrame:
    """Predict each row from the `known` ones that are at least `lag` earlier."""

    def field(fitted: Predictor, view: View, own: slice) -> Any:
        given, X = fitted, rows.X[own]
        if known is not predictor.model.observations:
            given = Predictor(fitted.model.given(view(known)), fitted.dataset, fitted.count)
        forecast, query = Forecast(fitted.posterior, given.posterior), given.query(view(rows))
        return given.posterior.in_chunks(
            lambda some: np.array(forecast.predictive(query.take(some), X[some, -1] - lag)),
            X,
            progressbar,
        )

    return _score(predictor, rows, field)


def _score(
    predictor: Predictor, rows: Observations, field: Callable[[Predictor, View, slice], Any]
) -> pd.DataFrame:
    """Each variable's rows, given how a model predicts its `field` at its own among them."""
    (means, variances), parts = field(predictor, lambda rows: rows, slice(None)), []
    for one, (part, own) in zip(predictor.each(), in_turn(rows), strict=True):
        if len(part):
            gate = predictor.gates.get(v := one.variable)
            present = gate and field(gate, partial(_presence, v), own)
            prediction = one.observing(part, means[:, own], variances[:, own], present)
            parts.append(score_rows(part, prediction, one.transform.explosive))
            if not gate:
                parts[-1].loc[~telling(one.response.kind, part.values), "observed"] = np.nan
    return pd.concat(parts, ignore_index=True)


def _presence(variable: int, rows: Observations) -> Observations:
    return presence(rows.parts[variable])
