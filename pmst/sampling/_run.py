"""The course of a run: find the mode, choose a method, and draw until the chains agree."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pmst import _parallel
from pmst._compat import inference_data
from pmst._errors import FitWarning, warn
from pmst._progress import progress
from pmst.gp import STALLED, Point, data_groups
from pmst.sampling import _report
from pmst.sampling._batches import Batches
from pmst.sampling._climbing import Mode, weighty
from pmst.sampling._cluster import Cluster
from pmst.sampling._correction import Correction
from pmst.sampling._direct import Direct
from pmst.sampling._learning import MOST_MODES, Learning
from pmst.sampling._method import Job, Method, Result, flat
from pmst.sampling._modes import ModeSearch
from pmst.sampling._nuts import STATS, Chains
from pmst.sampling._tape import Tape
from pmst.sampling._target import MOST_PARAMETERS, Target
from pmst.sampling._trend import TrendDraws

_METHODS = ("auto", "direct", "surrogate")
_TUNING, _MOST_IF_SMALL = 75, 25


@dataclass(frozen=True)
class Options:
    """The arguments of `sample`. Those that cannot work are refused before any time is spent."""

    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    target_accept: float = 0.8
    random_seed: Any = None
    progressbar: bool = True
    method: str = "auto"
    cores: int | None = None

    def __post_init__(self) -> None:
        for name, least in {"draws": 1, "tune": 0, "chains": 1, "cores": 1}.items():
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int | np.integer) or value < least):
                raise ValueError(
                    f"{name} must be a whole number of at least {least}, got {value!r}."
                )
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, got {self.target_accept}.")
        if self.method not in _METHODS:
            raise ValueError(
                f"method must be 'auto', 'direct' or 'surrogate', got {self.method!r}."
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
    method: str = "auto",
    cores: int | None = None,
) -> Any:
    """Sample a posterior by NUTS, in a few hundred evaluations of its space-time likelihood.

    NUTS runs on a surrogate that is learnt from the likelihood, and checked on fresh draws. The
    priors and all other terms stay exact. If the check keeps failing, the truth accepts or rejects
    each draw, and as a last resort NUTS runs on the true density. An approximate engine whose
    settings were left open is corrected towards the exact one, or a richer one. Ctrl-C returns any
    draws so far.

    Parameters
    ----------
    draws : int, optional
        Draws a chain. By default sampling goes on until every R-hat is at most 1.01 and every
        bulk ESS at least 400, up to 8,000 draws in all.
    tune : int, optional
        Draws a chain in each stretch of tuning: 75 by default, and never fewer than 25.
    chains : int, optional
        By default one a core, from 2 to 4.
    target_accept : float
        The least acceptance rate that the step is tuned for. A divergence raises it.
    random_seed : int or numpy.random.Generator, optional
        The same seed, chains and cores give the same draws on the same machine.
    progressbar : bool
        Whether to show the phase, and the count of evaluations.
    model : pymc.Model, optional
        By default the model of the context.
    method : {"auto", "direct", "surrogate"}
        ``"direct"`` runs NUTS on the true density. ``"auto"`` takes the surrogate where that is
        quicker: for a `pmst.gp.Marginal` in a model with up to 64 parameters.
    cores : int, optional
        How many to use. All by default.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``. ``sample_stats.attrs`` names the ``method`` that gave the draws
        (``"surrogate"``, ``"corrected"`` or ``"direct"``), counts the likelihood's evaluations as
        ``gradients``, and holds the ``surrogate_error`` in nats.

    Warns
    -----
    FitWarning
        Of a second mode, divergences, a high R-hat, a low effective sample size, or a run that
        was stopped because it could not converge.
    """
    options = Options(draws, tune, chains, target_accept, random_seed, progressbar, method, cores)
    return run(pm.modelcontext(model), options)


class Summit(NamedTuple):
    """A search that has found the `modes`, and what a run needs to go on from there."""

    target: Target
    batches: Batches
    search: ModeSearch
    modes: list[Mode]
    rng: np.random.Generator
    started: float

    @property
    def point(self) -> Point:
        """The best mode, on the variables' own scales."""
        return self.target.point(self.modes[0].x)


def explore(
    model: pm.Model, options: Options, client: Any = None, start: Point | None = None
) -> Summit:
    """Find the modes, with the first climb from any `start`."""
    started, rng = time.perf_counter(), np.random.default_rng(options.random_seed)
    bar = progress("Finding the mode", None, options.progressbar)
    with _parallel.limited(options.cores), bar as advance:
        target = Target(model, rng)
        batches = Batches(advance, None if client is None else Cluster(client))
        search = ModeSearch(target, batches, rng)
        modes = search.run(None if start is None else target.unconstrained([start])[0])
    return Summit(target, batches, search, modes, rng, started)


def climbed(model: pm.Model, start: Point, other: Summit) -> tuple[Point, float]:
    """The higher end of two climbs, and its log likelihood less that at an `other` model's mode.

    One is from the `start`, and one from the priors' centre.
    """
    target = Target(model, other.rng)
    starts = [*target.unconstrained([start]), target.start]
    end = max(ModeSearch(target, other.batches, other.rng).climbs(starts), key=lambda end: end.logp)
    before = other.target.likelihood(other.modes[0].x).value
    return target.point(end.x), target.likelihood(end.x).value - before


def run(
    model: pm.Model,
    options: Options,
    trend: TrendDraws | None = None,
    client: Any = None,
    summit: Summit | None = None,
) -> Any:
    """`sample`, with the `trend` that the likelihood integrates out, a `client` and a `summit`."""
    target, batches, search, modes, rng, started = summit or explore(model, options, client)
    bar = progress("Learning the likelihood", None, options.progressbar)
    with _parallel.limited(options.cores), bar as batches.advance:
        batches.advance(batches.count)
        tune = _TUNING if options.tune is None else options.tune
        correction = Correction(target, batches)
        job = Job(target, modes, batches, correction, trend, options.draws, tune, rng)
        if correction.references:
            modes = _towards_the_reference(job, search)
        # Far from the posterior, where the search has been, it does not matter.
        batches.stalled = 0
        # A climb into a funnel's neck ends at no place to start from.
        start = job.mode if job.mode.curved else Mode(target.start, 0, np.diag(search.widths))
        method, result, attrs = _draw(job, start, options)
        if correction.fitted:
            correction.follow(flat(result.draws["x"]), job.features)

    names = [name for name in (*STATS, "correction") if name in result.draws]
    labels = {dim: result.posterior[dim] for dim in ("chain", "draw")}
    stats = xr.Dataset({name: (tuple(labels), result.draws[name]) for name in names}, labels)
    stats.attrs = attrs | {
        "method": method.name,
        "gradients": batches.count,
        "modes": len(modes),
        "tuning_steps": method.chains.tuned,
        "sampling_time": time.perf_counter() - started,
        "inference_library": "pmst",
    }
    stats.attrs |= correction.attrs
    if method.chains.interrupted:
        warn(
            f"Interrupted: keeping the first {stats.sizes['draw']} draws of each chain.", FitWarning
        )
    elif result.stopped:
        # A handful of draws cannot tell what mixes worst. The stiffest variable sets the step.
        stiffness = np.linalg.norm(np.linalg.inv(job.mode.root), axis=0) * search.widths
        few, stiffest = stats.sizes["draw"] < 50, target.owners[stiffness.argmax()].name
        _report.warn_of_stop(stiffest if few else result.mixing.ess_of, batches.count)
    if batches.stalled:
        where = f"at {batches.stalled} points near the posterior, which were taken as impossible"
        warn(STALLED.format(where), FitWarning)
    correction.warn_of_doubt()
    _report.warn_of_modes(target, modes)
    _report.warn_of_mixing(result.mixing, int(stats["diverging"].sum()))
    groups = {"posterior": result.posterior, "sample_stats": stats}
    return inference_data(groups | data_groups(model))


def _towards_the_reference(job: Job, search: ModeSearch) -> list[Mode]:
    """Move and weigh the job's modes, and return them. The job also gets any ridge as one."""
    ridges = search.ridges()
    job.correction.deepen(job.mode)
    job.modes = job.correction.approach(job.modes[:MOST_MODES], job.features)
    ends = [job.mode._replace(x=x, logp=job.target(x)[0]) for x in ridges]
    job.modes = job.correction.weigh(job.modes + ends, job.features)
    modes = [mode for mode in job.modes if not any(mode.x is x for x in ridges)]
    if ridges:
        job.ridge, job.correction.careful = [modes[0].x, *ridges], True
    return weighty(modes)


def _draw(job: Job, start: Mode, options: Options) -> tuple[Method, Result, dict[str, Any]]:
    """The method that gave the result, and any surrogate's score. Direct NUTS begins at `start`."""
    count = options.chains or int(np.clip(_parallel.cores(), 2, 4))

    def chains(at: Mode) -> Chains:
        return Chains(np.tile(at.x, (count, 1)), at.root, options.target_accept, job.rng)

    score = {}
    if _suits_a_surrogate(job, options.method):
        learning = Learning(job, chains(job.mode))
        with _parallel.blas_threads(1):
            result = learning.run()
        score = {f"surrogate_{name}": value for name, value in learning.score._asdict().items()}
        if result:
            return learning, result, score
    direct = Direct(job, chains(start))
    return direct, direct.run(), score


def _suits_a_surrogate(job: Job, method: str) -> bool:
    target = job.target
    if method != "auto" or not target.processes:
        return method == "surrogate" and bool(target.processes)
    # So few rows leave so many parameters too vague for a surrogate to learn.
    if target.is_small and len(target.start) > _MOST_IF_SMALL:
        return False
    # Features that are not on a tape cost about as much as a small engine does.
    return len(target.start) <= MOST_PARAMETERS and (
        not target.is_small or isinstance(job.features.function, Tape)
    )
