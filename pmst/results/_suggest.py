"""Where to put new stations."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data import Block, read_siting
from pmst.gp import best_stations
from pmst.results._predictor import Predictor

LEFT = "variance_left"
# The candidates' rows at all draws, and the times, that memory allows for.
_MOST_ROWS, _MOST_TIMES = 120_000, 50


def suggest(
    predictor: Predictor, candidates: Any, count: int, targets: Any, weights: Any, covariates: Any
) -> pd.DataFrame:
    """The best `count` of the candidates' rows, in order."""
    posterior, fitted = predictor.posterior, predictor.model.observations
    # The fitted rows at all these times must get dense algebra, with room for those beside them.
    share = posterior.plan.route.dense / len(fitted)
    times = _MOST_TIMES if share >= 1 else share / 2 * len(np.unique(fitted.X[:, -1]))
    limits = _MOST_ROWS // len(posterior), int(np.clip(times, 3, _MOST_TIMES))
    table, rows, cells = read_siting(
        predictor.rows, candidates, targets, weights, covariates, *limits
    )
    if not isinstance(count, int | np.integer) or not 0 < count <= len(table):
        raise DataError(
            f"n must be a whole number from 1 to the {len(table):,} candidates, got {count!r}."
        )
    noises = np.broadcast_to(_noise(predictor, rows), (len(posterior), len(rows.X)))
    # Known errors and limits do not bear on the field, and only one of the two may have them.
    plain = [replace(one, noise=None, recorded={}) for one in (cells.block, rows)]
    query = predictor.query(Block.joined(plain))
    chosen, left = best_stations(
        posterior, query, cells.weights, lambda i: noises[i].reshape(len(table), -1), count
    )
    return table.iloc[chosen].assign(**{LEFT: left})


def _noise(predictor: Predictor, rows: Block) -> np.ndarray:
    """A new reading's variance on the field's scale, at each draw."""
    posterior, fitted = predictor.posterior, predictor.rows
    if "sigma" in predictor.parameters and predictor.transform is fitted.schema.transform:
        usual = np.full((1, len(rows.X)), fitted.y.mean())
        return predictor.noise(rows) + predictor.known_errors(rows, usual)
    # What a count tells depends on its value, so it is taken to tell as much as the fitted ones.
    own = posterior.rows.pilot.measurements.variable == predictor.variable  # type: ignore[union-attr]
    each = (posterior.gaussian(i)[0].terms.known[own] for i in range(len(posterior)))
    return np.array([[1 / np.mean(1 / known)] for known in each])
