"""The model behind a fit: its terms, joined in a PyMC model."""

import copy
import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._errors import DataError
from pmst.cov import Coregionalised, is_stationary, tensor
from pmst.data import Block, Observations, embed
from pmst.engines import Wanted
from pmst.gp import Point, Process, RowTerms, observe
from pmst.likelihoods import link_of
from pmst.model._likelihood import doubt_of, hidden_variance, on_field_scale, with_known_errors
from pmst.model._parameters import Parameters, unknown
from pmst.model._presence import prefixes, presence, split
from pmst.model._scales import Scales
from pmst.model._spec import Spec
from pmst.model._terms import (
    OBSERVED,
    TERMS,
    Context,
    FieldTerm,
    NoiseTerm,
    Term,
    TrendTerm,
    broad_columns,
)
from pmst.model._variables import coregionalise

Named = Mapping[str, Any] | None


class Prior:
    """The `terms` that suit a table, by name, with their parameters in a PyMC model of their own.

    `states` holds what each term was built from, and `cov` is the sum of their kernels. A fit that
    is loaded or made again hands down its states, and the priors that are `kept` as defaults.
    """

    def __init__(
        self, rows: Observations, spec: Spec, kept: Named = None, states: Named = None
    ) -> None:
        for part in rows.parts:
            if not len(part):
                raise DataError(
                    f"No row of {part.schema.response!r} is left to fit. Use other folds."
                )
        self.observations, self.spec = rows, spec
        states = states or {kind.name: kind.state_for(rows, spec) for kind in TERMS}
        self.states = {name: state for name, state in states.items() if state is not None}
        self.terms: dict[str, Term] = {}
        self.trend = TrendTerm(None, **self.states["trend"])
        self.parameters = p = self._parameters(kept or {})
        with pm.Model(model=None) as self.pymc:
            context = Context(rows, spec, p, self.terms)
            for kind in (kind for kind in TERMS if kind.name in self.states):
                self.terms[kind.name] = kind(context, **self.states[kind.name])  # type: ignore[call-arg]
            self.noise: NoiseTerm = context.terms["noise"]
            self.field: FieldTerm = context.terms["field"]
            kernels = [term for term in self.terms.values() if term.cov is not None]
            self._links = {
                t: coregionalise(t, p, self.noise.responses) for t in kernels * rows.marks
            }
        self.cov = self._sum(kernels)
        self.broadband = self._sum([term for term in kernels if term.broadband])
        #: Those of the parameters, and any that the user gave for the trend.
        self.priors = {**p.priors, **spec.priors}
        known = [*p.priors, *rows.term_names]
        for name in spec.priors:
            if name not in known:
                raise unknown("prior", name, known)
            if known.count(name) > 1:
                raise DataError(f"{name!r} is a parameter and a covariate. Rename the column.")

    def _parameters(self, kept: Mapping[str, Any]) -> Parameters:
        """With the sizes of what the trend leaves of each variable, on the field's scale."""
        rows, each = self.observations, []
        kinds = list(map(self.spec.kind, rows.parts))
        for v, (part, kind) in enumerate(zip(rows.parts, kinds, strict=True)):
            rough, wide = on_field_scale(kind, part), embed(part, rows.parts, v)
            basis, residual = self.trend.columns(wide), rough.y - self.trend.mean(wide)
            own = Scales.of(
                rough, np.c_[basis[:, basis.any(axis=0)], broad_columns(part)], residual
            )
            # Under a link, the guess has the likelihood's noise, which makes up for a part.
            join: Any = max if link_of(kind).name else operator.add
            hidden = hidden_variance(kind, part)
            # The few values past a limit lie close together as a rule, and so vary too little.
            variance = join(own.variance, hidden) * np.exp(doubt_of(kind, part))
            each.append(own._replace(variance=variance, total=own.total + hidden))
        # Places and times are all the rows', and variances the first variable's.
        scales = Scales.of(rows, np.empty((len(rows), 0)), rows.y) if rows.marks else each[0]
        p = Parameters(scales._replace(variance=each[0].variance), each, self.spec.priors, kept)
        # A field that is rougher than exponential imitates a likelihood's dispersion. That makes
        # a second mode, and a log-normal tail that inflates every predicted mean.
        p.roughest = 1.0 * any(link_of(kind).name and kind.bounds for kind in kinds)
        p.doubt = doubt_of(kinds[0], rows.parts[0])
        p.explosive = any(
            link_of(kind).explosive or part.schema.transform.explosive
            for part, kind in zip(rows.parts, kinds, strict=True)
        )
        return p

    def _sum(self, terms: list[Term]) -> Any:
        if not self._links:
            return reduce(operator.add, [term.cov for term in terms])
        pairs = [(self._links[term], term.cov) for term in terms]
        return Coregionalised(pairs, self.parameters.scales.dimensions + 1)

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that are numbers, by choice or by default."""
        return {n: p for n, p in self.parameters.priors.items() if not isinstance(p, Variable)}


class Model(Prior):
    """The prior, and the observed rows as a `process`, with the random `effects` laid out.

    A variable that has a hurdle has the model of its presence among the `gates`, by its position.
    """

    reason = ""

    def __init__(
        self,
        rows: Observations,
        spec: Spec,
        kept: Named = None,
        states: Named = None,
        pilot: Point | None = None,
        engine: Wanted | None = None,
        gates: dict[int, "Model"] | None = None,
        laid_out_as: Process | None = None,
    ) -> None:
        if gates is None:
            spec, specs = split(rows, spec)
            gates = {v: Model(presence(rows.parts[v]), own) for v, own in specs.items()}
        self.gates, self.prefixes = gates, prefixes(rows, spec)
        super().__init__(rows, spec, kept, states)
        names = {rv.name for rv in self.pymc.free_RVs}
        if pilot is not None and set(pilot) != names:
            raise DataError(
                f"The saved fit has the variables {sorted(pilot)}, and this family has "
                f"{sorted(names)}. Pass the function that the fit was made with."
            )
        self._scaled = [term for term in self.terms.values() if term.scale is not None]
        #: The coefficients of `scale_columns`, symbolic.
        self.scale = pt.concatenate([term.scale for term in self._scaled] or [tensor([])])
        #: The same for the noise's sd over the rows' factors, or None.
        self.noise_scale = None
        if any(term.noise_scale is not None for term in self._scaled):
            each = (0 * t.scale if t.noise_scale is None else t.noise_scale for t in self._scaled)
            self.noise_scale = pt.concatenate(list(each))
        self._condition(rows, engine or spec.engine, pilot)
        self.process.kernels()(self.process.start).kernel.check()
        if laid_out_as:
            self.process.share_plan(laid_out_as)
        with self.pymc:
            observe(OBSERVED, self.process)

    def scale_columns(self, rows: Observations | Block) -> np.ndarray:
        """The design for the logarithm of the rows' factors."""
        each = (term.scale_columns(rows) for term in self._scaled)
        return np.hstack([np.empty((len(rows.X), 0)), *each])

    def _condition(self, rows: Observations, engine: Wanted, pilot: Point | None) -> None:
        terms = self.terms.values()
        self.effects = effects = [one for term in terms for one in term.effects(rows)]
        scale = self.scale_columns(rows)
        y, known, self.log_jacobian = with_known_errors(rows, self.observations)
        row_terms = RowTerms(
            scale if self._scaled else scale[:1],
            self.scale if self._scaled else np.empty(0),
            tuple(one.columns.shape[1] for one in effects),
            pt.concatenate([one.covariance.ravel() for one in effects]) if effects else np.empty(0),
            known,
        )
        self.process = Process(
            self.pymc,
            self.cov,
            (pt.constant(rows.X), pt.constant(y), pt.constant(self.trend.mean(rows))),
            engine,
            noise=0.0 if self.noise.latent else pt.square(tensor(self.noise.sigma)),
            noise_logs=None if self.noise_scale is None else pt.dot(scale, self.noise_scale),
            likelihoods=self.noise.likelihoods(rows),
            design=np.hstack([self.trend.columns(rows), *(one.columns for one in effects)]),
            terms=row_terms,
            pilot=pilot,
            describe=rows.describe,
            bands=[one for term in terms if is_stationary(self.cov) for one in term.bands()],
            broadband=self.broadband,
        )

    def given(self, rows: Observations) -> "Model":
        """The same parameters, for kriging its own field from other rows."""
        other = self.without_gates()
        other._condition(rows, self.spec.engine, self.process.pilot)
        return other

    @property
    def is_sampled(self) -> bool:
        """Whether any parameter is free."""
        return any(one.pymc.free_RVs for one in (self, *self.gates.values()))

    def nested(self, structures: int) -> "Model":
        """The same with another number of structures."""
        spec = replace(self.spec, structures=structures)
        return Model(self.observations, spec, gates=self.gates, laid_out_as=self.process)

    def because(self, reason: str) -> "Model":
        """Note why it has its number of structures."""
        self.reason = reason
        return self

    def without_gates(self) -> "Model":
        """The amounts alone."""
        other = copy.copy(self)
        other.gates = {}
        return other

    def on(self, rows: Observations) -> "Model":
        """The same terms for some of the rows, with default priors that suit those."""
        gates = {v: one.on(presence(rows.parts[v])) for v, one in self.gates.items()}
        return Model(rows, self.spec, self.fixed, self.states, gates=gates)

    def extended(self, rows: Observations) -> "Model":
        """The same terms, priors and pilot, for more rows that were read alike."""
        gates = {v: one.extended(presence(rows.parts[v])) for v, one in self.gates.items()}
        pilot = {rv.name: self.process.pilot[rv.name] for rv in self.pymc.free_RVs}
        other = Model(rows, self.spec, self.priors, self.states, pilot, gates=gates)
        return other.because(self.reason)

    def afresh(self, rows: Observations) -> "Model":
        """What the user's choices make of other rows."""
        gates = {v: one.afresh(presence(rows.parts[v])) for v, one in self.gates.items()}
        spec = replace(self.spec, structures=None) if self.reason else self.spec
        return Model(rows, spec, gates=gates)

    def check_reach(self, X: np.ndarray) -> None:
        """Refuse targets that need a length scale about which nothing is known."""
        known = self.observations.X[0]
        for axis, name in self.parameters.blind.items():
            columns = slice(self.observations.marks, -1) if axis == "space" else slice(-1, None)
            if (X[:, columns] != known[columns]).any():
                one = "place" if axis == "space" else "time"
                raise DataError(
                    f"The data have a single {one}, so they say nothing of any other. To predict "
                    f"there, fit again with a prior for {name!r}."
                )
