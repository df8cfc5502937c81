"""Every public name and signature is a promise. Lines may be added to the list, never changed."""

import inspect
from pathlib import Path

import pmst

PROMISED = Path(__file__).with_name("public_api.txt")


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


def test_the_public_surface_is_as_promised():
    assert sorted(surface(pmst)) == PROMISED.read_text("utf-8").splitlines()
