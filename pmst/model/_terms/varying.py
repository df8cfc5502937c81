"""The terms of ``varying=``: coefficients that are fields in space, or differ by category."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pmst import _memory
from pmst._errors import DataError
from pmst.cov import POSITIVE, tensor
from pmst.data import Observations
from pmst.engines import Points
from pmst.gp import Bands, Effect
from pmst.model._knots import Knots, Unseen, matern
from pmst.model._spec import Spec
from pmst.model._terms.base import Context, RandomEffect, Table, Term

# Distances at which the sampler watches a field, in spacings of the knots.
_RUNGS = np.array([1.0, 2.0, 4.0])


class _Slope(NamedTuple):
    """A covariate of one `term`, with its `column` and its category's `code` in `effect_design`."""

    name: str
    fixed: str
    term: int
    levels: list[str]
    column: int
    code: int

    def by_group(self, rows: Table, group: np.ndarray, least: int = 0) -> sparse.csr_array:
        entries = rows.effect_design[:, self.column], (np.arange(len(group)), group)
        return sparse.csr_array(entries, (len(group), max(group.max() + 1, least)))


class _ByCategory(RandomEffect):
    def __init__(self, slope: _Slope, rows: Observations, sd: Any) -> None:
        self.name, self.fixed, self.levels = slope.name, slope.fixed, slope.levels
        self._slope, self.parameters = slope, [sd]
        self.columns = self._design(rows).toarray()
        self.covariance = sd**2 * np.eye(self.columns.shape[1])

    def _design(self, rows: Table) -> sparse.csr_array:
        code = rows.effect_design[:, self._slope.code].astype(int)
        return self._slope.by_group(rows, code, len(self.levels))

    def of_targets(self, targets: Table) -> Callable[..., Effect]:
        slopes = self._design(targets)
        weights = np.eye(slopes.shape[1], self.columns.shape[1])
        left = 1 - weights.sum(axis=1)
        root = sparse.diags_array(left).tocsc()[:, np.flatnonzero(left)]
        return lambda sd: Effect(slopes, weights, sd**2 * left, lambda: float(sd) * root)

    def at(self, places: None, *parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.eye(len(self.levels), self.columns.shape[1]), np.zeros(1)


class _InSpace(RandomEffect):
    """Its coefficients are its values at the knots. A target adds what those leave unexplained."""

    in_space = True

    def __init__(self, slope: _Slope, rows: Observations, knots: Knots, sd: Any, ls: Any) -> None:
        self.name, self.fixed, self.parameters = slope.name, slope.fixed, [sd, ls]
        self._slope, self._knots, self._marks = slope, knots, rows.marks
        self.columns = slope.by_group(rows, knots.place) @ knots.interpolation
        self.covariance = sd**2 * matern(tensor(knots.apart) / ls)

    def of_targets(self, targets: Table) -> Callable[..., Effect]:
        places, place = Points(targets.X[:, self._marks :]).places
        slopes, unseen = self._slope.by_group(targets, place), Unseen(self._knots.points, places)

        def effect(sd: float, ls: float) -> Effect:
            weights, left = self.at(places, sd, ls)
            root = cache(lambda: float(sd) * unseen.root(ls) if left.any() else weights[:, :0])
            return Effect(slopes, weights, left, root)

        return effect

    def at(self, places: np.ndarray, *parameters: Any) -> tuple[np.ndarray, np.ndarray]:
        weights, left = self._knots.given(places, parameters[1])
        return weights, parameters[0] ** 2 * left


class VaryingTerms(Term):
    """Each term of the formula has an sd, and a range if it is a field."""

    name = "varying"

    @classmethod
    def state_for(cls, rows: Observations, spec: Spec) -> dict[str, Any] | None:
        return {} if rows.schema.varying else None

    def __init__(self, context: Context) -> None:
        rows, p, self._rows = context.rows, context.p, context.rows
        self._slopes, self._usual, names, column = list[_Slope](), [], [], 0
        for k, (part, term, variance) in enumerate(_terms(context)):
            code = column + len(term.centre)
            squares = np.square(rows.effect_design[:, column:code]).sum() / len(part)
            self._usual.append(0.3 * np.sqrt(variance / (squares or 1)))
            names.append(part.label(term.name, rows.parts))
            for j, slope in enumerate(term.slopes.names):
                name = term.name if len(term.centre) == 1 else ":".join([slope, *term.groups])
                fixed = "" if term.groups and slope == "Intercept" else slope
                both = part.label(name, rows.parts), part.label(fixed, rows.parts)
                self._slopes.append(_Slope(*both, k, term.levels, column + j, code))
            column = code + 1
        self._knots = self._knots_of(rows)
        size = sum(len(one.levels) or len(self._knots.points) for one in self._slopes)
        _memory.require(
            100.0 * size * (len(rows) + size),
            f"varying= with {size:,} random effects on {len(rows):,} rows",
            "Merge categories, or drop a term.",
        )
        labels = "varying_term", names
        sd = p.positive("varying_sd", self._usual, 1.0, size=len(names), labels=labels)
        fields = sorted({one.term for one in self._slopes if not one.levels})
        ls = self._ranges(context, [names[k] for k in fields]) if fields else None
        self._sd, self._ls = tensor(sd), {k: tensor(ls)[j] for j, k in enumerate(fields)}

    def _knots_of(self, rows: Observations) -> Knots:
        return Knots(rows.X[:, rows.marks :], sum(not one.levels for one in self._slopes))

    def _ranges(self, context: Context, names: list[str]) -> Any:
        p, knots = context.p, self._knots
        if p.scales.space is None:
            raise DataError(
                f"The data have a single place, so {names[0]!r} cannot vary in space. Put it in "
                "the formula, or give varying= a category."
            )
        # What is finer than the knots cannot show.
        least = 0.0 if knots.whole else knots.spacing
        usual = max(np.exp(p.scales.space.mu), 2 * least, 0.2 * knots.apart.max())
        each = {"size": len(names), "labels": ("varying_field", names), "bounds": POSITIVE}
        return p.positive("ls_varying", usual, 1.0, floor=least, unit="space", **each)

    def effects(self, rows: Observations) -> list[RandomEffect]:
        knots = self._knots if rows is self._rows else self._knots_of(rows)
        return [
            _ByCategory(one, rows, self._sd[one.term])
            if one.levels
            else _InSpace(one, rows, knots, self._sd[one.term], self._ls[one.term])
            for one in self._slopes
        ]

    def bands(self) -> list[Bands]:
        """Each effect's variance, and a field's at a few scales."""
        found, knots = [], self._knots
        for one in self._slopes:
            shares, counts = tensor([1.0]), np.array([len(one.levels)])
            if not one.levels:
                rungs = matern(tensor(np.r_[0, knots.spacing * _RUNGS]) / self._ls[one.term])
                shares = rungs - pt.concatenate([rungs[1:], np.zeros(1)])
                counts = np.maximum(len(knots.points) / np.r_[1, 2 * _RUNGS**2] / 2, 0.5)
            # Far below its usual size, an effect is lost in the field.
            lost = (0.05 * self._usual[one.term]) ** 2
            found.append(Bands(self._sd[one.term] ** 2 * shares + lost, counts))
        return found

    def __str__(self) -> str:
        assert self._rows.schema.varying
        knots = f" on {len(self._knots.points)} knots" * bool(self._ls and not self._knots.whole)
        return f"varying {self._rows.schema.varying.formula!r}{knots}"


def _terms(context: Context) -> Iterator[tuple[Observations, Any, float]]:
    """Each variable's, with its rows and its variance."""
    for part, scales in zip(context.rows.parts, context.p.each, strict=True):
        assert part.schema.varying
        yield from ((part, term, scales.variance) for term in part.schema.varying.terms)
