"""The family's field."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst import cov
from pmst._errors import DataError
from pmst.data import Observations
from pmst.model._families import FAMILIES, Stretch
from pmst.model._parameters import BELOW_ONE, Parameters, is_zero, report
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, Term

OBSERVED = "y"


class FieldTerm(Term):
    """A named family gives the `nugget`'s share of its variance to the sites: `site_variance`.

    If it is a `correlation` times a `variance`, it has no part of its own that lasts.
    """

    name = "field"
    site_variance: Any = None
    correlation: Any = None

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any]:
        directed = spec.anisotropic or spec.family == "lagrangian"
        if rows.schema.lonlat and rows.schema.n_space == 3 and directed:
            raise DataError(
                "These data span too much of the globe for one direction to hold throughout, which "
                "anisotropy and a velocity need. Fit a smaller region, or project them and use "
                "space=."
            )
        if spec.anisotropic and rows.schema.n_space < 2:
            raise DataError("anisotropic=True needs at least two columns of space.")
        return {"anisotropic": bool(spec.anisotropic)}

    def __init__(self, context: Context, anisotropic: bool) -> None:
        rows, p, family = context.rows, context.p, context.spec.family
        self._label = getattr(family, "__name__", family)
        if rows.schema.time_name is None:
            # Only differences in time could tell these apart.
            p.fix(power_time=1, beta=0, k3=0, **{"k2": 0} if family != "sum_metric" else {})
        if callable(family):
            self.cov = call_family(family, p.scales.dimensions + 1)
            return
        shared, sill = FAMILIES[family](p, _stretch(p) if anisotropic else lambda kernel: kernel)
        self.variance = p.variance() if sill is None else 1.0
        self.correlation, self.cov = shared if sill is None else None, self.variance * shared
        if not p.scales.sites_repeat:
            p.refuse_without_sites("nugget", "site term")
            return
        nugget = p.add("nugget", lambda: pm.Beta.dist(2.0, 8.0 * p.site_discount), bounds=BELOW_ONE)
        if is_zero(nugget):
            return
        if sill is None:
            self.cov = (self.variance * (1 - nugget)) * shared
        self.site_variance = (
            self.variance * nugget if sill is None else sill * nugget / (1 - nugget)
        )

    def __str__(self) -> str:
        return f"family {self._label!r}"


def _stretch(p: Parameters) -> Stretch:
    """Geometric anisotropy that keeps areas, so `ls_space` is the two ranges' geometric mean."""
    if {"angle", "ratio"} & set(p.given):
        angle = p.add("angle", lambda: pm.Uniform.dist(-np.pi / 2, np.pi / 2))
        ratio = p.add("ratio", lambda: pm.Beta.dist(2.0, 2.0), bounds=cov.POSITIVE)
        size = (ratio**-0.5 - ratio**0.5) / 2
        a, b = size * np.cos(2 * angle), size * np.sin(2 * angle)
    else:
        # An angle wraps round, and means nothing at a ratio of 1. These two numbers do neither.
        pair = p.add("stretch", lambda: pm.Normal.dist(0.0, 0.5), 2)
        a, b = pair[0], pair[1]
        if isinstance(pair, Variable):
            report("angle", pt.arctan2(b, a) / 2)
            report("ratio", (pt.sqrt(1 + a**2 + b**2) - pt.sqrt(a**2 + b**2)) ** 2)
    c = pt.sqrt(1 + a**2 + b**2)
    rows = [[c - a, -b], [-b, c + a]]
    if p.scales.dimensions == 3:
        vertical = p.positive("ratio_vertical", p.scales.height, 1.5)
        rows = [[*rows[0], 0.0], [*rows[1], 0.0], [0.0, 0.0, np.float64(1) / vertical]]
    matrix = pt.stack([pt.stack([pt.cast(x, "float64") for x in row]) for row in rows])
    return lambda kernel: cov.Anisotropic(kernel, matrix=matrix)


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
