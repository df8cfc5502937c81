"""The named families of `pmst.fit`. Each gives its covariance and that covariance's sill."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pmst import cov
from pmst._errors import DataError
from pmst.model._parameters import Parameters, report

Stretch = Callable[[Any], Any]
Built = tuple[Any, Any]


def _space(p: Parameters) -> Any:
    ls = p.length("ls_space", "space")
    return cov.PoweredExponential(p.scales.dimensions, ls, p.power("power_space"))


def _time(p: Parameters, decay: float = 1.0) -> Any:
    return cov.Cauchy(1, p.length("ls_time", "time"), p.power("power_time"), p.add("decay", decay))


def _joint(p: Parameters, ls_space: str, ls_time: str) -> tuple[Any, Any]:
    """A metric kernel and its speed. Its two ranges are less entangled than range and speed."""
    ls = p.length(ls_space, "space")
    duration = p.length(ls_time, "time")
    speed = ls / duration if "time" in p.blind else report("speed" + p.suffix, ls / duration)
    return cov.PoweredExponential(p.scales.dimensions + 1, ls, p.power("power")), speed


def _gneiting(p: Parameters, stretch: Stretch) -> Built:
    # This decay is valid for every beta, so the prior needs no cut.
    space, time = _space(p), _time(p, max(1.0, p.scales.dimensions / 2))
    beta = p.add("beta", lambda: pm.Uniform.dist(0.0, 1.0))
    return stretch(cov.Gneiting(space, time, beta)), None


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
    field, _ = _gneiting(p, stretch)
    velocity = p.add(
        "velocity", lambda: pm.Normal.dist(0.0, speed), p.scales.dimensions, unit="speed"
    )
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
