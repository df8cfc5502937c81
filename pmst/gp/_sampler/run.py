"""The course of a run: find the mode, tune, sample, and fall back if need be."""

import threading
import time
from typing import Any

import numpy as np
import pymc as pm

from pmst._compat import inference_data
from pmst._errors import FitWarning, warn
from pmst._parallel import blas_threads, cores, workers
from pmst._progress import progress
from pmst.gp._sampler import report
from pmst.gp._sampler.chain import Chain, Runner
from pmst.gp._sampler.modes import search
from pmst.gp._sampler.target import Target
from pmst.gp._sampler.team import Team

_BRIEF_TUNING, _FULL_TUNING = 75, [50, 100, 200, 100]
# The first flow has seen little of the tails, and leads the chains there for the next to learn.
_FLOW_TUNING = [25, 50, 25]
_FEWEST_DRAWS, _MOST_DRAWS = 500, 8000
# Steps a draw beyond which a flow repays the seconds that it takes to fit, and full tuning does.
_CURVED, _SLOW = 10, 20
# Rare divergences get a warning, and no fresh start, once the chains have run this many seconds.
_RARE, _COSTLY = 0.005, 180
_STATS = (
    "diverging",
    "energy",
    "lp",
    "step_size",
    "tree_depth",
    "n_steps",
    "acceptance_rate",
    "reached_max_treedepth",
)


def sample(
    draws: int | None = None,
    *,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float = 0.8,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Any:
    """Sample a posterior by NUTS, started at its mode and preconditioned there.

    The mode is sought from several starts, and approximate engines are laid out for it. A curved
    posterior is straightened by a small normalising flow. If brief tuning goes badly, or draws
    diverge, the chains tune in full and start again with smaller steps; a long run is not given
    up for a few. Ctrl-C returns the draws so far.

    Parameters
    ----------
    draws : int, optional
        Draws a chain. By default sampling goes on until every R-hat is at most 1.01 and every
        bulk ESS at least 400, up to 8,000 draws in all.
    tune : int, optional
        Draws a chain for the brief tuning; 75 by default.
    chains : int, optional
        By default one a core, from 2 to 4.
    target_accept : float
        The acceptance rate that the step is tuned for.
    random_seed : int or numpy.random.Generator, optional
        The same seed and number of chains give the same draws on the same machine, unless a draw
        diverges about three minutes in, where the clock decides whether to start again.
    progressbar : bool
        Whether to show progress.
    model : pymc.Model, optional
        By default the model of the context.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``. ``sample_stats.attrs`` counts the ``gradients`` and ``modes``.

    Warns
    -----
    FitWarning
        Of a second mode, divergences, a high R-hat or a low effective sample size.
    """
    started = time.perf_counter()
    check_options(draws, tune, chains, target_accept)
    target = Target(pm.modelcontext(model))
    chains = chains or int(np.clip(cores(), 2, 4))
    rngs = np.random.default_rng(random_seed).spawn(chains + 1)
    local = threading.local()

    def segment(task: tuple[Chain, int]) -> tuple[Chain, list[dict[str, Any]]]:
        local.runner = getattr(local, "runner", None) or Runner(target)
        return task[0], local.runner.advance(*task)

    with progress("Finding the mode", 1, progressbar) as advance:
        with blas_threads(1):
            modes = search(target, rngs.pop())
        with workers(segment, chains) as submit:
            team = Team(target, modes[0], rngs, submit, advance)
            searching = target.evaluations
            try:
                tune = _BRIEF_TUNING if tune is None else tune
                _course(team, target, draws, tune, target_accept, modes[0].curved)
            except KeyboardInterrupt:
                if not any(team.longest):
                    raise
                team.draws = [chain for chain in team.longest if chain]
                kept = min(map(len, team.draws))
                warn(f"Interrupted: keeping the first {kept} draws of each chain.", FitWarning)

    posterior = report.posterior(target, team.column("x"))
    stats = report.dataset(target.model, {n: team.column(n) for n in _STATS}, ("chain", "draw"))
    stats.attrs = {
        "gradients": searching + team.gradients,
        "modes": len(modes),
        "tuning_steps": team.tuned,
        "sampling_time": time.perf_counter() - started,
        "inference_library": "pmst",
    }
    report.warn_of_modes(target, modes)
    report.warn_of_mixing(report.Mixing.of(posterior), int(stats["diverging"].sum()))
    groups = {"posterior": posterior, "sample_stats": stats}
    return inference_data(groups | report.data_groups(target.model))


def check_options(draws: Any, tune: Any, chains: Any, target_accept: float) -> None:
    """Refuse settings that cannot work, before any time is spent."""
    for name, value, least in (("draws", draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
        if value is not None and (not isinstance(value, int | np.integer) or value < least):
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, got {target_accept}.")


def _course(
    team: Team, target: Target, draws: int | None, tune: int, accept: float, curved: bool
) -> None:
    team.tune([tune - tune // 3, tune // 3], accept)
    steps = team.column("n_steps").mean() if tune else 0
    team.flowing = steps > _CURVED
    if tune and (not curved or steps > _SLOW):
        team.tune(_FULL_TUNING, accept)
    elif team.flowing:
        team.tune(_FLOW_TUNING, accept)
    stricter = [level for level in (0.93, 0.98) if level > accept and tune]
    while not _keep_draws(team, target, draws, patient=not stricter):
        team.flowing = True
        team.tune(_FULL_TUNING[1:2] if len(stricter) > 1 else _FULL_TUNING[2:], stricter.pop(0))


def _keep_draws(team: Team, target: Target, draws: int | None, patient: bool) -> bool:
    """Sample to the end. Unless `patient`, give up and return False on a sign of bad tuning."""
    team.begin()
    count = len(team.chains)
    length = draws or -(-_FEWEST_DRAWS // count)
    while True:
        # In stages, so that a divergence wastes little.
        for stop in (*range(len(team.draws[0]) + 100, length, 100), length):
            team.run(stop)
            rate = team.column("diverging").mean()
            if not patient and rate > (_RARE if time.monotonic() - team.started > _COSTLY else 0):
                return False
        if draws or length * count >= _MOST_DRAWS:
            return True
        mixing = report.Mixing.of(report.posterior(target, team.column("x")))
        if mixing.good:
            return True
        if mixing.ess < 0.25 * length * count and team.chains[0].short:
            for chain in team.chains:
                chain.short = False
        elif not patient and mixing.ess < 0.05 * length * count:
            return False
        length = min(int(1.1 * length) + 1, -(-_MOST_DRAWS // count))
