"""The terms of a formula whose size is inferred: ``s(x)`` and ``(x | group)``."""

import ast
import re
from typing import Any, NamedTuple

from pmst._errors import DataError
from pmst.trend._expression import quote, unquote

#: Text in quotes.
STRING = r"""'[^']*'|"[^"]*\""""
_WAVES, _MOST_WAVES = 20, 500


class SmoothCall(NamedTuple):
    """``s(x, by=, period=, k=)``, as expressions. A cycle's `x` gives all its waves."""

    name: str
    x: str
    by: str | None
    cyclic: bool
    waves: int

    @classmethod
    def of(cls, code: str) -> "SmoothCall":
        """From a factor that `is_smooth`."""
        call, name = ast.parse(code, mode="eval").body, unquote(code)
        given: dict[Any, Any] = {word.arg: word.value for word in getattr(call, "keywords", ())}
        if (
            not isinstance(call, ast.Call)
            or len(call.args) != 1
            or set(given) - {"by", "period", "k"}
        ):
            raise DataError(
                f"Cannot read {name!r}. A smooth takes one covariate, and may have by=, period= "
                "and k=. The field is already a smooth of the place."
            )
        waves = getattr(given["k"], "value", None) if "k" in given else _WAVES
        if not isinstance(waves, int) or not 2 <= waves <= _MOST_WAVES:
            raise DataError(f"In {name!r}, k must be a whole number from 2 to {_MOST_WAVES}.")
        x, by = ast.unparse(call.args[0]), given.get("by")
        if "period" in given:
            x = f"harmonics({x}, {waves // 2}, period={ast.unparse(given['period'])})"
        by = quote(str(by.value)) if isinstance(by, ast.Constant) else by and ast.unparse(by)
        return cls(name, x, by, "period" in given, waves)


def is_smooth(code: str) -> bool:
    """Whether a factor calls ``s``."""
    return code.startswith("s(")


def without_bars(text: str) -> tuple[str, list[tuple[str, list[str]]]]:
    """A right side without each ``(slopes | group)``; and the slopes and groups' factors."""
    rest, found, depth, start, bar, done = "", [], 0, 0, None, 0
    for match in re.finditer(rf"{STRING}|[()]|\|+", text):
        depth += (match[0] == "(") - (match[0] == ")")
        if match[0] == "(" and depth == 1:
            start, bar = match.start(), None
        elif match[0][0] == "|" and depth == 1:
            bar = match
        elif match[0] == ")" and not depth and bar:
            before, after = text[:start].rstrip()[-1:], text[match.end() :].lstrip()[:1]
            if before not in ("", "+") or after not in ("", "+", "-"):
                continue
            slopes, group = text[start + 1 : bar.start()], text[bar.end() : match.start()]
            found += [(slopes, factors) for factors in _nested(group)]
            rest, done = rest + text[done:start].rstrip().removesuffix("+"), match.end()
    return rest + text[done:], found


def _nested(group: str) -> list[list[str]]:
    """``a / b`` stands for a, and for b within a."""
    found: list[list[str]] = [[]]
    for level in group.split("/"):
        names = [name.strip() for name in level.split(":")]
        found.append(found[-1] + [n if n.startswith("C(") else f"C({n})" for n in names])
    return found[1:]
