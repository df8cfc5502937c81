"""The measurements of all rows, when each variable has a likelihood of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmst.likelihoods._amounts import StudentT
from pmst.likelihoods._measurement import Measurement
from pmst.likelihoods._quadrature import Tilted


@dataclass(frozen=True)
class Measurements:
    """Row i is measured by ``parts[variable[i]]``. Values that differ by row span all the rows."""

    parts: Sequence[Measurement]
    variable: np.ndarray

    def _by_row(self, count: int, work: Callable[[Measurement, Any], Any]) -> np.ndarray:
        found = np.empty((count, len(self.variable)))
        for v, part in enumerate(self.parts):
            rows = np.flatnonzero(self.variable == v) if len(self.parts) > 1 else slice(None)
            for out, values in zip(found, work(part.take(rows), rows), strict=True):
                out[rows] = values
        return found

    def take(self, rows: np.ndarray) -> "Measurements":
        """For some of the rows."""
        return Measurements([part.take(rows) for part in self.parts], self.variable[rows])

    def replace(self, v: int, **values: Any) -> "Measurements":
        """With other values for one variable."""
        parts = [part.replace(**values) if k == v else part for k, part in enumerate(self.parts)]
        return Measurements(parts, self.variable)

    def is_like(self, other: Any) -> bool:
        """Whether other measurements, of the same kinds, have the same values."""
        pairs = zip(self.parts, other.parts, strict=True)
        return all(np.array_equal(a.values[n], b.values[n]) for a, b in pairs for n in a.values)

    def check(self) -> None:
        """As `Measurement.check`."""
        for part in self.parts:
            part.check()

    def widths(self, y: np.ndarray) -> np.ndarray:
        """Variances that say how closely each value can tell of the field."""
        return self._by_row(2, lambda part, rows: part.peak(y[rows]))[1] ** 2

    def bends(self, y: np.ndarray) -> np.ndarray:
        """As `Measurement.bends`."""
        return self._by_row(1, lambda part, rows: [part.bends(y[rows])])[0]

    def logs(self, y: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """As `Measurement.logs`."""
        return self._by_row(len(fields), lambda part, rows: part.logs(y[rows], fields[:, rows]))

    def heavy_tailed(self, y: np.ndarray) -> np.ndarray:
        """Which values may be outliers, that tell less the farther out they lie."""
        heavy = np.array([issubclass(part.kind, StudentT) for part in self.parts])[self.variable]
        if heavy.any():
            heavy &= self._by_row(1, lambda part, rows: [part.sides(y[rows])])[0] == 0
        return heavy

    def tilt(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """As `Measurement.tilt`."""
        return Tilted(*self._by_row(3, lambda part, i: part.tilt(y[i], mean[i], variance[i])))

    def random(self, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As `Measurement.random`."""
        return self._by_row(1, lambda part, rows: [part.random(field[rows], rng)])[0]
