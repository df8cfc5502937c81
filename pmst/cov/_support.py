"""Truncation of priors that reach outside the valid region, for PyMC's own GP classes.

`pm.gp.Latent` and `pm.gp.MarginalApprox` turn a NaN covariance into a NaN log density, so there
the −∞ has to come from a Potential. PyMC warns of Potentials in predictive sampling, so one is
added only when the supports of the priors do not already settle the matter.
"""

from functools import reduce
from itertools import count
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import BlockModelAccessError
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pmst.cov._parameters import tensor
from pmst.cov._validity import Condition

_Range = tuple[float, float]
_ANYTHING = (-np.inf, np.inf)
_TRANSFORMS = {"log": (0, np.inf), "logodds": (0, 1), "simplex": (0, 1)}
_SAME_ENTRIES = {"DimShuffle", "Subtensor", "ViewOp", "Identity", "SpecifyShape", "Cast"}


def _extremes(values: list[float]) -> _Range:
    return min(values), max(values)


def _times(a: _Range, b: _Range) -> _Range:
    return _extremes([x * y if x and y else 0 for x in a for y in b])


def _divide(a: _Range, b: _Range) -> _Range:
    return _times(a, (1 / b[1], 1 / b[0] if b[0] else np.inf)) if b[0] >= 0 < b[1] else _ANYTHING


_BINARY = {
    "Add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "Sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "Mul": _times,
    "TrueDiv": _divide,
    "Maximum": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "Pow": lambda a, b: (0, np.inf) if a[0] >= 0 or b == (2, 2) else _ANYTHING,
}
_UNARY = dict.fromkeys(["Exp", "Sqr", "Sqrt", "Abs", "Softplus"], (0.0, np.inf)) | {
    "Sigmoid": (0.0, 1.0)
}


def _range(value: TensorVariable, model: Any) -> _Range:
    """Bound the entries of a tensor under the model's priors, by interval arithmetic."""
    if isinstance(value, Constant):
        return float(np.min(value.data)), float(np.max(value.data))
    if value.owner is None:
        return _ANYTHING
    if value in model.rvs_to_transforms:
        transform = model.rvs_to_transforms[value]
        if getattr(transform, "name", None) != "interval":
            return _TRANSFORMS.get(getattr(transform, "name", ""), _ANYTHING)
        lower, upper = transform.args_fn(*value.owner.inputs)
        return (
            -np.inf if lower is None else _range(tensor(lower), model)[0],
            np.inf if upper is None else _range(tensor(upper), model)[1],
        )
    op, inputs = value.owner.op, value.owner.inputs
    name = type(getattr(op, "scalar_op", op)).__name__
    if name in _SAME_ENTRIES:
        return _range(inputs[0], model)
    if type(op).__name__ == "Sum":
        return (0, np.inf) if _range(inputs[0], model)[0] >= 0 else _ANYTHING
    if name == "MakeVector":
        return _extremes([end for item in inputs for end in _range(item, model)])
    if name in _BINARY and len(inputs) > 1:
        return reduce(_BINARY[name], [_range(item, model) for item in inputs])
    return _UNARY.get(name, _ANYTHING)


def _can_fail(condition: Condition, model: Any) -> bool:
    if set(model.free_RVs).isdisjoint(ancestors([condition.quantity])):
        return False
    lower, upper = _range(condition.quantity, model)
    return not (condition.interval.lower <= lower and upper <= condition.interval.upper)


def truncate_priors(required: list[Condition], added: list[TensorVariable]) -> list[Condition]:
    """Give the current model a Potential for each condition that its priors can break.

    `added` holds the caller's Potentials, so that a second call adds none. The conditions that
    the model now enforces are returned.
    """
    try:
        model = pm.Model.get_context(error_if_none=False)
    except BlockModelAccessError:
        return []
    if model is None:
        return []
    at_risk = [condition for condition in required if _can_fail(condition, model)]
    if set(added).isdisjoint(model.potentials):
        for condition in at_risk:
            stem = f"valid_{condition.label.replace(' ', '_')}"
            names = (f"{stem}_{i}" if i > 1 else stem for i in count(1))
            name = next(name for name in names if model.name_for(name) not in model.named_vars)
            added.append(pm.Potential(name, pt.switch(condition.holds, tensor(0), -np.inf)))
    return at_risk
