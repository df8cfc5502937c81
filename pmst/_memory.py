"""Refuse work that cannot fit in memory, before it starts."""

import psutil

from pmst._errors import DataError


def installed() -> float:
    """Bytes of memory on this machine."""
    return float(psutil.virtual_memory().total)


def require(needed: float, what: str, cure: str) -> None:
    """Raise a `DataError` if `what` needs more bytes than there is room for."""
    if needed > 0.75 * (total := installed()):
        raise DataError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, "
            f"and this machine has {total / 1e9:,.0f} GB. {cure}"
        )
