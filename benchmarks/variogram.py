"""Time the PM10 sample variogram at lags of 0 to 6 days.

The floor is NumPy's time to square and sum the differences of the same pairs, on a table that
is already laid out by day and station, without reading, checking or binning anything.
"""

import numpy as np
from measure import timed, typical

from pmst.classical import variogram
from pmst.datasets import german_pm10

LAGS = range(7)


def main() -> None:
    table = german_pm10()
    wide = table.pivot(index="date", columns="station", values="pm10").to_numpy()

    def ours() -> object:
        bins = range(0, 301, 20)
        return variogram(
            table, "pm10", space=["x", "y"], time="date", distance_bins=bins, time_lags=LAGS
        )

    def floor() -> object:
        return [
            np.nansum((wide[lag:, :, None] - wide[: len(wide) - lag, None]) ** 2, axis=0)
            for lag in LAGS
        ]

    first = timed(ours)[1]
    best, least = typical(ours), typical(floor)
    print(
        f"PM10 variogram, {len(table):,} rows at lags 0 to 6 days: {best:.3f} s, "
        f"{best / least:.1f} times the floor of {least:.3f} s (first call {first:.2f} s)"
    )


if __name__ == "__main__":
    main()
