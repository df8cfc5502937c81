"""Draws of a model's parameters, as the engines take them."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmst._parallel import each
from pmst.data import Block, Observations, Transform
from pmst.engines._contract import Draw, Plan
from pmst.engines._holdout import solved
from pmst.engines._trend import Trend
from pmst.gp._draws import posterior_points
from pmst.gp._field import Field
from pmst.gp._mixture import Mixture
from pmst.gp._process import Function
from pmst.workflow._model import Model


class Posterior:
    """A model with its likelihood, and `count` draws of its parameters, or all."""

    def __init__(
        self, model: Model, dataset: xr.Dataset, count: int | None = None, even: bool = False
    ) -> None:
        self.model, self.dataset, self.count = model, dataset, count
        self.points = posterior_points(
            dataset, count, [] if even else [rv.name for rv in model.pymc.free_RVs]
        )
        self.plan = model.process.plan()
        self.transform = model.observations.schema.transform
        self._kernels = model.process.kernels()

    def __len__(self) -> int:
        return len(self.points)

    def draw(self, i: int) -> Draw:
        """The kernel and the noise at one draw."""
        return self._kernels(self.points[i])

    @cached_property
    def draws(self) -> list[Draw]:
        """All of them."""
        return [self.draw(i) for i in range(len(self))]

    @cached_property
    def field(self) -> Field:
        """The field, given the fitted rows."""
        return Field(self.plan, self.draws, lambda _: self.model.columns)

    @cached_property
    def sigma(self) -> np.ndarray:
        """The inferred noise sd at each draw, as a column."""
        sigma = Function(self.model.pymc, [np.float64(1) * self.model.sigma])
        return np.array([sigma(point) for point in self.points])

    def trends(self, plan: Plan | None = None) -> list[Trend]:
        """The trend's posterior at each draw, under the fit's plan or another of the same rows."""
        plan = plan or self.plan
        data = plan.prepare(self.model.columns, repeated=True)
        return list(each(lambda i: Trend(solved(plan, self.draw(i), data)), range(len(self))))

    def split(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The trend's prior mean at some targets, and the design that the field takes."""
        centre, root = self.model.coefficients
        return design @ centre, design @ root

    def mixture(self, block: Block, rows: Any, noise: bool) -> Mixture:
        """The prediction at some of a block's valid rows."""
        self.model.check_reach(block.X[rows])
        offset, design = self.split(block.design[rows])
        means, variances = self.field.marginals(block.X[rows], design)
        means += offset
        if noise:
            known = None if block.noise is None else block.noise[rows]
            variances += self.sigma**2 + self.known_noise(known, means.mean(axis=0))
        return Mixture(means, variances, self.transform)

    def known_noise(self, sd: np.ndarray | None, level: np.ndarray) -> np.ndarray:
        """The variance, on the Gaussian scale at `level`, of errors whose sd is on the data's.

        Targets that give none get the mean variance of the fitted rows.
        """
        if sd is not None:
            return _error_variance(self.transform, sd, self.transform.inverse(level))
        return np.full(len(level), predicted_errors(self.model.observations).mean())


def predicted_errors(rows: Observations) -> np.ndarray:
    """The variance that each row's known error adds to a prediction, on the Gaussian scale."""
    if rows.noise is None:
        return np.zeros(len(rows))
    sd = rows.table[rows.schema.noise_name].to_numpy()
    return _error_variance(rows.schema.transform, sd, rows.values)


def _error_variance(transform: Transform, sd: np.ndarray, values: np.ndarray) -> np.ndarray:
    # Within one sd of a transform's bound the slope grows without limit. That only mutes a row in
    # the likelihood, but transformed back it would swamp a prediction.
    return np.square(sd * transform.slope(np.maximum(values, transform.lower + sd)))
