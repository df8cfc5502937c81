"""A guide for choosing neighbours that takes rows with different marks to be related."""

from dataclasses import dataclass

import numpy as np

from pmst.engines._contract import Kernel, Lags

_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Linked(Kernel):
    """A `kernel`, blended with one in which all marks share the field that a `row`'s marks have.

    Under a pilot without cross-correlation, no variable would get neighbours of another. The
    likelihood would then be blind to that correlation, and so could never move the pilot.
    """

    kernel: Kernel
    row: np.ndarray
    stationary: bool = True

    @classmethod
    def of(cls, X: np.ndarray, kernel: Kernel) -> Kernel:
        """A kernel without marks stays as it is."""
        return cls(kernel, X[kernel.variance(X).argmax()]) if kernel.marks else kernel

    @property
    def marks(self) -> int:
        return self.kernel.marks

    @property
    def periods(self) -> tuple[float, ...]:
        return self.kernel.periods

    def at(self, lags: Lags) -> np.ndarray:
        count, one = self.marks, np.ones((1,) * np.ndim(lags[-1]))
        own, rest = [mark * one for mark in self.row[:count]], lags[2 * count :]
        zeros = [0 * one] * len(rest)
        shared = self.kernel.at([*own, *own, *rest]) / self.kernel.at([*own, *own, *zeros])
        for end in (lags[:count], lags[count : 2 * count]):
            sd = np.sqrt(np.maximum(self.kernel.at([*end, *end, *zeros]), 0))
            shared = shared * np.where(self.kernel.at([*end, *own, *zeros]) < 0, -sd, sd)
        return (1 - _SHARE) * self.kernel.at(lags) + _SHARE * shared
