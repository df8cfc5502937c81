"""Coordinates in which the posterior is nearly a standard normal.

A linear map does most of it. A variance near zero or a share near one also has a long tail on one
side and a wall on the other, where NUTS diverges. So each coordinate is bent as well, by
``x = centre + scale * (w + bend * (sqrt(w² + 1) - 1))``, with ``w = shift + root u``.
Unless a `Flow` is needed too, u is the sampler's z.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pmst.gp._sampler.flow import Flow

_MOST_BEND = 0.85
# Bends and flows cost too much to fit for more coordinates, such as a latent field's.
MOST_CURVED = 40


class Metric(NamedTuple):
    """The map from z to the model's unconstrained x."""

    centre: np.ndarray
    scale: np.ndarray
    bend: np.ndarray
    shift: np.ndarray
    root: np.ndarray
    flow: Flow | None = None

    @classmethod
    def linear(cls, centre: np.ndarray, root: np.ndarray) -> "Metric":
        """``x = centre + root z``."""
        scale, zeros = np.linalg.norm(root, axis=1), np.zeros(len(centre))
        return cls(centre, scale, zeros, zeros, root / scale[:, None])

    def place(self, z: np.ndarray) -> np.ndarray:
        """From z to x."""
        w = self.shift + self.root @ (self.flow.place(z) if self.flow else z)
        return self.centre + self.scale * (w + self.bend * (np.hypot(w, 1) - 1))

    def locate(self, x: np.ndarray) -> np.ndarray:
        """From x to z."""
        u = np.linalg.solve(self.root, self._unbend(x) - self.shift)
        return self.flow.locate(u) if self.flow else u

    def pull(self, z: np.ndarray, logp: float, gradient: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient in z, from those in x."""
        u = self.flow.place(z) if self.flow else z
        slope, score = self._score(self.shift + self.root @ u, gradient)
        pulled = logp + np.log(slope).sum(), self.root.T @ score
        return self.flow.pull(u, *pulled) if self.flow else pulled

    def _unbend(self, x: np.ndarray) -> np.ndarray:
        v = (x - self.centre) / self.scale + self.bend
        return (v - self.bend * np.sqrt(v**2 + 1 - self.bend**2)) / (1 - self.bend**2)

    def _score(self, w: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        length = np.hypot(w, 1)
        slope = 1 + self.bend * w / length
        return slope, gradient * self.scale * slope + self.bend / length**3 / slope

    def _matched(self, x: np.ndarray, gradients: np.ndarray) -> tuple["Metric", float]:
        """The best linear part for these bends, and how far the result is from normal.

        It makes the draws' covariance equal that of the gradients, as nutpie's does (Seyboldt,
        Carlson and Carpenter). For a normal posterior that is exact with very few draws.
        """
        w = self._unbend(x)
        z = np.linalg.solve(self.root, (w - w.mean(axis=0)).T).T
        score = self._score(w, gradients)[1] @ self.root
        score = score - score.mean(axis=0)
        # A few imagined draws that agree with the present metric keep both matrices sound.
        spread, steepness = (a.T @ a + 3 * np.eye(a.shape[1]) for a in (z, score))
        half = _power(steepness, 0.5)
        middle = _power(half @ spread @ half, 0.5)
        inverse = np.linalg.inv(half)
        root = self.root @ _power(inverse @ middle @ inverse, 0.5)
        return self._replace(shift=w.mean(axis=0), root=root), np.trace(middle) + (z * score).sum()

    def refit(self, x: np.ndarray, gradients: np.ndarray) -> "Metric":
        """The metric with the least Fisher divergence on these draws."""
        centre = np.median(x, axis=0)
        straight = Metric.linear(centre, self.scale[:, None] * self.root)._matched(x, gradients)[0]
        metric = Metric.linear(centre, straight.scale[:, None] * straight.root)
        if len(centre) <= MOST_CURVED:

            def misfit(bend: np.ndarray) -> float:
                return metric._replace(bend=bend)._matched(x, gradients)[1] / len(x)

            bounds = [(-_MOST_BEND, _MOST_BEND)] * len(centre)
            best = optimize.minimize(misfit, metric.bend, bounds=bounds, options={"maxiter": 25})
            metric = metric._replace(bend=best.x)
        return metric._matched(x, gradients)[0]

    def straightened(self, x: np.ndarray, gradients: np.ndarray) -> "Metric":
        """The same metric, with a flow that is fitted to these points."""
        # Widest directions first, since it is the narrow ones that curve along them.
        root = self.root @ np.linalg.svd(self.scale[:, None] * self.root)[2].T
        w = self._unbend(x)
        u = np.linalg.solve(root, (w - self.shift).T).T
        return self._replace(root=root, flow=Flow.fit(u, self._score(w, gradients)[1] @ root))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T
