"""Refuse work that cannot fit in memory, before it starts."""

import os
from contextlib import suppress

from pmst._cgroups import memory_limit
from pmst._errors import DataError


def installed() -> float:
    """Bytes of memory on this machine, or in this container."""
    total = 16e9  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(total, memory_limit())


def require(needed: float, what: str, cure: str) -> None:
    """Raise a `DataError` if `what` needs more bytes than there is room for."""
    if needed > 0.75 * (total := installed()):
        raise DataError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, "
            f"and this machine has {total / 1e9:,.0f} GB. {cure}"
        )


def room_for(needed: float) -> int:
    """How many tasks of so many bytes may run side by side: at least one."""
    return max(1, int(0.5 * installed() / needed))
