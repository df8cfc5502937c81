"""Predict rows without their fold, or from their past.

A withheld row reaches its prediction through the parameters and, in a forecast, the fixed trend.
It never does through a random effect, or through another row's stand-in.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmst import _memory
from pmst._parallel import each
from pmst._progress import progress
from pmst.engines import Draw, RowSequence, each_left_out, scattered_ranks, stacked
from pmst.gp._observed import as_gaussian, from_prior
from pmst.gp._posterior import Normals, Posterior, settled
from pmst.gp._query import Query

_log = logging.getLogger("pmst")

# The stand-ins are found afresh without each of so many groups of folds.
_GROUPS = 5
# A withheld row keeps this precision, over the field's variance: engines need finite noise.
_MUTED = 1e-6
# Stand-ins that see only their past are swept so often, and moved by this share of each change.
_SWEEPS, _DAMPING = 8, 0.8


def left_out(posterior: Posterior, folds: Sequence[np.ndarray] | None = None) -> Normals:
    """The field at each row (anchors × rows) without its fold, or without itself."""
    size = len(posterior.plan.X)
    folds = None if folds is not None and len(folds) == size else folds
    if not posterior.rows.pilot.measurements:
        return _without(posterior, folds)
    group = scattered_ranks(posterior.plan.X) % _GROUPS
    for k, rows in enumerate(folds or ()):
        group[rows] = k % _GROUPS
    groups = [group == g for g in np.unique(group)]
    found = np.empty((2, len(posterior.anchors.numbers), size))
    cavities = settled(each(partial(_central_cavities, posterior), groups))
    for g, (held, central) in enumerate(zip(groups, cavities, strict=True)):
        blind = posterior.with_stand_ins(
            partial(_stand_ins_without, posterior, held, central), posterior.anchors
        )
        found[..., held] = np.array(_without(blind, folds and folds[g::_GROUPS]))[..., held]
    return found[0], found[1]


def _without(posterior: Posterior, folds: Sequence[np.ndarray] | None) -> Normals:
    """Drop the Gaussian values of each fold, or of each row."""
    plan, numbers = posterior.plan, posterior.anchors.numbers
    if folds is None:
        found: Any = posterior.each(partial(each_left_out, plan), numbers)
    else:
        posterior.settle(numbers)
        draws, first = [posterior.gaussian(i)[0].draw for i in numbers], posterior.at(numbers[0])[1]
        shared = posterior.at(numbers[-1])[1] is first
        columns = first if shared else lambda k: posterior.at(numbers[k])[1]
        found = zip(*plan.leave_out(folds, draws, columns), strict=True)
    return stacked(posterior.field(i, *pair) for i, pair in zip(numbers, found, strict=True))


def _muted(posterior: Posterior, i: int, stand_ins: np.ndarray, held: np.ndarray) -> np.ndarray:
    nothing = np.array([np.ones(len(held)), posterior.setting(i).mean]) / posterior.rows.sill
    return np.where(held, _MUTED * nothing, stand_ins)


def _central_cavities(posterior: Posterior, held: np.ndarray) -> tuple[Normals, bool]:
    """Every row's cavity at the central draw, from the rows that are not `held` back."""
    rows, setting = posterior.rows, posterior.setting(i := posterior.anchors.central)
    start = _muted(posterior, i, from_prior(setting, rows.plan.X, rows.y), held)
    found = rows.propagation(setting).settle(start, held)
    return (found.cavities.mean, found.variance), found.converged


def _stand_ins_without(posterior: Posterior, held: np.ndarray, central: Normals, i: int) -> Any:
    """One sweep at draw i, from the `central` cavities. A held row's is its own value's alone."""
    rows, setting = posterior.rows, posterior.setting(i)
    start = _muted(posterior, i, rows.matched(setting, central, settling=True), held)
    return rows.matched(setting, rows.propagation(setting).cavities(start))


def log_likelihood(posterior: Posterior, progressbar: bool) -> np.ndarray:
    """Log p(y_i | the other rows) on the likelihood's scale, draws × rows."""

    def one(i: int, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return posterior.setting(i).log_density(posterior.rows.y, mean, sd**2)

    return _by_row(posterior, one, "Log likelihood", progressbar)


def replicates(posterior: Posterior, rng: np.random.Generator, progressbar: bool) -> np.ndarray:
    """Each row drawn anew given the others, on the likelihood's scale, draws × rows."""
    rngs = rng.spawn(len(posterior))

    def one(i: int, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return posterior.setting(i).random(rngs[i].normal(mean, sd), rngs[i])

    return _by_row(posterior, one, "Posterior predictive", progressbar)


def _by_row(
    posterior: Posterior, task: Callable[..., np.ndarray], label: str, progressbar: bool
) -> np.ndarray:
    """``task(draw, mean, sd)`` of the field when each row is left out, at each draw."""
    shape = len(posterior), len(posterior.plan.X)
    _memory.require(
        16.0 * shape[0] * shape[1],
        "A result for each of {:,} draws and {:,} rows".format(*shape),
        "Thin the posterior, or use cross_validate('point').",
    )
    if (size := 8e-9 * shape[0] * shape[1]) > 0.5:
        _log.info(f"{label}: {shape[0]:,} draws of {shape[1]:,} rows will take {size:.1f} GB.")
    rows, at = np.empty(shape), posterior.anchors.at
    with progress(label, shape[0], progressbar) as advance:
        means, variances = left_out(posterior)
        sds = np.sqrt(variances)
        found: Iterator = each(lambda i: task(i, at(i, means), abs(at(i, sds))), range(shape[0]))
        for i, result in enumerate(found):
            rows[i] = result
            advance(1)
    return rows


class Forecast:
    """Kriging from the earlier of some `given` rows, with the fixed trend of a `fitted` posterior.

    The two have the same draws.
    """

    def __init__(self, fitted: Posterior, given: Posterior) -> None:
        numbers, self._rows = fitted.anchors.numbers, given.rows
        self._trends = dict(zip(numbers, fitted.trends(numbers), strict=True))
        self._fixed = given.rows.design.shape[1] - sum(given.rows.pilot.terms.sizes)
        self._given = given.with_stand_ins(self._stand_ins, fitted.anchors)
        self._given.settle(numbers)

    @cached_property
    def _sequence(self) -> RowSequence:
        return RowSequence(self._rows.plan)

    def predictive(self, query: Query, until: np.ndarray) -> Normals:
        """The field at each target, from the rows up to its time in `until`."""
        krige = self._rows.plan.kriging(query.X, until)

        def one(i: int, design: np.ndarray) -> Normals:
            draw, columns = self._given.at(i)
            earlier = self._sequence.krige(draw, columns) if design.shape[1] > self._fixed else None
            counts = earlier and self._sequence.until(until)
            return self._predict(i, krige(draw, columns), design, (draw, columns, earlier, counts))

        return self._given.mixed(query, one)

    def _predict(self, i: int, simple: Normals, design: np.ndarray, past: Any) -> Normals:
        """Add the effects, as the first `counts` of the rows tell of them, and the fixed trend."""
        (kriged, variance), trend, p = simple, self._trends[i], self._fixed
        if design.shape[1] > p:
            draw: Draw
            draw, columns, (earlier, left), counts = past
            white = (columns - earlier) / np.sqrt(left + draw.noise + 1e-300)[:, None]
            more, wider = self._sequence.effects(white, design[:, p:] - kriged[:, 1 + p :], counts)
            kriged, variance = kriged[:, : 1 + p] + more, variance + wider
        rest = design[:, :p] - kriged[:, 1:]
        spread = np.square(rest @ trend.root[:p]).sum(axis=1)
        return kriged[:, 0] + rest @ trend.mean[:p], variance + spread

    def _stand_ins(self, i: int) -> np.ndarray:
        """Each is matched to what the rows before it predict: assumed density filtering."""
        rows, setting = self._rows, self._given.setting(i)
        stand_ins, factors = from_prior(setting, rows.plan.X, rows.y), setting.terms.factors
        for _ in range(_SWEEPS):
            own, values = as_gaussian(setting, rows.y, stand_ins)
            columns = own.terms.inner(rows.columns(values - own.mean))
            earlier = self._sequence.krige(own.draw, columns)
            past = own.draw, columns, earlier, self._sequence.rank
            mean, variance = self._predict(i, earlier, columns[:, 1:], past)
            matched = rows.matched(setting, (own.mean + mean * factors, variance * factors**2))
            stand_ins += _DAMPING * (matched - stand_ins)
        return stand_ins
