"""The course of a run: find the mode, choose a method, and draw until the chains agree."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmst import _parallel
from pmst._compat import inference_data
from pmst._errors import FitWarning, warn
from pmst._progress import progress
from pmst.sampling import _report
from pmst.sampling._batches import Batches
from pmst.sampling._methods import Sampler, joined
from pmst.sampling._modes import Mode, Search
from pmst.sampling._nuts import STATS, Chains, Draws
from pmst.sampling._report import ENOUGH_DRAWS, Mixing
from pmst.sampling._tape import Tape
from pmst.sampling._target import Target

#: From draws (chains, draws, size) of the trend's standardised coefficients, to what users see.
TrendLabels = Callable[[np.ndarray], xr.DataArray]

_METHODS = ("auto", "direct", "surrogate")
_TUNING = 75
# Draws in all: at first, when they are cheap and when they are not, and at most.
_CHEAP_DRAWS, _COSTLY_DRAWS, _MOST_DRAWS = 1000, 600, 8000
# No further lot is begun after this many evaluations of an engine.
_MOST_EVALUATIONS = 30_000
# A surrogate has too much to learn beyond this many parameters.
_MOST_PARAMETERS = 40
# Up to this many rows, an engine is as quick as features that are not on a tape.
_FEW_ROWS = 200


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
                raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, got {self.target_accept}.")
        if self.method not in _METHODS:
            raise ValueError(f"method must be 'auto', 'direct' or 'surrogate', got {self.method!r}.")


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
    settings were left open is corrected towards a richer one. Ctrl-C returns any draws so far.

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
        quicker: for a `pmst.gp.Marginal` in a model with up to 40 parameters.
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


def run(model: pm.Model, options: Options, trend: TrendLabels | None = None) -> Any:
    """`sample`, with the `trend` that the model's likelihood integrates out."""
    started, rng = time.perf_counter(), np.random.default_rng(options.random_seed)
    bar = progress("Finding the mode", None, options.progressbar)
    with _parallel.limited(options.cores), bar as advance:
        target, batches = Target(model, rng), Batches(advance)
        search = Search(target, batches, rng)
        modes = search.run()
        count = options.chains or int(np.clip(_parallel.cores(), 2, 4))

        def chains(mode: Mode) -> Chains:
            return Chains(np.tile(mode.x, (count, 1)), mode.root, options.target_accept, rng)

        def posterior(draws: Draws) -> xr.Dataset:
            dataset = _report.posterior(target, draws["x"])
            return dataset.assign(trend=trend(draws["trend"])) if trend else dataset

        batches.phase("Preparing")
        tune = _TUNING if options.tune is None else options.tune
        sampler = Sampler(target, modes[0], chains(modes[0]), batches, tune, bool(trend), rng)
        draws, wanted = None, options.draws or -(-_CHEAP_DRAWS // count)
        if _by_surrogate(options.method, target, sampler):
            with _parallel.blas_threads(1):
                draws = sampler.by_surrogate(wanted)
        if draws is None:
            wanted = options.draws or -(-_COSTLY_DRAWS // count)
            # A climb into a funnel's neck ends at no place to start from.
            start = modes[0] if modes[0].curved else Mode(target.start, 0, np.diag(search.widths))
            draws = sampler.directly(wanted, chains(start))
        if not draws["lp"].size:
            _refuse_empty(sampler, batches.count)
        stopped = draws["lp"].shape[1] < wanted
        mixing = Mixing.of(dataset := posterior(draws))
        while not (options.draws or stopped or mixing.good):
            have = draws["lp"].shape[1]
            growth = np.clip(1.1 * ENOUGH_DRAWS / max(mixing.ess, 1) - 1, 0.3, 2)
            wanted = min(int(growth * have) + 1, -(-_MOST_DRAWS // count) - have)
            lot: Draws = {"lp": np.empty((count, 0))}
            if wanted and (batches.count < _MOST_EVALUATIONS or not target.processes):
                with _noting_interrupt(sampler.chains):
                    lot = sampler.more(wanted)
            stopped = lot["lp"].shape[1] < max(wanted, 1)
            if lot["lp"].size:
                draws = joined(draws, lot)
                mixing = Mixing.of(dataset := posterior(draws))

    names = [name for name in (*STATS, "correction") if name in draws]
    stats = _report.dataset(model, {name: draws[name] for name in names}, ("chain", "draw"))
    stats.attrs = _account(sampler) | {
        "gradients": batches.count,
        "modes": len(modes),
        "sampling_time": time.perf_counter() - started,
    }
    if sampler.chains.interrupted:
        kept = draws["lp"].shape[1]
        warn(f"Interrupted: keeping the first {kept} draws of each chain.", FitWarning)
    elif stopped and not mixing.good:
        _report.warn_of_stop(mixing, batches.count)
    _report.warn_of_modes(target, modes)
    _report.warn_of_mixing(mixing, int(draws["diverging"].sum()))
    return inference_data({"posterior": dataset, "sample_stats": stats} | _report.data_groups(model))


def _by_surrogate(method: str, target: Target, sampler: Sampler) -> bool:
    if method != "auto" or not target.processes:
        return method == "surrogate" and bool(target.processes)
    rows = sum(len(process.points()) for process in target.processes)
    small = len(target.start) <= _MOST_PARAMETERS
    return small and (rows > _FEW_ROWS or isinstance(sampler.features, Tape))


@contextmanager
def _noting_interrupt(chains: Chains) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        chains.interrupted = True


def _refuse_empty(sampler: Sampler, evaluations: int) -> None:
    if sampler.chains.interrupted:
        raise KeyboardInterrupt
    raise pm.exceptions.SamplingError(f"Tuning did not end in {evaluations:,} evaluations.")


def _account(sampler: Sampler) -> dict[str, Any]:
    """How the draws were made."""
    account: dict[str, Any] = {"inference_library": "pmst", "method": sampler.method}
    account["tuning_steps"] = sampler.chains.tuned
    if score := sampler.score:
        account |= {"surrogate_error": score.error, "surrogate_efficiency": score.efficiency}
    if engines := sampler.correction.engines:
        account["corrected_to"] = ", ".join(map(repr, engines))
        account["correction_error"] = float(sampler.correction.error)
    return account
