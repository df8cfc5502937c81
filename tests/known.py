"""A small simulated table, a fit with chosen draws, and the same model in plain NumPy."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmst import Fit
from pmst._compat import groups_of, inference_data
from pmst.data import read_observations
from pmst.engines import Exact, Panel, Vecchia
from pmst.model import Model, Spec
from pmst.sampling._target import Target
from tests import brute

RICHEST = [Exact(), Panel(lags=30), Vecchia(neighbors=80)]
COLUMNS = {"space": ["x", "y"], "time": "t"}
NAMES = ["ls_space", "power_space", "ls_time", "power_time", "beta", "variance"]
NAMES += ["nugget", "ls_site", "offset_variance", "lasting_variance", "sigma"]
POINTS = [
    dict(zip(NAMES, values, strict=True))
    for values in [
        (200, 1.0, 2.0, 1.5, 0.6, 0.30, 0.10, 5, 0.02, 0.08, 0.15),
        (300, 1.3, 1.2, 1.0, 0.9, 0.40, 0.20, 9, 0.01, 0.20, 0.20),
        (150, 0.8, 3.0, 1.9, 0.1, 0.25, 0.05, 3, 0.05, 0.03, 0.10),
    ]
]
TREND = {"Intercept": pm.Normal.dist(2.0, 3.0), "w": pm.Normal.dist(0.0, 0.5)}
FORWARD = {None: lambda v: v, "log": np.log, "sqrt": np.sqrt}


def table(stations=4, steps=9, gaps=0.1, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(brute.network(stations, steps, gaps, seed), columns=["x", "y", "t"])
    data["w"] = rng.normal(size=len(data))
    data["v"] = np.exp(
        1 + 0.2 * data["w"] + 0.4 * np.sin(data["t"]) + rng.normal(0, 0.2, len(data))
    )
    data["error"] = rng.uniform(0.05, 0.3, len(data))
    return data.set_axis(np.arange(len(data)) * 2 + 100)


def fit_at(data, engine="exact", transform=None, noise=None, points=POINTS):
    rows = read_observations(data, "v ~ w", **COLUMNS, transform=transform, noise=noise)
    return at_points(Model(rows, Spec("gneiting", TREND, engine=engine)), points)


def at_points(model, points):
    names = [rv.name for rv in model.pymc.free_RVs]
    arrays = {n: (("chain", "draw"), [[float(p[n]) for p in points]]) for n in names}
    posterior = xr.Dataset(arrays, {"chain": [0], "draw": np.arange(len(points))})
    return Fit(model, inference_data({"posterior": posterior}), {})


def field(p, rows):
    def formula(space, u):
        h, psi = brute.norm(space), 1 + (abs(u) / p["ls_time"]) ** p["power_time"]
        shared = np.exp(-((h / p["ls_space"] / psi ** (p["beta"] / 2)) ** p["power_space"])) / psi
        site = (h == 0) / (1 + abs(u) / p["ls_site"])
        offset = p["offset_variance"] * (h == 0) * (p["nugget"] > 0)
        lasting = p.get("lasting_variance", 0) * np.exp(-((h / p["ls_space"]) ** p["power_space"]))
        return offset + lasting + p["variance"] * ((1 - p["nugget"]) * shared + p["nugget"] * site)

    return brute.Kernel(formula).between(rows[["x", "y", "t"]].to_numpy())


def predict(p, data, targets, transform=None, noise=True):
    """The targets' mean and covariance on the Gaussian scale. Rows may have a `known` sd."""
    rows, n = pd.concat([data, targets]), len(data)
    K = field(p, rows) + 9 + 0.25 * np.outer(rows["w"], rows["w"])
    errors = p["sigma"] ** 2 + (rows["known"].to_numpy() ** 2 if "known" in rows else 0)
    K += np.diag(errors * np.r_[np.ones(n), np.full(len(targets), noise)])
    y = FORWARD[transform](data["v"].to_numpy()) - 2
    mean, cov = brute.conditional(K, y, np.arange(n), np.arange(n, len(rows)))
    return mean + 2, cov


def mixture(data, targets, points=POINTS, **options):
    """Means and sds, draws × targets."""
    parts = [predict(p, data, targets, **options) for p in points]
    return np.array([m for m, _ in parts]), np.sqrt([c.diagonal() for _, c in parts])


def quadrature(data, fixed, log_ls_times, log_variances):
    """The posterior means and sds of those two and the trend, for a sigma of 0.5.

    Their priors are normal, about 0.5 and 0 with an sd of 0.7.
    """
    H, y = np.c_[np.ones(len(data)), data["w"]], data["v"].to_numpy() - 2
    prior, logp, means, variances = np.diag([9, 0.25]), [], [], []
    for a, b in product(log_ls_times, log_variances):
        K = field(fixed | {"ls_time": np.exp(a), "variance": np.exp(b)}, data)
        K = K + 0.25 * np.eye(len(K)) + H @ prior @ H.T
        root, gain = np.linalg.cholesky(K), np.linalg.solve(K, H @ prior).T
        white = np.r_[np.linalg.solve(root, y), (a - 0.5) / 0.7, b / 0.7]
        logp.append(-np.log(root.diagonal()).sum() - white @ white / 2)
        means.append([a, b, *(gain @ y + [2, 0])])
        variances.append([0, 0, *np.diag(prior - gain @ H @ prior)])
    weights = np.exp(logp - np.max(logp))
    mean, square = (np.average(v, 0, weights) for v in (means, np.square(means) + variances))
    return mean, np.sqrt(square - mean**2)


def slopes_and_differences(model):
    """A model's gradient of the log likelihood near its start, and that by finite differences."""
    target = Target(model)
    x = target.start + 0.1 * np.cos(np.arange(len(target.start)))
    steps = 1e-4 * np.eye(len(x))
    values = np.array([[target.likelihood(x + s * step).value for s in (1, -1)] for step in steps])
    return target.likelihood(x).slope, values @ [5e3, -5e3]


def log_density(fit):
    """That of all a fit's rows, at its first draw."""
    return float(groups_of(fit.compute_log_likelihood(joint=True))["log_likelihood"]["y"][0, 0])
