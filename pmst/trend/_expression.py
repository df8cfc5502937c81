"""Evaluate the expressions in a formula, from a list of allowed parts and without `eval`.

Formulas are read back from saved files, so nothing here may reach arbitrary Python.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pmst._errors import DataError
from pmst.trend._durations import days_since_1970
from pmst.trend._harmonics import harmonics, harmonics_of_days
from pmst.trend._principal import principal_coordinates

_UNARY = "log log2 log10 log1p exp expm1 sqrt square cbrt abs sign floor ceil sin cos tan tanh"
_UFUNCS = f"{_UNARY} arctan radians deg2rad minimum maximum hypot power arctan2"


def _without_out(ufunc: np.ufunc) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        # NumPy would take a further argument as the array to overwrite.
        if len(args) != ufunc.nin:
            raise TypeError(f"{ufunc.__name__} takes {ufunc.nin} argument(s)")
        return ufunc(*(np.asarray(arg, dtype=float) for arg in args))

    return call


_STATEFUL = {
    "principal_coordinates": principal_coordinates,
    **{name: TRANSFORMS[name] for name in ("center", "scale", "poly", "bs", "cr", "cc")},
}
_MATHS = {name: _without_out(getattr(np, name)) for name in _UFUNCS.split()} | {
    "where": lambda condition, a, b: np.where(condition, a, b),
    "clip": lambda x, low, high: np.clip(x, low, high),
}
_FUNCTIONS: dict[str, Any] = {
    "I": lambda x: x,
    "offset": _without_out(np.positive),
    "harmonics": harmonics,
}
_FUNCTIONS |= _STATEFUL | _MATHS | {f"np.{name}": function for name, function in _MATHS.items()}
_CONTRASTS = {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "helmert", "diff", "poly")
} | {name: TRANSFORMS[name] for name in ("Treatment", "Sum")}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: _without_out(np.add),
    ast.Sub: _without_out(np.subtract),
    ast.Mult: _without_out(np.multiply),
    ast.Div: _without_out(np.divide),
    ast.FloorDiv: _without_out(np.floor_divide),
    ast.Mod: _without_out(np.mod),
    ast.Pow: _without_out(np.power),
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
#: From the parts of a date as users write them, to the names that pandas prefers.
DATE_FIELDS = {
    field: field
    for field in ("year", "quarter", "month", "day", "hour", "day_of_year", "day_of_week")
} | {"dayofyear": "day_of_year", "dayofweek": "day_of_week", "weekday": "day_of_week"}
_ENDLESS = {"harmonics", "cc", "sin", "cos", "Mod", "offset", "C"}
# Values that span just one of these have both ends of their cycle.
_TURNS = [1, 2 * np.pi, 7, 12, 24, 360, 365]


def quote(name: str) -> str:
    """Spell any column name as an ASCII identifier, reversibly."""
    return f"_q{name.encode().hex()}_"


def unquote(text: str) -> str:
    """Restore the column names in `text`."""
    return re.sub(r"\b_q((?:[0-9a-f]{2})*)_", lambda match: bytes.fromhex(match[1]).decode(), text)


def _parts(node: ast.expr) -> list[ast.expr]:
    """Return the operands of an allowed node, and refuse any other."""
    match node:
        case ast.Name() | ast.Constant(value=int() | float() | str() | None):
            return []
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return items
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return [operand]
        case ast.Attribute(ast.Attribute(ast.Name() as column, "dt"), part) if part in DATE_FIELDS:
            return [column]
        case ast.Attribute() if ast.unparse(node) in ("np.pi", *_CONTRASTS):
            return []
        case ast.Call(function, args, keywords) if ast.unparse(function) in (
            "C",
            *_FUNCTIONS,
            *_CONTRASTS,
        ) and all(word.arg and not word.arg.startswith("_") for word in keywords):
            return [*args, *(word.value for word in keywords)]
    raise DataError(
        f"A formula cannot hold {unquote(ast.unparse(node))!r}. Compute it as a column first. "
        "Formulas take arithmetic (with ** for powers), comparisons, C, I, s, offset, harmonics, "
        f"{', '.join([*_STATEFUL, *_MATHS])}."
    )


def _walk(node: ast.expr) -> Iterator[ast.expr]:
    yield node
    for part in _parts(node):
        yield from _walk(part)


def parse(code: str) -> ast.expr:
    """Parse an expression, and check all of it against the allowed parts."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise DataError(
            f"Cannot read {unquote(code)!r} in the formula. Put `backticks` round unusual names."
        ) from error
    list(_walk(tree))
    return tree


def offsets_in(code: str) -> list[bool]:
    """For each ``offset(...)`` in an expression, whether it is the whole of it."""
    tree = parse(code)
    calls = (node for node in _walk(tree) if isinstance(node, ast.Call))
    return [node is tree for node in calls if ast.unparse(node.func) == "offset"]


def columns_in(code: str) -> dict[str, bool]:
    """Return the columns that an expression reads, each with whether it asks for categories."""
    nodes = list(_walk(parse(code)))
    named = [
        node.args[0]
        for node in nodes
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args
    ]
    return {
        unquote(node.id): node in named
        for node in nodes
        if isinstance(node, ast.Name) and node.id not in _CONTRASTS
    }


def _names(node: ast.expr) -> str:
    """A call's function, or an operator's class."""
    if isinstance(node, ast.Call):
        return ast.unparse(node.func).removeprefix("np.")
    return type(node.op).__name__ if isinstance(node, ast.BinOp) else ""


def curved_in(code: str) -> set[str]:
    """The columns of which an expression is a polynomial or a spline, but for parts of dates."""
    nodes = [part for node in filter(_is_curved, _walk(parse(code))) for part in _walk(node)]
    dates = [part for node in nodes if isinstance(node, ast.Attribute) for part in _parts(node)]
    return {unquote(n.id) for n in nodes if isinstance(n, ast.Name) and n not in dates}


def _is_curved(node: ast.expr) -> bool:
    if _names(node) not in ("poly", "Pow", "power"):
        return _names(node) in ("bs", "cr", "square")
    match _parts(node):
        case [_, ast.Constant(int(degree) | float(degree)), *_]:
            return degree > 1
    return False


def goes_on(code: str) -> bool:
    """Whether an expression holds at any value: a cycle, an offset or categories."""
    return any(_names(node) in _ENDLESS for node in _walk(parse(code)))


def _one_turn(values: np.ndarray) -> dict[str, float]:
    """The ends of a cycle. The first month or hour follows the last, and is not the same."""
    distinct = np.unique(values)
    closed = len(distinct) < 2 or np.isclose(np.ptp(distinct), _TURNS).any()
    step = 0 if closed else np.median(np.diff(distinct))
    return {"lower_bound": distinct[0], "upper_bound": distinct[-1] + step}


@dataclass(frozen=True)
class Categories:
    """The value of ``C(...)``."""

    values: Any
    contrasts: Any = None
    levels: list[Any] | None = None


@dataclass(frozen=True)
class Scope:
    """The columns that expressions read.

    `clocks` maps the time column, if it holds dates, to its days since the first observation
    and to that observation's days since 1970. Some columns may be held within `limits`.
    """

    table: pd.DataFrame
    clocks: dict[str, tuple[np.ndarray, float]]
    limits: dict[str, Any] = field(default_factory=dict)

    def column(self, name: str) -> Any:
        """A column, with any dates as days."""
        days = self._days(ast.Name(quote(name)))
        values = self.table[name] if days is None else days[0]
        return values.clip(*self.limits[name]) if name in self.limits else values

    def evaluate(self, node: ast.expr, state: dict[str, Any]) -> Any:
        """Evaluate a node from `parse`. Functions that learn from the data do so in `state`."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name() | ast.Attribute() if ast.unparse(node) in _CONTRASTS:
                return _CONTRASTS[ast.unparse(node)]()
            case ast.Name():
                return self.column(unquote(node.id))
            case ast.Attribute(ast.Attribute(ast.Name(name)), part):
                return getattr(self.table[unquote(name)].dt, DATE_FIELDS[part])
            case ast.Attribute():
                return np.pi
            case ast.Call():
                return self._call(node, state)
        values = [self.evaluate(part, state) for part in _parts(node)]
        match node:
            case ast.BinOp(op=kind) | ast.UnaryOp(op=kind) | ast.Compare(ops=[kind]):
                return _OPERATORS[type(kind)](*values)
        return values

    def _days(self, node: ast.expr) -> tuple[np.ndarray, float] | None:
        if not isinstance(node, ast.Name):
            return None
        name = unquote(node.id)
        if name not in self.clocks and self.table[name].dtype.kind == "M":
            return days_since_1970(self.table[name]), 0.0
        return self.clocks.get(name)

    def _call(self, node: ast.Call, state: dict[str, Any]) -> Any:
        name = ast.unparse(node.func)
        args = [self.evaluate(arg, state) for arg in node.args]
        args = [arg.item() if isinstance(arg, np.generic) else arg for arg in args]
        options = {str(word.arg): self.evaluate(word.value, state) for word in node.keywords}
        if name == "C":
            return Categories(*args, **options)
        if name == "harmonics" and args and (days := self._days(node.args[0])):
            return harmonics_of_days(days[0] + days[1], *args[1:], **options)
        if name in _STATEFUL:
            options["_state"] = state.setdefault(str(node.col_offset), {})
            if name != "principal_coordinates":
                args[0] = np.asarray(args[0], dtype=float)
            if name == "cc" and not options["_state"]:
                options = _one_turn(args[0]) | options
        return (_FUNCTIONS.get(name) or _CONTRASTS[name])(*args, **options)
