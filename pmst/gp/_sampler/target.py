"""A PyMC model as a log density on one unconstrained vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out

from pmst._program import Program
from pmst.gp._process import Process, initial_values


class Target:
    """The model's log posterior and its gradient. `evaluations` counts the calls."""

    def __init__(self, model: pm.Model) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables. Give at least one a prior.")
        if model.discrete_value_vars:
            names = ", ".join(v.name for v in model.discrete_value_vars)
            raise ValueError(f"NUTS cannot sample the discrete {names}. Use pm.sample.")
        self.model, self.evaluations = model, 0
        self.processes: list[Process] = [
            rv.tag.process for rv in model.observed_RVs if hasattr(rv.tag, "process")
        ]
        values = initial_values(model, transformed=True)
        self._shapes = [value.shape for value in values]
        self._ends = np.cumsum([value.size for value in values])
        self.start = np.concatenate([value.ravel() for value in values]).astype(float)
        self._inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        graph = FunctionGraph(outputs=[model.logp()], copy_inputs=False)
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        (logp,) = graph.outputs
        self._outputs = [logp, *pt.grad(logp, self._inputs, disconnected_inputs="ignore")]
        reported = [*model.free_RVs, *model.deterministics]
        self._names = [v.name for v in reported]
        self._report = Program(self._inputs, model.replace_rvs_by_values(reported))
        self._program: Program | None = None

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        parts = np.split(x, self._ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.evaluations += 1
        self._program = self._program or Program(self._inputs, self._outputs)
        value, *parts = self._program(*self._split(x))
        gradient = np.concatenate([part.ravel() for part in parts])
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros_like(x)
        return float(value), gradient

    def point(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The model's variables, on their own scales."""
        return dict(zip(self._names, self._report(*self._split(x)), strict=True))

    def guide(self, point: Mapping[str, Any] | None) -> bool:
        """Suit the engines to a point, or to their start. Return whether any is approximate."""
        approximate = [p for p in self.processes if p.plan().engine.name != "exact"]
        for process in approximate:
            process.guide(point or process.start)
            self._program = None
        return bool(approximate)

    def require_finite_start(self) -> None:
        """Raise an error that says why, if sampling cannot start."""
        if np.isfinite(self(self.start)[0]):
            return
        point = self.point(self.start)
        for process in self.processes:
            process.check(point)
        raise pm.exceptions.SamplingError(
            f"The log density or its gradient is not finite at the start, {point}. "
            "Give the variables an initval, or run model.debug() to find the term."
        )
