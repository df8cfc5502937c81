"""The term of ``scale=``: an sd that changes with some covariates."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from pmst.cov import tensor
from pmst.data import Observations
from pmst.gp import Bands
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, Table, Term


class ScaleTerm(Term):
    """By default, one sd of a column changes the response's sd by a factor of about 1.5."""

    name = "scale"

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any] | None:
        return {} if rows.schema.scale else None

    def __init__(self, context: Context) -> None:
        self._rows, names, sds = context.rows, [], []
        for part in (parts := self._rows.parts):
            assert part.schema.scale
            spreads, largest = part.scale_design.std(axis=0), abs(part.scale_design).max(axis=0)
            # A fold that is refitted may lack a category.
            sds += list(0.4 / np.where(spreads > 1e-9 * largest, spreads, 1))
            names += [part.label(name, parts) for name in part.schema.scale.names]
        prior, labels = lambda: pm.Normal.dist(0.0, np.array(sds)), ("scale_term", names)
        self.scale = tensor(context.p.add("scale", prior, len(names), labels=labels))

    def scale_columns(self, rows: Table) -> np.ndarray:
        return rows.scale_design

    def bands(self) -> list[Bands]:
        """The variances at a few made-up rows, which are spread as the real ones are."""
        each, rows = [part.scale_design for part in self._rows.parts], len(self._rows)
        design = linalg.block_diag(*(own - own.mean(axis=0) for own in each))
        sizes, axes = np.linalg.svd(design, full_matrices=False)[1:]
        if not (count := int((sizes > 1e-9 * sizes[0]).sum())):
            return []
        axes = (sizes[:, None] * axes)[:count] * np.sqrt(count / rows)
        logs = pt.dot(np.vstack([axes, -axes]), self.scale[:, None])
        return [Bands(pt.exp(2 * logs).ravel(), np.full(2 * count, rows / (2 * count)))]

    def __str__(self) -> str:
        assert self._rows.schema.scale
        return f"scale {self._rows.schema.scale.formula!r}"
