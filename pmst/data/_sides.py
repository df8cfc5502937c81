"""The right sides that ``scale=`` and ``varying=`` take, and their columns."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmst._errors import DataError
from pmst.data._smooths import Smooth
from pmst.trend import (
    Design,
    Scope,
    Terms,
    categories_of,
    check_rank,
    columns_in,
    parse_formula,
    unquote,
)

_EXAMPLES = {"scale": "harmonics(date, 2)", "varying": "depth + C(observer)"}


def by_part(scale: Any) -> dict[str, Any]:
    """The formulas of ``scale=``, under the names that a `Schema` has for them."""
    if not isinstance(scale, Mapping):
        return {} if scale is None else {"scale": scale}
    if strange := [part for part in scale if part not in ("field", "noise")]:
        raise DataError(f"scale= has the parts 'field' and 'noise', and no {strange[0]!r}.")
    return {f"{part}_scale": text for part, text in scale.items() if text is not None}


def _parse_side(role: str, text: str, response: str, columns: Iterable[str]) -> Terms:
    """The terms of the argument `role`, without an intercept unless ``varying=`` spells it out."""
    if not isinstance(text, str) or re.match(r"\s*[^~(\s][^~(]*~", text):
        raise DataError(
            f"{role}= takes the right side of a formula, such as {_EXAMPLES[role]!r}; got {text!r}."
        )
    text = text.strip().removeprefix("~")
    spelt = role == "varying" and re.search(r"(^|\+)\s*1\s*(\+|$)", re.sub(r"\(.*?\)", "", text))
    barred = role == "varying" and re.fullmatch(r"[^(]*\|[^)]*", text)
    terms = parse_formula(f"`{response}` ~ {f'({text})' if barred else text}", columns)
    if terms.smooths or (terms.grouped and role != "varying"):
        raise DataError(f"{role}= takes no s(...) or groups. For a curve, use bs(x, df=5).")
    if not (own := [term for term in terms.terms if term or spelt] + terms.grouped):
        raise DataError(f"{role}={text!r} has no term but a constant. Name one, or leave it out.")
    return Terms(response, own)


@dataclass(frozen=True)
class ScaleDesign:
    """The `design` without its intercept, less its `centre` over the fitted rows."""

    formula: str
    design: Design
    centre: np.ndarray

    @classmethod
    def fit(cls, formula: str, terms: Terms, scope: Scope) -> "ScaleDesign":
        """Learn the state from the observations."""
        design = Design.fit(Terms(terms.response, [[], *terms.terms]), scope)
        if design.offsets.any():
            raise DataError("scale= takes no offset(...). For known errors, use noise=.")
        check_rank(matrix := design.matrix(scope), design.names)
        return cls(formula, design, matrix[:, 1:].mean(axis=0))

    @property
    def names(self) -> list[str]:
        """Those of the columns."""
        return self.design.names[1:]

    def matrix(self, scope: Scope) -> np.ndarray:
        """The columns at any rows."""
        return self.design.matrix(scope)[:, 1:] - self.centre


@dataclass(frozen=True)
class VaryingTerm:
    """Covariates whose coefficients are fields in space, or differ between categories.

    The `slopes` less their `centre` are the covariates, or are 1. `groups` holds the expressions
    whose categories make the `levels`, and is empty for a field.
    """

    name: str
    slopes: Design
    centre: np.ndarray
    groups: list[str]
    levels: list[str]

    @classmethod
    def fit(cls, codes: list[str], scope: Scope) -> "VaryingTerm":
        """From the expressions that a term multiplies."""
        groups = [code for code in codes if categories_of(code, scope) is not None]
        numbers = [code for code in codes if code not in groups]
        slopes = Design.fit(Terms("", [numbers]), scope)
        if slopes.offsets.any():
            raise DataError("varying= takes no offset(...), whose coefficient is always 1.")
        matrix, name = slopes.matrix(scope), ":".join(map(unquote, codes)) or "Intercept"
        if numbers:
            check_rank(np.c_[np.ones(len(matrix)), matrix], ["Intercept", *slopes.names])
        levels = sorted(set(_labels(groups, scope))) if groups else []
        if groups and not 1 < len(levels) < len(matrix):
            raise DataError(
                f"{name!r} has {len(levels):,} categories in {len(matrix):,} rows. A random effect "
                "needs at least two, and some with several rows. Drop that term."
            )
        return cls(name, slopes, matrix.mean(axis=0) * bool(numbers), groups, levels)

    def matrix(self, scope: Scope) -> np.ndarray:
        """The covariates, then each row's position among the levels, or past them if it is new."""
        codes = np.zeros(len(scope.table))
        if self.groups:
            known = all(name in scope.table for code in self.groups for name in columns_in(code))
            labels = _labels(self.groups, scope) if known else [""] * len(codes)
            codes = pd.factorize(pd.Index([*self.levels, *labels]))[0][len(self.levels) :]
        return np.column_stack([self.slopes.matrix(scope) - self.centre, codes])


def _labels(codes: list[str], scope: Scope) -> list[str]:
    if scope.table.empty:
        return []
    each: list[Any] = [categories_of(code, scope) for code in codes]
    return [", ".join(map(str, labels)) for labels in zip(*each, strict=True)]


@dataclass(frozen=True)
class Varying:
    """The terms of ``varying=``, and those of the formula like ``(x | group)``."""

    formula: str
    terms: list[VaryingTerm]

    @classmethod
    def fit(cls, terms: list[list[str]], scope: Scope) -> "Varying":
        """Learn the state from the observations."""
        distinct = {frozenset(codes): codes for codes in terms}.values()
        formula = " + ".join(unquote(":".join(codes)) or "1" for codes in distinct)
        return cls(formula, [VaryingTerm.fit(codes, scope) for codes in distinct])

    def matrix(self, scope: Scope) -> np.ndarray:
        """Each term's columns in turn."""
        return np.hstack([term.matrix(scope) for term in self.terms])


class Formulas(NamedTuple):
    """A variable's `trend`, its `scales` by role with their texts, and the terms that vary."""

    trend: Terms
    scales: dict[str, tuple[str, Terms]]
    varies: list[list[str]]

    @classmethod
    def of(
        cls, trend: Terms, scales: Mapping[str, str], varying: str | None, columns: list[str]
    ) -> "Formulas":
        """Parse the texts, for a table that has these `columns`."""
        side = partial(_parse_side, response=trend.response, columns=columns)
        varies = trend.grouped + ([] if varying is None else side("varying", varying).terms)
        return cls(trend, {role: (t, side("scale", t)) for role, t in scales.items()}, varies)

    @property
    def covariates(self) -> dict[str, bool]:
        """As `Terms.columns`."""
        further = [term for _, one in self.scales.values() for term in one.terms] + self.varies
        return replace(self.trend, terms=self.trend.terms + further).columns

    def sides(self, scope: Scope) -> dict[str, Any]:
        """What a `Schema` holds beside the trend, learnt from the observations."""
        return {role: ScaleDesign.fit(*one, scope) for role, one in self.scales.items()} | {
            "smooths": [Smooth.fit(one, scope) for one in self.trend.smooths],
            "varying": Varying.fit(self.varies, scope) if self.varies else None,
        }
