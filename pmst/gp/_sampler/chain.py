"""Advance one chain with PyMC's NUTS, in coordinates where the posterior is nearly white."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pmst.gp._sampler.metric import MOST_CURVED, Metric
from pmst.gp._sampler.target import Target

# A worker reports back this often, in seconds, which is all that Ctrl-C can lose.
_SEGMENT = 0.5
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "tree_depth": "depth",
    "n_steps": "tree_size",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "reached_max_treedepth",
}


@dataclass
class Chain:
    """All that a chain needs to go on, in any worker. `accept` is set while it tunes its step.

    A `short` chain stops each trajectory at three steps.
    """

    rng: np.random.Generator
    metric: Metric
    z: np.ndarray
    step: float
    accept: float | None = None
    age: int = 0
    short: bool = False
    known: dict[bytes, Any] = field(default_factory=dict)


class _Density(Op):
    itypes = (pt.dvector,)
    otypes = (pt.dscalar, pt.dvector)

    def __init__(self, target: Target) -> None:
        self.target = target
        self.chain: Chain

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        chain, key = self.chain, inputs[0].tobytes()
        # PyMC evaluates each trajectory's start again, though the last one ended there.
        if key not in chain.known:
            x = chain.metric.place(inputs[0])
            logp, gradient = self.target(x)
            chain.known[key] = chain.metric.pull(inputs[0], logp, gradient), x, logp, gradient
        value, slope = chain.known[key][0]
        outputs[0][0], outputs[1][0] = np.array(value), slope.copy()

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    L_op = pullback


class Runner:
    """One NUTS step method, lent to each chain in turn."""

    def __init__(self, target: Target) -> None:
        size = len(target.start)
        self._density = _Density(target)
        with pm.Model(model=None):
            z = pm.Flat("z", shape=size)
            pm.Potential("density", self._density(pt.specify_shape(z, None))[0])
            self._nuts = pm.NUTS(
                potential=QuadPotentialDiag(np.ones(size)),
                adapt_step_size=False,
                step_rand=lambda _, rng: self._density.chain.step,
                initial_point={"z": np.zeros(size)},
                compile_kwargs={"mode": Mode("py", "merge")},
            )
        self._nuts.tune = False

    def advance(self, chain: Chain, count: int) -> list[dict[str, Any]]:
        """Take up to `count` draws, changing `chain`. Each is its place and its statistics.

        A draw's "trail" has the place, log density and gradient at each step that led to it.
        """
        self._density.chain = chain
        self._nuts.rng = self._nuts.potential.rng = chain.rng
        self._nuts.max_treedepth = 2 if chain.short else 10
        draws: list[dict[str, Any]] = []
        deadline = time.monotonic() + _SEGMENT
        while len(draws) < count and (not draws or time.monotonic() < deadline):
            before = len(chain.known)
            point, (stats,) = self._nuts.step({"z": chain.z})
            draw = {name: stats[key] for name, key in _STATS.items()}
            draw |= {"step_size": chain.step, "gradients": len(chain.known) - before}
            draw["reached_max_treedepth"] &= not chain.short
            if len(chain.z) <= MOST_CURVED:
                draw["trail"] = [seen[1:] for seen in list(chain.known.values())[before:]]
            chain.z = point["z"]
            chain.known = {chain.z.tobytes(): (here := chain.known[chain.z.tobytes()])}
            draws.append(draw | dict(zip(("x", "lp", "gradient"), here[1:], strict=True)))
            if chain.accept is not None:
                # Robbins-Monro. Dual averaging needs longer to forget its first wild steps.
                chain.age += 1
                gain = 2 / (chain.age + 2) ** 0.6
                chain.step *= np.exp(gain * (draw["acceptance_rate"] - chain.accept))
        return draws
