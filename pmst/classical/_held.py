"""Hold some of a family's parameters at given values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmst._errors import DataError
from pmst.cov import shape_of
from pmst.model import Spec, call_family, unknown


class _Holding(pm.Model):
    """A nested model that hands out a number in place of each variable in `held`."""

    held: Mapping[str, Any]

    def register_rv(self, rv_var: Any, name: str, *args: Any, **kwargs: Any) -> Any:
        if name not in self.held:
            return super().register_rv(rv_var, name, *args, **kwargs)
        value, shape = np.asarray(self.held[name], float), shape_of(rv_var)
        if value.shape not in ((), shape):
            raise DataError(f"The value of {name!r} must have shape {shape}, got {value.shape}.")
        return pt.constant(np.broadcast_to(value, shape).copy(), name=name)


def hold(spec: Spec, values: Mapping[str, Any], columns: int) -> Spec:
    """Return `spec` with these parameters fixed, also those that a family function makes itself."""
    if not callable(family := spec.family):
        return replace(spec, priors={**spec.priors, **values})
    with pm.Model(model=None) as trial:
        call_family(family, columns)
    names = [rv.name for rv in trial.free_RVs]
    for name in set(values) - {*names, "sigma"}:
        raise unknown("parameter", name, [*names, "sigma"])

    def held(columns: int) -> Any:
        with _Holding() as model:
            # Only the innermost model sees the variables, so it takes over from any outer one.
            outer = getattr(model.parent, "held", {})
            model.held = {**outer, **{name: values[name] for name in names if name in values}}
            return call_family(family, columns)

    noise = {"sigma": values["sigma"]} if "sigma" in values else {}
    return replace(spec, family=held, priors={**spec.priors, **noise})
