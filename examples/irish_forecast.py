"""Train on the Irish wind of 1961-70, and forecast one day ahead through 1971-78.

As in Gneiting (2002), Rosslare is left out and the response is the square root of m/s.
"""

import numpy as np
import pandas as pd

import pmst

FORMULA = "velocity ~ station + harmonics(date, 3)"
COLUMNS = {"lonlat": ["lon", "lat"], "time": "date"}
# The marginals of the paper's eq. 21, in which the nugget decays in time as the field does.
RANGE, POWER = 0.901 ** (-1 / 1.544), 1.544
PAPER = {"ls_space": 1 / 0.00134, "power_space": 1, "ls_time": RANGE, "power_time": POWER}
PAPER |= {"nugget": 0.032, "ls_site": RANGE, "power_site": POWER, "sigma": 0, "offset_variance": 0}


def main() -> None:
    wind = pmst.datasets.irish_wind().query("station != 'ROS'")
    wind = wind.assign(velocity=np.sqrt(wind["speed"] * 1852 / 3600))
    train, test = wind[wind["date"] < "1971"], wind[wind["date"] >= "1971"]

    sample = pmst.classical.variogram(train, FORMULA, **COLUMNS, time_lags=range(4))
    # The trend holds each station's mean already, so the sample shows no lasting offsets.
    options = {"weights": "gneiting", "fixed": {"offset_variance": 0}}
    models = {"least squares": pmst.classical.fit_wls(sample, "gneiting", **options)}
    print(models["least squares"])
    whole = pmst.classical.variogram(wind, FORMULA, **COLUMNS, time_lags=range(4))
    for years, lags in {"1961-70": sample, "1961-78": whole}.items():
        paper = pmst.classical.fit_wls(lags, "gneiting", weights="gneiting", fixed=PAPER)
        print(f"With the paper's marginals, beta is {paper.parameters['beta']:.2f} on {years}")
    for family in ("separable", "gneiting", "lagrangian"):
        models[family] = pmst.fit(train, FORMULA, **COLUMNS, family=family, random_seed=1)
        print(family, models[family].summary().filter(regex="^(?!trend)", axis=0).to_string())

    table = pd.DataFrame({n: m.validate(test, horizon=1).scores for n, m in models.items()}).T
    for name in ("rmse", "crps"):
        table[f"{name} gain %"] = 100 * (1 - table[name] / table.loc["least squares", name])
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
