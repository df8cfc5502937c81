"""The terms ``s(x)`` of the formula: curves whose wiggliness is inferred."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pmst.cov import tensor
from pmst.data import BEYOND, LINE, WAVE, Observations, Smooth
from pmst.gp import Bands, Effect
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, RandomEffect, Table, Term

# In the response's variance: that of the straight line, and the least far beyond the data.
_LINE, _BEYOND = 4.0, 0.125
# The waves whose variance the sampler watches.
_WATCHED = np.array([1.0, 2.0, 4.0, 8.0, 16.0])


class _Curve(RandomEffect):
    def __init__(self, name: str, own: slice, rows: Observations, variances: Any) -> None:
        self.name, self._own, self.columns = name, own, rows.smooth_design[:, own]
        self.covariance = variances * np.eye(self.columns.shape[1])

    def of_targets(self, targets: Table) -> Callable[..., Effect]:
        slopes, same = targets.smooth_design[:, self._own], np.eye(self.columns.shape[1])
        effect = Effect(sparse.csr_array(slopes), same, np.zeros(len(same)), lambda: same[:, :0])
        return lambda: effect


def _each(rows: Observations) -> Iterator[tuple[int, Smooth, slice]]:
    """Each variable's smooths, with their columns in `smooth_design`."""
    start = 0
    for v, part in enumerate(rows.parts):
        for one in part.schema.smooths:
            yield v, one, slice(start, start := start + len(one.kinds) * len(one.by.names))


def broad_columns(rows: Observations) -> np.ndarray:
    """The smooths' first few columns, for a guess at how much they explain."""
    chosen = [
        own.start + j + k
        for _, one, own in _each(rows)
        for k in range(min(3, one.waves))
        for j in range(0, own.stop - own.start, len(one.kinds))
    ]
    return rows.smooth_design[:, chosen if len(chosen) < len(rows) / 4 else []]


class SmoothTerms(Term):
    """Each has an sd: that of its departure from a straight line."""

    name = "smooth"

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any] | None:
        return {} if rows.schema.smooths else None

    def __init__(self, context: Context) -> None:
        rows, p = context.rows, context.p
        self._smooths, self._scales = list(_each(rows)), p.each
        self._names = [rows.parts[v].label(one.name, rows.parts) for v, one, _ in self._smooths]
        usual = [0.4 * np.sqrt(p.each[v].total) for v, *_ in self._smooths]
        each: dict[str, Any] = {"size": len(usual), "labels": ("smooth", self._names)}
        self._sd = tensor(p.positive("smooth_sd", usual, 1.25, unit="sd", **each))
        self._rows = [len(rows.parts[v]) for v, *_ in self._smooths]

    def effects(self, rows: Observations) -> list[RandomEffect]:
        found: list[RandomEffect] = []
        for k, (v, one, own) in enumerate(self._smooths):
            kinds, scales = np.tile(one.kinds, len(one.by.names)), self._scales[v]
            beyond = _BEYOND * (kinds == BEYOND)
            fixed = scales.total * (_LINE * (kinds == LINE) + beyond)
            variances = fixed + self._sd[k] ** 2 * ((kinds == WAVE) + beyond)
            found.append(_Curve(self._names[k], own, rows, variances))
        return found

    def bands(self) -> list[Bands]:
        """Some waves' variances, beside what the rows could not tell from them."""
        found = []
        for k, (v, one, _) in enumerate(self._smooths):
            lost = 4 * self._scales[v].variance * len(one.by.names) / self._rows[k]
            variances = pt.square(self._sd[k]) / _WATCHED**4 + lost
            found.append(Bands(variances, np.maximum(0.7 * _WATCHED, 1) * len(one.by.names)))
        return found
