"""Several chains that run side by side, and tune together."""

import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from pmst.gp._sampler.chain import Chain
from pmst.gp._sampler.metric import MOST_CURVED, Metric
from pmst.gp._sampler.modes import Mode
from pmst.gp._sampler.target import Target

Draws = list[list[dict[str, Any]]]

# Three steps this long cross a nearly normal posterior. Going on to the U-turn costs twice as
# much, and lands opposite the start, which leaves the tails slow to mix.
_LONG_STEP = 0.6
# In good coordinates a draw takes 3 to 7 steps.
_MANY_STEPS = 7.5
_FLOW_POINTS = 1500


class Team:
    """Chains, their draws since the last change of settings, and the gradients that all took.

    Once `flowing` is set, tuning fits a flow as well as the metric.
    """

    def __init__(
        self,
        target: Target,
        mode: Mode,
        rngs: list[np.random.Generator],
        submit: Callable[[tuple[Chain, int]], Future],
        advance: Callable[..., None],
    ) -> None:
        self._submit, self._advance, self._size = submit, advance, len(mode.x)
        metric = Metric.linear(mode.x, mode.root)
        self.chains = [
            Chain(rng, metric, _start(target, metric, mode, rng), self._size**-0.25) for rng in rngs
        ]
        self.draws: Draws = [[] for _ in rngs]
        self.gradients = self.tuned = 0
        self.tuning, self.started = True, time.monotonic()
        self.flowing = False
        self._runs: list[Draws] = [[]]
        self._past: list[dict[str, Any]] = []

    def run(self, length: int) -> None:
        """Extend every chain to this many draws."""
        label = "Tuning" if self.tuning else "Sampling"
        done = sum(map(len, self.draws))
        self._advance(0, total=length * len(self.chains), completed=done, description=label)
        pending: dict[Future, int] = {}
        while True:
            for i, draws in enumerate(self.draws):
                if len(draws) < length and i not in pending.values():
                    pending[self._submit((self.chains[i], length - len(draws)))] = i
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                i = pending.pop(future)
                self.chains[i], fresh = future.result()
                self.draws[i] += fresh
                self.gradients += sum(draw["gradients"] for draw in fresh)
                self._advance(len(fresh))

    def column(self, name: str) -> np.ndarray:
        """One statistic (chains, draws, ...), cut to the shortest chain."""
        length = min(map(len, self.draws))
        return np.array([[draw[name] for draw in draws[:length]] for draws in self.draws])

    def tune(self, windows: list[int], accept: float) -> None:
        """Adapt the step in each window, and between windows fit the metric to the draws."""
        self.tuning = True
        for length in filter(None, windows):
            if len(self.draws[0]) >= 10:
                self._refit()
            self.draws = [[] for _ in self.chains]
            for chain in self.chains:
                chain.accept, chain.age, chain.short = accept, 0, False
            self.run(length)
            self.tuned += length
            step = np.exp(np.log(self.column("step_size")[:, length // 3 :]).mean())
            # A flow is right only where it has been, and long trajectories are the way beyond.
            normal = not self.flowing and self.column("n_steps").mean() < _MANY_STEPS
            short = bool(normal and step > _LONG_STEP)
            for chain in self.chains:
                chain.step, chain.accept, chain.short = step, None, short

    def begin(self) -> None:
        """Drop the draws so far, and keep those to come."""
        self.draws, self.tuning = [[] for _ in self.chains], False
        self._runs.append(self.draws)

    @property
    def longest(self) -> Draws:
        """The longest run after tuning, though it may have been given up for a fresh start."""
        return max(self._runs, key=lambda run: sum(map(len, run)))

    def _refit(self) -> None:
        x, gradients = self.column("x"), self.column("gradient")
        kept = (array[:, 3:].reshape(-1, self._size) for array in (x, gradients))
        metric = self.chains[0].metric.refit(*kept)
        if self._size <= MOST_CURVED:
            self._past += [draw for draws in self.draws for draw in draws]
            if self.flowing:
                metric = metric.straightened(*_explored(self._past))
        for chain, last in zip(self.chains, x[:, -1], strict=True):
            chain.metric, chain.z, chain.known = metric, metric.locate(last), {}


def _explored(draws: list[dict[str, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Places and gradients along the draws' trails, but for where a divergence flew off to."""
    floor = min(draw["lp"] for draw in draws) - 3
    steps = [step for draw in draws for step in draw["trail"] if step[1] > floor]
    chosen = np.random.default_rng(0).permutation(len(steps))[:_FLOW_POINTS]
    x, _, gradients = zip(*(steps[i] for i in chosen), strict=True)
    return np.array(x), np.array(gradients)


def _start(target: Target, metric: Metric, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """A draw from the normal approximation, pulled in until the posterior agrees with it."""
    z = rng.standard_normal(len(mode.x))
    while z.any() and target(metric.place(z))[0] < mode.logp - 2 * len(z) - 2:
        z = z / 2 if np.abs(z).max() > 1e-3 else 0 * z
    return z
