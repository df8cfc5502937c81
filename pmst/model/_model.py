"""The PyMC model behind a fit."""

import inspect
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._errors import DataError, ValidityError
from pmst.cov import Annotation, is_stationary, tensor
from pmst.data import Observations, in_turn
from pmst.engines import Engine, parse_engine
from pmst.gp import LatentProcess, Point, Process, RowTerms, observe
from pmst.likelihoods import Likelihood, link_of
from pmst.model._coefficients import Coefficients
from pmst.model._effects import Effects
from pmst.model._families import FAMILIES
from pmst.model._likelihood import (
    is_latent,
    least_variance,
    likelihood_kind,
    likelihood_parameters,
    on_field_scale,
    on_own_scale,
)
from pmst.model._parameters import Parameters, check_prior, unknown
from pmst.model._scales import Scales
from pmst.model._season import seasonal
from pmst.model._terms import covariance
from pmst.model._variables import coregionalise

OBSERVED = "y"


@dataclass(frozen=True)
class Spec:
    """What the user chose, apart from the data."""

    family: str | Callable[..., Any] = "gneiting"
    priors: Mapping[str, Any] = field(default_factory=dict)
    anisotropic: bool = False
    engine: str | Engine = "auto"
    likelihood: str | type[Likelihood] = "normal"
    #: From a label to a period, in the unit of the time lags.
    season: Mapping[str, float] = field(default_factory=dict)

    @property
    def kind(self) -> type[Likelihood]:
        """The likelihood's class."""
        return likelihood_kind(self.likelihood)

    def __post_init__(self) -> None:
        likelihood_kind(self.likelihood)
        if isinstance(self.family, pm.gp.cov.BaseCovariance):
            raise DataError("family= takes a function that builds the covariance: lambda: cov.")
        if isinstance(self.family, type) and issubclass(self.family, pm.gp.cov.BaseCovariance):
            raise DataError(
                "family= takes a name such as 'gneiting', or a function that builds the "
                f"covariance with its priors; got the class {self.family.__name__}."
            )
        if not callable(self.family) and str(self.family) not in FAMILIES:
            raise unknown("family", self.family, FAMILIES)
        if callable(self.family) and self.anisotropic:
            raise DataError("Use pmst.cov.Anisotropic inside your family, not anisotropic=True.")
        if self.engine != "auto":
            parse_engine(self.engine)
        if not isinstance(self.priors, Mapping):
            raise DataError(f"priors= takes a dict from names to priors, got {self.priors!r}.")
        checked = {name: check_prior(name, prior) for name, prior in self.priors.items()}
        object.__setattr__(self, "priors", checked)


class Inherited(NamedTuple):
    """What a model takes over from an earlier one, when a fit is loaded or made again."""

    priors: Mapping[str, Any] = {}
    coefficients: Coefficients | None = None
    pilot: Point | None = None
    engine: str | Engine | None = None
    reason: str = ""


_NOTHING = Inherited()


class Prior:
    """The parameters of a table's covariance, noise and trend, in a PyMC model of their own."""

    def __init__(self, rows: Observations, spec: Spec, inherited: Inherited = _NOTHING) -> None:
        _check_geometry(rows, spec)
        for part in rows.parts:
            if not len(part):
                raise DataError(
                    f"No row of {part.schema.response!r} is left to fit. Use other folds."
                )
        #: "log", "logit" or None.
        self.link = link_of(spec.kind).name
        rough, linked = on_field_scale(spec.kind, rows), bool(self.link)
        self.coefficients = inherited.coefficients or Coefficients.of(rough, spec.priors, linked)
        self.columns = self.coefficients.columns(rough)
        each = _scales(rough, self.columns)
        # Places and times are all the rows', and variances the first variable's.
        scales = Scales.of(rough, self.columns[:, :0], rough.y) if rows.marks else each[0]
        scales = scales._replace(variance=max(each[0].variance, least_variance(spec.kind, rows)))
        self.parameters = p = Parameters(
            scales, spec.priors, {**_timeless(rows, spec), **inherited.priors}
        )
        # A field that is rougher than exponential imitates the likelihood's dispersion. That makes
        # a second mode, and a log-normal tail that inflates every predicted mean.
        p.roughest = 1.0 * bool(self.link and spec.kind.bounds)
        with pm.Model(model=None) as self.pymc:
            if callable(spec.family):
                terms = {"": call_family(spec.family, scales.dimensions + 1)}
            else:
                terms = covariance(spec.family, p, spec.anisotropic)
            if spec.season:
                terms["season_"] = seasonal(dict(spec.season), p, np.ptp(rows.X[:, -1]))
            #: The coefficients of the log of the sd, in parts.
            self.scale = _scale_coefficients(p, rows)
            variances = [scales.variance, *(one.variance for one in each[1:])]
            self.effects = Effects(rows, p, variances) if rows.schema.varying else None
            if rows.marks:
                _check_stationary(terms[""])
                names = [part.schema.response for part in rows.parts]
                self.cov, sigmas = coregionalise(terms, p, names, each)
                self.scale.insert(0, pt.log(sigmas))
            else:
                self.cov = reduce(operator.add, terms.values())
            #: The likelihood's parameters, by name.
            self.own = {"sigma": 1.0} if rows.marks else likelihood_parameters(spec.kind, p, rows)
            self.sigma = self.own.get("sigma", 0.0)
        if not isinstance(self.sigma, Variable) and self.sigma < 0:
            raise ValidityError(f"sigma is a standard deviation, at least 0: got {self.sigma}.")
        known = [*p.priors, *rows.term_names]
        for name in spec.priors:
            if name not in known:
                raise unknown("prior", name, known)
            if known.count(name) > 1:
                raise DataError(f"{name!r} is a parameter and a covariate. Rename the column.")
        self.observations, self.spec = rows, spec

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that are numbers, by choice or by default."""
        return {n: p for n, p in self.parameters.priors.items() if not isinstance(p, Variable)}


class Model(Prior):
    """The prior, and the observed rows as a `process`."""

    def __init__(self, rows: Observations, spec: Spec, inherited: Inherited = _NOTHING) -> None:
        super().__init__(rows, spec, inherited)
        pilot, names = inherited.pilot, {rv.name for rv in self.pymc.free_RVs}
        if pilot is not None and set(pilot) != names:
            raise DataError(
                f"The saved fit has the variables {sorted(pilot)}, and this family has "
                f"{sorted(names)}. Pass the function that the fit was made with."
            )
        noise = pt.square(pt.as_tensor(self.sigma, dtype="float64"))
        known = 0.0 if rows.noise is None else rows.noise**2
        noise = noise + known if np.ndim(known) else noise
        terms, design = None, self.columns[:, 1:]
        if self.scale or self.effects:
            joined = pt.concatenate(self.scale or [tensor([])])
            if self.effects:
                whole = pt.concatenate([joined, self.effects.covariance()])
                joined = Annotation()(whole, joined, *self.effects.bands())
                design = np.hstack([design, self.effects.columns(rows)])
            terms = RowTerms(rows.scale_design, joined, known)
        mean = rows.design @ self.coefficients.centre
        self.latent = is_latent(spec.kind, rows)
        if self.latent:
            values = self.own | on_own_scale(rows.recorded, rows.schema.transform, rows)
            noise = spec.kind, values | ({} if rows.noise is None else {"sigma": pt.sqrt(noise)})
        with self.pymc:
            self.process = (LatentProcess if self.latent else Process)(
                self.pymc,
                self.cov,
                (pt.constant(rows.X), pt.constant(rows.y), noise, pt.constant(mean)),
                inherited.engine or spec.engine,
                design=design,
                pilot=pilot,
                reason=inherited.reason,
                describe=rows.describe,
                terms=terms,
                effects=self.effects.size if self.effects else 0,
            )
            self.process.kernels()(self.process.start).kernel.check()
            observe(OBSERVED, self.process)

    def on(self, rows: Observations) -> "Model":
        """The same model for some of the rows, with default priors that suit those."""
        return Model(rows, self.spec, Inherited(self.fixed, self.coefficients))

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


def _scales(rows: Observations, columns: np.ndarray) -> list[Scales]:
    """Those of each variable, from R."""
    blocks = [(part, columns[own]) for part, own in in_turn(rows)]
    return [Scales.of(part, R[:, 1:][:, R[:, 1:].any(axis=0)], R[:, 0]) for part, R in blocks]


def _scale_coefficients(p: Parameters, rows: Observations) -> list[Any]:
    """By default, one sd of a column changes the response's sd by a factor of about 1.5."""
    names, sds = [], []
    for part in rows.parts:
        if part.schema.scale is None:
            return []
        spreads, largest = part.scale_design.std(axis=0), abs(part.scale_design).max(axis=0)
        # A fold that is refitted may lack a category.
        sds += list(0.4 / np.where(spreads > 1e-9 * largest, spreads, 1))
        names += [part.label(name, rows.parts) for name in part.schema.scale.names]
    labels = "scale_term", names
    found = p.add("scale", lambda: pm.Normal.dist(0.0, np.array(sds)), len(names), labels=labels)
    return [tensor(found)]


def _check_stationary(cov: Any) -> None:
    if not is_stationary(cov):
        raise DataError(
            "Several variables need a family that is known to be stationary. For a changing sd "
            "use scale=, or write the model with pmst.gp.Marginal and pm.gp.cov.Coregion."
        )


def _timeless(rows: Observations, spec: Spec) -> dict[str, np.ndarray]:
    """Values for the parameters that only differences in time could tell apart."""
    if rows.schema.time_name is not None:
        return {}
    values = {"power_time": 1, "beta": 0, "k3": 0} | (
        {} if spec.family == "sum_metric" else {"k2": 0}
    )
    return {name: np.array(value, float) for name, value in values.items()}


def _check_geometry(observations: Observations, spec: Spec) -> None:
    schema = observations.schema
    if schema.lonlat and schema.n_space == 3 and (spec.anisotropic or spec.family == "lagrangian"):
        raise DataError(
            "These data span too much of the globe for one direction to hold throughout, which "
            "anisotropy and a velocity need. Fit a smaller region, or project them and use space=."
        )
    if spec.anisotropic and schema.n_space < 2:
        raise DataError("anisotropic=True needs at least two columns of space.")


def call_family(family: Callable[..., Any], columns: int) -> Any:
    """Build the user's covariance. A function that wants an argument gets the column count."""
    try:
        inspect.signature(family).bind()
    except TypeError:
        cov = family(columns)
    else:
        cov = family()
    if not isinstance(cov, pm.gp.cov.BaseCovariance):
        raise DataError(f"The family function must return a covariance, got {cov!r}.")
    if getattr(cov, "input_dim", columns) != columns:
        raise DataError(
            f"The family takes {cov.input_dim} columns, and these data have {columns - 1} of space "
            "and 1 of time. Give the function one argument to receive that total."
        )
    if taken := {"sigma", "trend", OBSERVED} & set(pm.modelcontext(None).named_vars):
        raise DataError(
            f"pmst.fit adds {taken.pop()!r} itself. Rename that variable in the family function; "
            "the noise takes its prior from priors={'sigma': ...}."
        )
    return cov
