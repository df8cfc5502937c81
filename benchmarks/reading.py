"""What the checks for dirty tables cost on a million simulated rows, beside one sort of them."""

import logging
import warnings

import numpy as np
import pandas as pd
from measure import timed

from pmst.data import _read, read_observations
from pmst.data._read import screen, settle, warn_of_far_rows, warn_of_wild_values

ROWS, STATIONS = 10**6, 1000


def tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    hour, site = np.divmod(np.arange(ROWS), STATIONS)
    clean = pd.DataFrame(rng.uniform(0, 900, (STATIONS, 2))[site], columns=["x", "y"])
    clean["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(hour, "h")
    clean["v"] = rng.normal(size=ROWS).round(2)
    wobbling = clean.assign(**{n: clean[n] + rng.normal(0, 0.005, ROWS) for n in "xy"})
    return {
        "clean": clean,
        "joined to itself": pd.concat([clean[: ROWS // 2]] * 2),
        "late": clean.assign(t=clean["t"] + pd.to_timedelta(rng.uniform(0, 9, ROWS), "s")),
        "wobbling": wobbling,
        "wobbling, labelled": wobbling.assign(station=site.astype(str)),
        "scattered": clean.assign(**{n: rng.uniform(0, 900, ROWS) for n in "xyt"}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pmst").setLevel(logging.WARNING)
    spent = []
    for check in (settle, screen, warn_of_wild_values, warn_of_far_rows):

        def clocked(*arguments: object, check: object = check) -> object:
            result, seconds = timed(lambda: check(*arguments))
            spent.append(seconds)
            return result

        setattr(_read, check.__name__, clocked)
    for name, table in tables().items():
        spent.clear()
        options = {"station": "station"} if "station" in table else {}
        read_observations(table, "v", space=["x", "y"], time="t", **options)
        floor = timed(lambda: table.sample(frac=1).sort_values(["t", "x", "y"]))[1]  # noqa: B023
        print(f"{name}: {sum(spent):.1f} s, {sum(spent) / floor:.1f} times a shuffle and sort")
