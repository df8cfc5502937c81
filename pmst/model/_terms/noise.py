"""How each variable is observed: its likelihood, with the noise or the dispersion."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmst._errors import DataError
from pmst.cov import tensor
from pmst.data import NO_LIMITS, VARIABLE, Observations, Transform, in_turn, storable
from pmst.likelihoods import Likelihood, StudentT, Tweedie, link_of
from pmst.model._likelihood import is_latent, on_own_scale, rough_measurement
from pmst.model._parameters import Parameters, report
from pmst.model._terms.base import Context, Table, Term

# Nearer to 2, Student-t's variance grows without limit, and a few draws would decide every sd.
_LEAST_DF = 2.5


class Response(NamedTuple):
    """One variable's `rows`, and its likelihood's class and symbolic `parameters`.

    The kernel measures it in this `unit`, and so does any `sigma` among the parameters.
    """

    rows: Observations
    kind: type[Likelihood]
    parameters: dict[str, Any]
    unit: Any = 1.0

    @property
    def latent(self) -> bool:
        """Whether its field cannot be integrated out exactly."""
        return is_latent(self.kind, self.rows)

    @property
    def transform(self) -> Transform:
        """From its values to the field: the link, or else the data's own."""
        return link if (link := link_of(self.kind)).name else self.rows.schema.transform


class NoiseTerm(Term):
    """Several variables are each divided by their sigma, since a panel needs one noise level."""

    name = "noise"

    def __init__(self, context: Context) -> None:
        rows, p, self._spec = context.rows, context.p, context.spec
        kinds = list(map(self._spec.kind, rows.parts))
        units: list[Any] = [None] * len(kinds)
        noisy = [v for v, kind in enumerate(kinds) if _adds_noise(kind)]
        if rows.marks and noisy:
            names = [rows.parts[v].schema.response for v in noisy]
            sigma = p.sigma([p.each[v] for v in noisy], (VARIABLE, names))
            self._noisy, self.scale = noisy, pt.log(tensor(sigma))
            for k, v in enumerate(noisy):
                units[v] = sigma[k]
        self.responses = [
            Response(part, kind, _parameters(kind, p, part, rows), 1.0 if unit is None else unit)
            for part, kind, unit in zip(rows.parts, kinds, units, strict=True)
        ]
        #: Whether the engine gets stand-ins; and if not, the noise's sd in the kernel's unit.
        self.latent = any(one.latent for one in self.responses)
        self.sigma = self.responses[0].parameters.get("sigma", 0.0)

    def scale_columns(self, rows: Table) -> np.ndarray:
        return (rows.X[:, :1] == self._noisy).astype(float)

    def likelihoods(self, rows: Observations) -> list[tuple[type[Likelihood], dict[str, Any]]]:
        """For stand-ins: each variable's, with trials and limits that span all these rows."""
        found = []
        for one, (part, own) in zip(self.responses, in_turn(rows), strict=True):
            recorded = on_own_scale(part, part.schema.transform)
            ends = own.start, len(rows) - own.stop
            wide = {
                name: np.pad(values, ends, constant_values=NO_LIMITS.get(name, 1))
                for name, values in recorded.items()
            }
            found.append((one.kind, one.parameters | wide))
        return found if self.latent else []

    def __str__(self) -> str:
        def once(names: list[Any]) -> Any:
            return names if len(set(names)) > 1 else names[0]

        parts = [one.rows for one in self.responses]
        text = f"transform {once([part.schema.transform.name for part in parts])!r}"
        if not self.latent:
            return text
        given = [self._spec.likelihoods.get(part.schema.response, "normal") for part in parts]
        text += f", likelihood {once([getattr(one, '__name__', one) for one in given])!r}"
        sides = (rough_measurement(one.kind, one.rows).sides(one.rows.y) for one in self.responses)
        censored = sum(map(np.count_nonzero, sides))
        return text + f", {censored:,} values censored" * bool(censored)


def _adds_noise(kind: type[Likelihood]) -> bool:
    return "sigma" in kind.bounds and not link_of(kind).name


def _parameters(
    kind: type[Likelihood], p: Parameters, part: Observations, rows: Observations
) -> dict[str, Any]:
    """Add a variable's to the model of the context."""
    found: dict[str, Any] = {}
    prefix = storable(part.label("", rows.parts))
    for name in kind.bounds:
        label = prefix + name
        if name != "sigma" and label in (*p.priors, *pm.modelcontext(None).named_vars):
            raise DataError(
                f"The covariance and the {kind.__name__} likelihood both have a parameter "
                f"{name!r}. Rename one."
            )
        if name == "sigma" and _adds_noise(kind):
            found[name] = 1.0 if rows.marks else p.sigma()
        elif name == "dispersion" and issubclass(kind, Tweedie) and label not in p.given:
            # The dispersion's unit depends on the power. This one has none: the squared
            # coefficient of variation where the field gives the mean response.
            relative = p.positive(prefix + "relative_dispersion", 1.0, 1.5)
            found[name] = report(label, relative * part.y.mean() ** (2 - found["tweedie_power"]))
        elif name in kind.priors or label in p.given:
            floor = _LEAST_DF * (name == "df" and issubclass(kind, StudentT))
            found[name] = p.add(label, kind.priors.get(name, 0.0), floor=floor)
        else:
            raise DataError(
                f"{kind.__name__} has no default prior for {name!r}. Give one with priors=."
            )
    return found
