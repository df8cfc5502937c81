"""Compile loops with numba."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# numba looks at a function's own file only, but loops inline code and constants from others.
_SOURCES = sorted(Path(__file__).with_name("engines").rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()


class _Cache(FunctionCache):
    def _index_key(self, *arguments: Any) -> Any:
        return (*super()._index_key(*arguments), _DIGEST)

    def save_overload(self, *arguments: Any) -> None:
        # A full disk costs only the next run's compilation.
        with suppress(OSError):
            super().save_overload(*arguments)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, cached on disk if there is a folder to write to."""

    def decorate(function: Callable[..., Any]) -> Any:
        loop = numba.njit(**options)(function)
        with suppress(RuntimeError):
            loop._cache = _Cache(function)
        return loop

    return decorate
