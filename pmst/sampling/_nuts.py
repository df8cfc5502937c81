"""Chains of nutpie's NUTS, in coordinates where the posterior is nearly white."""

import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from pmst._parallel import cores, first_interrupt, limit, side_by_side

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
#: Arrays (chains, draws, ...): "x", and the statistics under PyMC's names.
Draws = dict[str, np.ndarray]

# nutpie cannot find a step size in fewer draws.
LEAST_TUNING = 25
STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "step_size": "step_size",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}


class Chains:
    """Where each chain stands, and the map ``x = centre + root z`` to NUTS's coordinates.

    `steps` counts the last run's evaluations, and `tuned` all of one chain's draws in tuning.
    """

    def __init__(
        self, starts: np.ndarray, root: np.ndarray, accept: float, rng: np.random.Generator
    ) -> None:
        self.places, self.root, self.accept, self._rng = starts, root, accept, rng
        self.steps = self.tuned = 0
        self.interrupted = False

    def __len__(self) -> int:
        return len(self.places)

    def slow_down(self) -> bool:
        """Ask for smaller steps, unless they are small already."""
        before, self.accept = self.accept, max(self.accept, min(1 - (1 - self.accept) / 3, 0.985))
        return self.accept > before

    def run(
        self,
        density: Density,
        tune: int,
        draws: int,
        budget: float,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Draws:
        """Tune the step afresh, draw, and fit the coordinates to what was drawn.

        There are fewer draws after Ctrl-C, which sets `interrupted`, or if a chain spends its share
        of the `budget` of evaluations. If that happens in tuning, its later half is all there is.
        ``advance(steps)`` hears of the evaluations.
        """
        tune = max(tune, LEAST_TUNING)
        seeds = self._rng.integers(2**62, size=len(self))
        # Each chain's count of evaluations, then a flag to stop. Forked workers share it.
        board = memoryview(mmap.mmap(-1, 8 * (len(self) + 1))).cast("q")

        def chain(i: int) -> Draws:
            def spend() -> bool:
                going = board[i] < budget / len(self) and not board[-1]
                board[i] += going
                return going

            return _chain(
                density, self.places[i], self.root, tune, draws, self.accept, seeds[i], spend
            )

        def count() -> None:
            before, self.steps = self.steps, sum(board[:-1])
            advance(self.steps - before)

        def stop() -> None:
            board[-1] = self.interrupted = True

        self.steps = 0
        try:
            with first_interrupt(stop):
                runs = list(side_by_side(chain, range(len(self)), count))
        finally:
            board[-1] = True  # Threads cannot be killed.
        count()
        self.tuned += tune
        length = min(len(run["x"]) for run in runs)
        found = {name: np.array([run[name][:length] for run in runs]) for name in runs[0]}
        slopes = found.pop("slope")
        if length:
            self.places = found["x"][:, -1]
        if length > tune:
            self._refit(*(a[:, tune // 2 :].reshape(-1, a.shape[-1]) for a in (found["x"], slopes)))
        first = tune if length > tune or self.interrupted else length // 2
        return {name: array[:, first:] for name, array in found.items()}

    def _refit(self, x: np.ndarray, slopes: np.ndarray) -> None:
        """Give the draws and their gradients one covariance (Seyboldt, Carlson and Carpenter)."""
        z = np.linalg.solve(self.root, x.T).T
        # A few imagined draws that agree with the present coordinates keep both matrices sound.
        spread, steepness = (
            len(a) * np.atleast_2d(np.cov(a.T)) + 3 * np.eye(a.shape[1]) for a in (z, slopes)
        )
        half, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
        self.root = self.root @ _power(inverse @ _power(half @ spread @ half, 0.5) @ inverse, 0.5)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T


def _chain(
    density: Density,
    start: np.ndarray,
    root: np.ndarray,
    tune: int,
    draws: int,
    accept: float,
    seed: int,
    spend: Callable[[], bool],
) -> Draws:
    """One chain, tuning included, up to where ``spend()`` refuses an evaluation."""
    share, size = cores(), len(start)
    kept: list[np.ndarray] = []
    failures: list[Exception] = []
    going = True
    # At a mode the gradient vanishes, and nutpie scales its first steps by it.
    first = 0.3 * np.random.default_rng(seed).standard_normal(size)
    floor = density(start)[0] - size - 2 if spend() else np.inf
    while abs(first).max() > 1e-9 and spend() and not density(start + root @ first)[0] > floor:
        first /= 3

    def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal going
        if going := going and spend():
            try:
                value, slope = density(start + root @ z)
            except Exception as error:
                failures.append(error)
                going = False
            else:
                if value > -1e300:
                    return value, slope @ root
        # nutpie would try again after -inf at the start. This is a plain divergence.
        return -1e300, first + 1

    def make_logp() -> Density:
        # nutpie calls this in its own thread.
        limit(share)
        return logp

    def keep(z: np.ndarray) -> dict[str, np.ndarray]:
        if going:
            kept.append(start + root @ z)
        return {"z": z}

    model = from_pyfunc(
        size,
        make_logp,
        lambda *_: keep,
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda _: first,
    )
    sampler: Any = nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        chains=1,
        cores=1,
        seed=int(seed),
        target_accept=accept,
        store_gradient=True,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
    trace = None
    while trace is None:
        with suppress(TimeoutError):
            trace = sampler.wait(timeout=0.1) if going else sampler.abort()
    if failures:
        raise failures[0]
    (stats,) = trace.get_arrow_trace()[1]
    columns = {
        name: np.array(stats[key].to_pylist())
        for name, key in (STATS | {"slope": "gradient"}).items()
    }
    return {"x": np.reshape(kept, (-1, size))} | {n: a[: len(kept)] for n, a in columns.items()}
