"""The formula of ``scale=``: the columns on which the log of the sd depends."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pmst._errors import DataError
from pmst.trend import Design, Scope, Terms, check_rank, parse_formula


def parse_scale(text: str, response: str, columns: Iterable[str]) -> Terms:
    """The right side of a formula. It always has an intercept, which the variances stand for."""
    if not isinstance(text, str) or re.match(r"\s*[^~(\s][^~(]*~", text):
        raise DataError(
            f"scale= takes the right side of a formula, such as 'harmonics(date, 2)'; got {text!r}."
        )
    terms = parse_formula(f"`{response}` ~ {text.strip().removeprefix('~')}", columns)
    if not (own := [term for term in terms.terms if term]):
        raise DataError(f"scale={text!r} has no term but a constant. Name one, or leave it out.")
    return Terms(response, [[], *own])


@dataclass(frozen=True)
class ScaleDesign:
    """The `design` without its intercept, less its `centre` over the fitted rows."""

    formula: str
    design: Design
    centre: np.ndarray

    @classmethod
    def fit(cls, formula: str, terms: Terms, scope: Scope) -> "ScaleDesign":
        """Learn the state from the observations."""
        design = Design.fit(terms, scope)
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
