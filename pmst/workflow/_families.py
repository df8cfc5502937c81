"""The named families of `pmst.fit`. Each gives its covariance and that covariance's sill."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst import cov
from pmst._errors import DataError, ValidityError
from pmst.cov._geometry import Frozen
from pmst.workflow._priors import Parameters

Stretch = Callable[[Any], Any]
Built = tuple[Any, Any]
LASTING = "lasting_variance"


def _space(p: Parameters) -> Any:
    ls = p.length("ls_space", "space")
    return cov.PoweredExponential(p.scales.dimensions, ls, p.power("power_space"))


def _time(p: Parameters, decay: float = 1.0) -> Any:
    return cov.Cauchy(1, p.length("ls_time", "time"), p.power("power_time"), p.add("decay", decay))


def _joint(p: Parameters, ls_space: str, ls_time: str) -> tuple[Any, Any]:
    """A metric kernel and its speed. Its two ranges are less entangled than range and speed."""
    ls = p.length(ls_space, "space")
    duration = p.length(ls_time, "time")
    if not isinstance(duration, Variable) and duration <= 0:
        raise ValidityError(f"{ls_time} must be above 0, got {duration}.")
    speed = _report("speed", ls / duration)
    return cov.PoweredExponential(p.scales.dimensions + 1, ls, p.power("power")), speed


def _gneiting_correlation(p: Parameters) -> Any:
    # This decay is valid for every beta, so the prior needs no cut.
    space, time = _space(p), _time(p, max(1.0, p.scales.dimensions / 2))
    return cov.Gneiting(space, time, p.add("beta", lambda: pm.Uniform.dist(0.0, 1.0)))


def _gneiting(p: Parameters, stretch: Stretch) -> Built:
    return stretch(_gneiting_correlation(p)), None


def _separable(p: Parameters, stretch: Stretch) -> Built:
    return stretch(cov.Separable(_space(p), _time(p))), None


def _metric(p: Parameters, stretch: Stretch) -> Built:
    return stretch(cov.Metric(*_joint(p, "ls_space", "ls_time"))), None


def _cressie_huang(p: Parameters, stretch: Stretch) -> Built:
    lengths = p.length("ls_space", "space"), p.length("ls_time", "time")
    return stretch(cov.CressieHuang(p.scales.dimensions + 1, *lengths, p.power("power_time"))), None


def _lagrangian(p: Parameters, stretch: Stretch) -> Built:
    space, time = p.scales.space, p.scales.time
    if space is None or time is None:
        raise DataError("family='lagrangian' needs several places and times. Use 'separable'.")
    # One typical range in the shortest time that the data resolve.
    speed = np.exp(space.mu - time.mu + 2 * time.sigma)
    field = stretch(_gneiting_correlation(p))
    velocity = p.add("velocity", lambda: pm.Normal.dist(0.0, speed), p.scales.dimensions)
    # Weather is part local and part carried along. A field that moves whole fits far worse.
    moving = p.add("moving", lambda: pm.Beta.dist(2.0, 2.0))
    return (1 - moving) * field + moving * cov.Lagrangian(field, velocity), None


def _product_sum(p: Parameters, stretch: Stretch) -> Built:
    k = p.coefficients()
    return stretch(cov.ProductSum(_space(p), _time(p), *k)), sum(k)


def _sum_metric(p: Parameters, stretch: Stretch) -> Built:
    k1, k2, k3 = p.coefficients()
    space, time = k2 * _space(p), k3 * _time(p)
    joint, speed = _joint(p, "ls_joint_space", "ls_joint_time")
    return stretch(cov.SumMetric(space, time, k1 * joint, speed)), k1 + k2 + k3


def _integrated(p: Parameters, stretch: Stretch) -> Built:
    k = p.coefficients()
    lengths = p.length("ls_space", "space"), p.length("ls_time", "time")
    powers = p.power("power_space"), p.power("power_time")
    # A larger shape and longer ranges nearly cancel, so the shape is fixed unless given a prior.
    joint = cov.GammaMixture(p.scales.dimensions + 1, *lengths, *powers, p.add("shape", 1.0))
    return stretch(cov.IntegratedProductSum(joint, *k)), sum(k)


# A family whose sill is None is a correlation, and is multiplied by `variance`. The others have a
# spatial term that lasts, `k2`.
FAMILIES: dict[str, Callable[[Parameters, Stretch], Built]] = {
    "gneiting": _gneiting,
    "product_sum": _product_sum,
    "separable": _separable,
    "metric": _metric,
    "sum_metric": _sum_metric,
    "integrated": _integrated,
    "cressie_huang": _cressie_huang,
    "lagrangian": _lagrangian,
}


def build(family: str, p: Parameters, anisotropic: bool) -> Any:
    """The family's covariance, with a site term and a lasting field where sites repeat."""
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
        return variance * shared
    nugget = p.add("nugget", lambda: pm.Beta.dist(2.0, 8.0))
    if not isinstance(nugget, Variable) and not 0 <= nugget < 1:
        raise ValidityError(f"nugget is a share of the variance, from 0 to below 1: {nugget}.")
    if _is_zero(nugget):
        total = variance * shared
    elif sill is None:
        total = (variance * (1 - nugget)) * shared + _site(p, variance * nugget)
    else:
        total = shared + _site(p, sill * nugget / (1 - nugget))
    if sill is not None:
        return total
    # Whoever fixes the variance, or rules out what lasts at a site, has said what the field is.
    if _is_zero(p.priors.get("offset_variance", 0)) or not isinstance(variance, Variable):
        lasting = p.add(LASTING, 0.0)
    else:
        lasting = p.positive(LASTING, 0.5 * p.scales.variance, 1.0)
    if not isinstance(lasting, Variable) and lasting < 0:
        raise ValidityError(f"{LASTING} must be at least 0, got {lasting}.")
    if _is_zero(lasting):
        return total
    # Without it the offsets or the time kernel must imitate a lasting pattern: two modes.
    return total + lasting * Frozen(shared)


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Variable) and bool(value == 0)


def _site(p: Parameters, variance: Any) -> Any:
    """What belongs to each place alone: a drift with this variance, and an offset."""
    drift = variance * cov.Cauchy(1, p.length("ls_site", "site"), p.add("power_site", 1.0))
    # With one time scale, a site's lasting bias and its drift would fight over it: two modes.
    offset = p.positive("offset_variance", 0.05 * p.scales.variance, 1.25)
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
            _report("angle", pt.arctan2(b, a) / 2)
            _report("ratio", (pt.sqrt(1 + a**2 + b**2) - pt.sqrt(a**2 + b**2)) ** 2)
    c = pt.sqrt(1 + a**2 + b**2)
    rows = [[c - a, -b], [-b, c + a]]
    if p.scales.dimensions == 3:
        vertical = p.positive("ratio_vertical", p.scales.height, 1.5)
        rows = [[*rows[0], 0.0], [*rows[1], 0.0], [0.0, 0.0, np.float64(1) / vertical]]
    matrix = pt.stack([pt.stack([pt.cast(x, "float64") for x in row]) for row in rows])
    return lambda kernel: cov.Anisotropic(kernel, matrix=matrix)


def _report(name: str, value: Any) -> Any:
    return pm.Deterministic(name, value) if isinstance(value, Variable) else value
