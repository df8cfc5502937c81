"""How far each engine's posterior lies from the exact one, on about 3,000 real points with gaps.

NUTS on the exact engine would take an hour. So its posterior is found by importance sampling: the
panel engine's draws, each weighted by the exact likelihood over the panel's.
"""

import numpy as np
import pandas as pd

import pmst
from pmst._parallel import each
from pmst.engines import Exact
from pmst.engines._holdout import solved
from pmst.engines._trend import Trend


def exact_posterior(panel: pmst.Fit) -> pd.DataFrame:
    posterior, columns = panel._posterior(200), panel._model.columns
    plans = posterior.plan, Exact()._plan(posterior.plan.X, posterior.plan.pilot)

    def log_ratio(i: int) -> float:
        rough, exact = (Trend(solved(p, posterior.draw(i), p.prepare(columns))) for p in plans)
        return exact.log_density(0) - rough.log_density(0)

    ratios = np.array(list(each(log_ratio, range(len(posterior)))))
    weights = np.exp(ratios - ratios.max()) / np.exp(ratios - ratios.max()).sum()
    print(f"  the weights leave {1 / (weights @ weights):.0f} of {len(weights)} draws")
    draws = pd.DataFrame(posterior.points).drop(columns="trend").astype(float)
    mean = weights @ draws
    # The shift is measured on the same draws, so the chain's own error cancels.
    return pd.DataFrame(
        {"shift": draws.mean() - mean, "sd": np.sqrt(weights @ (draws - mean) ** 2)}
    )


def main() -> None:
    wind = pmst.datasets.irish_wind().query("station != 'ROS' and date < '1961-11-01'")
    pm10 = pmst.datasets.german_pm10().query("date < '2005-02-18'")
    cases = {
        "Irish wind, Gneiting": (
            wind.sample(frac=0.9, random_state=0),
            "speed",
            {"lonlat": ["lon", "lat"]},
        ),
        "PM10, product-sum": (
            pm10.sample(2980, random_state=0),
            "pm10",
            {"space": ["x", "y"], "family": "product_sum"},
        ),
    }
    for label, (data, response, options) in cases.items():
        print(f"{label}: {len(data):,} rows", flush=True)
        options |= {"time": "date", "transform": "sqrt", "random_seed": 1, "progressbar": False}
        fits = {
            name: pmst.fit(data, response, engine=name, **options) for name in ("panel", "vecchia")
        }
        exact = exact_posterior(fits["panel"])
        mean = fits["panel"].summary()["mean"] - exact["shift"]
        table = {name: (fit.summary()["mean"] - mean) / exact["sd"] for name, fit in fits.items()}
        print(pd.DataFrame(table).dropna().round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
