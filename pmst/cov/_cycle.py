"""A cycle in time, and how to find the periods in a covariance."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.variable import TensorVariable

from pmst._compat import python_op
from pmst.cov._base import Stationary
from pmst.cov._distance import Lags
from pmst.cov._parameters import Parameter, tensor
from pmst.cov._validity import POSITIVE, Interval, parts


@python_op
class Annotation(Op):
    """The first of its inputs. The sampler finds the others beside it in the graph."""

    __props__: tuple[str, ...] = ()

    def make_node(self, value: Any, *others: Any) -> Apply:
        return Apply(self, [value, *others], [value.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = np.array(inputs[0])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0], *(one.zeros_like() for one in inputs[1:])]


class CycleMark(Annotation):
    """It shows the sampler a cycle, with its overtones and its memory."""

    __props__ = ("period",)

    def __init__(self, period: float) -> None:
        self.period = period


class Cycle(Stationary):
    """A cycle of any shape with mean zero, which drifts over the time `memory`.

    Harmonic k has the share ``(1 - overtones) * overtones ** (k - 1)`` of the variance. Their sum
    is Poisson's kernel, less its constant.
    """

    bounds = {"overtones": Interval(0, 1, closed="left"), "memory": POSITIVE}  # noqa: RUF012
    overtones: Parameter
    memory: Parameter

    def __init__(self, period: float, overtones: Parameter, memory: Parameter) -> None:
        self.period = period
        super().__init__(1, overtones=overtones, memory=memory)

    def formula(self, lags: Lags) -> TensorVariable:
        """Return the correlation at the time lags."""
        wave, r = pt.cos(lags[0] * (2 * np.pi / self.period)), self.overtones
        drift = pt.exp(-pt.abs(lags[0]) / self.memory)
        value = drift * (1 - r) * (wave - r) / (1 - 2 * r * wave + r * r)
        return CycleMark(self.period)(value, tensor(r), tensor(self.memory))


def periods(cov: Any) -> tuple[float, ...]:
    """Those of the cycles in a covariance, shortest first."""
    if isinstance(cov, Cycle):
        return (cov.period,)
    return tuple(sorted({period for part in parts(cov) for period in periods(part)}))
