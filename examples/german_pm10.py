"""Leave whole stations out of the German PM10 of 2005, and map the chance of passing 50 µg/m³.

Usage: german_pm10.py [model ...]
"""

import sys

import pandas as pd

import pmst

SEASONAL = "pm10 ~ altitude * harmonics(date, 1)"
MODELS = {
    "plain": {"formula": "pm10", "space": ["x", "y"]},
    "covariate": {"formula": SEASONAL, "space": ["x", "y"], "transform": "sqrt"},
    "coordinate": {
        "formula": SEASONAL,
        "space": ["x", "y", "altitude"],
        "transform": "sqrt",
        "anisotropic": True,
    },
}


def main(names: list[str]) -> None:
    data, scores = pmst.datasets.german_pm10(), {}
    for name in names:
        fit = pmst.fit(data, **MODELS[name], time="date", family="product_sum", random_seed=1)
        scores[name] = fit.cross_validate("station").scores
        print(name, fit.summary().to_string(), scores[name].to_string(), sep="\n", flush=True)
        if name == "covariate":
            worst = data.groupby("date")["pm10"].mean().idxmax()
            # The data come with no terrain model, so the map is for one altitude.
            grid = fit.grid(resolution=10, times=[worst]).assign(altitude=200.0)
            figure = pmst.plot.maps(fit.predict(grid, exceed=50))
            figure.suptitle("Rural PM10 at 200 m, on the worst day of 2005")
            figure.savefig("german_pm10.png", dpi=80)
    print(pd.DataFrame(scores).T.round(3).to_string())


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS))
