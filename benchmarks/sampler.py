"""What the sampler costs, and whether the surrogate gives direct NUTS's posterior.

Usage: sampler.py [defaults | direct | gpboost | libraries] [case ...]
"""

import logging
import sys

import arviz as az
import cases
import numpy as np
import pandas as pd
import pymc as pm
import pyproj
import pytensor.tensor as pt
from measure import apart, timed
from pytensor.graph.op import Op

import pmst
from pmst._parallel import limited
from pmst.sampling._nuts import Chains, Density
from pmst.sampling._surrogate import Surrogate


def describe(label: str, case: cases.Case, fit: pmst.Fit, seconds: float) -> None:
    summary, stats = fit.summary(), fit.idata.sample_stats
    line = (
        f"{label}: {seconds:.0f} s, {stats.gradients:,} evaluations, {stats.method}, error "
        f"{stats.attrs.get('surrogate_error', 0):.2f}, {stats.modes} mode, "
        f"ESS {summary['ess_bulk'].min():.0f}, R-hat {summary['r_hat'].max():.3f}"
    )
    if case.withheld is not None:
        scores = fit.validate(case.withheld, progressbar=False).scores
        line += f", RMSE {scores['rmse']:.2f}, 90% coverage {scores['coverage90']:.1%}"
    print(line, flush=True)


def defaults(names: list[str]) -> None:
    for name in names or ["noaa", "new_york", "croatia", "pm10", "irish", "jason"]:
        case = getattr(cases, name)()
        for seed in range(1, 11 if name == "new_york" else 4):
            describe(f"{name}, seed {seed}", case, *timed(lambda: case.fit(seed)))  # noqa: B023


def differences(fit: pmst.Fit, reference: pmst.Fit) -> str:
    ours, theirs = fit.summary(), reference.summary()
    medians = ((ours["50%"] - theirs["50%"]) / theirs["sd"]).abs()
    widths = ((ours["95%"] - ours["5%"]) / (theirs["95%"] - theirs["5%"]) - 1).abs()
    return (
        f"medians within {medians.max():.2f} sd ({medians.idxmax()}), widths within "
        f"{widths.max():.0%} ({widths.idxmax()}); direct ESS {theirs['ess_bulk'].min():.0f}"
    )


def direct(names: list[str]) -> None:
    for name in names or ["noaa", "new_york", "pm10", "irish", "lagrangian", "anisotropic"]:
        case = getattr(cases, name)()
        reference, seconds = timed(lambda: case.fit(9, method="direct", draws=1000))  # noqa: B023
        describe(f"{name}, direct", case, reference, seconds)
        print(" ", differences(case.fit(1, draws=2000), reference), flush=True)


def gneiting(case: cases.Case) -> float:
    import gpboost

    rows = case.data
    plane = pyproj.Proj(proj="aeqd", lon_0=rows["lon"].mean(), lat_0=rows["lat"].mean())
    X = np.column_stack([rows["date"].dt.day, *np.divide(plane(rows["lon"], rows["lat"]), 1000)])
    trend = np.column_stack([np.ones(len(X)), rows["lat"]])
    options = {"cov_function": "space_time_gneiting", "gp_approx": "vecchia", "num_neighbors": 30}
    return timed(lambda: gpboost.GPModel(gp_coords=X, **options).fit(rows["Tmax"].values, trend))[1]


def gpboost(_: list[str]) -> None:
    case = cases.noaa()
    fit, seconds = timed(lambda: case.fit(1))
    describe("NOAA", case, fit, seconds)
    print(f"GPBoost's Gneiting point estimate: {apart(gneiting, case)[0]:.0f} s")


class Wrapped(Op):
    itypes, otypes = (pt.dvector,), (pt.dscalar, pt.dvector)

    def __init__(self, density: Density) -> None:
        self.density = density

    def perform(self, node: object, inputs: list, outputs: list) -> None:
        outputs[0][0], outputs[1][0] = map(np.asarray, self.density(inputs[0]))

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        return [cotangents[0] * outputs[1]]

    L_op = pullback


def libraries(_: list[str]) -> None:
    """One chain of nutpie and of PyMC's NUTS, on New York's surrogate in the same coordinates."""
    densities, original = [], Surrogate.density
    Surrogate.density = lambda *a: densities.append(original(*a)) or densities[-1]
    teams, run = [], Chains.run
    Chains.run = lambda team, *a: teams.append(team) or run(team, *a)
    cases.new_york().fit(1)
    density, centre, root = densities[-1], teams[-1].places[0], teams[-1].root

    def white(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = density(centre + root @ z)
        return value, slope @ root

    chain = Chains(centre[None], root, 0.95, np.random.default_rng(0))
    with limited(1):
        ours, seconds = timed(lambda: chain.run(density, 300, 3000, np.inf))
    results = {"nutpie": (ours["x"], ours["n_steps"].sum(), seconds)}
    with pm.Model():
        z = pm.Flat("z", shape=len(centre))
        pm.Potential("density", Wrapped(white)(pt.specify_shape(z, None))[0])
        step = pm.NUTS(target_accept=0.95, compile_kwargs={"mode": "FAST_COMPILE"})
        theirs = pm.sample(3000, tune=300, chains=1, step=step, random_seed=0, progressbar=False)
    stats, x = theirs.sample_stats, centre + theirs.posterior["z"].to_numpy() @ root.T
    results["PyMC"] = x, int(stats["n_steps"].sum()), stats.sampling_time
    table = {}
    for name, (x, steps, seconds) in results.items():
        ess = min(float(az.ess(x[..., j])) for j in range(len(centre)))
        table[name] = {
            "seconds": seconds,
            "steps": steps,
            "ESS": ess,
            "ESS a second": ess / seconds,
        }
    print(pd.DataFrame(table).round(1).to_string())


if __name__ == "__main__":
    logging.getLogger("pmst").setLevel(logging.WARNING)
    for job in (defaults, direct, gpboost, libraries):
        if job.__name__ in (sys.argv[1:2] or [job.__name__]):
            job(sys.argv[2:])
