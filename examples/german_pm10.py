"""Leave whole stations out of the German PM10 of 2005.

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
    print(pd.DataFrame(scores).T.round(3).to_string())


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS))
