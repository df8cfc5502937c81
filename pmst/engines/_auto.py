"""Choose an engine."""

from contextlib import suppress
from dataclasses import astuple

import numpy as np

from pmst._errors import DataError
from pmst.engines._contract import Draw, Engine, Plan
from pmst.engines._exact import Exact
from pmst.engines._panel import Panel
from pmst.engines._panel.costs import Cost, expected
from pmst.engines._panel.layout import Layout
from pmst.engines._points import Points
from pmst.engines._vecchia import Vecchia

ENGINES: dict[str, type[Engine]] = {kind.name: kind for kind in (Exact, Panel, Vecchia)}

# Laying out and correcting an approximation adds the cost of so many exact rows, and a factor.
_WORTH_APPROXIMATING, _OVERHEAD = 600, 1.5
# The most rows at which a few dozen exact evaluations cost no more than the rest of a fit.
# An evaluation with stand-ins takes a dozen factorisations.
_EXACT_REFERENCE, _EXACT_STAND_INS = 4000, 2500
# A richer panel is so close to the exact engine that a few evaluations of that will do. So it takes
# the dozens from the first of these sizes on, and the few are affordable up to the second.
_EXACT_PANELS = 2000, 10_000


def lay_out(
    request: str | Engine, X: np.ndarray, pilot: Draw, stand_ins: bool = False
) -> tuple[Plan, str]:
    """The plan of the engine that was asked for, and the reason for that engine.

    Some `stand_ins` for other likelihoods have next to no weight, which a panel's plain window
    means cannot allow for.
    """
    engine, reason = choose(request, X, pilot.kernel.stationary, pilot.noise.ndim > 0, stand_ins)
    if stand_ins and isinstance(engine, Panel):
        raise ValueError(
            "The panel engine takes only Gaussian data without censoring. Use engine='auto', "
            "'vecchia' or 'exact'."
        )
    return engine._plan(X, pilot), reason


def richer(engine: Engine) -> Engine:
    """A closer approximation, with all its settings chosen."""
    return engine._richer()


def choose(
    engine: str | Engine,
    X: np.ndarray,
    stationary: bool,
    noise_by_row: bool,
    stand_ins: bool = False,
) -> tuple[Engine, str]:
    """The engine that was asked for, and the reason for it."""
    if engine == "auto":
        return _best(X, stationary, noise_by_row, stand_ins)
    chosen = parse_engine(engine)
    if not stationary and not isinstance(chosen, Exact):
        raise ValueError(
            f"The {chosen.name} engine needs a kernel that is known to be stationary. Use "
            "engine='exact', pass white noise as sigma, or derive your kernel from a base "
            "class in pmst.cov."
        )
    return chosen, "it was asked for"


def references(
    request: str | Engine, plan: Plan, few: bool = False, stand_ins: bool = False
) -> list[Engine]:
    """Engines to correct a posterior towards, best first; none if its settings were given.

    If a `few` evaluations will do, the exact engine can take more rows.
    """
    chosen = isinstance(request, Engine) and any(v is not None for v in astuple(request))
    if chosen or plan.exact:
        return []
    most = _EXACT_PANELS[few] if isinstance(plan.engine, Panel) else _EXACT_REFERENCE
    most = _EXACT_STAND_INS if stand_ins else most
    return [Exact()] * (len(plan.X) <= most) + [richer(plan.engine)]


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


def _exact_milliseconds(rows: float) -> float:
    return 2.5e-5 * rows**2 * (1 + rows / 1000)


def _best(
    X: np.ndarray, stationary: bool, noise_by_row: bool, stand_ins: bool
) -> tuple[Engine, str]:
    """The approximation with the least burden, unless the exact engine is about as quick."""
    if not stationary:
        return Exact(), "the kernel is not known to be stationary"
    options: list[tuple[Cost, Engine, str]] = []
    reason = "the rows are not one a station on a regular clock"
    with suppress(DataError):
        layout = Layout(X)
        steps, stations = layout.shape
        clock = f"{stations:,} stations share a clock of {steps:,} steps"
        clock += f", with {1 - len(X) / (steps * stations):.0%} gaps"
        options += [(cost, Panel(), clock) for cost in expected(layout, noise_by_row)]
        also = " and noise that differs by row" * noise_by_row
        reason = f"the panel engine would be slow or poor where {clock}{also}"
    if stand_ins:
        options, reason = [], "no other approximation takes this likelihood"
    # The longer a station's record, the more of its slow drift neighbours miss.
    error = np.clip(len(X) / len(Points(X).places[0]), 4, 50)
    options.append((Cost(0.015 * len(X), error), Vecchia(), reason))
    cost, engine, reason = min(options, key=lambda option: option[0].burden)
    extra = _exact_milliseconds(len(X)) - _exact_milliseconds(_WORTH_APPROXIMATING)
    if extra <= _OVERHEAD * cost.milliseconds:
        return Exact(), f"{len(X):,} points need no approximation"
    return engine, reason
