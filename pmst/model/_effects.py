"""``varying=``: coefficients that are fields in space, or that differ between categories.

A field is held by its values at *knots*. Those values, and the categories', are random effects:
coefficients of further columns of the trend, which every engine integrates out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pmst import _memory
from pmst._errors import DataError, ValidityError
from pmst.cov import tensor
from pmst.data import Block, Observations
from pmst.engines import Draw, Kernel, Lags, Ordering, Points, distinct, far_apart_first
from pmst.gp import Effect
from pmst.model._parameters import Parameters

# The fields' knots × rows, which set the cost; and the least and most knots of one field.
_BUDGET, _LEAST, _MOST = 400_000, 30, 120
# Distances at which the sampler watches a field, in spacings of the knots.
_RUNGS = np.array([1.0, 2.0, 4.0])
_NEIGHBOURS = 30


class Coefficient(NamedTuple):
    """One covariate's. It has its `term`'s sd, and is a field unless it has `levels`.

    `slope` and `code` are its columns in the rows' `effect_design`. `fixed` names its mean in the
    trend, and `own` picks its random effects from all.
    """

    name: str
    fixed: str
    term: int
    levels: list[str]
    slope: int
    code: int
    own: slice


def matern(r: Any) -> Any:
    """Matérn's correlation of order 3/2, at distances over the range."""
    return (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)


class Effects:
    """Adds the terms' parameters to the model of the context.

    `sd` has an entry for each term, and so has `ls`, which is 1 for categories.
    """

    def __init__(self, rows: Observations, p: Parameters, variances: list[float]) -> None:
        self._marks = rows.marks
        terms = [
            (part, term, variance)
            for part, variance in zip(rows.parts, variances, strict=True)
            for term in (part.schema.varying.terms if part.schema.varying else ())
        ]
        fields = sum(len(term.centre) for _, term, _ in terms if not term.groups)
        self._lay_knots(Points(rows.X[:, rows.marks :]).places[0], fields, len(rows))
        self.coefficients: list[Coefficient] = []
        self.size, column, usual = 0, 0, []
        for k, (part, term, variance) in enumerate(terms):
            code = column + len(term.centre)
            squares = np.square(rows.effect_design[:, column:code]).sum() / len(part)
            usual.append(0.3 * np.sqrt(variance / (squares or 1)))
            for j, slope in enumerate(term.slopes.names):
                name = term.name if len(term.centre) == 1 else ":".join([slope, *term.groups])
                fixed = "" if term.groups and slope == "Intercept" else slope
                own = slice(self.size, self.size + (len(term.levels) or len(self._knots)))
                both = part.label(name, rows.parts), part.label(fixed, rows.parts)
                self.coefficients.append(Coefficient(*both, k, term.levels, column + j, code, own))
                self.size = own.stop
            column = code + 1
        _memory.require(
            100.0 * self.size * (len(rows) + self.size),
            f"varying= with {self.size:,} random effects on {len(rows):,} rows",
            "Merge categories, or drop a term.",
        )
        names = [part.label(term.name, rows.parts) for part, term, _ in terms]
        labels, self._usual = ("varying_term", names), usual
        self.sd = p.positive("varying_sd", usual, 1.0, size=len(names), labels=labels)
        if not isinstance(self.sd, Variable) and (self.sd < 0).any():
            raise ValidityError(f"varying_sd must be at least 0, got {self.sd}.")
        self.sd = tensor(self.sd)
        self.ls = self._ranges(p, names, [k for k, one in enumerate(terms) if not one[1].groups])

    def _lay_knots(self, places: np.ndarray, fields: int, rows: int) -> None:
        count = int(np.clip(_BUDGET // (rows * max(fields, 1)), _LEAST, _MOST))
        #: Whether every fitted place is a knot, so that a field is not approximated.
        self.whole = len(places) <= count
        self._knots = places if self.whole else places[far_apart_first(places, count)]
        self._apart = cdist(self._knots, self._knots)
        self._spacing = float(np.median(np.sort(self._apart)[:, :2].max(axis=1)))

    def _ranges(self, p: Parameters, names: list[str], fields: list[int]) -> Any:
        if not fields:
            return tensor(np.ones(len(names)))
        if p.scales.space is None:
            raise DataError(
                f"The data have a single place, so {names[fields[0]]!r} cannot vary in space. Put "
                "it in the formula, or give varying= a category."
            )
        # What is finer than the knots cannot show.
        least = 0.0 if self.whole else self._spacing
        usual = max(np.exp(p.scales.space.mu), 2 * least, 0.2 * self._apart.max())
        labels = "varying_field", [names[k] for k in fields]
        ls = p.positive(
            "ls_varying", usual, 1.0, size=len(fields), floor=least, unit="space", labels=labels
        )
        if not isinstance(ls, Variable) and (ls <= 0).any():
            raise ValidityError(f"ls_varying must be above 0, got {ls}.")
        where = [1 + fields.index(k) if k in fields else 0 for k in range(len(names))]
        return pt.concatenate([np.ones(1), tensor(ls)])[np.array(where)]

    def covariance(self) -> Any:
        """That of all the random effects, flat."""
        index, parts, count = np.zeros((self.size, self.size), np.int64), [tensor([0.0])], 1
        for one in self.coefficients:
            if one.levels:
                index[one.own, one.own] = count * np.eye(len(one.levels), dtype=np.int64)
                shape, size = np.ones(1), 1
            else:
                size = self._apart.size
                index[one.own, one.own] = count + np.arange(size).reshape(self._apart.shape)
                shape = matern(tensor(self._apart.ravel()) / self.ls[one.term])
            parts.append(self.sd[one.term] ** 2 * shape)
            count += size
        return pt.concatenate(parts)[index.ravel()]

    def bands(self) -> tuple[Any, Any]:
        """For the sampler: the effects' variances at a few scales, and their counts."""
        variances, counts = [], []
        for one in self.coefficients:
            size, shares = one.own.stop - one.own.start, tensor([1.0])
            if not one.levels:
                rungs = matern(tensor(np.r_[0, self._spacing * _RUNGS]) / self.ls[one.term])
                shares = rungs - pt.concatenate([rungs[1:], np.zeros(1)])
            # Far below its usual size, an effect is lost in the field.
            variances.append(self.sd[one.term] ** 2 * shares + (0.05 * self._usual[one.term]) ** 2)
            counts.append(
                [size] if one.levels else np.maximum(size / np.r_[1, 2 * _RUNGS**2] / 2, 0.5)
            )
        return pt.concatenate(variances), tensor(np.concatenate(counts))

    def field(self, places: np.ndarray, ls: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The knots' weights at some places, and the share of the variance that they leave."""
        apart, left = cdist(places, self._knots), np.zeros(len(places))
        if not self.whole:
            # Near enough to straight lines between the knots, whatever the range.
            known, cross = (np.exp(-d / (3 * self._apart.max())) for d in (self._apart, apart))
            return linalg.solve(known, cross.T, assume_a="pos").T, left
        distance, nearest = KDTree(self._knots).query(places)
        weights = np.eye(len(self._knots))[nearest]
        if ls is not None and (new := distance > 0).any():
            known, cross = matern(self._apart / ls), matern(apart[new] / ls)
            known += 1e-10 * np.eye(len(known))
            weights[new] = linalg.cho_solve(linalg.cho_factor(known), cross.T).T
            left[new] = np.maximum(1 - (weights[new] * cross).sum(axis=1), 0)
        return weights, left

    def columns(self, rows: Observations, ls: Any = None) -> np.ndarray:
        """Some rows' columns. Those of the fitted rows need no ranges, and so never change."""
        effects = self.of(rows)(np.zeros(self.coefficients[-1].term + 1), ls)
        return np.hstack([one.slopes @ one.weights for one in effects])

    def of(self, rows: Block | Observations) -> Callable[[np.ndarray, Any], list[Effect]]:
        """From the terms' sds and ranges to each coefficient at some rows or targets."""
        places, place = Points(rows.X[:, self._marks :]).places
        unseen, slopes = _Unseen(self._knots, places), []
        for one in self.coefficients:
            group = rows.effect_design[:, one.code].astype(int) if one.levels else place
            shape = len(group), max(group.max() + 1, len(one.levels))
            entries = rows.effect_design[:, one.slope], (np.arange(len(group)), group)
            slopes.append(sparse.csr_array(entries, shape))

        def effect(one: Coefficient, slope: sparse.csr_array, sd: float, ls: Any) -> Effect:
            if one.levels:
                weights = np.eye(slope.shape[1], len(one.levels))
                left = 1 - weights.sum(axis=1)
            else:
                weights, left = self.field(places, ls)
            if one.levels or not left.any():
                root = sparse.diags_array(sd * left).tocsc()[:, np.flatnonzero(left)]
                return Effect(slope, weights, sd**2 * left, lambda: root)
            return Effect(slope, weights, sd**2 * left, cache(lambda: sd * unseen.root(ls)))

        return lambda sd, ls: [
            effect(one, slope, sd[one.term], None if ls is None else ls[one.term])
            for one, slope in zip(self.coefficients, slopes, strict=True)
        ]


@dataclass(frozen=True)
class _Correlation(Kernel):
    """A coefficient's, in space."""

    ls: float
    stationary: bool = True

    def at(self, lags: Lags) -> np.ndarray:
        return matern(np.sqrt(sum(lag**2 for lag in lags)) / self.ls)


class _Unseen:
    """What the `knots` leave of a field at some `places`. It is correlated between those."""

    def __init__(self, knots: np.ndarray, places: np.ndarray) -> None:
        self._knots, self._places = knots, places

    @cached_property
    def _layout(self) -> tuple[Ordering, np.ndarray]:
        both = np.pad(np.vstack([self._knots, self._places]), [(0, 0), (0, 1)])
        points, node, known = distinct(both, len(self._knots))
        guide = Draw(_Correlation(np.ptp(points, axis=0).max() / 5), np.zeros(()))
        ordering = Ordering(points, known, guide, _NEIGHBOURS)
        return ordering, ordering.rank[node[len(self._knots) :]]

    def root(self, ls: float) -> LinearOperator:
        """Places × white noise, which is zero at the knots."""
        ordering, node = self._layout
        factor = ordering.factor(_Correlation(ls).at(ordering.lags))
        factor.sds[: ordering.head] = 0
        pick = sparse.eye_array(len(factor.sds), format="csr")[node]

        def times(white: np.ndarray) -> np.ndarray:
            return pick @ factor.times(white.copy())

        def transposed(values: np.ndarray) -> np.ndarray:
            return factor.transposed_times(pick.T @ values)

        return LinearOperator(pick.shape, times, transposed, times, float, transposed)
