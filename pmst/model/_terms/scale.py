"""The term of ``scale=``: sds that change with some covariates."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from pmst._errors import DataError
from pmst.cov import tensor
from pmst.data import Observations
from pmst.gp import Bands
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, Table, Term

# What each parameter adds to the log of the rows' factors, and of the noise's sd over those.
_SIGNS = {"scale": (1, 0), "field_scale": (1, -1), "noise_scale": (0, 1)}


class ScaleTerm(Term):
    """By default, one sd of a column changes an sd by a factor of about 1.5."""

    name = "scale"

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any] | None:
        if rows.schema.noise_scale and not all("sigma" in spec.kind(p).bounds for p in rows.parts):
            raise DataError(
                "scale={'noise': ...} changes sigma, which this likelihood does not have. Scale "
                "the field alone."
            )
        return {} if rows.schema.scales else None

    def __init__(self, context: Context) -> None:
        self._scales, parts = context.rows.schema.scales, context.rows.parts
        self._design = linalg.block_diag(*(p.scale_design - p.scale_design.mean(0) for p in parts))
        spreads = np.concatenate([part.scale_design.std(axis=0) for part in parts])
        largest = abs(context.rows.scale_design).max(axis=0)
        # A fold that is refitted may lack a category.
        sds = 0.4 / np.where(spreads > 1e-9 * largest, spreads, 1)
        owners, names = np.transpose(
            [
                (role, part.label(name, parts))
                for part in parts
                for role, one in part.schema.scales.items()
                for name in one.names
            ]
        )
        self._own, factors, noise = [], [], []
        for role in self._scales:
            labels = f"{role}_term", names[own := owners == role].tolist()
            prior = lambda own=own: pm.Normal.dist(0.0, sds[own])  # noqa: E731
            values = tensor(context.p.add(role, prior, int(own.sum()), labels=labels))
            self._own.append((own, values))
            wide = values if own.all() else pt.dot(np.eye(len(own))[:, own], values)
            factors.append(_SIGNS[role][0] * wide)
            noise += [_SIGNS[role][1] * wide] * (role != "scale")
        self.scale = sum(factors[1:], factors[0])
        self.noise_scale = sum(noise[1:], noise[0]) if noise else None

    def scale_columns(self, rows: Table) -> np.ndarray:
        return rows.scale_design

    def bands(self) -> list[Bands]:
        """The variances at a few made-up rows, which are spread as the real ones are."""
        found, rows = [], len(self._design)
        for own, values in self._own:
            sizes, axes = np.linalg.svd(self._design[:, own], full_matrices=False)[1:]
            if count := int((sizes > 1e-9 * sizes[0]).sum()):
                axes = (sizes[:, None] * axes)[:count] * np.sqrt(count / rows)
                logs = pt.dot(np.vstack([axes, -axes]), values[:, None])
                counts = np.full(2 * count, rows / (2 * count * len(self._own)))
                found.append(Bands(pt.exp(2 * logs).ravel(), counts))
        return found

    def __str__(self) -> str:
        each = self._scales.items()
        return ", ".join(f"{role.replace('_', ' ')} {one.formula!r}" for role, one in each)
