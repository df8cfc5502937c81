"""A fit's posterior, and how targets from a table are put to it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmst.data import Block, Observations, Transform
from pmst.gp import Posterior, Predictive, Query, function_of, posterior_points
from pmst.model import Model


class Predictor:
    """A model's `posterior` at `count` of the draws in `dataset`, or at all of them."""

    def __init__(self, model: Model, dataset: xr.Dataset, count: int | None = None) -> None:
        self.model, self.dataset, self.count = model, dataset, count
        points = posterior_points(dataset, count, [rv.name for rv in model.pymc.free_RVs])
        self.posterior = Posterior.of(model.process, points, model.observations.schema.transform)
        sigma = function_of(model.pymc.basic_RVs, [np.float64(1) * model.sigma])
        #: The inferred noise's variance at each draw, as a column.
        self.noise = np.array([sigma(point) for point in points]) ** 2

    def query(self, X: np.ndarray, design: np.ndarray, noise: Any = 0.0) -> Query:
        """Targets with the formula's `design`, and a `noise` variance."""
        self.model.check_reach(X)
        (centre, root), shape = self.model.coefficients, (len(self.posterior), len(X))
        mean, noise = (np.broadcast_to(values, shape) for values in (design @ centre, noise))
        return Query(X, design @ root, mean, noise)

    def predictive(self, block: Block, rows: Any, noise: bool) -> Predictive:
        """The prediction at some of a block's valid rows, each by itself."""
        field = self.posterior.predictive(self.query(block.X[rows], block.design[rows]))
        if not noise:
            return field
        known = None if block.noise is None else block.noise[rows]
        return replace(field, variances=field.variances + self._noise(known, field))

    def whole(self, block: Block, noise: bool) -> Query:
        """All of a block's valid rows, for joint results."""
        query = self.query(block.X, block.design)
        if not noise:
            return query
        field = None if block.noise is None else self.posterior.predictive(query)
        return self.query(block.X, block.design, self._noise(block.noise, field))

    def _noise(self, sd: np.ndarray | None, field: Predictive | None) -> np.ndarray:
        """With the known errors. Targets that give no `sd` get the fitted rows' mean variance."""
        if sd is None or field is None:
            return self.noise + predicted_errors(self.model.observations).mean()
        level = field.transform.inverse(field.means.mean(axis=0))
        return self.noise + _error_variance(field.transform, sd, level)


def predicted_errors(rows: Observations) -> np.ndarray:
    """The variance that each row's known error adds to a prediction, on the Gaussian scale."""
    if rows.noise is None:
        return np.zeros(len(rows))
    sd = rows.table[rows.schema.noise_name].to_numpy()
    return _error_variance(rows.schema.transform, sd, rows.values)


def _error_variance(transform: Transform, sd: np.ndarray, values: np.ndarray) -> np.ndarray:
    # Within one sd of a transform's bound the slope grows without limit. That only mutes a row in
    # the likelihood, but transformed back it would swamp a prediction.
    return np.square(sd * transform.slope(np.maximum(values, transform.lower + sd)))
