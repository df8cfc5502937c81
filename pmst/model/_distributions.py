"""Priors as plain data, for saving."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pmst._program import Program


def _same(*names: str) -> Callable[..., dict[str, Any]]:
    return lambda *values: dict(zip(names, values, strict=True))


# From the inputs of PyTensor's operation to the arguments of PyMC's `dist`, which do not change.
_ARGUMENTS: dict[str, Callable[..., dict[str, Any]]] = {
    "Beta": _same("alpha", "beta"),
    "Cauchy": _same("alpha", "beta"),
    "Exponential": _same("scale"),
    "Gamma": lambda *values: {"alpha": values[0], "beta": 1 / values[1]},
    "HalfCauchy": lambda *values: {"beta": values[-1]},
    "HalfNormal": lambda *values: {"sigma": values[-1]},
    "HalfStudentT": _same("nu", "sigma"),
    "InverseGamma": _same("alpha", "beta"),
    "Laplace": _same("mu", "b"),
    "LogNormal": _same("mu", "sigma"),
    "Normal": _same("mu", "sigma"),
    "StudentT": _same("nu", "mu", "sigma"),
    "Triangular": _same("lower", "c", "upper"),
    "TruncatedNormal": _same("mu", "sigma", "lower", "upper"),
    "Uniform": _same("lower", "upper"),
    "VonMises": _same("mu", "kappa"),
    "Weibull": _same("alpha", "beta"),
}


def encode(prior: Any) -> dict[str, Any] | None:
    """A prior as numbers and names, or None if it has no such form."""
    if not isinstance(prior, Variable):
        return {"value": prior.tolist()}
    op = prior.owner.op
    for name, arguments in _ARGUMENTS.items():
        if type(op) is getattr(pm, name).rv_type:
            values = arguments(*Program([], op.dist_params(prior.owner))())
            kept = {k: v.astype(float).tolist() for k, v in values.items() if not np.isinf(v).all()}
            return {"distribution": name, "arguments": kept}
    return None


def decode(stored: dict[str, Any]) -> Any:
    """The prior again. Only the distributions listed here can be named."""
    if "value" in stored:
        return np.array(stored["value"], float)
    if (name := stored["distribution"]) not in _ARGUMENTS:
        raise ValueError(f"unknown distribution {name!r}")
    return getattr(pm, name).dist(**{k: np.array(v, float) for k, v in stored["arguments"].items()})
