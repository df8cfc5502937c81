"""A symbolic covariance as a NumPy function."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._errors import ValidityError
from pmst._program import Program
from pmst.cov._lags import at_lags, is_stationary
from pmst.cov._validity import conditions
from pmst.engines._contract import Lags


def like(array: np.ndarray) -> pt.TensorVariable:
    """A symbolic array that broadcasts as this one does."""
    return pt.tensor(dtype="float64", shape=[1 if size == 1 else None for size in array.shape])


class Formula:
    """A covariance whose parameters depend on the variables `inputs`."""

    def __init__(self, cov: Any, inputs: Sequence[Variable]) -> None:
        self.cov, self.inputs, self.stationary = cov, list(inputs), is_stationary(cov)
        self._programs: dict[Any, Program] = {}

    def bind(self, values: Sequence[Any]) -> "Bound":
        """The kernel at these values of the inputs."""
        return Bound(self, tuple(values))

    def run(
        self, name: str, build: Callable[..., Any], arrays: Lags, values: Sequence[Any]
    ) -> np.ndarray:
        """Evaluate ``build(*arrays)``, with one program for each way that they broadcast."""
        key = (name, *(tuple(size == 1 for size in array.shape) for array in arrays))
        if key not in self._programs:
            symbols = [like(array) for array in arrays]
            self._programs[key] = Program([*symbols, *self.inputs], [build(*symbols)])
        return self._programs[key](*arrays, *values)[0]


class Bound(NamedTuple):
    """A `Formula` and its values: the kernel that an engine takes."""

    formula: Formula
    values: tuple[Any, ...]

    @property
    def stationary(self) -> bool:
        return self.formula.stationary

    def at(self, lags: Lags) -> np.ndarray:
        cov, shape = self.formula.cov, np.broadcast_shapes(*(lag.shape for lag in lags))
        table = self.formula.run("at", lambda *columns: at_lags(cov, columns), lags, self.values)
        return table if table.shape == shape else np.broadcast_to(table, shape)

    def between(self, X: np.ndarray, Xs: np.ndarray | None = None) -> np.ndarray:
        if self.stationary:
            other = X if Xs is None else Xs
            return self.at([a[:, None] - b for a, b in zip(X.T, other.T, strict=True)])
        arrays = [X] if Xs is None else [X, Xs]
        return self.formula.run("between", self.formula.cov, arrays, self.values)

    def variance(self, X: np.ndarray) -> np.ndarray:
        if self.stationary:
            return np.full(len(X), self.at([np.zeros(1)] * X.shape[1])[0])
        cov = self.formula.cov
        return self.formula.run("variance", lambda X: cov(X, diag=True), [X], self.values)

    def check(self) -> None:
        """Raise a `ValidityError` that names any parameter outside the valid region."""
        for condition in conditions(self.formula.cov):
            program = Program(self.formula.inputs, [condition.holds, *condition.values])
            holds, *values = program(*self.values)
            if not holds:
                raise ValidityError(condition.message(*values))
