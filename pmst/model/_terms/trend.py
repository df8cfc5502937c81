"""The trend, whose coefficients have a normal prior, and so can be integrated out."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import linalg

from pmst._errors import DataError
from pmst._program import Program
from pmst.data import Observations
from pmst.likelihoods import link_of
from pmst.model._likelihood import doubt_of, hidden_variance, on_field_scale
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, Table, Term

# Each direction of the trend has a prior sd of this many sds of the response.
_WIDTH = 10.0
# Values that only bound the field would let a category run off so far. There it is 2 sds of the
# field, and on a link's scale at least 2.5.
_BOUNDED_WIDTH, _LINKED_LEAST = 2.0, 2.5
_ROUNDS = 20


class TrendTerm(Term):
    """The coefficients are ``centre + root @ z``, with z standard normal."""

    name = "trend"

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any]:
        centres, roots = zip(*(_prior(part, rows, spec) for part in rows.parts), strict=True)
        return {
            "centre": np.concatenate(centres).tolist(),
            "root": linalg.block_diag(*roots).tolist(),
        }

    def __init__(self, context: Context | None, centre: list[float], root: list[Any]) -> None:
        self.centre = np.array(centre, float)
        self.root = np.array(root, float) if centre else np.empty((0, 0))

    def mean(self, rows: Table) -> np.ndarray:
        """The prior's, at each row."""
        return rows.design @ self.centre

    def columns(self, rows: Table) -> np.ndarray:
        """The design for z."""
        return rows.design @ self.root


def _prior(part: Observations, rows: Observations, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """Zellner's prior, which no unit or origin changes, for each term without the user's."""
    names, design, kind = part.design_names, part.design, spec.kind(part)
    given = {n: np.array(spec.offsets) for n in names if n not in part.term_names}
    given |= {
        n: spec.priors[own] for n in names if (own := part.label(n, rows.parts)) in spec.priors
    }
    centre, root = np.zeros(len(names)), np.zeros((len(names), len(names)))
    for j, name in enumerate(names):
        if name in given:
            centre[j], root[j, j] = _normal(name, given[name])
    if free := [j for j, name in enumerate(names) if name not in given]:
        y = on_field_scale(kind, part).y - design @ centre
        hidden = hidden_variance(kind, part)
        basis, triangle = np.linalg.qr(design[:, free])
        inverse = np.linalg.inv(triangle)
        level = basis.T @ np.full(len(y), y.mean())
        centre[free] = inverse @ level
        size = float(np.linalg.norm(y - basis @ level))
        spread = _WIDTH * size * np.eye(len(free))
        if hidden or link_of(kind).name:
            sd = _BOUNDED_WIDTH * np.sqrt(size**2 / len(y) + hidden) * np.exp(doubt_of(kind, part))
            factor = linalg.cholesky(basis.T @ (_even(design[:, free])[:, None] * basis))
            spread = max(sd, _LINKED_LEAST * bool(link_of(kind).name)) * np.linalg.inv(factor)
        root[np.ix_(free, free)] = inverse @ spread
    return centre, root[:, root.any(axis=0)]


def _even(design: np.ndarray) -> np.ndarray:
    """Weights for the rows, under which a category of four counts for as much as one of thousands.

    They are a D-optimal design (Kiefer and Wolfowitz 1960) for the columns that code categories.
    """
    codes = [(c - c.min()) / np.ptp(c) for c in design.T if len(np.unique(c)) == 2]
    codes += [c for c in design.T if set(np.unique(c)[:4]) == {-1, 0, 1}]
    basis = linalg.orth(np.column_stack([np.ones(len(design)), *codes]))
    weights = np.full(len(basis), 1 / len(basis))
    for _ in range(_ROUNDS):
        root = np.linalg.inv(linalg.cholesky(basis.T @ (weights[:, None] * basis)))
        weights *= np.square(basis @ root).mean(axis=1)
    return weights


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
