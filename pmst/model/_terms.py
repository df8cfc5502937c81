"""A named model's covariance: the family's field, and the terms that are added to it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst import cov
from pmst._errors import DataError, ValidityError
from pmst.model._families import FAMILIES, Stretch
from pmst.model._parameters import Parameters, report

LASTING = "lasting_variance"


def covariance(family: str, p: Parameters, anisotropic: bool) -> dict[str, Any]:
    """The family's covariance, with a site term and a lasting field where sites repeat.

    Each is listed under the prefix that its parameters have among several variables.
    """
    stretch = _stretch(p) if anisotropic else lambda kernel: kernel
    shared, sill = FAMILIES[family](p, stretch)
    variance = p.variance() if sill is None else 1.0
    if not p.scales.sites_repeat:
        for name, term in (("nugget", "site term"), (LASTING, "lasting field")):
            if name in p.given and not _is_zero(p.add(name, 0.0)):
                raise DataError(
                    f"{name!r} belongs to the {term}, which needs several places that are each "
                    "observed at several times. Leave it out: 'sigma' takes all the noise here."
                )
        return {"": variance * shared}
    nugget = p.add("nugget", lambda: pm.Beta.dist(2.0, 8.0))
    if not isinstance(nugget, Variable) and not 0 <= nugget < 1:
        raise ValidityError(f"nugget is a share of the variance, from 0 to below 1: {nugget}.")
    if _is_zero(nugget):
        total = {"": variance * shared}
    elif sill is None:
        total = {"": (variance * (1 - nugget)) * shared, "site_": _site(p, variance * nugget)}
    else:
        total = {"": shared, "site_": _site(p, sill * nugget / (1 - nugget))}
    if sill is not None:
        return total
    # Whoever fixes the variance, or rules out what lasts at a site, has said what the field is.
    if _is_zero(p.priors.get("offset_variance", 0)) or not isinstance(variance, Variable):
        lasting = p.add(LASTING, 0.0)
    else:
        lasting = p.variance(LASTING, 0.5)
    if not isinstance(lasting, Variable) and lasting < 0:
        raise ValidityError(f"{LASTING} must be at least 0, got {lasting}.")
    if _is_zero(lasting):
        return total
    # Without it the offsets or the time kernel must imitate a lasting pattern: two modes.
    return total | {"lasting_": lasting * cov.Frozen(shared)}


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Variable) and bool(value == 0)


def _site(p: Parameters, variance: Any) -> Any:
    """What belongs to each place alone: a drift with this variance, and an offset."""
    drift = variance * cov.Cauchy(1, p.length("ls_site", "site"), p.add("power_site", 1.0))
    # With one time scale, a site's lasting bias and its drift would fight over it: two modes.
    offset = p.variance("offset_variance", 0.05, 1.25)
    return cov.Separable(cov.Nugget(p.scales.dimensions), drift + offset)


def _stretch(p: Parameters) -> Stretch:
    """Geometric anisotropy that keeps areas, so `ls_space` is the two ranges' geometric mean."""
    if {"angle", "ratio"} & set(p.given):
        angle = p.add("angle", lambda: pm.Uniform.dist(-np.pi / 2, np.pi / 2))
        ratio = p.add("ratio", lambda: pm.Beta.dist(2.0, 2.0))
        if not isinstance(ratio, Variable) and ratio <= 0:
            raise ValidityError(f"ratio must be above 0, got {ratio}.")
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
