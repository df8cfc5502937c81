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
from pmst.gp import Point
from pmst.model._families import FAMILIES, Stretch
from pmst.model._parameters import BELOW_ONE, Parameters, is_zero, report
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, Term

OBSERVED = "y"


class FieldTerm(Term):
    """A named family gives the `nugget`'s share of its variance to the sites: `site_variance`.

    If it is a `correlation` times a `variance`, it has no part of its own that lasts. Those are
    the first of the nested `structures`'. It `is_given` if the user set any of its parameters.
    """

    name = "field"
    site_variance: Any = None
    correlation: Any = None
    is_given = True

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
        return {"anisotropic": bool(spec.anisotropic), "structures": spec.structures or 1}

    def __init__(self, context: Context, anisotropic: bool, structures: int = 1) -> None:
        p, family = context.p, context.spec.family
        self._label, self.structures = getattr(family, "__name__", family), list[Any]()
        if callable(family):
            self.cov = call_family(family, p.scales.dimensions + 1)
            return
        matrix = _stretch(p) if anisotropic else None

        def stretch(kernel: Any) -> Any:
            return cov.Anisotropic(kernel, matrix=matrix) if anisotropic else kernel

        each = (p.of_structure(k + 1, structures) for k in range(structures))
        (shared, variance, sill), *further = (_structure(context, own, stretch) for own in each)
        self.variance, self.correlation = variance, shared if sill is None else None
        self.structures = [variance * shared, *(size * one for one, size, _ in further)]
        self._add_nugget(p, shared, sill)
        self.cov = sum(self.structures[1:], self.structures[0])
        self.is_given = bool(p.priors.keys() & p.given.keys())

    def _add_nugget(self, p: Parameters, shared: Any, sill: Any) -> None:
        if not p.scales.sites_repeat:
            p.refuse_without_sites("nugget", "site term")
            return
        nugget = p.add("nugget", lambda: pm.Beta.dist(2.0, 8.0 * p.site_discount), bounds=BELOW_ONE)
        if is_zero(nugget):
            return
        if sill is None:
            self.structures[0] = (self.variance * (1 - nugget)) * shared
        self.site_variance = (
            self.variance * nugget if sill is None else sill * nugget / (1 - nugget)
        )

    def extended(self, point: Point) -> Point:
        """From a point with one structure to one with a second like it, with longer ranges."""
        names = "power_space", "power_time", "beta", "variance"
        added = {f"{name}_2": point[name] for name in names if name in point}
        return {**point, **added, "growth_2": np.array(2.0), "lean_2": np.array(0.0)}

    def __str__(self) -> str:
        count = f" in {len(self.structures)} structures" * (len(self.structures) > 1)
        return f"family {self._label!r}{count}"


def _structure(context: Context, p: Parameters, stretch: Stretch) -> tuple[Any, Any, Any]:
    """One copy of the family: its kernel, what multiplies that, and any sill of its own."""
    family = str(context.spec.family)
    if context.rows.schema.time_name is None:
        # Only differences in time could tell these apart.
        p.fix(power_time=1, beta=0, k3=0, **{"k2": 0} if family != "sum_metric" else {})
    if p.suffix:
        p.follow()
    shared, sill = FAMILIES[family](p, stretch)
    return shared, p.variance() if sill is None else 1.0, sill


def _stretch(p: Parameters) -> Any:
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
    return pt.stack([pt.stack([pt.cast(x, "float64") for x in row]) for row in rows])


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
