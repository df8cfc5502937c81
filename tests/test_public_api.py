"""Every public name is a promise. A signature may gain parameters with defaults, and no more."""

import ast
import inspect
from collections import Counter
from pathlib import Path

import pytest

import pmst
from tests import known

PROMISED = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def members(kind):
    for name, member in inspect.getmembers(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        if not name.startswith("_") and owner.__module__.startswith("pmst"):
            if isinstance(member, property):
                yield name
            elif inspect.isroutine(member):
                yield name + signature(member)


def surface(module):
    for name in module.__all__:
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from surface(item)
        elif not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
            yield path
        elif name in ("Fit", "LeastSquaresFit", "Validation", "Variogram"):
            # Results are returned, and never built by users.
            yield from (path, *(f"{path}.{member}" for member in members(item)))
        else:
            yield path + signature(item)
            if inspect.isclass(item):
                yield from (f"{path}.{member}" for member in members(item))


def attributes():
    """What instances hold, which no class shows."""
    fit, sample = (
        known.fit_at(known.table()),
        pmst.classical.variogram(known.table(), "v", **known.COLUMNS),
    )
    fixed = {k: v for k, v in known.POINTS[0].items() if k != "variance"}
    instances = {
        "pmst": [fit, fit.cross_validate("point")],
        "pmst.classical": [sample, pmst.classical.fit_wls(sample, fixed=fixed)],
        "pmst.engines": [pmst.engines.Panel(), pmst.engines.Vecchia()],
    }
    for module, items in instances.items():
        for item in items:
            names = [name for name in vars(item) if not name.startswith("_")]
            yield from (f"{module}.{type(item).__name__}.{name}" for name in names)


def parameters(text):
    """A signature's positional parameters in order, its keywords, and its * and **."""
    found = ast.parse(f"def f({text}: ...").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    positional, keywords = (
        [(arg.arg, default and ast.unparse(default)) for arg, default in zip(*pair, strict=True)]
        for pair in ((found.args, defaults), (found.kwonlyargs, found.kw_defaults))
    )
    return positional, keywords, {kind for kind in ("vararg", "kwarg") if getattr(found, kind)}


def compatible(old, new):
    (positional, keywords, stars), now = parameters(old), parameters(new)
    before, after = dict(positional + keywords), dict(now[0] + now[1])
    return (
        [name for name, _ in now[0][: len(positional)]] == [name for name, _ in positional]
        and all(
            name in after and default in (None, after[name]) for name, default in before.items()
        )
        and all(default is not None for name, default in after.items() if name not in before)
        and stars <= now[2]
        and ("vararg" not in stars or len(now[0]) == len(positional))
    )


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("a, b=1, *, c=2)", True),
        ("a, b=1, d=0, *, e=0, c=2)", True),
        ("a=0, b=1, c=2)", True),
        ("a, d=0, b=1, *, c=2)", False),
        ("a, b=5, *, c=2)", False),
        ("a, b=1, *, d=2)", False),
        ("a, *, b=1, c=2)", False),
        ("a, b=1, *, c=2, d)", False),
    ],
)
def test_only_new_parameters_with_defaults_are_compatible(new, kept):
    assert compatible("a, b=1, *, c=2)", new) == kept


@pytest.mark.filterwarnings("ignore::pmst.FitWarning")
def test_every_promise_is_kept_and_every_public_name_is_listed():
    promised, now = (
        dict(line.partition("(")[::2] for line in lines)
        for lines in (PROMISED, [*surface(pmst), *attributes()])
    )
    assert now.keys() == promised.keys()
    assert not [name for name, old in promised.items() if old and not compatible(old, now[name])]


def test_no_two_classes_share_a_name():
    trees = (
        ast.parse(path.read_text("utf-8")) for path in Path(pmst.__file__).parent.rglob("*.py")
    )
    nodes = (node for tree in trees for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
