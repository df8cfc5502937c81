"""A symbolic covariance as a NumPy function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmst._errors import ValidityError
from pmst._program import Program
from pmst.cov import at_lags, conditions, is_isotropic, is_stationary, marks_of, periods
from pmst.engines import Draw, Kernel, Lags
from pmst.gp._draws import Point
from pmst.gp._variables import function_of, pick, variables_behind

# A long lag table is taken in parts, so that the formula's intermediate results stay in the cache.
_CHUNK = 16_384


def like(array: np.ndarray) -> pt.TensorVariable:
    """A symbolic array that broadcasts as this one does."""
    return pt.tensor(dtype="float64", shape=[1 if size == 1 else None for size in array.shape])


@dataclass(frozen=True, eq=False)
class NumericKernel(Kernel):
    """A covariance with `values` for its random `inputs`."""

    cov: Any
    stationary: bool
    inputs: Sequence[Variable] = ()
    values: Sequence[Any] = ()
    # Copies with other values share these.
    _programs: dict[Any, Program] = field(default_factory=dict)

    @property
    def marks(self) -> int:
        return marks_of(self.cov)

    @property
    def isotropic(self) -> bool:
        return is_isotropic(self.cov)

    @property
    def periods(self) -> tuple[float, ...]:
        return periods(self.cov)

    def _run(self, name: str, build: Callable[..., Any], arrays: Lags) -> np.ndarray:
        """Evaluate ``build(*arrays)``, with one program for each way that they broadcast."""
        key = (name, *(tuple(size == 1 for size in array.shape) for array in arrays))
        if key not in self._programs:
            symbols = [like(array) for array in arrays]
            self._programs[key] = Program([*symbols, *self.inputs], [build(*symbols)])
        return self._programs[key](*arrays, *self.values)[0]

    def at(self, lags: Lags) -> np.ndarray:
        shape = np.broadcast_shapes(*(lag.shape for lag in lags))
        if shape[1:] == (1,) and shape[0] > _CHUNK and all(lag.shape == shape for lag in lags):
            starts = range(0, shape[0], _CHUNK)
            return np.vstack([self.at([lag[i : i + _CHUNK] for lag in lags]) for i in starts])
        table = self._run("at", lambda *columns: at_lags(self.cov, columns), lags)
        return table if table.shape == shape else np.broadcast_to(table, shape)

    def between(self, X: np.ndarray, Xs: np.ndarray | None = None) -> np.ndarray:
        if self.stationary:
            return super().between(X, Xs)
        return self._run("between", self.cov, [X] if Xs is None else [X, Xs])

    def variance(self, X: np.ndarray) -> np.ndarray:
        if self.stationary:
            return super().variance(X)
        return self._run("variance", lambda X: self.cov(X, diag=True), [X])

    def check(self) -> None:
        for condition in conditions(self.cov):
            program = Program(self.inputs, [condition.holds, *condition.values])
            holds, *values = program(*self.values)
            if not holds:
                raise ValidityError(condition.message(*values))


def kernel_inputs(variables: Sequence[Variable], cov: Any, columns: int) -> list[Variable]:
    """Those of a model's random `variables` that the covariance depends on."""
    X = pt.tensor(dtype="float64", shape=(None, columns := columns + marks_of(cov)))
    # Calling the kernel would add its validity checks to the model a second time.
    graph = at_lags(cov, [X[:, j] for j in range(columns)]) if is_stationary(cov) else cov(X)
    return variables_behind(variables, [graph])


def kernel_function(
    variables: Sequence[Variable], cov: Any, noise: Any, inputs: Sequence[Variable]
) -> Callable[[Point], Draw]:
    """From a point to the kernel and the noise, with `pm.Data` as it is now."""
    stationary, variance = is_stationary(cov), function_of(variables, [noise])
    programs: dict[Any, Program] = {}
    return lambda point: Draw(
        NumericKernel(cov, stationary, inputs, pick(point, inputs), programs), variance(point)[0]
    )
