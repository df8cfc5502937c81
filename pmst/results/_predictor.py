"""A fit's posterior, and how targets from a table are put to it."""

import copy
from typing import Any

import numpy as np
import xarray as xr

from pmst._errors import DataError
from pmst.data import Block, Logit, Observations, Transform, embed
from pmst.gp import (
    Expectation,
    Outcomes,
    Posterior,
    Predictive,
    Query,
    Squares,
    at_points,
    expectations,
    expected,
    measured,
    posterior_points,
)
from pmst.likelihoods import Measurement
from pmst.model import Model, Response, on_own_scale
from pmst.results._parts import own_draws


class Predictor:
    """A model's `posterior` at `count` of the draws in `dataset`, or at all of them.

    It takes the targets of one `variable`, or rows that hold all the variables.
    """

    variable, _draws = 0, slice(None)

    def __init__(self, model: Model, dataset: xr.Dataset, count: int | None = None) -> None:
        self.model, self.dataset, self.count = model, dataset, count
        self._points = posterior_points(dataset, count, [rv.name for rv in model.pymc.free_RVs])
        self.posterior = Posterior.of(model.process, self._points)
        noise_scale = model.scale + (0 if model.noise_scale is None else model.noise_scale)
        self._scale, self._noise_scale = self.at_draws([model.scale, noise_scale])
        self._own = []
        for one in model.noise.responses:
            values = self.at_draws(list(one.parameters.values()))
            self._own.append({n: v[:, None] for n, v in zip(one.parameters, values, strict=True)})
        #: For each random effect, its parameters at each draw.
        self.effects = [self.at_draws(one.parameters) for one in model.effects]
        #: For each variable that has a hurdle, the predictor of its presence.
        self.gates = {
            v: Predictor(gate, own_draws(model, dataset, v), count)
            for v, gate in model.gates.items()
        }
        self._expected: dict[int, list[Expectation]] = {}

    def at_draws(self, values: Any) -> list[np.ndarray]:
        """Each of some symbolic values, with a first axis of draws."""
        return at_points(self.model.pymc, [np.float64(1) * one for one in values], self._points)

    def of(self, variable: int) -> "Predictor":
        """The same posterior, for another variable's targets."""
        other = copy.copy(self)
        other.variable = variable
        return other

    def each(self) -> list["Predictor"]:
        """One for each variable."""
        return list(map(self.of, range(len(self._own))))

    def only(self, number: int) -> "Predictor":
        """For the noise and the expected value at one draw."""
        other = copy.copy(self)
        other._draws = slice(number, number + 1)
        return other

    @property
    def response(self) -> Response:
        """The variable's rows and likelihood."""
        return self.model.noise.responses[self.variable]

    @property
    def rows(self) -> Observations:
        """The variable's fitted rows."""
        return self.response.rows

    @property
    def transform(self) -> Transform:
        """From the variable's field to its values."""
        return self.response.transform

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """Those of the variable's likelihood, each as a column of draws."""
        return {name: values[self._draws] for name, values in self._own[self.variable].items()}

    def embedded(self, rows: Any) -> Any:
        """Rows or targets with the columns that the model has."""
        fitted = self.model.observations
        if rows.X.shape[1] == fitted.X.shape[1]:
            return rows
        return embed(rows, fitted.parts, self.variable)

    def noise(self, rows: Block | Observations) -> np.ndarray:
        """The inferred noise's variance, draws × rows. Without a scale, it is one column."""
        scale = self._noise_scale[self._draws]
        variance = self.parameters.get("sigma", np.zeros((len(scale), 1))) ** 2
        if not scale.size:
            return variance
        return variance * np.exp(2 * scale @ self.model.scale_columns(self.embedded(rows)).T)

    def query(self, rows: Block | Observations) -> Query:
        """The field at some targets or rows."""
        rows, model = self.embedded(rows), self.model
        model.check_reach(rows.X)
        mean = np.broadcast_to(model.trend.mean(rows), (len(self.posterior), len(rows.X)))
        scale, makers = model.scale_columns(rows), [one.of_targets(rows) for one in model.effects]
        pairs = list(zip(makers, self.effects, strict=True))
        return Query(
            *(rows.X, model.trend.columns(rows), mean),
            (lambda i: np.exp(scale @ self._scale[i])) if scale.size else None,
            lambda i: [make(*(values[i] for values in own)) for make, own in pairs],
        )

    def measurement(self, noise: np.ndarray, rows: Block | Observations) -> Measurement | None:
        """With this `noise` variance, trials and limits. None if it is plain Gaussian noise."""
        schema, own = self.rows.schema, self.parameters
        recorded = on_own_scale(rows, schema.transform)
        if not self.response.latent and not recorded:
            return None
        if schema.recording and schema.recording.trials and "trials" not in recorded:
            raise DataError(
                f"A new count needs its number of trials. Add the column "
                f"{schema.recording.trials!r} to the targets themselves, or pass noise=False for "
                "the probability."
            )
        own |= {"sigma": np.sqrt(noise)} if "sigma" in own else {}
        return Measurement(self.response.kind, own | recorded)

    def observing(
        self, rows: Block | Observations, means: np.ndarray, variances: np.ndarray, gate: Any = None
    ) -> Predictive | Outcomes:
        """The prediction of a measurement at each row, from the field's, and any `gate`'s."""
        known = self.known_errors(rows, means)
        field = Predictive(self.transform.recentred(means, known), variances, self.transform)
        measurement = self.measurement(noise := self.noise(rows) + known, rows)
        if measurement and gate is not None:
            absent = Logit().moments(-gate[0], gate[1])[0].mean(axis=0)
            measurement = measurement.replace(zero_probability=absent.clip(1e-300, 1 - 1e-15))
        return measured(field, noise, measurement)

    def predictive(self, block: Block, noise: bool) -> Predictive | Outcomes | Squares:
        """The prediction at a block's valid rows, each by itself: a measurement, or its mean."""
        normals, one = self.posterior.predictive(self.query(block)), self.gates.get(self.variable)
        gate = one and one.posterior.predictive(one.query(block))
        if noise:
            return self.observing(block, *normals, gate)
        field, each = Predictive(*normals, self.transform), self._expectations
        if gate:
            return field.times_chance(Predictive(*gate, Logit()))
        return expected(field, each, self._sds(block)) if each else field

    def _sds(self, block: Block) -> np.ndarray:
        noise = self.noise(block)
        return np.sqrt(noise) if "sigma" in self.parameters else np.ones((len(noise), 1))

    @property
    def _expectations(self) -> list[Expectation]:
        """At each draw, if the data have a transform. A link leads to the expected value itself."""
        if not (transform := self.rows.schema.transform).name:
            return []
        if self.variable not in self._expected:
            whole = Measurement(self.response.kind, self._own[self.variable])
            self._expected[self.variable] = expectations(transform, whole, len(self.posterior))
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

    def known_errors(self, rows: Block | Observations, means: np.ndarray) -> Any:
        """Their variance on the field's scale. Targets that give none get the fitted rows' mean."""
        if (fitted := self.rows).noise is None:
            return 0.0
        if rows.noise is None:
            sd = fitted.table[fitted.schema.noise_name].to_numpy()
            return _error_variance(self.transform, sd, fitted.values).mean()
        sd = (
            rows.noise if isinstance(rows, Block) else rows.table[rows.schema.noise_name].to_numpy()
        )
        return _error_variance(self.transform, sd, self.transform.inverse(means.mean(axis=0)))


def _error_variance(transform: Transform, sd: np.ndarray, values: np.ndarray) -> np.ndarray:
    # Within one sd of a transform's bound the slope grows without limit, and would swamp a result.
    return np.square(sd * transform.slope(np.maximum(values, transform.lower + sd)))
