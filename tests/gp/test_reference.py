"""Log likelihoods of Gneiting's velocity measures, against values from block Levinson."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmst
from pmst._program import Program

BETAS = (0.0, 0.61, 1.0)
REFERENCE = {
    30: (-47.121740, -37.835313, -34.310135),
    365: (-163.190388, -142.733097, -144.544120),
    6574: (-5578.7550, -4935.0177, -4847.7854),
}


def velocity(shared, days):
    table = pd.read_csv(shared / "reference/irish_velocity.csv", index_col="date").iloc[:days]
    sites = pd.read_csv(shared / "reference/irish_velocity_stations.csv", index_col="station")
    places = np.tile(sites.loc[table.columns], (days, 1))
    return np.column_stack([places, np.arange(days).repeat(11)]), table.to_numpy().ravel()


def kernel(beta):
    space = pmst.cov.PoweredExponential(2, 1 / 0.00134, 1.0)
    time = pmst.cov.Cauchy(1, 0.901 ** (-1 / 1.544), 1.544)
    return 0.316 * pmst.cov.Gneiting(space, time, beta, nugget=0.032)


def log_likelihood(gp, X, y, **options):
    with pm.Model() as model:
        gp.marginal_likelihood("y", X, y, sigma=0.0, **options)
    return float(Program([], [model.logp()])()[0])


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize(
    ("days", "engine", "nats"), [(30, "exact", 1e-4), (365, "exact", 1e-4), (6574, "auto", 5)]
)
def test_the_irish_log_likelihood_matches_the_reference(shared, days, engine, nats, which):
    gp = pmst.gp.Marginal(cov_func=kernel(BETAS[which]), engine=engine)
    value = log_likelihood(gp, *velocity(shared, days))
    assert value == pytest.approx(REFERENCE[days][which], abs=nats)


@pytest.mark.parametrize("which", range(3))
def test_plain_pymc_gives_the_same_with_our_kernel(shared, which):
    gp = pm.gp.Marginal(cov_func=kernel(BETAS[which]))
    value = log_likelihood(gp, *velocity(shared, 30), jitter=0.0)
    assert value == pytest.approx(REFERENCE[30][which], abs=1e-4)
