"""Minimise a sum of squares over the free variables of a PyMC model."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pymc as pm
from scipy import optimize, stats

from pmst._errors import DataError, FitWarning, warn
from pmst._program import Program
from pmst.gp import Point, initial_values, prior_width

_STARTS, _SPREAD = 8, 3.0
# Least squares has no prior to stop a parameter that the sample leaves open. This box does, and
# leaves a factor of 3,000 each way to a positive one.
_REACH = 8.0
# The weights that make some residuals come first. The last leaves the others a millionth.
_PRECEDENCE = (10.0, 100.0, 1000.0)
_WALL = 1e12


class LeastSquaresSearch:
    """A model's variables as one vector, which is 0 at the priors' centres and free of units."""

    def __init__(self, model: pm.Model) -> None:
        if model.discrete_value_vars:
            raise DataError("Least squares needs continuous parameters. Fix the discrete ones.")
        centres = initial_values(model, transformed=True)
        inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        reported = [*model.free_RVs, *model.deterministics]
        self._names, self._shapes = [v.name for v in reported], [x.shape for x in centres]
        self._report = Program(inputs, model.replace_rvs_by_values(reported))
        self._centre = np.concatenate([np.empty(0), *(x.ravel() for x in centres)])
        self.size, self._widths = len(self._centre), np.ones(len(self._centre))
        self._ends = np.cumsum([0, *(x.size for x in centres)])
        # Logarithms and logits have no unit. Any other variable takes its prior's width.
        for rv, start, stop in zip(model.free_RVs, self._ends, self._ends[1:], strict=False):
            if model.rvs_to_transforms[rv] is None:
                prior = partial(self._at, Program(inputs, [model.logp([rv])]))
                for j in range(start, stop):
                    self._widths[j] = prior_width(prior, np.zeros(self.size), j)

    def _values(self, shift: np.ndarray) -> list[np.ndarray]:
        x, parts = self._centre + shift, zip(self._ends, self._ends[1:], self._shapes, strict=False)
        return [x[start:stop].reshape(shape) for start, stop, shape in parts]

    def _at(self, program: Program, shift: np.ndarray) -> list[np.ndarray]:
        return program(*self._values(shift))

    def point(self, z: np.ndarray) -> Point:
        """The variables and deterministics, by name."""
        return dict(zip(self._names, self._at(self._report, self._widths * z), strict=True))

    def starts(self) -> np.ndarray:
        """The centre, and well-spread points around it, the same on every call."""
        if not self.size:
            return np.zeros((1, 0))
        spread = stats.qmc.LatinHypercube(self.size, rng=0).random(_STARTS - 1)
        return np.vstack([np.zeros(self.size), _SPREAD * (2 * spread - 1)])

    def minimise(
        self, residuals: Callable[[Point], np.ndarray], first: np.ndarray | None = None
    ) -> tuple[Point, Point]:
        """The best point, and the same with NaN for what the residuals do not depend on.

        The residuals marked `first` are minimised before all others.
        """

        def descend(z: np.ndarray, weight: float, steps: int, tolerance: float) -> tuple:
            scale = 1.0 if first is None else np.where(first, weight, 1.0)

            def weighted(z: np.ndarray) -> np.ndarray:
                # Outside a family's valid region they are NaN, from which no step can back away.
                return np.fmax(np.fmin(scale * residuals(self.point(z)), _WALL), -_WALL)

            found = optimize.least_squares(
                weighted, z, bounds=(-_REACH, _REACH), ftol=tolerance, gtol=1e-12, max_nfev=steps
            )
            return found.cost, found.x

        starts = [z for z in self.starts() if np.isfinite(residuals(self.point(z))).all()]
        if not starts:
            raise DataError(
                "The family has no finite, positive semivariance at the sample's lags, at any "
                "starting point. Centre its priors on valid values, in the data's units."
            )
        if not self.size:
            return self.point(starts[0]), self.point(starts[0])
        unseen = self._unseen(lambda z: residuals(self.point(z)), starts)
        ends = [descend(z, _PRECEDENCE[0], 30, 1e-4) for z in starts]
        best = min(ends, key=lambda end: end[0])[1]
        for weight in (1.0,) if first is None else _PRECEDENCE:
            best = descend(best, weight, 100, 1e-8 / weight)[1]
        self._warn_of_edges(lambda z: float(np.square(residuals(self.point(z))).sum()), best)
        return self.point(best), self.point(
            np.where(np.isin(range(self.size), unseen), np.nan, best)
        )

    def _listed(self, entries: Iterable[int]) -> str:
        """The names of the variables that hold these entries of the vector."""
        names = (self._names[np.searchsorted(self._ends, j, "right") - 1] for j in entries)
        return ", ".join(map(repr, dict.fromkeys(names)))

    def _unseen(
        self, residuals: Callable[[np.ndarray], np.ndarray], starts: list[np.ndarray]
    ) -> list[int]:
        """Warn of what changes no residual at any start, as a time range does at time lag 0."""
        unseen, steps = list(range(self.size)), np.eye(self.size)
        for z in starts:
            here = residuals(z)
            unseen = [j for j in unseen if np.allclose(residuals(z + steps[j]), here, 1e-10, 1e-10)]
        if unseen:
            warn(
                f"The sample says nothing of {self._listed(unseen)}: they are reported as NaN, and "
                "predictions use their priors' centres. Use more distance_bins, time_lags or data, "
                "or give those values with fixed=.",
                FitWarning,
            )
        return unseen

    def _warn_of_edges(self, loss: Callable[[np.ndarray], float], z: np.ndarray) -> None:
        """Name what the box has stopped. A limit, such as a nugget of 0, is as good as reached."""
        least, outwards = loss(z), np.diag(np.sign(z))
        stopped = self._listed(
            int(j)
            for j in np.flatnonzero(abs(z) > _REACH - 0.1)
            if abs(loss(z + outwards[j]) - least) > 0.01 * least
        )
        if stopped:
            warn(
                f"Least squares stopped at the edge of its search in {stopped}, so the "
                "parameters are not estimates. If the variogram has not levelled off, use longer "
                "lags, or hold a sill or range with fixed=. In a family of your own, centre the "
                "priors in the data's units.",
                FitWarning,
            )
