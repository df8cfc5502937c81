"""A fit's posterior, and how targets from a table are put to it."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Block, Observations, Transform, embed
from pmst.gp import (
    Expectation,
    Outcomes,
    Predictive,
    Query,
    Squares,
    expected,
    function_of,
    posterior_of,
    posterior_points,
)
from pmst.likelihoods import Measurement
from pmst.model import Model, on_own_scale


class Predictor:
    """A model's `posterior` at `count` of the draws in `dataset`, or at all of them.

    It takes the targets of one `variable`, or rows that hold all the variables.
    """

    variable, _draws = 0, slice(None)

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
        self._expected: dict[int, list[Expectation]] = {}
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

    def only(self, number: int) -> "Predictor":
        """For the noise and the expected value at one draw."""
        for one in self.each():
            _ = one._expectations
        other, own = copy.copy(self), slice(number, number + 1)
        other.white, other.terms, other._draws = self.white[own], self.terms[own], own
        other._own = {name: values[own] for name, values in self._own.items()}
        return other

    @property
    def rows(self) -> Observations:
        """The variable's fitted rows."""
        return self.model.observations.parts[self.variable]

    @property
    def transform(self) -> Transform:
        """From the variable's field to its values."""
        several = self.model.observations.marks
        return self.rows.schema.transform if several else self.posterior.transform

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

    def noise(self, rows: Block | Observations) -> np.ndarray:
        """The inferred noise's variance, draws × rows. Without a scale, it is one column."""
        if not (design := self.embedded(rows).scale_design).shape[1]:
            return self.white
        return self.white * np.exp(2 * self.terms[:, : design.shape[1]] @ design.T)

    def query(self, rows: Block | Observations) -> Query:
        """The field at some targets or rows."""
        rows = self.embedded(rows)
        self.model.check_reach(X := rows.X)
        design, scale = rows.design, rows.scale_design
        (centre, root), shape = self.model.coefficients, (len(self.posterior), len(X))
        mean, noise = (np.broadcast_to(values, shape) for values in (design @ centre, 0.0))
        query = Query(X, design @ root, mean, noise)
        if width := scale.shape[1]:
            query = query._replace(factors=lambda i: np.exp(scale @ self.terms[i, :width]))
        if self.model.effects:
            effects = self.model.effects.of(rows)
            query = query._replace(effects=lambda i: effects(*self.varying[i]))
        return query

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

    def predictive(self, block: Block, noise: bool) -> Predictive | Outcomes | Squares:
        """The prediction at a block's valid rows, each by itself: a measurement, or its mean."""
        field = replace(self.posterior.predictive(self.query(block)), transform=self.transform)
        if not noise:
            each = self._expectations
            return expected(field, each, self._sds(block)) if each else field
        variance = self.whole_noise(block, field)
        if measurement := self.measurement(variance, block.recorded):
            return Outcomes(field, measurement)
        return replace(field, variances=field.variances + variance)

    def _sds(self, block: Block) -> np.ndarray:
        return np.sqrt(self.noise(block)) if "sigma" in self._own else np.ones_like(self.white)

    @property
    def _expectations(self) -> list[Expectation]:
        """At each draw, if the data have a transform. A link leads to the expected value itself."""
        if not (transform := self.rows.schema.transform).name:
            return []
        if self.variable not in self._expected:
            own = self._own | ({"sigma": np.ones(())} if "sigma" in self._own else {})
            unit, count = Measurement(self.model.spec.kind, own), len(self.white)
            if set(own) == {"sigma"}:
                found = [Expectation(transform, unit)] * count
            else:
                found = [Expectation(transform, unit.over(i)) for i in range(count)]
            # One meaning for the whole result.
            for one in found if not all(one.exists for one in found) else ():
                one.exists = False
            self._expected[self.variable] = found
        return self._expected[self.variable][self._draws]

    @property
    def has_mean(self) -> bool:
        """Whether an observation has an expected value, given the field."""
        return all(one.exists for one in self._expectations)

    def expected_at(self, field: np.ndarray, block: Block, local: np.ndarray) -> np.ndarray:
        """At `only` one draw: an observation's mean, over any `local` variance of the field."""
        if each := self._expectations:
            return self.transform.inverse(each[0].lifted(field, self._sds(block), local))
        return (
            self.transform.moments(field, local)[0]
            if local.any()
            else self.transform.inverse(field)
        )

    def whole_noise(self, block: Block, field: Predictive) -> np.ndarray:
        """With the known errors. Targets that give none get the fitted rows' mean variance."""
        if block.noise is None:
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
