"""Integrate a linear trend out of the likelihood.

The trend's columns come scaled so that their coefficients have standard normal priors.
"""

import numpy as np
from scipy import linalg


class Trend:
    """The coefficients' posterior, ``mean + root @ normal``, given R'QR and log det K."""

    def __init__(self, gram: np.ndarray, logdet: float = 0.0) -> None:
        size = len(gram) - 1
        factor = np.linalg.cholesky(np.eye(size) + gram[1:, 1:])
        self.root = np.linalg.inv(factor).T
        score = self.root.T @ gram[1:, 0]
        self.mean = self.root @ score
        self._deviance = logdet + 2 * np.log(factor.diagonal()).sum()
        self._deviance += gram[0, 0] - score @ score

    def log_density(self, rows: int) -> float:
        """The log density of the residual column, with the coefficients integrated out."""
        return float(-0.5 * (self._deviance + rows * np.log(2 * np.pi)))

    @property
    def combination(self) -> np.ndarray:
        """Turns R into the detrended residual, then the trend's uncertain directions."""
        combination = linalg.block_diag(1.0, self.root) if self.root.size else np.ones((1, 1))
        combination[1:, 0] = -self.mean
        return combination

    @property
    def square(self) -> np.ndarray:
        """What `Solution.gradient` takes to give the gradient of `log_density`."""
        return self.combination @ self.combination.T

    def predict(
        self, kriged: np.ndarray, variance: np.ndarray, design: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The universal kriging mean and variance."""
        unexplained = design - kriged[:, 1:]
        mean = kriged[:, 0] + unexplained @ self.mean
        return mean, variance + np.square(unexplained @ self.root).sum(axis=1)
