"""The design matrix, from a state that is plain data and so can be saved."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import model_matrix
from formulaic.transforms.contrasts import TreatmentContrasts

from pmst._errors import DataError, DataWarning, warn
from pmst.trend._expression import (
    Categories,
    Scope,
    columns_in,
    curved_in,
    goes_on,
    offsets_in,
    parse,
    unquote,
)
from pmst.trend._formula import Terms

Columns = tuple[list[str], np.ndarray]


def label(value: Any) -> str:
    """Name a category, so that 1, 1.0 and "1" are the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def as_categories(values: Any) -> pd.Categorical:
    """Return labelled categories: in their own order if they have one, or else sorted."""
    values = pd.Series(values)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(values.map(label, na_action="ignore"), sort=True)
    labels = pd.Index([label(level) or None for level in levels], dtype=object)
    merged, names = pd.factorize(
        labels, sort=values.dtype.kind == "O" and values.dtype != "category"
    )
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], list(names))


@dataclass(frozen=True)
class Design:
    """A fitted formula.

    Attributes
    ----------
    factors
        For each expression, what it learnt from the data: levels, contrasts, knots, and any
        limits within which its columns are held.
    products
        The blocks of columns. Each multiplies some expressions, and says of each whether it is
        coded without its reference level.
    names
        The name of each column.
    """

    factors: dict[str, dict[str, Any]]
    products: list[list[tuple[str, bool]]]
    names: list[str]

    @classmethod
    def fit(cls, terms: Terms, scope: Scope, level_off: bool = True) -> Self:
        """Learn the state from the observations. Curved terms may `level_off` beyond them."""
        factors: dict[str, dict[str, Any]] = {code: {} for term in terms.terms for code in term}
        values = {code: _evaluate(code, state, scope) for code, state in factors.items()}
        bounded = [code for code in factors if level_off and not goes_on(code)]
        for name in {name for code in bounded for name in curved_in(code)}:
            if (column := scope.column(name)).dtype.kind in "iuf":
                for code in (code for code in bounded if name in columns_in(code)):
                    ends = [float(column.min()), float(column.max())]
                    factors[code].setdefault("limits", {})[name] = ends
        named = {code: value for code, value in values.items() if isinstance(value, Categories)}
        spanning = {code for code, state in factors.items() if state.get("spans_intercept")}
        products = _products(terms.terms, list(factors), {*named, *spanning})
        for code, value in named.items():
            ways = {reduced for product in products for c, reduced in product if c == code}
            factors[code].update(_coding(code, value, ways))
        names = cls(factors, products, [])._build(_head(scope))[0]
        return cls(factors, products, names)

    @property
    def offsets(self) -> np.ndarray:
        """Which columns are ``offset`` terms, whose coefficient is 1."""
        names = {unquote(code) for code in self.factors if offsets_in(code)}
        return np.array([name in names for name in self.names], bool)

    def check(self) -> None:
        """Refuse a state, such as one from a file, whose expressions are not allowed."""
        for code in self.factors:
            parse(code)

    def matrix(self, scope: Scope) -> np.ndarray:
        """Return the design matrix of any rows."""
        if len(scope.table) == 0:
            return np.empty((0, len(self.names)))
        self._warn_of_extrapolation(scope)
        matrix = self._build(scope)[1]
        if (bad := ~np.isfinite(matrix)).any():
            row, column = np.argwhere(bad)[0]
            effort = " A row without effort says nothing under any likelihood."
            raise DataError(
                f"The term {self.names[column]!r} is not finite in {bad[:, column].sum()} rows "
                f"(first: row {scope.table.index[row]}). Change the term or drop those rows."
                + effort
                * bool(self.offsets[column])
            )
        return matrix

    def _warn_of_extrapolation(self, scope: Scope) -> None:
        limits = {n: v for one in self.factors.values() for n, v in one.get("limits", {}).items()}
        for name, (low, high) in limits.items():
            if (abs(scope.column(name) - (low + high) / 2) > 0.501 * (high - low)).any():
                span = f", {low:g} to {high:g}" * (scope.table[name].dtype.kind in "iuf")
                warn(
                    f"Some targets lie beyond the fitted range of {name!r}{span}. Curved terms "
                    "would explode there, so they keep their value at the nearer end. To "
                    "extrapolate them, compute their columns yourself.",
                    DataWarning,
                )

    def _build(self, scope: Scope) -> Columns:
        n = len(scope.table)
        values = {code: _evaluate(code, state, scope) for code, state in self.factors.items()}
        names, blocks = [], [np.empty((n, 0))]
        for product in self.products:
            labels, block = [""], np.ones((n, 1))
            for code, reduced in product:
                value = values[code]
                if isinstance(value, Categories):
                    value = _encode(code, value, self.factors[code], reduced, scope.table.index)
                elif reduced:
                    value = value[0][1:], value[1][:, 1:]
                labels = [f"{a}:{b}" if a else b for b in value[0] for a in labels]
                with np.errstate(all="ignore"):
                    block = (value[1][:, :, None] * block[:, None, :]).reshape(n, -1)
            names += [name or "Intercept" for name in labels]
            blocks.append(block)
        return names, np.hstack(blocks)


def categories_of(code: str, scope: Scope) -> pd.Categorical | None:
    """An expression's labels at each row, or None if it gives numbers."""
    value = _evaluate(code, {}, scope)
    return as_categories(value.values) if isinstance(value, Categories) else None


def _head(scope: Scope) -> Scope:
    clocks = {name: (days[:2], epoch) for name, (days, epoch) in scope.clocks.items()}
    return Scope(scope.table.iloc[:2], clocks)


def _evaluate(code: str, state: dict[str, Any], scope: Scope) -> Categories | Columns:
    name, tree = unquote(code), parse(code)
    try:
        with np.errstate(all="ignore"):
            value = replace(scope, limits=state.get("limits", {})).evaluate(tree, state)
        if getattr(getattr(value, "__formulaic_metadata__", None), "spans_intercept", False):
            state["spans_intercept"] = True
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, Categories):
            return value
        if isinstance(value, dict):
            value = pd.DataFrame({k: v for k, v in value.items() if not str(k).startswith("__")})
        if np.ndim(value) == 1 and value.dtype.kind in "OU":
            return Categories(value)
        array = np.asarray(value, dtype=float)
        if array.ndim < 2:
            return [name], np.broadcast_to(array, len(scope.table))[:, None]
        if offsets_in(code):
            raise ValueError("an offset is one number a row")
        keys = getattr(value, "columns", range(1, array.shape[1] + 1))
        return [f"{name}[{key}]" for key in keys], array
    except (ValueError, TypeError, AttributeError, LookupError, ArithmeticError) as error:
        raise DataError(f"Cannot compute {name!r} in the formula: {error}") from error


def _products(
    terms: list[list[str]], codes: list[str], named: set[str]
) -> list[list[tuple[str, bool]]]:
    """Ask formulaic, on a made-up table, which factors must lose a level to keep full rank."""
    if not named:
        return [[(code, False) for code in term] for term in terms]
    alias = {code: f"f{i}" for i, code in enumerate(codes)}
    table = pd.DataFrame(
        {alias[code]: pd.Categorical(["a", "b"]) if code in named else [0, 1] for code in codes}
    )
    formula = " + ".join(["0", *(":".join(alias[code] for code in term) or "1" for term in terms)])
    structure = model_matrix(formula, table, context={}).model_spec.structure
    return [
        [(codes[int(part.factor.expr[1:])], part.reduced) for part in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]


def _coding(code: str, value: Categories, ways: set[bool]) -> dict[str, Any]:
    name = unquote(code)
    seen = list(as_categories(value.values).categories)
    levels = seen if value.levels is None else [label(level) for level in value.levels]
    if len(levels) > 2000:
        raise DataError(f"{name!r} has {len(levels)} categories, too many for a trend. Group them.")
    if True not in ways:
        return {"levels": levels}
    if len(levels) < 2:
        raise DataError(f"{name!r} has the one category {levels[0]!r}. Drop it from the formula.")
    contrasts = value.contrasts or TreatmentContrasts()
    if isinstance(getattr(contrasts, "base", None), int | float):
        contrasts = TreatmentContrasts(label(contrasts.base))
    try:
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
        form = contrasts.get_factor_format(levels, reduced_rank=True)
    except (ValueError, AttributeError) as error:
        raise DataError(f"Cannot code the categories of {name!r}: {error}") from error
    names = [form.format(name=name, field=field) for field in matrix.columns]
    return {"levels": levels, "contrasts": matrix.to_numpy(float), "names": names}


def _encode(
    code: str, value: Categories, state: dict[str, Any], reduced: bool, rows: pd.Index
) -> Columns:
    name, levels, found = unquote(code), state["levels"], as_categories(value.values)
    codes = np.append(pd.Index(levels).get_indexer(found.categories), -1)[found.codes]
    if (new := codes < 0).any():
        known = ", ".join(levels[:8]) + (", ..." if len(levels) > 8 else "")
        raise DataError(
            f"{name!r} has a new category in {new.sum()} rows (first: {found[new.argmax()]!r}, row "
            f"{rows[new.argmax()]}). The fit knows {known}. Recode or drop those rows."
        )
    if reduced:
        return state["names"], state["contrasts"][codes]
    return [f"{name}[{level}]" for level in levels], np.eye(len(levels))[codes]


def check_rank(matrix: np.ndarray, names: list[str]) -> None:
    """Refuse collinear columns, whatever their units and origins."""
    if not names:
        return
    size = abs(matrix).max(axis=0)
    matrix = matrix / np.where(size > 0, size, 1)
    constant = np.ptp(matrix, axis=0) < 1e-11
    intercept = np.flatnonzero(constant & (size > 0))[:1]
    for j in np.setdiff1d(np.flatnonzero(constant), intercept):
        raise DataError(
            f"The term {names[j]!r} is constant over these rows, so the data say nothing of its "
            "effect. Drop it from the formula."
        )
    if len(intercept):
        matrix = np.where(constant, matrix, matrix - matrix.mean(axis=0))
    r = np.asarray(np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0), mode="r"))
    for j in np.flatnonzero(abs(np.diag(r)) < 1e-7):
        weights = abs(np.linalg.solve(r[:j, :j], r[:j, j]))
        others = [repr(names[i]) for i in np.flatnonzero(weights > 1e-4 * weights.max())]
        cure = "Drop one, or use poly() for powers of a covariate with a large offset."
        if any(re.search(r"\bc[rc]\((?!.*constraints)", name) for name in (names[j], *others)):
            cure = 'The columns of cr and cc add up to a constant. Give them constraints="center".'
        raise DataError(
            f"The term {names[j]!r} is collinear with {', '.join(others[:6])}"
            f"{', ...' if len(others) > 6 else ''}, so their effects cannot be told apart. {cure}"
        )
