"""A fit's posterior, and how targets from a table are put to it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Block, Observations, Transform, embed
from pmst.gp import Outcomes, Predictive, Query, function_of, posterior_of, posterior_points
from pmst.likelihoods import Measurement
from pmst.model import Model, on_own_scale


class Predictor:
    """A model's `posterior` at `count` of the draws in `dataset`, or at all of them.

    It takes the targets of one `variable`, or rows that hold all the variables.
    """

    variable = 0

    def __init__(self, model: Model, dataset: xr.Dataset, count: int | None = None) -> None:
        self.model, self.dataset, self.count = model, dataset, count
        points = posterior_points(dataset, count, [rv.name for rv in model.pymc.free_RVs])
        self.posterior = posterior_of(model.process, points, model.observations.schema.transform)
        own = function_of(model.pymc.basic_RVs, [np.float64(1) * v for v in model.own.values()])
        columns = np.array([own(point) for point in points]).T[..., None]
        self._own = dict(zip(model.own, columns, strict=True))
        #: The inferred noise's variance at each draw, as a column, before any scale.
        self.white = self._own.get("sigma", np.zeros((len(points), 1))) ** 2
        #: The values of the process's `RowTerms` at each draw, as rows.
        self.terms = np.array(
            [t.values if t else () for t in map(model.process.row_terms(), points)]
        )
        #: The sds and the ranges of any varying terms, at each draw.
        self.varying = []
        if model.effects:
            at = function_of(model.pymc.basic_RVs, [model.effects.sd, model.effects.ls])
            self.varying = list(map(at, points))

    def of(self, variable: int) -> "Predictor":
        """The same posterior, for another variable's targets."""
        other = copy.copy(self)
        other.variable = variable
        return other

    def each(self) -> list["Predictor"]:
        """One for each variable."""
        return list(map(self.of, range(len(self.model.observations.parts))))

    @property
    def rows(self) -> Observations:
        """The variable's fitted rows."""
        return self.model.observations.parts[self.variable]

    @property
    def transform(self) -> Transform:
        """From the variable's field to its values."""
        several = self.model.observations.marks
        return self.rows.schema.transform if several else self.posterior.transform

    def back(self, rows: Block | Observations) -> Callable[[np.ndarray], np.ndarray]:
        """From the `posterior`'s draws (columns are these rows) to each variable's own scale."""

        def inverse(values: np.ndarray) -> np.ndarray:
            for one in self.each() if self.model.observations.marks else ():
                own = rows.X[:, 0] == one.variable
                values[:, own] = one.transform.inverse(values[:, own])
            return values

        return inverse

    @property
    def unit(self) -> Any:
        """The sd in which the kernel measures the variable, at each draw."""
        return np.exp(self.terms[:, self.variable]) if self.model.observations.marks else 1.0

    def embedded(self, rows: Any) -> Any:
        """Rows or targets with the columns that the model has."""
        fitted = self.model.observations
        if rows.X.shape[1] == fitted.X.shape[1]:
            return rows
        return embed(rows, fitted.parts, self.variable)

    def factors(self, rows: Block | Observations) -> np.ndarray | None:
        """What any scale multiplies field and noise by, draws × rows."""
        design = self.embedded(rows).scale_design
        return np.exp(self.terms[:, : design.shape[1]] @ design.T) if design.shape[1] else None

    def noise(self, rows: Block | Observations) -> np.ndarray:
        """The inferred noise's variance, draws × rows. Without a scale, it is one column."""
        return self.white if (factors := self.factors(rows)) is None else self.white * factors**2

    def query(self, rows: Block | Observations) -> Query:
        """The field at some targets or rows."""
        rows, effects = self.embedded(rows), self.model.effects
        self.model.check_reach(X := rows.X)
        design = rows.design
        (centre, root), shape = self.model.coefficients, (len(self.posterior), len(X))
        mean, noise = (np.broadcast_to(values, shape) for values in (design @ centre, 0.0))
        query = Query(X, design @ root, mean, noise, factors=self.factors(rows))
        if effects is None:
            return query
        return query._replace(effects=lambda i: effects.at(rows, *self.varying[i]))

    def measurement(
        self, noise: np.ndarray, recorded: dict[str, np.ndarray], rows: Observations | None = None
    ) -> Measurement | None:
        """With this `noise` variance, trials and limits. None if it is plain Gaussian noise."""
        schema = self.model.observations.schema
        if not self.model.latent and not recorded:
            return None
        if schema.recording and schema.recording.trials and "trials" not in recorded:
            raise DataError(
                f"A new count needs its number of trials. Add the column "
                f"{schema.recording.trials!r} to the targets themselves, or pass noise=False for "
                "the probability."
            )
        sigma = {"sigma": np.sqrt(noise)} if "sigma" in self._own else {}
        own = self._own | sigma | on_own_scale(recorded, schema.transform, rows)
        return Measurement(self.model.spec.kind, own)

    def observing(self, query: Query, noise: np.ndarray, measurement: Measurement | None) -> Query:
        """A query about measurements of that field."""
        if measurement:
            return query._replace(measurement=measurement)
        return query._replace(noise=np.broadcast_to(noise, query.mean.shape))

    def predictive(self, block: Block, noise: bool) -> Predictive | Outcomes:
        """The prediction at a block's valid rows, each by itself."""
        return self.measured(self.field(block), block) if noise else self.field(block)

    def field(self, block: Block) -> Predictive:
        """That without noise."""
        return replace(self.posterior.predictive(self.query(block)), transform=self.transform)

    def measured(self, field: Predictive, block: Block) -> Predictive | Outcomes:
        """New observations of that field."""
        variance = self._whole_noise(block, field)
        if measurement := self.measurement(variance, block.recorded):
            return Outcomes(field, measurement)
        return replace(field, variances=field.variances + variance)

    def whole(self, block: Block, noise: bool) -> Query:
        """All of a block's valid rows, for joint results."""
        query = self.query(block)
        if not noise:
            return query
        field = None if block.noise is None else self.posterior.predictive(query)
        variance = self._whole_noise(block, field)
        return self.observing(query, variance, self.measurement(variance, block.recorded))

    def _whole_noise(self, block: Block, field: Predictive | None) -> np.ndarray:
        """With the known errors. Targets that give none get the fitted rows' mean variance."""
        if block.noise is None or field is None:
            return self.noise(block) + predicted_errors(self.model.observations).mean()
        level = field.transform.inverse(field.means.mean(axis=0))
        return self.noise(block) + _error_variance(field.transform, block.noise, level)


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
