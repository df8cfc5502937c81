"""The quick start on real data (Haslett and Raftery 1989), then the same in a hand-written model.

Usage: irish_wind.py [days]
"""

import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pyproj

import pmst

FAMILIES = {"gneiting": ["beta"], "product_sum": ["k1", "k2", "k3"]}


def from_the_table(wind: pd.DataFrame) -> None:
    fits = {}
    for family, names in FAMILIES.items():
        fits[family] = fit = pmst.fit(
            wind,
            "speed",
            lonlat=["lon", "lat"],
            time="date",
            family=family,
            transform="sqrt",
            random_seed=1,
        )
        summary = fit.summary()
        print(f"\n{family}\n{summary.loc[names].round(3).to_string()}")
        print(
            f"largest R-hat {summary['r_hat'].max():.3f}, "
            f"smallest bulk ESS {summary['ess_bulk'].min():.0f}, "
            f"{int(fit.idata.sample_stats['diverging'].sum())} divergences\n"
        )
    table = pmst.compare(fits)
    print(table.to_string(float_format="{:.2f}".format))
    best = fits[table.index[0]]
    maps = best.predict(best.grid(resolution=5, times=["1961-01-15"]))
    pmst.plot.maps(maps).savefig("irish_wind.png", dpi=80)
    print("\nWrote irish_wind.png")


def by_hand(wind: pd.DataFrame) -> None:
    x, y = pyproj.Proj("EPSG:29903")(wind["lon"], wind["lat"])
    X = np.column_stack([x / 1000, y / 1000, (wind["date"] - wind["date"].min()).dt.days])
    root = np.sqrt(wind["speed"])
    anomaly = root - root.groupby(wind["station"]).transform("mean")
    with pm.Model():
        space = pm.gp.cov.Matern12(2, ls=pm.LogNormal("ls_space", 6, 1))
        time = pmst.cov.Cauchy(1, ls=pm.LogNormal("ls_time"), power=pm.Uniform("power_time", 0, 2))
        cov = pm.HalfNormal("variance") * pmst.cov.Gneiting(
            space, time, beta=pm.Uniform("beta"), nugget=pm.Beta("nugget", 2, 18)
        )
        gp = pmst.gp.Marginal(cov_func=cov)
        gp.marginal_likelihood("y", X, anomaly, sigma=pm.LogNormal("sigma", -2, 0.5))
        idata = pmst.sample(random_seed=1)
    print(az.summary(idata).to_string())
    print(az.loo(gp.compute_log_likelihood(idata)))


if __name__ == "__main__":
    days = int(sys.argv[1]) if len(sys.argv) > 1 else 90
    record = pmst.datasets.irish_wind()
    record = record[(record["date"] - record["date"].min()).dt.days < days]
    from_the_table(record)
    by_hand(record)
