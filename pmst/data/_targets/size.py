"""The largest job that is drawn jointly."""

import math

from pmst._errors import DataError

#: Values (each place at each of its times), distinct places, and distinct times.
MOST_VALUES, MOST_PLACES, MOST_TIMES = 8_000_000, 500_000, 200_000


def check_size(values: float, places: float, times: float) -> None:
    """Refuse a larger job, with its rough cost and a size that would do."""
    finer = max(values / MOST_VALUES, places / MOST_PLACES)
    if finer <= 1 and times <= MOST_TIMES:
        return
    cures = []
    if times <= MOST_TIMES and places > finer:
        cures.append(f"cells {math.ceil(10 * finer**0.5) / 10:g} times as wide")
    if places <= MOST_PLACES:
        longer = math.ceil(max(finer, times / MOST_TIMES))
        cures.append(f"one time in {longer:,}, or periods of {int(times // longer):,} times")
    both = f"at most {MOST_PLACES:,} places, with fewer times"
    raise DataError(
        f"Joint draws of {values:,.0f} values ({places:,.0f} places, {times:,.0f} times) would "
        f"take about {(4e2 * values + 1e4 * places) / 1e9:,.0f} GB, and "
        f"{(1e-4 * values + 3e-3 * places) / 60:,.0f} minutes on one core. The limits are "
        f"{MOST_VALUES:,} values, {MOST_PLACES:,} places and {MOST_TIMES:,} times. A coarser grid "
        f"would do: {', or '.join(cures) or both}."
    )
