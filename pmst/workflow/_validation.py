"""Predict observations without their fold, their future, or any of a withheld table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError, DataWarning, warn
from pmst._progress import progress
from pmst.data import Observations
from pmst.engines import _auto
from pmst.engines._holdout import by_point
from pmst.gp._field import Field, in_chunks
from pmst.workflow._matching import by_index
from pmst.workflow._posterior import Posterior, predicted_errors
from pmst.workflow._scores import Validation, collect, score_rows

Refit = Callable[[Observations], Posterior]
# With refitting, the later half of the record is forecast in this many stretches.
_STRETCHES = 5


def cross_validate(
    posterior: Posterior, by: Any, horizon: Any, refit: Refit | None, progressbar: bool
) -> Validation:
    """Score the fitted rows. `refit`, if given, fits the model to some of them."""
    rows = posterior.model.observations
    if isinstance(by, str) and by == "future":
        return _future(posterior, horizon, refit, progressbar)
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
                parts.append(_score(rest, rest.field, rows.take(fold), None, False).set_axis(fold))
                advance(1)
        return collect(rows, pd.concat(parts).sort_index(), scheme, True)
    plan, draws, columns = posterior.plan, posterior.draws, posterior.model.columns
    if len(folds) == len(rows):
        errors, variances = by_point(plan, draws, columns)
    else:
        errors, variances = plan.leave_out(folds, draws, columns)
    # The engine's variances hold the known errors as the likelihood takes them.
    variances = np.maximum(variances - _known(rows), 0) + predicted_errors(rows)
    return collect(rows, score_rows(rows, rows.y - errors, variances), scheme, False)


def validate(
    posterior: Posterior, new: Observations, horizon: Any, progressbar: bool
) -> Validation:
    """Score a table that the fit has not seen."""
    fitted = posterior.model.observations
    if horizon is None:
        # Another value at a fitted place and time is a replicate, which is a fair test.
        if count := _shared(*(np.column_stack([rows.X, rows.values]) for rows in (fitted, new))):
            warn(
                f"{count:,} of these rows have the place, time and value of a fitted row, so the "
                "scores may flatter the fit. Pass only new rows, or use cross_validate.",
                DataWarning,
            )
        scored = _score(posterior, posterior.field, new, None, progressbar)
        return collect(new, scored, "from a withheld table", True)
    lag = _lag(new, horizon)
    if _shared(fitted.X, new.X):
        raise DataError(
            "Some of these rows were fitted, and would count twice. Pass only new ones."
        )
    scored = _score(posterior, _given(posterior, [fitted, new]), new, lag, progressbar)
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
    by = by_index(by, rows.table.index, "fold labels", "fitted rows")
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
    posterior: Posterior, horizon: Any, refit: Refit | None, progressbar: bool
) -> Validation:
    rows = posterior.model.observations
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
        table = _score(posterior, posterior.field, rows.take(scored), lag, progressbar)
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


def _given(posterior: Posterior, tables: list[Observations]) -> Field:
    """The field given other rows, with the parameters and the trend as they were fitted."""
    model, X = posterior.model, np.vstack([rows.X for rows in tables])
    columns = np.vstack([model.coefficients.columns(rows) for rows in tables])
    known = np.concatenate([_known(rows) for rows in tables])
    if by_row := model.observations.noise is not None:
        noises = [sigma**2 + known for sigma in posterior.sigma[:, 0]]
    else:
        noises = [draw.noise for draw in posterior.draws]
    draws = [draw._replace(noise=n) for draw, n in zip(posterior.draws, noises, strict=True)]
    pilot = posterior.plan.pilot._replace(noise=noises[0] if by_row else posterior.plan.pilot.noise)
    engine = _auto.choose(model.spec.engine, X, pilot.kernel.stationary, by_row)[0]
    return Field(engine._plan(X, pilot), draws, lambda _: columns, posterior.field.trends)


def _known(rows: Observations) -> np.ndarray:
    return np.zeros(len(rows)) if rows.noise is None else rows.noise**2


def _score(
    posterior: Posterior, field: Field, rows: Observations, lag: float | None, progressbar: bool
) -> pd.DataFrame:
    """Predict each row, from those at least `lag` earlier if it is given."""
    posterior.model.check_reach(rows.X)
    offset, design = posterior.split(rows.design)
    time = rows.X[:, -1]

    def krige(some: np.ndarray) -> np.ndarray:
        until = None if lag is None else time[some] - lag
        return np.array(field.marginals(rows.X[some], design[some], until))

    means, variances = in_chunks(krige, np.argsort(time, stable=True), field.chunk, progressbar)
    return score_rows(rows, means + offset, variances + posterior.sigma**2 + predicted_errors(rows))
