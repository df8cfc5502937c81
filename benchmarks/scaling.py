"""Time and memory of one gradient at ten times the data. The data are simulated noise."""

import numpy as np
import pymc as pm
from measure import apart, our_gradient

import pmst


def gradient(size: int, count: int) -> float:
    """On `count` stations, or on scattered points if that is 0."""
    rng = np.random.default_rng(0)
    if count:
        day, station = np.divmod(np.flatnonzero(rng.random(int(size / 0.95)) < 0.95), count)
        X = np.column_stack([rng.uniform(0, 400, (count, 2))[station], day])
    else:
        X = rng.uniform(0, [400, 400, size / 100], (size, 3))
    with pm.Model() as model:
        space = pmst.cov.PoweredExponential(2, pm.LogNormal("ls_space", 5, 1), 1.0)
        time = pmst.cov.Cauchy(1, pm.LogNormal("ls_time"), 1.0)
        cov = pm.HalfNormal("variance") * pmst.cov.Gneiting(space, time, pm.Uniform("beta"))
        gp = pmst.gp.Marginal(cov_func=cov)
        gp.marginal_likelihood("y", X, rng.standard_normal(len(X)), sigma=pm.HalfNormal("sigma"))
    return our_gradient(model, 15)


def main() -> None:
    for more, size, counts in (
        ("times", 100_000, (50, 50)),
        ("stations", 50_000, (250, 2500)),
        ("scattered points", 20_000, (0, 0)),
    ):
        small, large = apart(gradient, size, counts[0]), apart(gradient, 10 * size, counts[1])
        memory = (large[1] - large[2]) / (small[1] - small[2])
        print(
            f"More {more}, {size:,} to {10 * size:,} rows: {small[0]:.3f} to {large[0]:.3f} s "
            f"({large[0] / small[0]:.1f} times); peak {small[1]:.2f} to {large[1]:.2f} GB "
            f"({memory:.1f} times, beyond the imports)",
            flush=True,
        )


if __name__ == "__main__":
    main()
