"""Choose the route: the engine, what corrects it, and how its results are kriged."""

from contextlib import suppress
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from pmst._errors import DataError
from pmst.engines._contract import Draw, Engine, Plan, Route
from pmst.engines._exact import Exact
from pmst.engines._panel import Panel
from pmst.engines._panel.costs import Cost, expected
from pmst.engines._panel.layout import Layout
from pmst.engines._points import Points
from pmst.engines._vecchia import Vecchia

ENGINES: dict[str, type[Engine]] = {kind.name: kind for kind in (Exact, Panel, Vecchia)}
#: What ``engine=`` takes.
Wanted = str | Engine | Route
#: What a posterior can be corrected towards: an engine, or the following.
Reference = str | Engine
#: A network's exact gradient, by conjugate gradients and simulation.
ITERATIVE = "the exact likelihood"

# Laying out an approximation, or anchors, costs as much as so many exact rows do. Correcting the
# approximation multiplies its own cost.
_WORTH_APPROXIMATING, _OVERHEAD = 600, 1.5
# An evaluation with stand-ins takes about so many factorisations, so anchors pay from fewer rows.
_SWEEPS, _WORTH_ANCHORS = 10, 250
_CHEAP = 400
# The most rows at which a few dozen exact evaluations cost no more than the rest of a fit.
_EXACT_REFERENCE, _EXACT_STAND_INS = 3000, 2500
# With more stand-ins: the quick gradient errs; a richer engine takes GBs and most of an hour.
_QUICK_GRADIENT, _MOST_CORRECTED = 5000, 30_000
# The most stations, and cells of stations × steps, for a `Network`; and the least share observed.
_MOST_STATIONS, _MOST_CELLS, _LEAST_OBSERVED = 1000, 2.5e6, 0.02
# Unless the kernel is isotropic, the gradient needs it at every pair of stations and many lags.
_MOST_PAIRED = 400
# Rows × neighbours², for a reference that may be doubled again: about 2 GB, and a minute's layout.
_MOST_PAIRS = 1.25e8


def lay_out(
    wanted: Wanted, X: np.ndarray, pilot: Draw, stand_ins: bool = False, concave: bool = True
) -> Plan:
    """The plan for these rows, with its whole `route`.

    They may be Gaussian `stand_ins`, for a log likelihood that is `concave` or not.
    """
    given, rows = as_route(wanted), len(X)
    engine, reason = choose(given.engine, X, pilot.kernel.stationary, pilot.noise.ndim, stand_ins)
    plan = engine._plan(X, pilot)
    solve = _exact_milliseconds(rows) if plan.exact else 0.015 * rows
    chosen: dict[str, Any] = {
        "reason": reason,
        "reference": "",
        "further": "",
        "closest": _closest(plan, stand_ins, concave and (stand_ins or rows > given.dense)),
        "milliseconds": 1 + solve * (_SWEEPS if stand_ins else 1),
        "cheap": rows <= _CHEAP,
        "careful_gradient": rows > _QUICK_GRADIENT,
        "exact_means": not plan.exact and _stations(X) <= _MOST_STATIONS,
        "anchors": rows > (_WORTH_ANCHORS if stand_ins else _WORTH_APPROXIMATING)
        and pilot.kernel.stationary,
    }
    # Whoever gives an engine's settings has said what the likelihood is.
    if not plan.exact and not any(value is not None for value in astuple(engine)):
        chosen |= _reference(plan, stand_ins, chosen["closest"])
    forced = {name: value for name in chosen if (value := getattr(given, name)) is not None}
    plan.route = replace(given, engine=plan.engine, **chosen | forced)
    return plan


def for_one_noise(plan: Plan) -> Plan:
    """A panel's plan on the same route, if that suits rows of one noise. Otherwise the same one."""
    engine, _ = _best(plan.X, True, False, False)
    if not isinstance(engine, Panel):
        return plan
    other = engine._plan(plan.X, plan.pilot._replace(noise=np.median(plan.pilot.noise)))
    other.route = plan.route
    return other


def as_route(wanted: Wanted) -> Route:
    """A route that leaves open all that was not asked for."""
    return wanted if isinstance(wanted, Route) else Route(wanted)


def _reference(plan: Plan, stand_ins: bool, closest: Reference) -> dict[str, Any]:
    closer = closest or richer(plan.engine)
    if stand_ins and not closest and len(plan.X) > _MOST_CORRECTED:
        return {
            "caveat": "With this likelihood and so many rows the approximation is not corrected, "
            "so the parameters may be off by many of their sds. Judge the maps by cross_validate. "
            f"For a closer fit in three times as long, pass engine=pmst.engines.{closer!r}."
        }
    # Richer stencils serve only networks whose every evaluation is dear already.
    if isinstance(closer, Vecchia) and len(plan.X) * (closer.neighbors or 0) ** 2 < _MOST_PAIRS:
        return {"reference": closer, "further": richer(closer)}
    return {"reference": closer}


def _closest(plan: Plan, stand_ins: bool, may_iterate: bool) -> Reference:
    most = _MOST_STATIONS if plan.pilot.kernel.isotropic else _MOST_PAIRED
    if may_iterate and not plan.exact and _stations(plan.X) <= most:
        return ITERATIVE
    dense = _EXACT_STAND_INS if stand_ins else _EXACT_REFERENCE
    return Exact() if plan.exact or len(plan.X) <= dense else ""


def _stations(X: np.ndarray) -> float:
    """Their number, or infinity unless they make a grid that a `Network` can take."""
    try:
        steps, stations = Layout(X).shape
    except DataError:
        return np.inf
    return stations if steps * stations <= min(_MOST_CELLS, len(X) / _LEAST_OBSERVED) else np.inf


def richer(engine: Engine) -> Engine:
    """A closer approximation, with all its settings chosen."""
    return engine._richer()


def choose(
    engine: str | Engine,
    X: np.ndarray,
    stationary: bool,
    noise_by_row: Any,
    stand_ins: bool = False,
) -> tuple[Engine, str]:
    """The engine that was asked for, and the reason for it."""
    if engine == "auto":
        return _best(X, stationary, bool(noise_by_row), stand_ins)
    chosen = parse_engine(engine)
    if not stationary and not isinstance(chosen, Exact):
        raise ValueError(
            f"The {chosen.name} engine needs a kernel that is known to be stationary. Use "
            "engine='exact', pass white noise as sigma, or derive your kernel from a base "
            "class in pmst.cov."
        )
    # Some stand-ins have next to no weight, which a panel's plain window means cannot allow for.
    if stand_ins and isinstance(chosen, Panel):
        raise ValueError(
            "The panel engine takes only Gaussian data without censoring. Use engine='auto', "
            "'vecchia' or 'exact'."
        )
    return chosen, "it was asked for"


def check_engine(wanted: Wanted) -> Wanted:
    """Refuse an unknown engine. One that has a name becomes an instance."""
    return wanted if wanted == "auto" or isinstance(wanted, Route) else parse_engine(wanted)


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
    reason = "the rows are not on a regular clock"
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
