"""Choose an engine."""

from contextlib import suppress
from dataclasses import astuple

import numpy as np

from pmst._errors import DataError
from pmst.engines._contract import Draw, Engine, Plan
from pmst.engines._exact import Exact
from pmst.engines._panel import Panel
from pmst.engines._panel.layout import Layout
from pmst.engines._panel.plan import LEAST_COVER, is_large
from pmst.engines._vecchia import Vecchia

ENGINES: dict[str, type[Engine]] = {kind.name: kind for kind in (Exact, Panel, Vecchia)}

# Where the engines' costs cross; docs/engines.md has the reasons.
_ALWAYS_EXACT, _EXACT_WITHOUT_PANEL = 600, 1000
# Up to here, a few dozen exact evaluations cost no more than the rest of a fit.
_EXACT_REFERENCE = 4000
_MOST_NOISY_STATIONS, _LEAST_SPARSE_COVER, _LEAST_STEPS = 8, 0.3, 5


def lay_out(request: str | Engine, X: np.ndarray, pilot: Draw) -> tuple[Plan, str]:
    """The plan of the engine that was asked for, and the reason for that engine."""
    engine, reason = choose(request, X, pilot.kernel.stationary, pilot.noise.ndim > 0)
    return engine._plan(X, pilot), reason


def richer(engine: Engine) -> Engine:
    """A closer approximation, with all its settings chosen."""
    return engine._richer()


def choose(
    engine: str | Engine, X: np.ndarray, stationary: bool, noise_by_row: bool
) -> tuple[Engine, str]:
    """The engine that was asked for, and the reason for it."""
    if engine == "auto":
        return _best(X, stationary, noise_by_row)
    chosen = parse_engine(engine)
    if not stationary and not isinstance(chosen, Exact):
        raise ValueError(
            f"The {chosen.name} engine needs a kernel that is known to be stationary. Use "
            "engine='exact', pass white noise as sigma, or derive your kernel from a base "
            "class in pmst.cov."
        )
    return chosen, "it was asked for"


def references(request: str | Engine, plan: Plan) -> list[Engine]:
    """Engines to correct a posterior towards, best first; none if its settings were given."""
    chosen = isinstance(request, Engine) and any(v is not None for v in astuple(request))
    if chosen or plan.exact:
        return []
    return [Exact()] * (len(plan.X) <= _EXACT_REFERENCE) + [richer(plan.engine)]


def parse_engine(engine: str | Engine) -> Engine:
    """An engine from its name."""
    if isinstance(engine, Engine):
        return engine
    if not isinstance(engine, str) or engine not in ENGINES:
        raise ValueError(
            f"Unknown engine {engine!r}. Use 'auto', 'exact', 'panel', 'vecchia', "
            "or an instance such as pmst.engines.Vecchia(neighbors=30)."
        )
    return ENGINES[engine]()


def _best(X: np.ndarray, stationary: bool, noise_by_row: bool) -> tuple[Engine, str]:
    if not stationary:
        return Exact(), "the kernel is not known to be stationary"
    few = f"{len(X):,} points need no approximation"
    if len(X) <= _ALWAYS_EXACT:
        return Exact(), few
    reason = "the rows are not one a station on a regular clock"
    with suppress(DataError):
        layout = Layout(X)
        steps, stations = layout.shape
        cover = len(X) / (steps * stations)
        if cover < (_LEAST_SPARSE_COVER if is_large(layout) else LEAST_COVER) or (
            is_large(layout) and steps < _LEAST_STEPS
        ):
            reason = f"the stations have {1 - cover:.0%} gaps in {steps:,} steps"
        elif noise_by_row and stations > _MOST_NOISY_STATIONS:
            reason = "noise that differs by row slows the panel engine"
        elif not is_large(layout) or len(X) > _EXACT_WITHOUT_PANEL:
            return Panel(), (
                f"{stations:,} stations share a clock of {steps:,} steps, with {1 - cover:.0%} gaps"
            )
    return (Exact(), few) if len(X) <= _EXACT_WITHOUT_PANEL else (Vecchia(), reason)
