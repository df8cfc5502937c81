"""Split a formula into its response and its terms."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from pmst._errors import DataError
from pmst.trend._expression import columns_in, offsets_in, quote, unquote
from pmst.trend._penalised import STRING, SmoothCall, is_smooth, without_bars


@dataclass(frozen=True)
class Terms:
    """A parsed formula. Each term is a product of expressions, and the intercept is empty.

    Those with random coefficients are apart: the `smooths`, and those that are `grouped`.
    """

    response: str
    terms: list[list[str]]
    smooths: list[SmoothCall] = field(default_factory=list)
    grouped: list[list[str]] = field(default_factory=list)

    @property
    def columns(self) -> dict[str, bool]:
        """The covariates, each with whether it is wrapped in ``C()``."""
        found: dict[str, bool] = {}
        for term in (*self.terms, *self.grouped, [one.x for one in self.smooths]):
            for code in term:
                for name, named in columns_in(code).items():
                    found[name] = found.get(name, False) or named
        return found


def split_responses(formula: str, columns: Iterable[str]) -> tuple[list[str], str]:
    """The names that are added up on the left side, and the right side."""
    if not isinstance(formula, str) or not formula.strip():
        raise DataError(f"The formula must be text such as 'pm10 ~ altitude', got {formula!r}.")
    columns = [name.strip() for name in columns]
    left, right = formula, "1"
    if formula.strip() not in columns and (
        match := re.fullmatch(r"(?s)((?:`[^`]*`|[^~`])*)~(.*)", formula)
    ):
        left, right = match.groups()
    outside = r"\+(?=[^`]*(?:`[^`]*`[^`]*)*$)(?![^()]*\))"
    parts = [left] if left.strip() in columns else re.split(outside, left)
    return [_response(part.strip(), formula, columns) for part in parts], right


def _response(text: str, formula: str, columns: list[str]) -> str:
    if text in columns:
        return text
    if re.match(r"(np\.)?(log\w*|sqrt)\(", text):
        raise DataError(
            f"The response must be a column, not {text!r}. Use transform='log', 'log1p' "
            "or 'sqrt', and results come back on the data's scale."
        )
    if not text:
        raise DataError(f"The formula {formula!r} has no response. Name one before the ~.")
    return text[1:-1] if re.fullmatch("`[^`]*`", text) else text


def parse_formula(formula: str, columns: Iterable[str]) -> Terms:
    """Parse `formula`. The table's `columns` let names with spaces or dots go unquoted."""
    columns = [name.strip() for name in columns]
    (response, *others), right = split_responses(formula, columns)
    if others:
        raise DataError(f"Only pmst.fit takes several responses, as in {formula!r}. Name one.")
    fixed, bars = without_bars(_quote_names(right, columns))
    grouped = [term + group for slopes, group in bars for term in _terms(slopes, formula)]
    terms, smooths = _without_smooths(_terms(fixed, formula))
    if any(len(t) > 1 or not whole for t in terms for code in t for whole in offsets_in(code)):
        raise DataError(
            f"In {formula!r}, offset(...) must be a term of its own, as in '+ offset(log(hooks))'. "
            "Put any arithmetic inside it."
        )
    written = sum(len(offsets_in(code)) for term in terms for code in term)
    if re.search(r"-\s*offset\(", right) and written < right.count("offset("):
        raise DataError("A minus drops a term from a formula. To subtract, write '+ offset(-x)'.")
    return Terms(response, terms, smooths, grouped)


def _terms(right: str, formula: str) -> list[list[str]]:
    try:
        parsed = Formula(right.strip() or "1")
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"Cannot read the formula {formula!r}: {unquote(str(error).splitlines()[0])[:120]} "
            "Name each covariate, with `backticks` round unusual names."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise DataError(
            f"The formula {formula!r} has several parts. Use one ~, and | only as in + (1 | group)."
        )
    return [[factor.expr for factor in term.factors if factor.expr != "1"] for term in parsed]


def _without_smooths(terms: list[list[str]]) -> tuple[list[list[str]], list[SmoothCall]]:
    """A smooth has a mean of zero, so its ``by=`` joins the other terms."""
    smooth = [term for term in terms if any(map(is_smooth, term))]
    if product := next((term for term in smooth if len(term) > 1), None):
        raise DataError(f"Write s(x, by=group) in place of {unquote(':'.join(product))!r}.")
    terms, calls = [t for t in terms if t not in smooth], [SmoothCall.of(*t) for t in smooth]
    for by in (one.by for one in calls if one.by):
        if not any(len(t) == 1 and columns_in(*t).keys() == columns_in(by).keys() for t in terms):
            terms.append([by])
    return terms, calls


def _quote_names(text: str, columns: list[str]) -> str:
    """Replace the names that Python would not read as they stand."""
    unusual = [
        re.escape(name)
        for name in sorted(columns, key=len, reverse=True)
        if re.fullmatch(r"[^\W\d][\w .]*", name) and not re.fullmatch(r"(?a)\w+", name)
    ]
    # These two are also contrasts, which a column hides unless they are called.
    unusual += [rf"{name}(?!\s*\()" for name in ("Treatment", "Sum") if name in columns]
    keywords = "class|lambda|yield|global|from|in|is|as|pass|return|del"
    names = "|".join([*unusual, keywords, r"\w*[^\x00-\x7f\s]\w*"])

    def replace(match: re.Match[str]) -> str:
        if match[3] is not None:
            return match[0]
        return quote(next(group for group in match.groups() if group is not None))

    pattern = (
        rf"""`([^`]*)`|\bQ\(['"](.*?)['"]\)|({STRING})|(?<![\w.])(?!(?<=%)in%)({names})(?!\w)"""
    )
    return re.sub(pattern, replace, text)
