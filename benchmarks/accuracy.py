"""How far each engine's posterior lies from the exact one, on about 3,000 real points with gaps.

NUTS on the exact engine would take an hour. So each engine's mode is compared with the exact mode,
in sds of the normal approximation, on the scale that NUTS samples.
"""

import numpy as np
import pandas as pd

import pmst
from pmst.data import read_observations
from pmst.engines import Exact, Panel, Vecchia
from pmst.sampling._modes import climb, settle
from pmst.sampling._target import Target
from pmst.workflow._model import Model, Spec


def shifts(data: pd.DataFrame, response: str, family: str, place: dict, rich: Panel) -> str:
    rows = read_observations(data, response, **place, time="date", transform="sqrt")

    def target(engine: Exact | Panel | Vecchia) -> Target:
        return Target(Model(rows, Spec(family, engine=engine)).observe().pymc)

    panel, exact = target(Panel()), target(Exact())
    rough = settle(panel, climb(panel, panel.start, np.eye(len(panel.start))))
    best, sd = climb(exact, rough.x, rough.root), np.linalg.norm(rough.root, axis=1)
    table = {}
    for engine in (Panel(), rich, Vecchia()):
        other, x = target(engine), best.x
        for _ in range(2):
            other.guide(other.point(x))
            x = climb(other, x, rough.root).x
        table[str(other.processes[0].plan().engine)] = [*(x - best.x) / sd, best.logp - exact(x)[0]]
    names = [*(variable.name for variable in exact.model.free_RVs), "exact nats lost"]
    return pd.DataFrame(table, names).round(2).to_string()


def main() -> None:
    wind = pmst.datasets.irish_wind().query("station != 'ROS' and date < '1961-11-01'")
    wind = wind.sample(frac=0.9, random_state=0)
    print(f"Irish wind, Gneiting: {len(wind):,} rows")
    print(shifts(wind, "speed", "gneiting", {"lonlat": ["lon", "lat"]}, Panel(60, 20)), flush=True)
    pm10 = pmst.datasets.german_pm10().query("date < '2005-02-18'").sample(2980, random_state=0)
    print(f"PM10, product-sum: {len(pm10):,} rows")
    print(shifts(pm10, "pm10", "product_sum", {"space": ["x", "y"]}, Panel(7, 8)))


if __name__ == "__main__":
    main()
