"""The normal prior of the trend's coefficients, which lets them be integrated out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import linalg

from pmst._errors import DataError
from pmst._program import Program
from pmst.data import Observations

# Each direction of the trend has a prior sd of this many sds of the response.
_WIDTH = 10.0
# On a link's scale that would let a category of zeros run off. There it is 2 sds, and at least 2.5.
_LINKED_WIDTH, _LINKED_LEAST = 2.0, 2.5


class Coefficients(NamedTuple):
    """The coefficients are ``centre + root @ z``, with z standard normal."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(
        cls, observations: Observations, given: Mapping[str, Any], linked: bool = False
    ) -> "Coefficients":
        """Zellner's prior, which no unit or origin changes, for each term without the user's."""
        each = [cls._of_one(part, observations.parts, given, linked) for part in observations.parts]
        centres, roots = zip(*each, strict=True)
        return cls(np.concatenate(centres), linalg.block_diag(*roots))

    @classmethod
    def _of_one(
        cls, observations: Observations, parts: Any, given: Mapping[str, Any], linked: bool
    ) -> "Coefficients":
        names, design = observations.design_names, observations.design
        given = {n: given[own] for n in names if (own := observations.label(n, parts)) in given}
        given = {n: np.ones(()) for n in names if n not in observations.term_names} | dict(given)
        centre, root = np.zeros(len(names)), np.zeros((len(names), len(names)))
        for j, name in enumerate(names):
            if name in given:
                centre[j], root[j, j] = _normal(name, given[name])
        if free := [j for j, name in enumerate(names) if name not in given]:
            y = observations.y - design @ centre
            basis, triangle = np.linalg.qr(design[:, free])
            inverse = np.linalg.inv(triangle)
            level = basis.T @ np.full(len(y), y.mean())
            centre[free] = inverse @ level
            size = float(np.linalg.norm(y - basis @ level))
            linked_size = max(_LINKED_WIDTH * size, _LINKED_LEAST * np.sqrt(len(y)))
            root[np.ix_(free, free)] = (linked_size if linked else _WIDTH * size) * inverse
        return cls(centre, root[:, root.any(axis=0)])

    def columns(self, observations: Observations) -> np.ndarray:
        """R, as the engines take it: the residual, then the design for z."""
        design = observations.design
        return np.column_stack([observations.y - design @ self.centre, design @ self.root])


def _normal(name: str, prior: Any) -> tuple[float, float]:
    if not isinstance(prior, Variable) and prior.ndim == 0:
        return float(prior), 0.0
    if prior.ndim or not isinstance(prior.owner.op, pm.Normal):
        raise DataError(
            f"The trend is integrated out, so the prior for {name!r} must be a number or a scalar "
            "pm.Normal.dist. For any other, write the model with pmst.gp.Marginal."
        )
    mu, sigma = Program([], prior.owner.op.dist_params(prior.owner))()
    return float(mu), float(sigma)
