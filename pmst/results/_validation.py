"""Predict observations without their fold, their future, or any of a withheld table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError, DataWarning, warn
from pmst._progress import progress
from pmst.data import Observations
from pmst.engines import Draw, lay_out
from pmst.gp import LatentPosterior, Posterior, Predictive, RowTerms, Setting
from pmst.likelihoods import Measurement, check_each_value
from pmst.model import rough_measurement
from pmst.results._predictor import Predictor, predicted_errors
from pmst.results._scores import Validation, collect, labels_of, score_rows

Refit = Callable[[Observations], Predictor]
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
    order = np.argsort(labels, stable=True)
    folds = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    if len(folds) < 2:
        raise DataError(
            f"There is only one fold, so nothing is left to predict it from ({scheme})."
        )
    if refit:
        parts = []
        with progress("Refitting", len(folds), progressbar) as advance:
            for fold in folds:
                rest = refit(rows.take(np.setdiff1d(order, fold)))
                parts.append(
                    _score(rest, rest.posterior, rows.take(fold), None, False).set_axis(fold)
                )
                advance(1)
        return collect(rows, pd.concat(parts).sort_index(), scheme, True)
    return collect(rows, score_rows(rows, *left_out(predictor, folds)), scheme, False)


def left_out(
    predictor: Predictor, folds: list[np.ndarray] | None = None
) -> tuple[Predictive, Measurement | None]:
    """The prediction of each fitted row without its fold, or without itself."""
    rows = predictor.model.observations
    if isinstance(posterior := predictor.posterior, LatentPosterior):
        means, variances = posterior.field_left_out(folds)
    else:
        errors, variances = posterior.left_out(folds)
        # The engine's variances hold the known errors as the likelihood takes them.
        means = rows.y - errors
        variances = np.maximum(variances - _known(rows), 0) + predicted_errors(rows)
    return Predictive(means, variances, posterior.transform), _measurement(predictor, rows)


def _measurement(predictor: Predictor, rows: Observations) -> Measurement | None:
    noise = predictor.noise(rows)
    noise = noise if rows.noise is None else noise + predicted_errors(rows)
    return predictor.measurement(noise, rows.recorded, rows)


def validate(
    predictor: Predictor, new: Observations, horizon: Any, progressbar: bool
) -> Validation:
    """Score a table that the fit has not seen."""
    fitted = predictor.model.observations
    if predictor.model.latent:
        check_each_value(rough_measurement(predictor.model.spec.kind, new), new.y, new.refuse)
    elif new.recorded and horizon is not None:
        raise DataError(
            "These rows have limits such as '<0.5', and the fit has none, so it cannot forecast "
            "from them. Fit again with censor_below= or censor_above=."
        )
    if horizon is None:
        # Another value at a fitted place and time is a replicate, which is a fair test.
        if count := _shared(*(np.column_stack([rows.X, rows.values]) for rows in (fitted, new))):
            warn(
                f"{count:,} of these rows have the place, time and value of a fitted row, so the "
                "scores may flatter the fit. Pass only new rows, or use cross_validate.",
                DataWarning,
            )
        scored = _score(predictor, predictor.posterior, new, None, progressbar)
        return collect(new, scored, "from a withheld table", True)
    lag = _lag(new, horizon)
    if _shared(fitted.X, new.X):
        raise DataError(
            "Some of these rows were fitted, and would count twice. Pass only new ones."
        )
    scored = _score(predictor, _given(predictor, [fitted, new]), new, lag, progressbar)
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
    by = labels_of(rows, by, "fold labels", "fitted rows")
    if np.ndim(by) != 1 or len(by) != len(rows):
        raise DataError(
            f"Give one fold label for each of the {len(rows):,} fitted rows, got shape "
            f"{np.shape(by)}. A Series is matched by index, and may include dropped rows."
        )
    labels = pd.factorize(pd.Series(by))[0]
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
    times = times[len(times) // 2 if refit else 0 :]
    times = times[times - lag >= time.min()]
    if not len(times):
        raise DataError(f"No row lies horizon={horizon!r} after another. Use a shorter horizon.")
    scheme, scored = f"each forecast {horizon} ahead", time >= times[0]
    if refit is None:
        table = _score(predictor, predictor.posterior, rows.take(scored), lag, progressbar)
        return collect(rows.take(scored), table, scheme, False)
    parts = []
    stretches = np.array_split(times, min(_STRETCHES, len(times)))
    with progress("Refitting", len(stretches), progressbar) as advance:
        for stretch in stretches:
            past = refit(rows.take(time <= stretch[0] - lag))
            fold = np.flatnonzero(np.isin(time, stretch))
            field = _given(past, [rows.take(time <= stretch[-1])])
            parts.append(_score(past, field, rows.take(fold), lag, False).set_axis(fold))
            advance(1)
    return collect(rows.take(scored), pd.concat(parts).sort_index(), scheme, True)


def _given(predictor: Predictor, tables: list[Observations]) -> Posterior:
    """The field given other rows, with the parameters and the trend as they were fitted."""
    model, fitted = predictor.model, predictor.posterior
    columns = np.vstack([model.coefficients.columns(rows) for rows in tables])
    if model.effects:
        # A new place needs the weights that it gets as a target, which depend on the ranges.
        central = predictor.varying[fitted.anchors.central]
        effects = np.vstack([model.effects.columns(rows, central[1]) for rows in tables])
        columns = np.hstack([columns, effects])
    known, by_row = np.concatenate([_known(rows) for rows in tables]), tables[0].noise is not None

    spread = np.vstack([rows.scale_design for rows in tables])

    def terms(i: int) -> RowTerms | None:
        values = predictor.terms[i]
        return RowTerms(spread, values, known if by_row else 0.0) if values.size else None

    def moved(draw: Draw, i: int) -> Draw:
        return draw._replace(noise=predictor.white[i] + known) if by_row else draw

    X = np.vstack([rows.X for rows in tables])
    if isinstance(fitted, LatentPosterior):
        y, design = (
            np.concatenate([rows.y for rows in tables]),
            np.vstack([r.design for r in tables]),
        )
        parts = [
            (
                predictor.measurement(predictor.noise(rows) + _known(rows), rows.recorded, rows),
                len(rows),
            )
            for rows in tables
        ]
        whole, mean = Measurement.joined(parts), design @ model.coefficients.centre
        return fitted.given(
            model.spec.engine,
            (X, y, columns[:, 1:]),
            lambda i: Setting(fitted.setting(i).kernel, mean, whole.over(i), terms(i)),
        )
    plan, draws = lay_out(model.spec.engine, X, moved(fitted.plan.pilot, 0))[0], fitted.draws
    return Posterior(
        plan,
        fitted.parameters,
        lambda i: (moved(draws[i], i), columns),
        fitted.transform,
        fitted,
        terms,
    )


def _known(rows: Observations) -> np.ndarray:
    return np.zeros(len(rows)) if rows.noise is None else rows.noise**2


def _score(
    predictor: Predictor, given: Posterior, rows: Observations, lag: float | None, progressbar: bool
) -> pd.DataFrame:
    """Predict each row, from those at least `lag` earlier if it is given."""
    measurement, noise = (
        _measurement(predictor, rows),
        predictor.noise(rows) + predicted_errors(rows),
    )
    query = predictor.observing(predictor.query(rows), noise, measurement)

    def krige(some: np.ndarray) -> np.ndarray:
        found = given.predictive(query.take(some), None if lag is None else rows.X[some, -1] - lag)
        return np.array([found.means, found.variances])

    means, variances = given.in_chunks(krige, rows.X, progressbar)
    return score_rows(rows, Predictive(means, variances, given.transform), measurement)
