"""The trend's intervals under an approximate engine, against its errors by dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmst
from pmst.engines import Vecchia
from tests import known

POINT = known.POINTS[0] | {"sigma": 1.0, "nugget": 0, "lasting_variance": 0, "offset_variance": 0}
FIXED = {name: POINT[name] for name in [*known.NAMES[:6], "sigma"]}


@pytest.mark.parametrize("free", [{}, {"sigma": pm.Uniform.dist(0.99, 1.01)}], ids=len)
def test_scattered_rows_leave_a_slow_trend_as_vague_as_it_is(free):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, [400, 400, 30], (1500, 3)), columns=["x", "y", "t"])
    data = data.assign(u=data["t"], w=rng.normal(size=1500))
    K = known.field(POINT, data) + np.eye(1500)
    data["v"] = np.linalg.cholesky(K) @ rng.normal(size=1500)
    wide = dict.fromkeys(["Intercept", "u", "w"], pm.Normal.dist(0, 10))
    options = {"engine": Vecchia(8), "priors": FIXED | wide | free, "progressbar": False}
    fit = pmst.fit(data, "v ~ u + w", **known.COLUMNS, **options, random_seed=0)
    design = np.c_[np.ones(1500), data[["u", "w"]]]
    exact = np.sqrt(np.linalg.inv(design.T @ np.linalg.solve(K, design)).diagonal())
    # No estimate is better than the exact one. The engine's own sds are far below its.
    ratios = fit.summary()["sd"].filter(like="trend").to_numpy() / exact
    assert (ratios > 0.9).all()
    assert (ratios < 1.25).all()
    ends = fit.effect("u", [data["u"].mean() + 1])["sd"].item()
    assert ends == pytest.approx(exact[1], rel=0.2)
