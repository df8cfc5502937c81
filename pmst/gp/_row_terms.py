"""The model's equation beyond what an engine solves: S K S + Z B Z' + D.

The engine gets K and the noise, with the data divided by the rows' factors S. The columns Z of the
random effects are the last of R.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pmst.engines import Draw, Kernel, LowRank, Plan, Solution
from pmst.gp._gaussian import normal_log_density
from pmst.likelihoods import Measurements


@dataclass(frozen=True, eq=False)
class RowTerms:
    """S is ``exp(design @ coefficients)``, and B has blocks of these `sizes`, flat in `blocks`.

    The coefficients and the blocks may be symbolic. `known` is the part of each row's noise
    variance that its factor leaves alone.
    """

    design: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))
    coefficients: Any = field(default_factory=lambda: np.empty(0))
    sizes: tuple[int, ...] = ()
    blocks: Any = field(default_factory=lambda: np.empty(0))
    known: Any = 0.0

    @property
    def scales(self) -> bool:
        """Whether any factor may differ from 1."""
        return self.design.shape[1] > 0

    @property
    def inputs(self) -> dict[str, Any]:
        """Those of the coefficients and the blocks that there are."""
        names = ["coefficients"] * self.scales + ["blocks"] * bool(self.sizes)
        return {name: getattr(self, name) for name in names}

    @cached_property
    def factors(self) -> np.ndarray:
        """For each row, or a single 1 for all."""
        return np.exp(self.design @ self.coefficients)

    @cached_property
    def covariance(self) -> np.ndarray:
        """B."""
        flat = np.split(self.blocks, np.cumsum(np.square(self.sizes))[:-1])
        return linalg.block_diag(*map(np.reshape, flat, zip(self.sizes, self.sizes, strict=True)))

    @cached_property
    def _root(self) -> np.ndarray:
        matrix = self.covariance
        return np.linalg.cholesky(matrix + np.diag(1e-10 * matrix.diagonal() + 1e-300))

    def flat(self, table: np.ndarray, by_covariance: np.ndarray) -> np.ndarray:
        """A gradient that goes on with that in the `blocks`."""
        block = np.arange(len(self.sizes)).repeat(self.sizes)
        return np.append(table, by_covariance[block[:, None] == block])

    def take(self, rows: Any) -> "RowTerms":
        """For some of the rows."""
        known = self.known[rows] if np.ndim(self.known) else self.known
        return replace(self, design=self.design[rows] if self.scales else self.design, known=known)

    def inner_noise(self, noise: np.ndarray) -> np.ndarray:
        """The engine's noise variance, given the part that the factors scale."""
        return noise + self.known / self.factors**2 if np.ndim(self.known) else noise

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        """The columns for coefficients that are all standard normal."""
        if not self.sizes:
            return columns
        fixed, effects = np.hsplit(columns, [-sum(self.sizes)])
        return np.hstack([fixed, effects @ self._root])

    def inner(self, columns: np.ndarray) -> np.ndarray:
        """R, standardised, as the engine takes it."""
        columns = self.standardised(columns)
        return columns / self.factors[:, None] if self.scales else columns

    def solve(self, plan: Plan, table: np.ndarray, noise: np.ndarray, data: Any) -> Solution:
        """Its gradient in the table goes on with those in the `inputs`, flat.

        That in the noise is in `inner_noise`. The `data` are plain columns if this `scales`, and
        prepared ones otherwise.
        """
        noise = self.inner_noise(noise)
        solve = (lambda *given: _Scaled(plan, self, *given)) if self.scales else plan.solve
        solution = solve(table, noise, data)
        return LowRank(solution, self.covariance, self.flat) if self.sizes else solution


class _Scaled(Solution):
    def __init__(
        self, plan: Plan, terms: RowTerms, table: np.ndarray, noise: np.ndarray, columns: np.ndarray
    ) -> None:
        self._terms, self._factors = terms, terms.factors
        self._columns = columns / self._factors[:, None]
        self._inner = plan.solve(table, noise, plan.prepare(self._columns))
        self.gram = self._inner.gram
        self.logdet = self._inner.logdet + 2 * np.log(self._factors).sum()

    def gradient(self, square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table, noise = self._inner.gradient(square)
        by_row = np.einsum("ij,ij->i", self._columns, self._inner.precision_times(square)) - 1
        by_row -= 2 * self._terms.known * noise / self._factors**2
        return np.append(table, by_row @ self._terms.design), noise

    def precision_times(self, combination: np.ndarray) -> np.ndarray:
        return self._inner.precision_times(combination) / self._factors[:, None]

    def precision_diagonal(self) -> np.ndarray:
        return self._inner.precision_diagonal() / self._factors**2


class Setting(NamedTuple):
    """The model's equation at one set of parameters.

    With `measurements`, those describe the rows given the field, and there is no `noise`.
    """

    kernel: Kernel
    noise: np.ndarray
    mean: np.ndarray
    terms: RowTerms = RowTerms()
    measurements: Measurements | None = None

    @property
    def draw(self) -> Draw:
        """What the engine takes."""
        return Draw(self.kernel, self.terms.inner_noise(self.noise))

    def take(self, rows: np.ndarray) -> "Setting":
        """For some of the rows."""
        noise, of = Draw(self.kernel, self.noise).take(rows).noise, self.measurements
        return Setting(
            self.kernel, noise, self.mean[rows], self.terms.take(rows), of and of.take(rows)
        )

    def log_density(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """That of each row, if its field is normal."""
        if self.measurements:
            return self.measurements.tilt(y, mean, variance).log
        return normal_log_density(y - mean, variance + self.draw.noise * self.terms.factors**2)

    def random(self, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A value for each row, given its field."""
        if self.measurements:
            return self.measurements.random(field, rng)
        return rng.normal(field, np.sqrt(self.draw.noise) * self.terms.factors)
